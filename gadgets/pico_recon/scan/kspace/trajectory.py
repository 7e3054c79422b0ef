"""Readouts with a trajectory to k-space: its matrix, and repeated readouts."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
import torch

from ...base.arrays import Array
from ...base.errors import InputError
from ...base.notices import Code, Notice
from ...encoding.frame import check_size
from ...encoding.interface import KSpace
from ...encoding.noncartesian import NonCartesianSampling
from ..delays.correction import Delays
from ..delays.delay import Line
from ..echoes import Echo
from ..header import STEPS, EncodingSpace, Space
from ..readout import REVERSED, Readout
from .geometry import Geometry, check_filled, geometry_of
from .oversampling import readout_stretch
from .sample_times import from_the_centre, start_times
from .trajectory_columns import EDGE, extra_columns, normalised

# Empirical limits on the trajectory's reach in the plane.
_UNEVEN = 0.85  # the lesser reach along y and x over the greater; a smaller ratio earns a warning
_ROUND = 1.1  # the largest radius over the lesser reach: 1 for a disc, and √2 for a square
_SQUARE_VOXEL = 0.02  # the share by which the sides of a square voxel may differ


@dataclass(frozen=True)
class _Samples:
    """A frame's samples, with repeated readouts averaged."""

    data: Array  # (channel, sample)
    columns: Array  # (sample, column): the trajectory as the file gives it
    partition: Array  # (sample,): the counter along z
    variance: Array  # (sample,): 1 / the number of repeats
    times: Array  # (sample,): seconds since the start of the shot; all 0 without dwell times
    readouts: list[Readout]  # one of each set of repeats, in the order of the samples


def trajectory_kspace(
    readouts: list[Readout],
    space: EncodingSpace,
    units: str,
    delays: Delays | None,
    warnings: list[Notice],
) -> tuple[KSpace, Geometry]:
    """Non-Cartesian k-space and its grid. `units` is the setting input.trajectory_units.

    Without `delays`, the trajectory is followed as it is.
    """
    readouts = _with_data(readouts)
    samples = _merge_repeats(readouts, space)
    columns = samples.columns
    kz, weights = _kz_and_weights(samples, space, warnings)
    is_stack = kz is None and np.ptp(samples.partition) > 0
    geometry = geometry_of(space, None, kz is not None or is_stack, warnings)
    geometry = _without_spoke_count(geometry, columns, space, readouts, warnings)
    check_filled(geometry, len(columns))
    check_size(geometry.grid, len(samples.data), cartesian=False)

    k = np.stack([np.zeros(len(columns)) if kz is None else kz, columns[:, 1], columns[:, 0]], 1)
    k = normalised(k, geometry, units)
    if _is_cartesian_along_x(samples.readouts):
        k[:, 2] = _kx_from_echoes(samples.readouts, geometry, warnings)
    if is_stack:
        k[:, 0] = _kz_from_partitions(samples.partition, space, geometry)
    k *= np.divide(geometry.encoded.matrix, geometry.grid)
    _warn_if_uneven(k, warnings)
    if delays:
        samples, k = _without_delay(samples, k, geometry, delays, warnings)
    return _inside_matrix(samples, k, weights, geometry, warnings), geometry


def _with_data(readouts: list[Readout]) -> list[Readout]:
    """The readouts that are not all zero, checked."""
    if len({readout.trajectory.shape[1] for readout in readouts}) > 1:
        raise InputError("the readouts of one frame differ in their number of trajectory columns")
    readouts = [readout for readout in readouts if readout.data[:, readout.kept].any()]
    if not readouts:
        raise InputError("the data are all zero; check the converter and the receive channels")
    return readouts


def _kz_and_weights(
    samples: _Samples, space: EncodingSpace, warnings: list[Notice]
) -> tuple[Array | None, Array | None]:
    if not np.isfinite(samples.columns).all():
        raise InputError("the trajectory holds NaN or infinite values")
    stated = space.encoded or space.recon
    depth = stated.matrix[0] if stated else 1
    kz, weights = extra_columns(samples.columns, samples.partition, depth)
    if weights is not None and np.ptp(weights) == 0:
        text = (
            "the trajectory's density weights are all equal, which can blur the image; "
            "leave that column out to have them computed"
        )
        warnings.append(Notice(Code.WEIGHTS_EQUAL, text))
    return kz, weights


def _kx_from_echoes(readouts: list[Readout], geometry: Geometry, warnings: list[Notice]) -> Array:
    """kx (sample,) in cycles per encoded voxel."""
    width = geometry.encoded.matrix[2] * readout_stretch(readouts, geometry, 1.0, warnings)
    kx: Array = np.concatenate([_kx_steps(readout) for readout in readouts]) / width
    return kx


def _kz_from_partitions(partition: Array, space: EncodingSpace, geometry: Geometry) -> Array:
    """kz (sample,) in cycles per encoded voxel, for a stack of stars or spirals."""
    limit, size = space.limits.get(STEPS[0]), geometry.encoded.matrix[0]
    centre = limit.centre if limit and limit.centre else size // 2
    kz: Array = (partition - centre) / size
    return kz


