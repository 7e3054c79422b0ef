"""The noise in Cartesian k-space, from what neighbouring samples of all coils cannot predict.

Smooth coils and a bounded object confine patches of k-space to a subspace, as in ESPIRiT. The
other directions hold noise alone. For n patches of p values of white noise with variance 1, the
eigenvalues of the patches' covariance end at the edge of the Marchenko-Pastur law,

    (√n + √p)² / n.

The edge tells noise from signal only after whitening, and the whitening needs the noise
directions, so the two are found in turn.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..base import pacing
from ..base.arrays import Array
from ..base.threads import parallel_map
from .estimated_noise import NoiseEstimate
from .outer_patches import outer_patches
from .whitening import PASSBAND

_INDEPENDENT = 2 * PASSBAND  # the share of independent patches; the tapers keep only this band
_STANDARD_ERRORS = 3
_SMALLEST_EIGENVALUE = 1e-12  # of the largest; it keeps negative powers of a matrix finite
_DEPENDENT = 1e-11  # of the largest eigenvalue; a weaker combination of channels is only rounding

# The values below are empirical.
_ROWS, _ROWS_TO_CONFIRM = 256, 128  # channels × samples in a patch; the cost grows with its cube
# When an estimate is accepted.
_LEAST_NOISE = 0.22  # the share of noise directions that is needed to fit the correlations
_AMPLE_NOISE = 0.45  # with a smaller share, faint signal may be among the noise directions
_POWER_TOLERANCE = 0.3  # times that share: how far the noise of inner and outer patches may differ
# How much signal an accepted estimate may hold.
_SIGNAL_RISE = 1.5  # the least power of signal in inner over outer patches, as if it fell like 1/k
# A further factor on the standard deviation, with ample noise directions and with fewer.
_AMPLE_EXCESS, _SCARCE_EXCESS = 1.05, 1.2
# The iteration.
_STEPS = 30
_INERTIA = 0.05  # damps the update of channel combinations that the noise directions barely contain
_CONVERGED = 0.04  # the largest relative change of the covariance in the last step


@dataclass(frozen=True)
class _Agreement:
    """A start stands if the first step changes its variance by less than these shares."""

    level: float
    any_combination: float  # of channels


@dataclass(frozen=True)
class _Attempt:
    start: Array | None  # a covariance, or None for each channel's level in the samples
    agreement: _Agreement
    steps: int


_SAME = _Agreement(0.02, 0.15)  # the sampling error of a noise scan is like that
_ROUGHLY_SAME = _Agreement(0.1, 0.3)  # within the factor of 1.2² at which a noise scan is doubted
_NEVER = _Agreement(0, 0)


def noise_from_patches(
    readouts: Sequence[Array], lines: Array, signal: Array, guess: Array | None = None
) -> NoiseEstimate | None:
    """None unless the noise stands clear of the signal.

    `readouts` (channel, sample) are aligned in kx and lie at `lines` (readout, z y). `signal`
    (channel, channel) is the covariance of the object's signal, in any scale. A `guess` of the
    noise covariance saves time.
    """
    attempts = [_Attempt(None, _NEVER, _STEPS)]
    if guess is not None:
        attempts.insert(0, _Attempt(guess, _SAME, _STEPS))
    return _estimate(outer_patches(readouts, lines, _ROWS), attempts, signal)


def shows_about(covariance: Array, readouts: Sequence[Array], lines: Array) -> bool:
    """Whether small patches show noise of roughly this `covariance`, in a fifth of the time.

    False may also mean that such patches cannot tell.
    """
    patches = outer_patches(readouts, lines, _ROWS_TO_CONFIRM)
    estimate = _estimate(patches, [_Attempt(covariance, _ROUGHLY_SAME, steps=1)], covariance)
    return estimate is not None and estimate.precise


def _estimate(
    patches: Array | None, attempts: list[_Attempt], signal: Array
) -> NoiseEstimate | None:
    if patches is None:
        return None
    count, channels, width = patches.shape
    thirds = np.array_split(patches.reshape(count, -1), 3)
    far_sum, middle_sum, near_sum = parallel_map(_outer_products, thirds)
    total = far_sum + middle_sum + near_sum
    by_channel = np.einsum("isjs->ij", total.reshape(channels, width, channels, width))
    basis = _independent_channels(by_channel / (count * width))
    inverse = np.linalg.pinv(basis)
    moments = _mixed(inverse, _mixed(inverse, total).conj().T) / count
    for attempt in attempts:
        start = np.eye(len(inverse))
        if attempt.start is not None:
            start = inverse @ attempt.start @ inverse.conj().T
        covariance, directions = _fit(moments, count, start, attempt)
        share = len(directions) / len(moments)
        if share < _LEAST_NOISE:
            continue
        # Noise is as strong near the centre of k-space as far from it, and signal is not.
        on_patches = _mixed(inverse.T, directions.T).T
        projector = on_patches.conj().T @ on_patches
        far = np.vdot(projector, far_sum).real / len(thirds[0])
        near = np.vdot(projector, near_sum).real / len(thirds[2])
        samples = _INDEPENDENT * count * share
        tolerance = _POWER_TOLERANCE * share + _STANDARD_ERRORS / math.sqrt(samples * len(inverse))
        if abs(near - far) < tolerance * min(near, far):
            covariance = basis @ covariance @ basis.conj().T
            # The same comparison, in the combinations of channels that make the image.
            weighted = projector @ _mixed(signal, projector)
            rise = np.vdot(weighted, near_sum).real / np.vdot(weighted, far_sum).real
            is_ample = share > _AMPLE_NOISE
            excess = _excess(rise) * (_AMPLE_EXCESS if is_ample else _SCARCE_EXCESS)
            precise = is_ample and math.isfinite(excess)
            return NoiseEstimate(covariance, samples, excess, precise=precise)
    return None


def _excess(rise: float) -> float:
    """The most by which signal raises a standard deviation whose square grows inward by `rise`.

    If the share s of the power is signal, rise ≥ 1 + s · (`_SIGNAL_RISE` - 1).
    """
    signal_share = max(0.0, rise - 1) / (_SIGNAL_RISE - 1)
    return 1 / math.sqrt(1 - signal_share) if signal_share < 1 else math.inf


def _fit(moments: Array, count: int, start: Array, attempt: _Attempt) -> tuple[Array, Array]:
    """The noise covariance (channel, channel), and the rows that take white noise from a patch.

    `moments` is the covariance of `count` patches, (channel × sample)². If the iteration fails,
    no rows are returned.
    """
    channels, size = len(start), len(moments)
    stronger = np.arange(size)[::-1]
    # The Marchenko-Pastur edge for each eigenvalue, if all the stronger ones are signal.
    edges = (np.sqrt(count - stronger) + np.sqrt(size - stronger)) ** 2 / count
    root = _power(start, 0.5)
    for steps_done in range(attempt.steps):
        pacing.checkpoint()
        whiten = np.linalg.inv(root)
        values, vectors = np.linalg.eigh(_mixed(whiten, _mixed(whiten, moments).conj().T))
        noise_rank = int(np.flatnonzero(values < edges).max(initial=-1)) + 1
        vectors, values = vectors[:, :noise_rank], values[:noise_rank].clip(0)
        if noise_rank < _LEAST_NOISE * size / 2 or not values.any():
            break
        # Each direction that is left out as signal takes one patch's worth of noise with it.
        values = values / (1 - (size - noise_rank) / (_INDEPENDENT * count))
        seen, white = (_by_channel(v, channels) for v in (vectors * np.sqrt(values), vectors))
        # Where the noise directions say little about the channels, only the level moves.
        inertia = _INERTIA * noise_rank / channels * np.eye(channels)
        scale = _power(white + inertia, -0.5)
        step = scale @ (seen + values.mean() * inertia) @ scale
        root = root @ _power(step, 0.5)
        changes = np.linalg.eigvalsh(step) - 1
        largest, allowed = np.abs(changes).max(), attempt.agreement
        agrees = abs(changes.mean()) < allowed.level and largest < allowed.any_combination
        if largest < _CONVERGED or (steps_done == 0 and agrees):
            return root @ root.conj().T, _mixed(whiten.T, vectors.conj()).T
    return start, np.empty((0, size))


def _by_channel(vectors: Array, channels: int) -> Array:
    """Σ v vᴴ over the columns and over the samples of a patch: (channel, channel)."""
    flat = vectors.reshape(channels, -1)
    total: Array = flat @ flat.conj().T
    return total


def _power(matrix: Array, exponent: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    values = values.clip(_SMALLEST_EIGENVALUE * values[-1])
    result: Array = (vectors * values**exponent) @ vectors.conj().T
    return result


def _independent_channels(moments: Array) -> Array:
    """A basis (channel, count) without dead or duplicated channels, scaled to each one's level.

    `moments` (channel, channel) is the covariance of the samples.
    """
    level = np.sqrt(np.diag(moments).real)
    divisor = np.where(level > 0, level, 1)
    values, vectors = np.linalg.eigh(moments / np.outer(divisor, divisor))
    basis: Array = level[:, None] * vectors[:, values > _DEPENDENT * values[-1]]
    return basis


def _outer_products(patches: Array) -> Array:
    """Σ p pᴴ over the rows p of `patches`."""
    # NumPy knows that this real product is symmetric, and does half the work.
    parts = np.ascontiguousarray(patches).view(np.float64)
    sums = parts.T @ parts
    real, imaginary = slice(0, None, 2), slice(1, None, 2)
    real_part = sums[real, real] + sums[imaginary, imaginary]
    total: Array = real_part + 1j * (sums[imaginary, real] - sums[real, imaginary])
    return total


def _mixed(matrix: Array, columns: Array) -> Array:
    """`matrix` applied to the channels of each of the `columns` (channel × sample, column)."""
    mixed: Array = matrix @ columns.reshape(matrix.shape[1], -1)
    return mixed.reshape(-1, columns.shape[1])
