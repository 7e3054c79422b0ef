"""Simultaneous slices: their single-band calibration, and which slices a frame holds."""
