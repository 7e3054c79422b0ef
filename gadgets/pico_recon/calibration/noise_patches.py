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

import numpy as np

from ..base import pacing
from ..base.arrays import Array
from .whitening import PASSBAND, NoiseEstimate

_INDEPENDENT = 2 * PASSBAND  # the share of independent patches; the tapers keep only this band
_STANDARD_ERRORS = 3
_SMALLEST_EIGENVALUE = 1e-12  # of the largest; it keeps negative powers of a matrix finite
_DEPENDENT = 1e-11  # of the largest eigenvalue; a weaker combination of channels is only rounding

# The values below are empirical. First, the size and the number of the patches.
_ROWS = 256  # channels × samples in a patch; the cost grows with the cube of this
_FEWEST_SAMPLES, _MOST_SAMPLES = 4, 49  # of one channel in a patch: 2 × 2 to 7 × 7
_FEWEST_PATCHES_PER_ROW, _MOST_PATCHES_PER_ROW = 4, 12
_REACH = 8  # the greatest distance, in lines, from a patch's first line to its others
_GROUPS_KEPT = 0.3  # a line is added to the patches only if this share of them has it
_TIE_BREAK = 0.1  # of a line; among equally near lines, the later one comes first
# When an estimate is accepted.
_LEAST_NOISE = 0.22  # the share of noise directions that is needed to fit the correlations
_AMPLE_NOISE = 0.45  # with a smaller share, faint signal may be among the noise directions
_POWER_TOLERANCE = 0.3  # times that share: how far the noise of inner and outer patches may differ
# The iteration.
_STEPS = 30
_INERTIA = 0.05  # damps the update of channel combinations that the noise directions barely contain
_CONVERGED = 0.04  # the largest relative change of the covariance in the last step


def noise_from_patches(
    readouts: Sequence[Array], lines: Array, guess: Array | None = None
) -> NoiseEstimate | None:
    """None unless the noise stands clear of the signal.

    `readouts` (channel, sample) are aligned in kx and lie at `lines` (readout, z y). A `guess`
    of the covariance saves time.
    """
    patches = _patches(readouts, lines)
    if patches is None:
        return None
    channels = len(patches)
    count = patches.shape[2]
    basis = _independent_channels(patches.reshape(channels, -1))
    inverse = np.linalg.pinv(basis)
    rows = np.tensordot(inverse, patches, 1).reshape(-1, count)
    moments = rows @ rows.conj().T / count
    starts = [] if guess is None else [inverse @ guess @ inverse.conj().T]
    for start in (*starts, np.eye(len(inverse))):
        covariance, directions = _fit(moments, count, start)
        share = len(directions) / len(rows)
        if share < _LEAST_NOISE:
            continue
        # Noise is as strong near the centre of k-space as far from it, and signal is not.
        thirds = np.array_split(np.abs(directions @ rows) ** 2, 3, axis=1)
        far, _, near = (float(third.mean()) for third in thirds)
        samples = _INDEPENDENT * count * share
        tolerance = _POWER_TOLERANCE * share + _STANDARD_ERRORS / math.sqrt(samples * len(inverse))
        if abs(near - far) < tolerance * min(near, far):
            covariance = basis @ covariance @ basis.conj().T
            return NoiseEstimate(covariance, samples, clean=True, precise=share > _AMPLE_NOISE)
    return None


