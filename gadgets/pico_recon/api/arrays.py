"""The arrays that a user gives to `reconstruct`, as a frame."""

import dataclasses
import math

import numpy as np
import numpy.typing as npt
import torch

from ..base.arrays import Array, Shape
from ..base.errors import InputError
from ..base.numerics import own_numerics
from ..calibration.noise_check import ImagingData, settled_whitening
from ..calibration.whitening import check_covariance, whitening
from ..encoding.frame import (
    Frame,
    cartesian_kspace,
    check_samples,
    check_size,
    checked_field_map,
    checked_labels,
    without_chance_zeros,
)
from ..encoding.interface import KSpace
from ..encoding.noise import Whitening
from ..encoding.noncartesian import NonCartesianSampling
from ..scan.faults.check import data_faults
from ..scan.faults.raw import from_arrays
from ..settings import Settings

# Cycles per voxel: the edge of k-space at 0.5, plus an empirical 10% for paths that overshoot it.
_LARGEST_K = 0.55
_IN_NUMPY = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}  # which lacks these


def frame_of(
    kspace: npt.ArrayLike,
    maps: Array | None,
    settings: Settings,
    *,
    mask: npt.ArrayLike | None,
    trajectory: npt.ArrayLike | None,
    weights: npt.ArrayLike | None,
    shape: Shape | None,
    noise_covariance: npt.ArrayLike | None,
    field_map: npt.ArrayLike | None,
    sample_times: npt.ArrayLike | None,
    regions: npt.ArrayLike | None,
) -> tuple[Frame, Shape]:
    """With the image's shape ([z,] y, x)."""
    data = as_array(kspace)
    if data.dtype.kind not in "biufc":
        raise InputError(
            f"kspace must be an array of numbers or one frame, not a {type(kspace).__name__}"
        )
    data = data.astype(np.complex64)
    check_samples(data)
    if not data.any():
        raise InputError("kspace is all zero")
    if (field_map is None) != (sample_times is None):
        raise InputError("field_map and sample_times go together")
    times = None if sample_times is None else checked_times(as_array(sample_times), data.shape[1:])
    if trajectory is None:
        if weights is not None or (shape is not None and tuple(shape) != data.shape[1:]):
            raise InputError("weights and shape go with a trajectory")
        (samples, calibration), shape = on_grid(data, mask, times), data.shape[1:]
    else:
        if mask is not None:
            raise InputError("mask is for Cartesian data; leave the samples out instead")
        shape = shape or (() if maps is None else maps.shape[1:])
        samples = along_trajectory(data, as_array(trajectory), weights, tuple(shape), times)
        calibration = None
    whitened = _whitening(data, trajectory is None, noise_covariance, settings.input.check_noise)
    frame = Frame(samples, samples.sampling.shape, whitened, calibration=calibration)
    if field_map is not None:
        frequencies = checked_field_map(as_array(field_map), tuple(shape))
        frame = dataclasses.replace(frame, field_map=frequencies.reshape(frame.image_shape))
    if regions is not None:
        labels = labels_on(regions, tuple(shape))
        frame = dataclasses.replace(frame, labels=labels.reshape(frame.image_shape))
    raw = from_arrays(data, None if trajectory is None else as_array(trajectory))
    return dataclasses.replace(frame, warnings=data_faults(raw, whitened)), tuple(shape)


def as_array(values: npt.ArrayLike) -> Array:
    if not isinstance(values, torch.Tensor):
        return np.asarray(values)
    return values.to(_IN_NUMPY.get(values.dtype, values.dtype)).numpy(force=True)


def broadcast(name: str, given: npt.ArrayLike | None, shape: Shape) -> Array | None:
    try:
        return None if given is None else np.broadcast_to(as_array(given), shape)
    except ValueError:
        raise InputError(f"{name} does not broadcast to {shape}") from None


def labels_on(regions: npt.ArrayLike, shape: Shape) -> Array:
    labels = checked_labels(as_array(regions))
    if labels.shape != shape:
        raise InputError(f"regions has shape {labels.shape}; the image has {shape}")
    return labels


def checked_times(times: Array, shape: Shape) -> Array:
    if times.dtype.kind not in "fiu" or not np.isfinite(times).all():
        raise InputError("sample_times must be finite real numbers, in seconds")
    try:
        return np.broadcast_to(times.astype(np.float64), shape)
    except ValueError:
        raise InputError(f"sample_times do not broadcast to {shape}") from None


