"""Sampling operators: forward, adjoint and normal."""
