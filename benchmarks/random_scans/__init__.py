"""Random small scans through every door, against a dense model and true repeats."""
