"""Estimators of the noise variance, and the maps that follow from it."""
