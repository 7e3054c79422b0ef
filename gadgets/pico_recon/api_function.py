"""The Python API for the noise map of the user's own reconstruction."""

from __future__ import annotations  # `help` then shows ArrayLike by its name

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt
import torch
from torch import Tensor

from .api import Map, covariance_matrix
from .base import pacing
from .base.arrays import Array
from .base.compute import Compute, select
from .base.errors import InputError
from .base.notices import Code, Notice, Notices, codes, texts
from .base.numerics import own_numerics
from .settings import NoiseMapSettings, Settings
from .variance.estimators import estimate_variance
from .variance.function import NEARLY_LINEAR, FunctionNoise, check_differentiable
from .variance.gradient_check import gradient_is_wrong
from .variance.interface import Domain
from .variance.maps import noise_maps
from .variance.probes import Probes

# Empirical: above float32 rounding, and below what the fault itself gives.
_REPEAT_TOLERANCE = 0.01  # the change between two equal calls, over the change that noise makes
_TEST_DRAWS = 4  # they give each voxel's noise to a quarter
_GRADIENT_WRONG = Notice(
    Code.GRADIENT_WRONG,
    "torch's gradient of the function disagrees with a finite difference, so the map comes from "
    "replicas, which is slower; look for detach, no_grad, NumPy, rounding or a custom backward",
)


@dataclass(frozen=True)
class NoiseResult:
    """A function's image, and its maps (float32) in the same shape.

    If `noise_map.estimator` is `none`, the two maps are None.
    """

    image: Array
    snr: Map
    noise: Map
    estimator: str
    samples: int
    estimated_error: float
    warnings: tuple[str, ...]
    warning_codes: tuple[str, ...] = ()  # one for each of `warnings`


@own_numerics()
def noise_map(
    function: Callable[[Tensor], Tensor],
    kspace: Tensor | npt.ArrayLike,
    *,
    noise_covariance: npt.ArrayLike,
    settings: Mapping[str, object] | None = None,
) -> NoiseResult:
    """The noise in `function(kspace)`, by probes if it is nearly linear, and else by replicas.

    If torch's gradient disagrees with the function's values, as after a `detach`, the map comes
    from replicas (`pmr`) instead, with the warning `gradient_wrong`.

    Args:
        function: A deterministic reconstruction that torch can differentiate twice, such as an
            unrolled network in eval mode. It returns one image ([z,] y, x), with any further axes
            of length 1. The noise map is √(E|δx|² / 2) if that is complex, and √(E δx²) if real.
        kspace: Complex (coil, ...), on the device that the function works on. Points that are
            zero in every coil count as not sampled, and get no noise.
        noise_covariance: E[n nᴴ] of one sample: (coil, coil), or one variance for white noise.
        settings: Of these, `noise_map.*` and `seed` apply.

    Raises:
        InputError: For a function, data or settings that cannot be used.
    """
    chosen = Settings().updated(settings or {})
    data = torch.as_tensor(kspace).detach()
    if not data.is_complex() or data.ndim < 2 or not (data.isfinite().all() and data.any()):
        raise InputError("kspace must be complex (coil, ...), finite and not all zero")
    values, vectors = np.linalg.eigh(covariance_matrix(noise_covariance, len(data)))
    root = torch.from_numpy(vectors * np.sqrt(values.clip(0))).to(data)
    sampled = (data != 0).any(0)
    with torch.no_grad():
        image = function(data.clone())
    shape = _image_shape(image)
    if chosen.noise_map.estimator == "none":
        return NoiseResult(image.numpy(force=True), None, None, "none", 0, 0.0, ())
    deadline = pacing.clock() + (chosen.noise_map.time_budget or math.inf)

    def from_noise(noise: Tensor) -> Tensor:
        noisy = data + torch.tensordot(root, noise.to(data), 1) * sampled
        return function(noisy).reshape(shape).to(torch.complex64)

    model = FunctionNoise(from_noise, torch.zeros_like(data, dtype=torch.complex64))
    draws = Probes(0, data.device).draw("gaussian", _TEST_DRAWS, data.shape)
    noise = draws[:1]
    _check_repeatable(model, noise)
    options, warnings = chosen.noise_map, Notices()
    if options.estimator != "pmr":
        data_over_noise = float(data.norm() / root.norm() / sampled.sum().sqrt())
        if gradient_is_wrong(from_noise, data, data_over_noise):
            options, warnings = _by_replicas(options), (_GRADIENT_WRONG,)
        check_differentiable(model, noise)
    by_repeats = options.estimator == "auto" and model.nonlinearity(draws) > NEARLY_LINEAR
    support = _support(model, noise, by_repeats or options.estimator == "pmr")
    compute = Compute(data.device, select(str(data.device)).memory, parallel=False)
    domain = Domain(sampled.float().expand(data.shape), support.float(), None, shape, compute)
    propagation = model.by_repeats(domain) if by_repeats else model.propagation(domain)
    estimate = estimate_variance(propagation, shape, options, chosen.seed, deadline)
    warnings += estimate.warnings
    # `noise_maps` halves the variance, to that of the real part. A real image has all of it there.
    factor = 1.0 if image.is_complex() else 2.0
    maps = noise_maps(model.image, estimate.variance, domain.reference, factor)
    return NoiseResult(
        image=image.numpy(force=True),
        snr=maps.snr.reshape(image.shape).numpy(force=True),
        noise=maps.noise.reshape(image.shape).numpy(force=True),
        estimator=estimate.estimator,
        samples=estimate.samples,
        estimated_error=estimate.error,
        warnings=texts(warnings),
        warning_codes=codes(warnings),
    )


def _image_shape(image: object) -> tuple[int, ...]:
    if not isinstance(image, Tensor) or image.squeeze().ndim not in (1, 2, 3):
        raise InputError("the function must return one torch tensor ([z,] y, x)")
    if not image.isfinite().all():
        raise InputError("the function's image holds NaN or infinite values")
    return (1, 1, *image.squeeze().shape)[-3:]


def _check_repeatable(model: FunctionNoise, noise: Tensor) -> None:
    change = model.replicas(noise, 0)
    if model.replicas(torch.zeros_like(noise), 0).norm() > _REPEAT_TOLERANCE * change.norm():
        raise InputError("the function gives another image each time; is a network in train mode?")


def _by_replicas(options: NoiseMapSettings) -> NoiseMapSettings:
    """The map is smoothed if it would have been with the estimator that was asked for."""
    smoothing = options.smoothing or ("off" if options.estimator == "pico" else "auto")
    return options.model_copy(update={"estimator": "pmr", "smoothing": smoothing})


def _support(model: FunctionNoise, noise: Tensor, by_replicas: bool) -> Tensor:
    """The voxels (z, y, x) that noise can reach."""
    if by_replicas:
        return torch.ones_like(model.image, dtype=torch.bool)
    support = model.tangents(noise, 0)[0] != 0
    if not support.any():
        raise InputError("the function's Jacobian is zero; try the estimator pmr")
    return support
