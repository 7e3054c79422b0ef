"""Estimators of the noise variance diag Σ, and the maps that follow from it.

"The paper" is that of Dalmaz et al. on PICO (Probing Image-space COvariance).
"""
