"""The Python API: from k-space arrays to an image and its maps."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import numpy.typing as npt
import torch

from .base.arrays import Array, Shape
from .base.errors import InputError
from .base.notices import codes, distinct, texts
from .base.numerics import own_numerics
from .calibration.noise_check import ImagingData, settled_whitening
from .calibration.whitening import check_covariance, whitening
from .encoding.frame import (
    Frame,
    cartesian_kspace,
    check_samples,
    check_size,
    checked_field_map,
    checked_labels,
    without_chance_zeros,
)
from .encoding.interface import KSpace
from .encoding.noise import Whitening
from .encoding.noncartesian import NonCartesianSampling
from .recon.own.method import OwnMethod
from .recon.reconstructor import Reconstructor
from .recon.results import ImageResult, MapsResult, in_noise_units
from .scan.faults.check import data_faults
from .scan.faults.raw import from_arrays
from .settings import Settings
from .settings_files import with_preset
from .variance.regions import Region

# A map is None only if the caller asks for no maps. With `Any` in place of `None`, a type checker
# does not make every other caller test for it.
Map = Array | Any

# Cycles per voxel: the edge of k-space at 0.5, plus an empirical 10% for paths that overshoot it.
_LARGEST_K = 0.55


@dataclass(frozen=True)
class Result:
    """An image (complex64) and its maps (float32), each ([z,] y, x).

    If `noise_map.estimator` is `none`, the maps are None. So is `response`, unless
    `output.response` asks for it. `regions[label]` has `mean`, `noise`, `snr` and `voxels`, and
    `cnr[a, b]` is the contrast-to-noise ratio of two labels, in either order.
    """

    image: Array
    g: Map
    snr: Map
    noise: Map
    estimator: str
    samples: int
    estimated_error: float
    converged: bool
    warnings: tuple[str, ...]
    warning_codes: tuple[str, ...] = ()  # one for each of `warnings`
    response: Map = None
    regions: dict[int, Region] = field(default_factory=dict)
    cnr: dict[tuple[int, int], float] = field(default_factory=dict)

    @property
    def noise_units(self) -> Map:
        """`image` over `noise`: each of its two parts has a standard deviation of 1."""
        return None if self.noise is None else in_noise_units(self.image, self.noise)


def reconstruct(
    kspace: npt.ArrayLike,
    coil_maps: npt.ArrayLike | None = None,
    *,
    mask: npt.ArrayLike | None = None,
    trajectory: npt.ArrayLike | None = None,
    weights: npt.ArrayLike | None = None,
    shape: tuple[int, ...] | None = None,
    noise_covariance: npt.ArrayLike | None = None,
    field_map: npt.ArrayLike | None = None,
    sample_times: npt.ArrayLike | None = None,
    regions: npt.ArrayLike | None = None,
    method: str | Callable[[Any, Any], Any] | None = None,
    preset: str | None = None,
    settings: Mapping[str, object] | None = None,
) -> Result:
    """Reconstruct one frame, with its g-factor, SNR and noise maps.

    Args:
        kspace: Cartesian, (coil, [z,] y, x), centred at n // 2 and zero where not sampled;
            or (coil, ..., sample) with a `trajectory`.
        coil_maps: (coil, [z,] y, x), before whitening. Estimated from `kspace` if absent.
        mask: The Cartesian samples to use, broadcast to ([z,] y, x). The others still serve
            the coil maps.
        trajectory: (..., sample, 2 or 3): kx, ky[, kz] in cycles per voxel, within ±0.5.
        weights: Density weights (..., sample), of any scale. Computed if absent.
        shape: ([z,] y, x) of the image, for a trajectory without coil maps.
        noise_covariance: E[n nᴴ] of one k-space sample: (coil, coil), or one variance for white
            noise. Estimated from `kspace`, with a warning, if absent. Like a noise scan, it is
            compared with the noise in `kspace`, which may overrule its level, with a warning;
            `input.check_noise` turns that off.
        field_map: ([z,] y, x) in Hz. The signal is then exp(-2πi (k·r + f t)).
        sample_times: t in seconds, which a `field_map` needs. They are broadcast to the shape of
            one coil's `kspace`: (sample,) serves a spiral, and (y, 1) EPI.
        regions: Integer labels ([z,] y, x), and 0 outside every region.
        method: Your own function of (kspace, encoding), which returns an image ([z,] y, x) such
            that `encoding.forward(image)` fits `kspace`; or a value of `recon.method`.
        preset: The name of a preset, which `settings` override.
        settings: Nested or with dotted keys, such as {"recon.lambda": 0.01}.

    Raises:
        InputError: For data or settings that cannot be used.
    """
    chosen = (with_preset(Settings(), preset) if preset else Settings()).updated(settings or {})
    chosen, own = _with_method(chosen, method)
    data = _array(kspace).astype(np.complex64)
    maps = None if coil_maps is None else _array(coil_maps)
    check_samples(data)
    if not data.any():
        raise InputError("kspace is all zero")
    if (field_map is None) != (sample_times is None):
        raise InputError("field_map and sample_times go together")
    times = None if sample_times is None else _times(_array(sample_times), data.shape[1:])
    if trajectory is None:
        if weights is not None or shape is not None:
            raise InputError("weights and shape go with a trajectory")
        (samples, calibration), shape = _cartesian(data, mask, times), data.shape[1:]
    else:
        if mask is not None:
            raise InputError("mask is for Cartesian data; leave the samples out instead")
        shape = shape or (() if maps is None else maps.shape[1:])
        samples = _along_trajectory(data, _array(trajectory), weights, tuple(shape), times)
        calibration = None
    whitened = _whitening(data, trajectory is None, noise_covariance, chosen.input.check_noise)
    frame = Frame(samples, samples.sampling.shape, whitened, calibration=calibration)
    if field_map is not None:
        frequencies = checked_field_map(_array(field_map), tuple(shape))
        frame = dataclasses.replace(frame, field_map=frequencies.reshape(frame.image_shape))
    if regions is not None:
        labels = checked_labels(_array(regions))
        if labels.shape != tuple(shape):
            raise InputError(f"regions has shape {labels.shape}; the image has {tuple(shape)}")
        frame = dataclasses.replace(frame, labels=labels.reshape(frame.image_shape))
    raw = from_arrays(data, None if trajectory is None else _array(trajectory))
    frame = dataclasses.replace(frame, warnings=(*frame.warnings, *data_faults(raw, whitened)))
    image, job = Reconstructor(chosen, maps, own).image(frame)
    return _result(image, job.run() if job else None, shape)


def _with_method(settings: Settings, method: object) -> tuple[Settings, OwnMethod | None]:
    if method is None:
        return settings, None
    if not callable(method):
        return settings.updated({"recon.method": method}), None
    name = getattr(method, "__name__", type(method).__name__)
    own = OwnMethod(f"{name}()", method)  # the brackets tell it from a built-in one of that name
    return settings.with_method(own.name), own


def _result(image: ImageResult, maps: MapsResult | None, shape: Shape) -> Result:
    warnings = distinct(image.warnings + (maps.warnings if maps else ()))
    regions = maps.regions if maps else None
    cnr = regions.cnr if regions else {}
    return Result(
        image=image.image.reshape(shape),
        g=maps.g.reshape(shape) if maps else None,
        snr=maps.snr.reshape(shape) if maps else None,
        noise=maps.noise.reshape(shape) if maps else None,
        estimator=maps.estimator if maps else "none",
        samples=maps.samples if maps else 0,
        estimated_error=maps.error if maps else 0.0,
        converged=image.converged,
        warnings=texts(warnings),
        warning_codes=codes(warnings),
        response=maps.response.values.reshape(shape) if maps and maps.response else None,
        regions=regions.by_label if regions else {},
        cnr=cnr | {(second, first): value for (first, second), value in cnr.items()},
    )


def _array(values: npt.ArrayLike) -> Array:
    return values.numpy(force=True) if isinstance(values, torch.Tensor) else np.asarray(values)


def _times(times: Array, shape: Shape) -> Array:
    if times.dtype.kind not in "fiu" or not np.isfinite(times).all():
        raise InputError("sample_times must be finite real numbers, in seconds")
    try:
        return np.broadcast_to(times.astype(np.float64), shape)
    except ValueError:
        raise InputError(f"sample_times do not broadcast to {shape}") from None


def _cartesian(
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
    try:
        chosen = np.broadcast_to(_array(mask).astype(bool), data.shape[1:])
    except ValueError:
        raise InputError(f"mask does not broadcast to {data.shape[1:]}") from None
    if not (chosen & data.any(axis=0)).any():
        raise InputError("mask selects no data")
    return select(chosen.reshape(present.shape) & present), everything


def _along_trajectory(
    data: Array, trajectory: Array, weights: npt.ArrayLike | None, shape: Shape, times: Array | None
) -> KSpace:
    if len(shape) not in (2, 3):
        raise InputError("a trajectory needs coil_maps, or shape=([z,] y, x)")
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
        weights = _array(weights).astype(np.float32).ravel()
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
    matrix = _array(covariance).astype(np.complex128)
    if matrix.shape not in ((), (channels, channels)):
        raise InputError(f"noise_covariance must be a number or {channels}×{channels}")
    matrix = matrix if matrix.ndim else matrix * np.eye(channels)
    try:
        check_covariance(matrix)
    except InputError:
        raise InputError("noise_covariance must be finite, Hermitian and positive") from None
    return matrix
