"""Gradient delays along a trajectory, from the data: those of spokes, and of EPI."""
