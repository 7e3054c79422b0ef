"""A scan's noise: from noise readouts, from upstream whitening, or from the data."""
