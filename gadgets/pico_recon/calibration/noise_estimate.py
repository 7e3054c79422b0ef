"""The noise covariance from imaging readouts.

There are two estimators: `noise_patches` for Cartesian lines, and `noise_spectra` for any
trajectory. Signal that leaks into an estimate can only raise it, so the lower one is preferred.
They are compared by the SNR that they give, since signal leaks into the very combinations of
channels that make the image, and may leave the others as they are.

An object that fills a view without oversampling, or k-space with gaps along the readout, may leave
no room where noise stands alone, and SNR is then too low. If the object fills the receiver's
passband, noise may be found only where the filter lowers it, and SNR can be three times too high.
With one coil, or a spiral at a low SNR, signal can pass for noise unnoticed.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from ..base.arrays import Array
from ..encoding.noise import WHITE_VARIANCE
from .estimated_noise import DROOP, NoiseEstimate
from .noise_patches import noise_from_patches
from .noise_spectra import noise_from_spectra
from .whitening import STRONG, correlation_of

_STRONGEST = 0.02  # the share of the samples that stand for the signal
# Only patches can overrule a noise scan. So they are kept for its check unless they are higher by
# this factor, which is below any at which a noise scan is doubted.
_HARMLESS_TO_A_CHECK = 1.14
# Eigenvalues of the channels' correlations.
_ONE_STRONG = 4  # the largest over the next; two channels reach it at a correlation of 0.6
_DUPLICATED = 1e-9  # a smaller one is only rounding
_NOISELESS = 1e-8  # of the mean signal power: an SNR of over 10,000, which only simulations reach
_ROUNDING = 1e-11  # of the mean signal power: the float32 rounding of a noiseless simulation


def estimate_noise(
    readouts: Sequence[Array], lines: Array | None = None, guess: Array | None = None
) -> NoiseEstimate:
    """`readouts` are (channel, sample), along any trajectory.

    Cartesian ones that are aligned in kx come with their `lines` (readout, z y). A `guess` of the
    covariance saves time where only the level is in question.
    """
    powers = [np.sum(np.square(np.abs(r), dtype=np.float64), axis=0) for r in readouts]
    power = np.concatenate(powers)
    if lines is None:
        estimate = _from_spectra(readouts, guess)
    else:
        limit = np.quantile(power, 1 - _STRONGEST)
        strongest = [r[:, p >= limit] for r, p in zip(readouts, powers, strict=True)]
        signal = np.hstack(strongest).astype(np.complex128)
        estimate = _better_estimate(readouts, lines, signal @ signal.conj().T, guess)
    noise = float(np.trace(estimate.covariance).real)
    return dataclasses.replace(
        estimate,
        noiseless=not estimate.clean and bool(0 < noise < _NOISELESS * power.mean()),
        is_rounding=bool(noise < _ROUNDING * power.mean()),
        strong_samples=int(np.count_nonzero(power > STRONG * noise)),
    )


def _from_spectra(readouts: Sequence[Array], guess: Array | None) -> NoiseEstimate:
    # Beyond the passband, the receiver's filter lowers the noise, so it cannot test a guess there.
    return noise_from_spectra(readouts, passband_only=guess is not None)


def _better_estimate(
    readouts: Sequence[Array], lines: Array, signal: Array, guess: Array | None
) -> NoiseEstimate:
    """`signal` (channel, channel) is the covariance of the object's signal, in any scale."""
    patches = noise_from_patches(readouts, lines, signal, guess)
    if patches and patches.precise and guess is not None and len(guess) > 2:
        return patches
    if patches and guess is None and _has_one_strong_combination(patches.covariance):
        patches = dataclasses.replace(patches, excess=math.inf, precise=False)
    spectra = _from_spectra(readouts, guess)
    if patches is None or not spectra.covariance.any():
        return patches or spectra
    if patches.precise and (not spectra.clean or _lies_in_a_stop_band(spectra, patches)):
        return patches
    # Unless the spectra are the surer of the two, their SNR must be higher beyond its own error.
    is_surer = spectra.snr_range[1] < patches.snr_range[1]
    needed = 1 if is_surer else spectra.chance * DROOP
    if guess is not None:
        needed = max(needed, _HARMLESS_TO_A_CHECK)
    return spectra if _snr(spectra, signal) > needed * _snr(patches, signal) else patches


def _has_one_strong_combination(covariance: Array) -> bool:
    """Whether the channels are more alike than their noise is, as a rule.

    Where all channels see the same image, as in a body coil, patches cannot tell it from noise that
    the channels have in common.
    """
    values = np.linalg.eigvalsh(correlation_of(covariance))
    values = values[values > _DUPLICATED]
    return len(values) > 1 and bool(values[-1] > _ONE_STRONG * values[-2])


def _lies_in_a_stop_band(spectra: NoiseEstimate, patches: NoiseEstimate) -> bool:
    """Whether every combination of channels is lower than signal in the patches could explain."""
    whiten = spectra.whitening().matrix
    ratios = np.linalg.eigvalsh(whiten @ patches.covariance @ whiten.conj().T) / WHITE_VARIANCE
    return spectra.shortfall > 1 and bool(ratios[0] > patches.snr_range[1] ** 2)


def _snr(estimate: NoiseEstimate, signal: Array) -> float:
    """In the scale of `signal`."""
    whiten = estimate.whitening().matrix
    return math.sqrt(np.trace(whiten @ signal @ whiten.conj().T).real)
