"""Whitening, coil compression and coil maps."""
