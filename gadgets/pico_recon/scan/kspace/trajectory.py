"""Readouts with a trajectory to k-space: its matrix, and repeated readouts."""

import dataclasses
import math

import numpy as np
import torch

from ...base.arrays import Array
from ...base.errors import InputError
from ...base.notices import Code, Notice
from ...encoding.frame import check_size
from ...encoding.interface import KSpace
from ...encoding.noncartesian import NonCartesianSampling
from ..echoes import Echo
from ..header import STEPS, EncodingSpace
from ..readout import REVERSED, Readout
from .geometry import Geometry, geometry
from .oversampling import readout_stretch
from .trajectory_columns import EDGE, extra_columns, normalised

_UNEVEN = 0.85  # the lesser reach in the plane over the greater


def trajectory_kspace(
    readouts: list[Readout], space: EncodingSpace, units: str, warnings: list[Notice]
) -> tuple[KSpace, Geometry]:
    if len({readout.trajectory.shape[1] for readout in readouts}) > 1:
        raise InputError("the readouts of one frame differ in their number of trajectory columns")
    readouts = [readout for readout in readouts if readout.data[:, readout.kept].any()]
    if not readouts:
        raise InputError("the data are all zero; check the converter and the receive channels")
    data, columns, partition, variance, distinct = _merge_repeats(readouts)
    if not np.isfinite(columns).all():
        raise InputError("the trajectory holds NaN or infinite values")
    depth = space.encoded or space.recon or None
    kz, weights = extra_columns(columns, partition, depth.matrix[0] if depth else 1)
    if weights is not None and np.ptp(weights) == 0:
        text = (
            "the trajectory's density weights are all equal, which can blur the image; "
            "leave that column out to have them computed"
        )
        warnings.append(Notice(Code.WEIGHTS_EQUAL, text))
    stacked = kz is None and np.ptp(partition) > 0
    shape = geometry(space, None, kz is not None or stacked, warnings)
    shape = _without_spoke_count(shape, columns, space, readouts, warnings)
    check_size(shape.grid, len(data), cartesian=False)

    k = np.stack([np.zeros(len(columns)) if kz is None else kz, columns[:, 1], columns[:, 0]], 1)
    k = normalised(k, shape, units)
    if _is_cartesian_along_x(distinct):
        width = shape.encoded.matrix[2] * readout_stretch(distinct, shape, 1.0, warnings)
        k[:, 2] = np.concatenate([_kx_steps(readout) for readout in distinct]) / width
    if stacked:
        limit = space.limits.get("kspace_encode_step_2")
        size = shape.encoded.matrix[0]
        k[:, 0] = (partition - (limit.centre if limit and limit.centre else size // 2)) / size
    k *= np.divide(shape.encoded.matrix, shape.grid)
    reach_y, reach_x = np.abs(k[:, 1:]).max(axis=0)
    if min(reach_y, reach_x) < _UNEVEN * max(reach_y, reach_x):
        text = (
            f"the trajectory reaches {reach_y / (reach_x or 1):.2g} times as far along y as "
            "along x; if it should not, the header's encodedSpace is wrong and the image is "
            "distorted"
        )
        warnings.append(Notice(Code.TRAJECTORY_UNEVEN, text))
    coarser = np.less(shape.grid, shape.encoded.matrix)
    inside = (np.abs(k) <= np.where(coarser, 0.5, EDGE)).all(axis=1)
    if not inside.all():
        text = f"{1 - inside.mean():.0%} of the samples lie outside the matrix and are left out"
        warnings.append(Notice(Code.SAMPLES_LEFT_OUT, text))
        data, k, variance = data[:, inside], k[inside], variance[inside]
        weights = None if weights is None else weights[inside]
    if not data.any() or not np.ptp(k[:, 1:], axis=0).all():
        raise InputError("the trajectory does not cover an area of k-space inside the matrix")
    gain = float(np.prod(np.divide(shape.grid, shape.encoded.matrix)))
    sampling = NonCartesianSampling(shape.grid, k.astype(np.float32), weights, variance * gain)
    return KSpace(torch.from_numpy(np.ascontiguousarray(data)) * math.sqrt(gain), sampling), shape


def _is_cartesian_along_x(readouts: list[Readout]) -> bool:
    """Radial phase encoding: each readout stays at one (ky, kz), and its kx column is left at 0."""
    paths = (readout.trajectory[readout.kept] for readout in readouts)
    return all(not path[:, 0].any() and not np.ptp(path[:, 1]) for path in paths)


def _kx_steps(readout: Readout) -> Array:
    """Each kept sample's distance from the echo, in the order of acquisition."""
    echo = Echo.of(readout)
    steps = np.arange(echo.start, echo.stop)
    return steps[::-1] if readout.has(REVERSED) else steps


def _without_spoke_count(
    shape: Geometry,
    columns: Array,
    space: EncodingSpace,
    readouts: list[Readout],
    warnings: list[Notice],
) -> Geometry:
    """Converters may write the number of spokes or interleaves as the encoded matrix along y."""
    (nz, ny, nx), (_, height, width) = shape.encoded.matrix, shape.encoded.fov
    square = round(nx * height / width)
    limit = space.limits.get(STEPS[1])
    counts = (len({r.line[1] for r in readouts}), limit.last + 1 if limit else 0)
    peak = np.abs(columns[:, :2]).max(axis=0)
    round_ = np.hypot(*columns[:, :2].T).max() < 1.1 * peak.min()
    even = math.isclose(*shape.voxel[1:], rel_tol=0.02)
    if not (ny in counts and round_ and even and abs(ny - square) > 1):
        return shape
    text = f"the header's encoded y counts the readouts; {square} is taken instead of {ny}"
    warnings.append(Notice(Code.HEADER_OVERRULED, text))
    encoded = dataclasses.replace(shape.encoded, matrix=(nz, square, nx))
    return geometry(EncodingSpace(encoded, shape.image), None, nz > 1, [])


def _merge_repeats(readouts: list[Readout]) -> tuple[Array, Array, Array, Array, list[Readout]]:
    """Data (channel, sample), trajectory, partition and relative variance, repeats averaged.

    The readouts that stand for them come last.
    """
    groups: dict[tuple[int, bytes], list[Readout]] = {}
    for readout in sorted(readouts, key=lambda r: (r.line, r.counters.segment)):
        place = (readout.line[0], readout.trajectory[readout.kept].tobytes())
        groups.setdefault(place, []).append(readout)
    means = [np.mean([r.data[:, r.kept] for r in group], axis=0) for group in groups.values()]
    lengths = [mean.shape[1] for mean in means]
    return (
        np.concatenate(means, axis=1),
        np.concatenate([group[0].trajectory[group[0].kept] for group in groups.values()]),
        np.repeat([partition for partition, _ in groups], lengths),
        np.repeat([1 / len(group) for group in groups.values()], lengths).astype(np.float32),
        [group[0] for group in groups.values()],
    )
