"""Readouts to frames, and the calibration lines that serve each frame."""
