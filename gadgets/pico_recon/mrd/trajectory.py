"""Readouts with a trajectory to k-space: its columns, its units, and repeated readouts."""

import logging
import math

import numpy as np
import torch

from ..arrays import Array
from ..encoding.noncartesian import NonCartesianSampling
from ..encoding.sampling import KSpace
from ..errors import InputError
from ..frame import check_size
from .geometry import Geometry, geometry
from .header import EncodingSpace
from .readout import REVERSED, Readout

logger = logging.getLogger(__name__)

_EDGE = 0.55  # trajectories may overshoot ±0.5 a little
_LEAST_REACH = 0.3


def is_cartesian(readouts: list[Readout]) -> bool:
    """There is no trajectory, or it only repeats what the encoding steps say."""
    paths = [r.trajectory[r.kept][:: -1 if r.has(REVERSED) else 1] for r in readouts]
    if not any(path.any() for path in paths):
        return True
    if len({path.shape for path in paths}) > 1 or min(paths[0].shape) < 2:
        return False
    k = np.stack(paths)[..., :2].astype(np.float64)
    step = (k[0, -1, 0] - k[0, 0, 0]) / (k.shape[1] - 1)
    rows = np.array([readout.line[1] for readout in readouts], float)
    if not np.isfinite(k).all() or step == 0 or np.ptp(rows) == 0:
        return False
    slope, offset = np.polyfit(rows, k[:, 0, 1], 1)
    on_x = np.abs(np.diff(k[..., 0]) - step).max() < 0.02 * abs(step)
    aligned = np.ptp(k[:, 0, 0]) < 1.1 * abs(step)
    on_y = np.abs(k[..., 1] - (slope * rows + offset)[:, None]).max() < 0.02 * abs(slope)
    return bool(on_x and aligned and on_y)


def trajectory_kspace(
    readouts: list[Readout], space: EncodingSpace, units: str, warnings: list[str]
) -> tuple[KSpace, Geometry]:
    if len({readout.trajectory.shape[1] for readout in readouts}) > 1:
        raise InputError("the readouts of one frame differ in their number of trajectory columns")
    readouts = [readout for readout in readouts if readout.data[:, readout.kept].any()]
    if not readouts:
        raise InputError("the data are all zero; check the converter and the receive channels")
    data, columns, partition, variance = _merge_repeats(readouts)
    if not np.isfinite(columns).all():
        raise InputError("the trajectory holds NaN or infinite values")
    depth = space.encoded or space.recon or None
    kz, weights = _extra_columns(columns, partition, depth.matrix[0] if depth else 1)
    stacked = kz is None and np.ptp(partition) > 0
    shape = geometry(space, None, kz is not None or stacked, warnings)
    check_size(shape.grid, len(data), cartesian=False)

    k = np.stack([np.zeros(len(columns)) if kz is None else kz, columns[:, 1], columns[:, 0]], 1)
    k = _normalise(k, shape, units)
    if stacked:
        limit = space.limits.get("kspace_encode_step_2")
        size = shape.encoded.matrix[0]
        k[:, 0] = (partition - (limit.centre if limit and limit.centre else size // 2)) / size
    k *= np.divide(shape.encoded.matrix, shape.grid)
    coarser = np.less(shape.grid, shape.encoded.matrix)
    inside = (np.abs(k) <= np.where(coarser, 0.5, _EDGE)).all(axis=1)
    if not inside.all():
        warnings.append(
            f"{1 - inside.mean():.0%} of the samples lie outside the matrix and are left out"
        )
        data, k, variance = data[:, inside], k[inside], variance[inside]
        weights = None if weights is None else weights[inside]
    if not data.any() or not np.ptp(k[:, 1:], axis=0).all():
        raise InputError("the trajectory does not cover an area of k-space inside the matrix")
    gain = float(np.prod(np.divide(shape.grid, shape.encoded.matrix)))
    sampling = NonCartesianSampling(shape.grid, k.astype(np.float32), weights, variance * gain)
    return KSpace(torch.from_numpy(np.ascontiguousarray(data)) * math.sqrt(gain), sampling), shape


def _merge_repeats(readouts: list[Readout]) -> tuple[Array, Array, Array, Array]:
    """Data (channel, sample), trajectory, partition and relative variance, repeats averaged."""
    groups: dict[tuple[int, bytes], list[Readout]] = {}
    for readout in sorted(readouts, key=lambda r: (r.line, r.counter("segment"))):
        place = (readout.line[0], readout.trajectory[readout.kept].tobytes())
        groups.setdefault(place, []).append(readout)
    means = [np.mean([r.data[:, r.kept] for r in group], axis=0) for group in groups.values()]
    lengths = [mean.shape[1] for mean in means]
    return (
        np.concatenate(means, axis=1),
        np.concatenate([group[0].trajectory[group[0].kept] for group in groups.values()]),
        np.repeat([partition for partition, _ in groups], lengths),
        np.repeat([1 / len(group) for group in groups.values()], lengths).astype(np.float32),
    )


def _extra_columns(
    columns: Array, partition: Array, depth: int
) -> tuple[Array | None, Array | None]:
    """(kz, weights) among the columns after kx and ky."""
    count = columns.shape[1]
    if not 2 <= count <= 4:
        raise InputError(
            f"the trajectory has {count} columns; it needs kx, ky, then kz or a weight or both"
        )
    kz = weights = None
    if count > 2 and columns[:, 2].any():
        third = columns[:, 2]
        follows_partition = np.ptp(partition) > 0 and all(
            np.ptp(third[partition == p]) == 0 for p in np.unique(partition)
        )
        if count == 3 and third.min() >= 0 and not (follows_partition and np.ptp(third) > 0):
            weights = third
        elif np.ptp(third) > 0 and third.min() < 0:
            if depth == 1 and third.min() > -0.01 * third.max():
                weights = third.clip(0)  # rounding in whatever computed the weights
            else:
                kz = third
    if count == 4 and columns[:, 3].any():
        weights = columns[:, 3]
        if weights.min() < 0:
            raise InputError("the fourth trajectory column is negative, so it is no density weight")
    return kz, weights


def _normalise(k: Array, shape: Geometry, units: str) -> Array:
    """`k` (sample, 3) in cycles per encoded voxel."""
    matrix = np.array(shape.encoded.matrix, float)
    scales = {
        "normalised": np.ones(3),
        "radians": np.full(3, 2 * np.pi),
        "cycles_per_fov": matrix,
        "per_metre": 1000 * matrix / shape.encoded.fov,
    }
    peak = np.abs(k).max(axis=0)
    reach = {name: float((peak / scale).max()) for name, scale in scales.items()}
    if units == "auto":
        fitting = [name for name in scales if _LEAST_REACH <= reach[name] <= _EDGE]
        # The standard's own unit may stop well short of the edge.
        fitting = fitting or ["normalised"] * (0.1 <= reach["normalised"] <= _EDGE)
        if not fitting or any(abs(reach[name] / reach[fitting[0]] - 1) > 1e-3 for name in fitting):
            raise InputError(
                f"the trajectory reaches {peak.max():.4g}, which fits "
                f"{' and '.join(fitting) or 'no unit'}; "
                f"set input.trajectory_units to one of {', '.join(scales)}"
            )
        units = fitting[0]
    logger.info("trajectory units: %s", units)
    normalised: Array = k / scales[units]
    return normalised