def _without_delay(
    samples: _Samples, k: Array, geometry: Geometry, delays: Delays, warnings: list[Notice]
) -> tuple[_Samples, Array]:
    """`k` (sample, z y x) is in cycles per grid voxel."""
    ends = np.cumsum([readout.data[:, readout.kept].shape[1] for readout in samples.readouts])[:-1]
    per_mm = np.split((k / geometry.voxel)[:, ::-1], ends)
    lines = list(map(Line, np.split(samples.data, ends, axis=1), per_mm))
    grid = Space(geometry.grid, tuple(np.multiply(geometry.grid, geometry.voxel)))
    delay = delays.of_frame(samples.readouts[0], lines, grid, warnings)
    if delay is None or not (delay.matrix.any() or delay.phase.any()):
        return samples, k
    moved = list(map(delay.corrected, lines))
    data = np.concatenate([line.data for line in moved], axis=1)
    k = np.concatenate([line.k for line in moved])[:, ::-1] * geometry.voxel
    return dataclasses.replace(samples, data=data), k


def _warn_if_uneven(k: Array, warnings: list[Notice]) -> None:
    reach_y, reach_x = np.abs(k[:, 1:]).max(axis=0)
    if min(reach_y, reach_x) < _UNEVEN * max(reach_y, reach_x):
        text = (
            f"the trajectory reaches {reach_y / (reach_x or 1):.2g} times as far along y as "
            "along x; if it should not, the header's encodedSpace is wrong and the image is "
            "distorted"
        )
        warnings.append(Notice(Code.TRAJECTORY_UNEVEN, text))


def _inside_matrix(
    samples: _Samples, k: Array, weights: Array | None, geometry: Geometry, warnings: list[Notice]
) -> KSpace:
    """The samples that the grid can hold. `k` (sample, z y x) is in cycles per grid voxel."""
    data, variance = samples.data, samples.variance
    coarser = np.less(geometry.grid, geometry.encoded.matrix)
    inside = (np.abs(k) <= np.where(coarser, 0.5, EDGE)).all(axis=1)
    if not inside.all():
        text = f"{1 - inside.mean():.0%} of the samples lie outside the matrix and are left out"
        warnings.append(Notice(Code.SAMPLES_LEFT_OUT, text))
        data, k, variance = data[:, inside], k[inside], variance[inside]
        weights = None if weights is None else weights[inside]
    if not data.any() or not np.ptp(k[:, 1:], axis=0).all():
        raise InputError("the trajectory does not cover an area of k-space inside the matrix")
    # The Fourier transform is unitary, so this keeps the intensity on a grid of another size.
    gain = float(np.prod(np.divide(geometry.grid, geometry.encoded.matrix)))
    sampling = NonCartesianSampling(geometry.grid, k.astype(np.float32), weights, variance * gain)
    times = from_the_centre(samples.times[inside], k) if samples.times.any() else None
    is_even = inside.all() and len({r.data[:, r.kept].shape for r in samples.readouts}) == 1
    scaled = torch.from_numpy(np.ascontiguousarray(data)) * math.sqrt(gain)
    return KSpace(scaled, sampling, times, len(samples.readouts) if is_even else 1)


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
    geometry: Geometry,
    columns: Array,
    space: EncodingSpace,
    readouts: list[Readout],
    warnings: list[Notice],
) -> Geometry:
    """Converters may write the number of spokes or interleaves as the encoded matrix along y."""
    (nz, ny, nx), (_, height, width) = geometry.encoded.matrix, geometry.encoded.fov
    square = round(nx * height / width)
    limit = space.limits.get(STEPS[1])
    counts = (len({r.line[1] for r in readouts}), limit.last + 1 if limit else 0)
    peak = np.abs(columns[:, :2]).max(axis=0)
    is_round = np.hypot(*columns[:, :2].T).max() < _ROUND * peak.min()
    has_square_voxels = math.isclose(*geometry.voxel[1:], rel_tol=_SQUARE_VOXEL)
    if not (ny in counts and is_round and has_square_voxels and abs(ny - square) > 1):
        return geometry
    text = f"the header's encoded y counts the readouts; {square} is taken instead of {ny}"
    warnings.append(Notice(Code.HEADER_OVERRULED, text))
    encoded = dataclasses.replace(geometry.encoded, matrix=(nz, square, nx))
    return geometry_of(EncodingSpace(encoded, geometry.image), None, nz > 1, [])


def _merge_repeats(readouts: list[Readout], space: EncodingSpace) -> _Samples:
    groups: dict[tuple[int, bytes], list[Readout]] = {}
    for readout in sorted(readouts, key=lambda r: (r.line, r.counters.segment)):
        place = (readout.line[0], readout.trajectory[readout.kept].tobytes())
        groups.setdefault(place, []).append(readout)
    means = [np.mean([r.data[:, r.kept] for r in group], axis=0) for group in groups.values()]
    lengths = [mean.shape[1] for mean in means]
    distinct = [group[0] for group in groups.values()]
    variances = [1 / len(group) for group in groups.values()]
    starts = start_times(readouts, space)
    times = [starts[r] + np.arange(r.data.shape[1])[r.kept] * r.dwell * 1e-6 for r in distinct]
    return _Samples(
        data=np.concatenate(means, axis=1),
        columns=np.concatenate([readout.trajectory[readout.kept] for readout in distinct]),
        partition=np.repeat([partition for partition, _ in groups], lengths),
        variance=np.repeat(variances, lengths).astype(np.float32),
        times=np.concatenate(times),
        readouts=distinct,
    )
