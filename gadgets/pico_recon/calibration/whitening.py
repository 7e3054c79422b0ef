"""Noise whitening, and what the noise says about the channels.

With the noise covariance Ψ = E[n nᴴ] = L Lᴴ (Cholesky), the whitening matrix is √2 L⁻¹. Whitened
noise has variance 1 in its real and in its imaginary part, as after Gadgetron's NoiseAdjustGadget.
"""

from collections.abc import Sequence

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError
from ..base.notices import Code, Notice
from ..encoding.noise import WHITE_VARIANCE, Whitening

PASSBAND = 0.33  # cycles per sample, within which a receiver's filter is flat
# A sample is strong above this many times the noise power. In one coil, noise alone exceeds that
# with the probability exp(-10), or about 1 in 20,000.
STRONG = 10

_ROUNDING = 1e-4  # the error of a correlation that was summed in float32
# Empirical limits between sound and faulty channels.
_DEAD = 1e-4  # of the median noise level
_OUTLIER = 3.0  # a factor above or below the median noise level
DUPLICATE = 0.995  # the correlation between two channels
_DEPENDENT = (
    1e-6  # a smaller eigenvalue of the correlation matrix means linearly dependent channels
)


def sample_covariance(noise: Array) -> Array:
    """E[n nᴴ] from noise samples (channel, sample), normalised as in Gadgetron."""
    channels, count = noise.shape
    if count <= channels:
        raise InputError(
            f"{count} noise samples cannot give the covariance of {channels} channels; "
            "acquire a longer noise scan"
        )
    noise = noise.astype(np.complex128)
    covariance: Array = noise @ noise.conj().T / (count - 1)
    return covariance


def check_covariance(covariance: Array) -> None:
    level = np.sqrt(np.abs(np.diag(covariance)))
    if not np.isfinite(covariance).all() or not level.any():
        raise InputError("the noise covariance is all zero or not finite")
    # Each channel is judged on its own scale, and a dead one on that of the others.
    scale = np.maximum(level, _DEAD * np.median(level[level > 0]))
    correlation = covariance / np.outer(scale, scale)
    is_hermitian = np.abs(correlation - correlation.conj().T).max() < _ROUNDING
    if not is_hermitian or np.linalg.eigvalsh(correlation)[0] < -_ROUNDING:
        raise InputError("the noise covariance is not Hermitian and positive")


def whitening(covariance: Array, source: str, warnings: Sequence[Notice] = ()) -> Whitening:
    """√2 · chol(Ψ)⁻¹ on the channels that carry noise of their own; the others are left out."""
    check_covariance(covariance)
    level = np.sqrt(np.abs(np.diag(covariance)))
    kept = np.flatnonzero(level > _DEAD * np.median(level[level > 0]))
    correlation = covariance[np.ix_(kept, kept)] / np.outer(level[kept], level[kept])
    values, vectors = np.linalg.eigh(correlation)
    independent = values > _DEPENDENT
    if independent.all():
        inverse = np.linalg.inv(np.linalg.cholesky(correlation))
    else:
        inverse = (vectors[:, independent] / np.sqrt(values[independent])).conj().T
    matrix = np.zeros((len(inverse), len(covariance)), np.complex128)
    matrix[:, kept] = np.sqrt(WHITE_VARIANCE) * inverse / level[kept]
    return Whitening(matrix, source, covariance, tuple(warnings))


def correlation_of(covariance: Array) -> Array:
    """|Ψ_ij| / √(Ψ_ii Ψ_jj); 0 for a dead channel."""
    level = np.sqrt(np.abs(np.diag(covariance)))
    scale = np.outer(level, level)
    result: Array = np.abs(covariance) / np.where(scale > 0, scale, 1)
    return result


def channel_faults(level: Array, correlation: Array, names: Sequence[str]) -> list[Notice]:
    """Warnings on dead, noisy, quiet and duplicated channels. `level` is a standard deviation."""
    faults = []
    relative = level / np.median(level[level > 0])
    for name, ratio in zip(names, relative, strict=True):
        if ratio <= _DEAD:
            faults.append(Notice(Code.CHANNEL_DEAD, f"channel {name} is dead and is left out"))
        elif not 1 / _OUTLIER < ratio < _OUTLIER:
            text = f"channel {name} has {ratio:.2g} times the median noise level"
            faults.append(Notice(Code.CHANNEL_NOISE_LEVEL, text))
    copies = np.tril(correlation, -1) > DUPLICATE
    for copy in np.flatnonzero(copies.any(axis=1)).tolist():
        text = f"channel {names[copy]} duplicates channel {names[int(np.argmax(copies[copy]))]}"
        faults.append(Notice(Code.CHANNEL_DUPLICATED, text))
    return faults
