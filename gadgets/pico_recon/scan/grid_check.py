"""Whether readouts that carry a trajectory lie on the grid that their counters describe."""

import numpy as np

from ..base.arrays import Array
from .header import EncodingSpace
from .readout import REVERSED, Readout


def is_cartesian(readouts: list[Readout]) -> bool:
    """There is no trajectory, or it only repeats what the encoding steps say."""
    return not any(r.trajectory[r.kept].any() for r in readouts) or _steps(readouts) is not None


def counts_shots(readouts: list[Readout], space: EncodingSpace) -> bool:
    """The trajectory shows that each step of the line counter skips lines of the grid."""
    steps, encoded = _steps(readouts), space.encoded
    if steps is None or encoded is None:
        return False
    (_, ny, nx), (_, height, width) = encoded.matrix, encoded.fov
    # The step along y over that along x, in each unit that a trajectory may have.
    skipped = steps[0] / steps[1] / np.array([nx / ny, 1, width / height if height * width else 1])
    lines = np.ptp([readout.line[1] for readout in readouts]) + 1
    fits = (np.abs(skipped - np.round(skipped)) < 0.02) & (np.round(skipped) * (lines - 1) < ny)
    return bool((fits & (skipped > 1.5)).any() and not (np.abs(skipped - 1) < 0.02).any())


def _steps(readouts: list[Readout]) -> tuple[float, float] | None:
    """The rise of ky for each line and of kx for each sample; None if they do not rise evenly."""
    paths = [r.trajectory[r.kept][:: -1 if r.has(REVERSED) else 1] for r in readouts]
    if len({path.shape for path in paths}) > 1 or min(paths[0].shape) < 2:
        return None
    k = np.stack(paths).astype(np.float64)
    partitions, rows = np.array([readout.line for readout in readouts], float).T
    step = (k[0, -1, 0] - k[0, 0, 0]) / (k.shape[1] - 1)
    if not (np.isfinite(k).all() and step > 0):
        return None
    on_x = np.abs(np.diff(k[..., 0]) - step).max() < 0.02 * step and np.ptp(k[:, 0, 0]) < 1.1 * step
    slope = _slope(rows, k[..., 1])
    # A third column that is never negative is a weight, or repeats the partition.
    has_kz = k.shape[2] > 2 and k[..., 2].min() < 0 and np.ptp(k[..., 2]) > 1e-3 * step
    on_z = not has_kz or _slope(partitions, k[..., 2])
    return (slope, float(step)) if on_x and slope and on_z else None


def _slope(counters: Array, k: Array) -> float | None:
    """Of `k` (readout, sample) against `counters`, if it rises with them and nothing else."""
    if np.ptp(counters) == 0:
        return None
    slope, offset = np.polyfit(counters, k[:, 0], 1)
    fits = np.abs(k - (slope * counters + offset)[:, None]).max() < 0.02 * slope
    return float(slope) if fits else None
