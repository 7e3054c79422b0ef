"""Time segmentation: the phase of off-resonance as a short sum (Fessler et al., 2005).

    exp(-2πi f t) ≈ Σ_l b_l(t) · exp(-2πi f τ_l),    for |f| ≤ span

The times τ_l are chosen by a pivoted QR factorisation, and the b_l by least squares. The b_l are
real, since the range of f is symmetric. The rank is the least that keeps the error of every term
below the accuracy, and is about 2 × span × duration + 8 for 0.1%.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..base import pacing
from ..base.arrays import Array

# Of the grids on which the sum is fitted and checked: points to each cycle, and a least number.
_POINTS_PER_CYCLE, _LEAST_POINTS = 16, 48
_GRID_MARGIN = 0.8  # the error between the points of the grid is a few per cent above that on them
_TIMES_AT_ONCE = 4096


@dataclass(frozen=True)
class TimeSegments:
    times: Array  # τ, (segment,), in seconds
    coefficients: Array  # b, float32 (segment, sample)


def time_segments(times: Array, span: float, accuracy: float) -> TimeSegments:
    """For the sample `times` (sample,) in seconds, and frequencies within ±`span` Hz."""
    distinct, index = np.unique(times, return_inverse=True)
    points = _LEAST_POINTS + int(_POINTS_PER_CYCLE * span * np.ptp(distinct))
    frequencies = np.linspace(0, span, points)

    def waves(at: Array) -> Array:
        """The real and the imaginary parts, (2 × frequency, time)."""
        phase = 2 * np.pi * np.outer(frequencies, at)
        return np.concatenate([np.cos(phase), np.sin(phase)])

    grid = distinct if len(distinct) <= points else np.linspace(distinct[0], distinct[-1], points)
    basis, triangle, order = scipy.linalg.qr(waves(grid), mode="economic", pivoting=True)
    residual, rank = basis @ triangle, 0
    while np.hypot(residual[:points], residual[points:]).max() > _GRID_MARGIN * accuracy:
        residual -= np.outer(basis[:, rank], triangle[rank])
        rank += 1
    fit = scipy.linalg.solve_triangular(triangle[:rank, :rank], basis[:, :rank].T)
    parts = []
    for start in range(0, len(distinct), _TIMES_AT_ONCE):
        pacing.checkpoint()
        parts.append(fit @ waves(distinct[start : start + _TIMES_AT_ONCE]))
    coefficients = np.concatenate(parts, axis=1).astype(np.float32)
    return TimeSegments(grid[order[:rank]], coefficients[:, index])
