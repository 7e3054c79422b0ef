"""`fit` and `propagate`: values from a series of results, with their error bars."""

from __future__ import annotations  # `help` then shows the types by their names

import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from ..base.arrays import Array
from ..base.errors import InputError
from ..base.notices import Notices, texts
from ..fitting.fit import MODELS, fitted
from ..fitting.noise import Correlated, Independent, SeriesNoise
from ..fitting.propagation import propagated
from ..pipeline.fit_inputs import Making, check_fitted_frames, doubts_about, echoes_of, times_of
from .arrays import as_array
from .result import Result
from .saving import Details, details_of


def fit(
    results: Iterable[Result] | Result,
    model: str | None = None,
    times: ArrayLike | None = None,
) -> tuple[Array, Array]:
    """The value and its error bar, each ([z,] y, x), as `recon` writes them for `fit.model`.

    Both are 0 where there is no sound value. Doubts come as a UserWarning.

    Args:
        results: Those of one slice or volume, one for each contrast; or the one of a basis.
        model: `decay` (T2 or T2*, in ms), `inversion` (T1, in ms) or `phase` (a field map, in Hz).
            By default the results' own `fit.model`.
        times: In ms, one for each result. By default their own `fit.times`, or their file's.

    Raises:
        InputError: If the results or the times do not suit the model.
    """
    frames, noise, details = _series(results)
    origin, makings = details[0].origin, _makings(details)
    settings = origin.settings.updated({"fit.model": model} if model else {}).fit
    if settings.model not in MODELS:
        raise InputError(f"fit needs a model: one of {', '.join(MODELS)}")
    check_fitted_frames(origin.settings, settings.model)
    if times is None:
        contrasts = [making.label.key.contrast for making in makings]
        if len(set(contrasts)) < len(frames):  # the counter does not tell them apart
            contrasts = list(range(len(frames)))
            if not settings.times:
                raise InputError("these results are not a file's contrasts, so fit needs times")
        ordered = sorted(contrasts)
        times = times_of(ordered, origin.header, settings)[np.searchsorted(ordered, contrasts)]
    times = as_array(times)
    if times.shape != (len(frames),) or times.dtype.kind not in "iuf":
        raise InputError(f"times must be {len(frames)} real numbers, one for each frame")
    if not all(makings[0].label.lies_on(making.label) for making in makings):
        raise InputError("the results lie in different places; fit those of one slice")
    found = fitted(settings.model, frames, noise, echoes_of(makings, times.astype(float), settings))
    _warn(doubts_about(makings) + found.warnings)
    return found.value, found.error_bar


def propagate(
    function: Callable[[Any], Any], results: Iterable[Result] | Result
) -> tuple[Array, Array]:
    """A function of the results' images, and its standard deviation over repeated scans.

    The error bar is that of first order. Both arrays are 0 where the value is not finite, or
    where the function jumps or bends strongly within three error bars.

    Args:
        function: From the complex images (frame, [z,] y, x) to real values ([z,] y, x), voxel by
            voxel. It gets a numpy array, or a tensor if it cannot take one. It needs no gradient,
            and is called about four times for each frame.
        results: Those of separately acquired frames of one shape, such as echoes; or the one
            result of a basis.

    Raises:
        InputError: If the results have no maps, or the function gives anything else.
    """
    frames, noise, details = _series(results)
    shape = frames.shape[1:]

    def of_voxels(values: Array) -> Array:
        found = _called(function, values.reshape(frames.shape))
        if found.shape != shape or found.dtype.kind not in "iuf":
            raise InputError(
                f"the function must give real numbers of shape {shape}, "
                f"not {found.dtype} {found.shape}"
            )
        return found.astype(float).ravel()

    value, error_bar = propagated(of_voxels, frames.reshape(len(frames), -1), noise)
    _warn(doubts_about(_makings(details)))
    return value.reshape(shape), error_bar.reshape(shape)


def _series(results: Iterable[Result] | Result) -> tuple[Array, SeriesNoise, list[Details]]:
    """The frames (frame, [z,] y, x), their noise, and the details of each."""
    given = list(results) if isinstance(results, Iterable) else [results]
    if not given or not all(isinstance(result, Result) for result in given):
        raise InputError("results must be one or more of what reconstruct returns")
    if any(result.noise is None for result in given):
        raise InputError("an error bar needs the noise maps, so noise_map.estimator cannot be none")
    if any(result.image is None for result in given):
        raise InputError("an error bar needs the images, so give predict an image")
    if len({result.image.shape for result in given}) > 1:
        raise InputError("the results differ in their shape")
    if len({id(result) for result in given}) < len(given):
        raise InputError("a result is given twice, and its noise would count as independent")
    details = [details_of(result) for result in given]
    if all(result.basis is None for result in given):
        noise = Independent(np.stack([result.noise.ravel() for result in given]))
        return np.stack([result.image for result in given]), noise, details
    basis, covariance, frames = given[0].basis, given[0].covariance, given[0].image
    if len(given) > 1 or basis is None or covariance is None or len(basis) != len(frames):
        raise InputError("frames with a shared basis must come as one result that holds them all")
    covariance = covariance.reshape(*covariance.shape[:2], -1)
    each = list(details[0].each) if details[0].later else details * len(frames)
    return frames, Correlated(basis, covariance), each


def _makings(details: list[Details]) -> list[Making]:
    return [
        Making.of(d.origin.label, d.image, d.maps, d.origin.settings) for d in details if d.maps
    ]


def _called(function: Callable[[Any], Any], frames: Array) -> Array:
    try:
        return as_array(function(frames))
    except (TypeError, AttributeError):  # as torch's functions raise for an array
        return as_array(function(torch.from_numpy(frames)))


def _warn(notices: Notices) -> None:
    for text in texts(notices):
        warnings.warn(text, stacklevel=3)