def on_grid(
    data: Array, mask: npt.ArrayLike | None, times: Array | None
) -> tuple[KSpace, KSpace | None]:
    """The samples for the image, and those for the coil maps if they are more."""
    if data.ndim not in (3, 4):
        raise InputError(f"Cartesian kspace must be (coil, [z,] y, x), not {data.shape}")
    shape = (1, *data.shape[1:])[-3:]
    check_size(shape, len(data), cartesian=True)
    lines = data.reshape(len(data), -1, shape[2])

    def select(acquired: Array) -> KSpace:
        used = np.asarray(acquired.any(axis=1))
        kept = np.ascontiguousarray(lines[:, used] * acquired[used])
        when = None if times is None else times.reshape(acquired.shape)[used]
        variance = acquired[used].astype(np.float32)
        return cartesian_kspace(kept, variance, used.reshape(shape[:2]), times=when)

    present = without_chance_zeros(np.asarray(lines.any(axis=0)), lines.swapaxes(0, 1))
    everything = select(present)
    if mask is None:
        return everything, None
    mask = as_array(mask)
    if mask.dtype.kind not in "biufc" or not np.isfinite(mask).all():
        raise InputError("mask must be booleans or finite numbers, with 0 where not sampled")
    try:
        chosen = np.broadcast_to(mask.astype(bool), data.shape[1:])
    except ValueError:
        raise InputError(f"mask does not broadcast to {data.shape[1:]}") from None
    if not (chosen & data.any(axis=0)).any():
        raise InputError("mask selects no data")
    return select(chosen.reshape(present.shape) & present), everything


def along_trajectory(
    data: Array, trajectory: Array, weights: npt.ArrayLike | None, shape: Shape, times: Array | None
) -> KSpace:
    if len(shape) not in (2, 3):
        raise InputError("a trajectory needs coil_maps, or shape=([z,] y, x), such as frame.shape")
    if trajectory.shape != (*data.shape[1:], len(shape)):
        raise InputError(
            f"trajectory has shape {trajectory.shape}, not {(*data.shape[1:], len(shape))}"
        )
    if not np.abs(trajectory).max() <= _LARGEST_K:  # NaN fails this too
        raise InputError("trajectory must be in cycles per voxel, within ±0.5")
    grid = (1, *shape)[-3:]
    check_size(grid, len(data), cartesian=False)
    k = np.zeros((math.prod(data.shape[1:]), 3), np.float32)
    k[:, -len(shape) :] = trajectory.reshape(len(k), -1)[:, ::-1]
    if weights is not None:
        weights = as_array(weights).astype(np.float32).ravel()
        usable = np.isfinite(weights).all() and (weights >= 0).all() and weights.any()
        if len(weights) != len(k) or not usable:
            raise InputError("weights must be one finite number ≥ 0 for each sample, not all zero")
    # A readout of zeros was not acquired.
    kept = np.repeat(data.any(axis=(0, -1)), data.shape[-1])
    sampling = NonCartesianSampling(grid, k[kept], None if weights is None else weights[kept])
    samples = torch.from_numpy(data.reshape(len(data), -1)[:, kept])
    return KSpace(samples, sampling, None if times is None else times.ravel()[kept])


@own_numerics()
def _whitening(
    data: Array, cartesian: bool, covariance: npt.ArrayLike | None, check: bool
) -> Whitening:
    channels = len(data)
    stated = None
    if covariance is not None:
        stated = whitening(covariance_matrix(covariance, channels), "scan")
    rows = data.reshape(channels, -1, data.shape[-1]).transpose(1, 0, 2)
    acquired = np.flatnonzero(rows.any(axis=(1, 2)))
    readouts = [rows[n] for n in acquired]
    if cartesian:
        lines = np.stack(np.divmod(acquired, data.shape[-2]), axis=1)
        imaging = ImagingData.on_grid(readouts, lines)
    else:
        imaging = ImagingData(readouts)
    names = [str(channel) for channel in range(channels)]
    return settled_whitening(stated, imaging, check, names, "noise_covariance")


def covariance_matrix(covariance: npt.ArrayLike, channels: int) -> Array:
    """The checked matrix (channel, channel). A single number is the variance of white noise."""
    matrix = as_array(covariance).astype(np.complex128)
    if matrix.shape not in ((), (channels, channels)):
        raise InputError(f"noise_covariance must be a number or {channels}×{channels}")
    matrix = matrix if matrix.ndim else matrix * np.eye(channels)
    try:
        check_covariance(matrix)
    except InputError:
        raise InputError("noise_covariance must be finite, Hermitian and positive") from None
    return matrix
