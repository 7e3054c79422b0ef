"""Figures and statistics from saved maps."""
