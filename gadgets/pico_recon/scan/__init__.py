"""A scan as every reader hands it over, and its way from readouts to frames of k-space."""