def _fit(moments: Array, count: int, start: Array) -> tuple[Array, Array]:
    """The noise covariance (channel, channel), and the rows that take white noise from a patch.

    `moments` is the covariance of `count` patches, (channel × sample)². If the iteration fails,
    no rows are returned.
    """
    channels, size = len(start), len(moments)
    stronger = np.arange(size)[::-1]
    # The Marchenko-Pastur edge for each eigenvalue, if all the stronger ones are signal.
    edges = (np.sqrt(count - stronger) + np.sqrt(size - stronger)) ** 2 / count
    root = _power(start, 0.5)
    for _ in range(_STEPS):
        pacing.checkpoint()
        whiten = np.kron(np.linalg.inv(root), np.eye(size // channels))
        values, vectors = np.linalg.eigh(whiten @ moments @ whiten.conj().T)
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
        if np.abs(np.linalg.eigvalsh(step) - 1).max() < _CONVERGED:
            return root @ root.conj().T, vectors.conj().T @ whiten
    return start, np.empty((0, size))


def _slepian_tapers(length: int, count: int) -> Array:
    """(count, length): the orthonormal sequences with the most of their energy in the passband.

    They are those of `scipy.signal.windows.dpss`, whose import takes a fifth of a cold start.
    """
    n = np.arange(length)
    diagonal = ((length - 1) / 2 - n) ** 2 * np.cos(2 * np.pi * PASSBAND)
    below = n[1:] * (length - n[1:]) / 2
    tapers: Array = np.linalg.eigh(np.diag(diagonal) + np.diag(below, -1))[1][:, ::-1][:, :count].T
    return tapers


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


def _independent_channels(samples: Array) -> Array:
    """A basis (channel, count) without dead or duplicated channels, scaled to each one's level."""
    level = np.sqrt(np.mean(np.abs(samples) ** 2, axis=1, keepdims=True))
    scaled = samples / np.where(level > 0, level, 1)
    values, vectors = np.linalg.eigh(scaled @ scaled.conj().T)
    basis: Array = level * vectors[:, values > _DEPENDENT * values[-1]]
    return basis


def _patches(readouts: Sequence[Array], lines: Array) -> Array | None:
    """(channel, sample, patch) from outer k-space, the furthest from the centre first."""
    channels, length = readouts[0].shape
    size = int(np.clip(_ROWS // channels, _FEWEST_SAMPLES, _MOST_SAMPLES))
    size = min(size, len(lines) * length // (2 * _FEWEST_PATCHES_PER_ROW * channels))
    width = max(2, round(math.sqrt(size)))
    # Tapers along the readout keep out the frequencies at which a receiver's filter rolls off.
    run = math.ceil((width + 0.5) / (2 * PASSBAND))
    if size < _FEWEST_SAMPLES or length < 2 * run:
        return None
    tapers = _slepian_tapers(run, width)
    starts = length - run + 1
    groups = _neighbours(lines, size // width, _FEWEST_PATCHES_PER_ROW * channels * width / starts)
    if groups.shape[1] < 2:
        return None

    rows = channels * width * groups.shape[1]
    fewest, most = _FEWEST_PATCHES_PER_ROW * rows, _MOST_PATCHES_PER_ROW * rows
    # A seeded draw, since a fixed stride could meet the same places in every readout.
    total = len(groups) * starts
    drawn = np.random.default_rng(0).choice(total, min(total, 2 * most), replace=False)
    group, start = np.divmod(drawn, starts)
    members = zip(groups[group], start, strict=True)
    raw = np.array([[readouts[n][:, x : x + run] for n in member] for member, x in members])
    acquired = np.all(raw.any(axis=2), axis=(1, 2))  # zero filling is not noise
    if np.count_nonzero(acquired) < fewest:
        return None
    extent = [*(np.ptp(lines, axis=0) + 1), length]
    places = np.column_stack([lines[groups[group, 0]], start]) / extent
    centre = places[np.abs(raw).max(axis=(1, 2, 3)).argmax()]
    furthest_first = np.argsort(-np.linalg.norm(places - centre, axis=1))
    usable = furthest_first[acquired[furthest_first]]
    raw = raw[usable[: max(len(usable) // 2, fewest)]]
    patches: Array = (raw @ tapers.T).transpose(2, 1, 3, 0).reshape(channels, -1, len(raw))
    return patches


def _neighbours(lines: Array, count: int, needed: float) -> Array:
    """Indices (group, member) of up to `count` lines with the same offsets in each group.

    Members are added, the nearest first, while `needed` groups for each member remain.
    """
    places = lines - lines.min(axis=0) + _REACH
    index = np.full(places.max(axis=0) + _REACH + 1, -1)
    index[tuple(places.T)] = np.arange(len(lines))
    groups = index[index >= 0][:, None]
    offsets = np.argwhere(np.ones((2 * _REACH + 1,) * 2)) - _REACH
    for offset in offsets[np.argsort(np.linalg.norm(offsets - _TIE_BREAK, axis=1))][1:]:
        if groups.shape[1] == count:
            break
        found = index[tuple((places[groups[:, 0]] + offset).T)]
        fewest = max(_GROUPS_KEPT * len(groups), needed * (groups.shape[1] + 1))
        if np.count_nonzero(found >= 0) >= fewest:
            groups = np.column_stack([groups, found])[found >= 0]
    return groups
