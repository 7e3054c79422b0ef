"""Bursts of interference in a noise scan, which would pass for noise that the image has too."""

import numpy as np
from scipy.special import fdtri

from ...base.arrays import Array

_CHANCE = 1e-9  # that noise alone is taken for a burst, in one channel of one piece
_INDEPENDENT = 0.5  # the least share of the samples that a receiver's filter leaves independent
_MEDIAN_EFFICIENCY = 0.5  # the median of n values is at least as good as the mean of this share
_LEAST_RATIO = 2.0  # of powers: a weaker burst in one readout of 32 changes SNR by under 2%
_FEWEST_PIECES = 8  # a noise scan of fewer readouts is judged in parts of them


def without_bursts(readouts: list[Array]) -> tuple[list[Array], list[int]]:
    """The steady parts of `readouts`, each (channel, sample), and which readouts have a burst.

    If most of the noise is unsteady, there is no level to go by, and all of it is kept.
    """
    parts = -(-_FEWEST_PIECES // len(readouts))
    pieces = [
        (index, piece)
        for index, readout in enumerate(readouts)
        for piece in np.array_split(readout, min(parts, readout.shape[1]), axis=1)
    ]
    is_burst = _are_bursts([piece for _, piece in pieces])
    if not 0 < 2 * is_burst.sum() < len(pieces):
        return readouts, []
    steady = [piece for (_, piece), burst in zip(pieces, is_burst, strict=True) if not burst]
    return steady, sorted({pieces[n][0] for n in np.flatnonzero(is_burst)})


def _are_bursts(pieces: list[Array]) -> Array:
    """(piece,): whether some channel has more power than its median allows, by an F test."""
    power = np.array([np.mean(np.abs(p.astype(np.complex128)) ** 2, axis=1) for p in pieces])
    usual = np.quantile(power, 0.5, axis=0, method="higher")
    # Coarsely quantised noise is mostly 0, and only the other samples tell its level.
    filled = np.median([np.mean(piece != 0, axis=1) for piece in pieces], axis=0)
    lengths = np.array([piece.shape[1] for piece in pieces])
    degrees = np.maximum(1, 2 * _INDEPENDENT * np.outer(lengths, filled))
    limit = fdtri(degrees, _MEDIAN_EFFICIENCY * degrees.sum(axis=0), 1 - _CHANCE)
    result: Array = ((power > np.maximum(limit, _LEAST_RATIO) * usual) & (usual > 0)).any(axis=1)
    return result
