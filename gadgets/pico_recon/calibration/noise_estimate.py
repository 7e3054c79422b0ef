"""The noise covariance from imaging readouts.

There are two estimators: `noise_patches` for Cartesian lines, and `noise_spectra` for any
trajectory. Signal that leaks into an estimate can only raise it, so the lower one is preferred.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ..base.arrays import Array
from .estimated_noise import NoiseEstimate
from .noise_patches import noise_from_patches
from .noise_spectra import noise_from_spectra
from .whitening import STRONG, WHITE_VARIANCE

# Empirical: the product of the least and the greatest ratio of the two estimates' variances.
_CLEARLY_HIGHER = 1.5
_NOISELESS = 1e-8  # of the mean signal power: an SNR of over 10,000, which only simulations reach
_ROUNDING = 1e-11  # of the mean signal power: the float32 rounding of a noiseless simulation


def estimate_noise(
    readouts: Sequence[Array], lines: Array | None = None, guess: Array | None = None
) -> NoiseEstimate:
    """`readouts` are (channel, sample), along any trajectory.

    Cartesian ones that are aligned in kx come with their `lines` (readout, z y). A `guess` of the
    covariance saves time where only the level is in question.
    """
    estimate = _better_estimate(readouts, lines, guess)
    power = np.concatenate(
        [np.sum(np.square(np.abs(r), dtype=np.float64), axis=0) for r in readouts]
    )
    noise = float(np.trace(estimate.covariance).real)
    return dataclasses.replace(
        estimate,
        noiseless=not estimate.clean and bool(0 < noise < _NOISELESS * power.mean()),
        is_rounding=bool(noise < _ROUNDING * power.mean()),
        strong_samples=int(np.count_nonzero(power > STRONG * noise)),
    )


def _better_estimate(
    readouts: Sequence[Array], lines: Array | None, guess: Array | None
) -> NoiseEstimate:
    patches = None if lines is None else noise_from_patches(readouts, lines, guess)
    if patches and patches.precise and guess is not None and len(guess) > 2:
        return patches
    # Beyond the passband, the receiver's filter lowers the noise, so it cannot test a guess there.
    spectra = noise_from_spectra(readouts, passband_only=guess is not None)
    if patches is None or not spectra.covariance.any():
        return patches or spectra
    # Either estimator may let signal into one combination of channels, so both extremes count.
    whiten = spectra.whitening().matrix
    ratios = np.linalg.eigvalsh(whiten @ patches.covariance @ whiten.conj().T) / WHITE_VARIANCE
    higher = ratios[0] * ratios[-1] > _CLEARLY_HIGHER
    return spectra if higher and (spectra.clean or not patches.precise) else patches
