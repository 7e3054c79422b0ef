"""Whether readouts that carry a trajectory lie on the grid that their counters describe."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from .header import EncodingSpace
from .readout import REVERSED, Readout

# Empirical limits, in steps of the grid.
_ON_GRID = 0.02  # a sample this near to a grid point lies on it
_START_SPREAD = 1.1  # readouts in opposite directions may start one sample apart
_FLAT_KZ = 1e-3  # a kz that varies less is rounding error


@dataclass(frozen=True)
class _Steps:
    """In the trajectory's own unit."""

    ky_per_line: float
    kx_per_sample: float


def is_cartesian(readouts: list[Readout]) -> bool:
    """Whether there is no trajectory, or one that only repeats what the encoding steps say."""
    return not any(r.trajectory[r.kept].any() for r in readouts) or _steps(readouts) is not None


def counts_shots(readouts: list[Readout], space: EncodingSpace) -> bool:
    """Whether the trajectory shows that each step of the line counter skips lines of the grid."""
    steps, encoded = _steps(readouts), space.encoded
    if steps is None or encoded is None:
        return False
    (_, ny, nx), (_, height, width) = encoded.matrix, encoded.fov
    # The step along y over that along x, in each unit that a trajectory may have.
    unit_ratios = np.array([nx / ny, 1, width / height if height * width else 1])
    stride = steps.ky_per_line / steps.kx_per_sample / unit_ratios  # grid lines per counter step
    if (np.abs(stride - 1) < _ON_GRID).any():
        return False
    whole = np.round(stride)
    lines = np.ptp([readout.line[1] for readout in readouts]) + 1
    fits = (np.abs(stride - whole) < _ON_GRID) & (whole * (lines - 1) < ny)
    return bool((fits & (whole >= 2)).any())


def _steps(readouts: list[Readout]) -> _Steps | None:
    """The steps of the trajectory, or None if ky and kx do not rise evenly."""
    paths = [_rising_path(readout) for readout in readouts]
    if len({path.shape for path in paths}) > 1 or min(paths[0].shape) < 2:
        return None
    k = np.stack(paths).astype(np.float64)
    partitions, rows = np.array([readout.line for readout in readouts], float).T
    step = (k[0, -1, 0] - k[0, 0, 0]) / (k.shape[1] - 1)
    if not (np.isfinite(k).all() and step > 0):
        return None
    is_even = np.abs(np.diff(k[..., 0]) - step).max() < _ON_GRID * step
    starts_alike = np.ptp(k[:, 0, 0]) < _START_SPREAD * step
    slope = _slope(rows, k[..., 1])
    # A third column that is never negative holds density weights, or repeats the partition.
    has_kz = k.shape[2] > 2 and k[..., 2].min() < 0 and np.ptp(k[..., 2]) > _FLAT_KZ * step
    if has_kz and _slope(partitions, k[..., 2]) is None:
        return None
    if slope is None or not (is_even and starts_alike):
        return None
    return _Steps(slope, float(step))


def _rising_path(readout: Readout) -> Array:
    """The kept trajectory (sample, column), turned round if the readout is reversed."""
    path = readout.trajectory[readout.kept]
    return path[::-1] if readout.has(REVERSED) else path


def _slope(counters: Array, k: Array) -> float | None:
    """The slope of `k` (readout, sample) against `counters`; None unless it is a rising line."""
    if np.ptp(counters) == 0:
        return None
    slope, offset = np.polyfit(counters, k[:, 0], 1)
    fits = np.abs(k - (slope * counters + offset)[:, None]).max() < _ON_GRID * slope
    return float(slope) if fits else None
