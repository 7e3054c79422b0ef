"""Reconstructions, each with the propagation of noise through it."""
