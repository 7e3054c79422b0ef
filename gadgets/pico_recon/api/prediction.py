"""`predict`."""

from __future__ import annotations  # `help` then shows ArrayLike by its name

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..base.arrays import Array, Shape
from ..base.errors import InputError
from ..base.notices import Code
from ..base.numerics import own_numerics
from ..calibration.whitening import whitening
from ..encoding.frame import Frame, checked_field_map, simultaneous
from ..formats.arrays.reader import with_sets_joined
from ..pipeline.inputs import load_basis
from ..recon.reconstructor import Reconstructor
from ..settings import BUILT_IN_METHODS, LINEAR_METHODS, Settings
from .arrays import as_array, covariance_matrix, labels_on
from .options import chosen_settings, file_or_copy
from .planned import Acquisition, PlannedScan
from .result import Result
from .results_of_frames import finished, nominal_origins


def predict(
    coil_maps: ArrayLike,
    *,
    mask: ArrayLike | None = None,
    trajectory: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    noise_covariance: ArrayLike | None = None,
    image: ArrayLike | None = None,
    field_map: ArrayLike | None = None,
    sample_times: ArrayLike | None = None,
    regions: ArrayLike | None = None,
    basis: ArrayLike | None = None,
    method: str | Callable[[Any, Any], Any] | None = None,
    preset: str | None = None,
    settings: Mapping[str, object] | None = None,
) -> Result:
    """The g-factor and the noise map of a scan that has not been run, and its SNR with an `image`.

    They are what `reconstruct` would give for that scan, with the same arguments. The method must
    be linear. With neither `mask` nor `trajectory`, the scan is fully sampled.

    Args:
        coil_maps: (coil, [z,] y, x), and 0 where there is nothing to unfold. With `coils.sets` at
            2, (set, coil, [z,] y, x). With `multiband.factor`, (coil, slice, y, x); the CAIPI shift
            is then `multiband.shift`, and none if that is absent.
        noise_covariance: E[n nᴴ] of one k-space sample, (coil, coil) or one variance. 1 if absent.
        image: The object ([z,] y, x), with the frames, sets or slices first if there are several.
            The result's image is its reconstruction from noise-free data. Without it, the result's
            `image` and `snr` are None. GRAPPA, your own method, two sets and `regions` need it.
        basis: (frame, component). `mask`, `trajectory` and `weights` may then have frames first.

    The other arguments are those of `reconstruct`.

    Raises:
        InputError: For arrays or settings that cannot be used.
    """
    chosen, own = chosen_settings(Settings(), preset, None, settings, method)
    _check_choices(chosen, image is not None, regions is not None)
    given = as_array(coil_maps)
    given = given.reshape(with_sets_joined(given.shape, chosen.coils.sets))
    maps, shape = _components(given, chosen)
    matrix = None if basis is None else load_basis(file_or_copy(basis))
    has_slices = (chosen.multiband.factor or 1) > 1
    if matrix is not None and has_slices:
        raise InputError("a basis does not work with simultaneous slices")
    if (field_map is None) != (sample_times is None):
        raise InputError("field_map and sample_times go together")
    if field_map is not None and (matrix is not None or maps.shape[1] > 1):
        raise InputError("a field_map does not work with a basis, two sets or simultaneous slices")

    covariance = covariance_matrix(1 if noise_covariance is None else noise_covariance, len(maps))
    count = maps.shape[1] if matrix is None else len(matrix)
    with own_numerics():
        scan = PlannedScan(
            Acquisition(shape, mask, trajectory, weights, sample_times),
            maps,
            _images(image, count, shape),
            whitening(covariance, "scan"),
            chosen,
        )
        frame = _frame_of(scan, matrix, field_map, regions)
    made = Reconstructor(chosen, given, own).images(frame)
    result = finished(made, shape, nominal_origins(frame, chosen, len(made)))
    if image is None:
        return _without_image(result)
    found = result._details.maps if result._details else None
    if found and found.noise_model != "linear":
        raise InputError(_not_linear(chosen))
    return result


def _check_choices(settings: Settings, has_image: bool, has_regions: bool) -> None:
    method = settings.recon.method
    if method in BUILT_IN_METHODS and method not in LINEAR_METHODS:
        raise InputError(_not_linear(settings))
    if settings.noise_map.estimator == "none":
        raise InputError("predict gives maps, so noise_map.estimator cannot be none")
    needs = {
        f"recon.method={method}": method != "sense",
        "coils.sets=2": settings.coils.sets > 1,
        "coils.support=object": settings.coils.support == "object",
        "regions": has_regions,
    }
    for name, is_asked in needs.items():
        if is_asked and not has_image:
            raise InputError(f"with {name}, the figures depend on the object, so give an image")


def _not_linear(settings: Settings) -> str:
    return (
        f"{settings.recon.method} is not linear, so its maps cannot be predicted; simulate a scan "
        "with noise, and reconstruct that"
    )


def _components(given: Array, settings: Settings) -> tuple[Tensor, Shape]:
    """(coil, set or slice, z, y, x), and the image's shape ([z,] y, x)."""
    if given.dtype.kind not in "iufc" or given.ndim not in (3, 4) or not given.size:
        raise InputError(f"coil_maps must be numbers (coil, [z,] y, x), not {given.shape}")
    if not (np.isfinite(given).all() and given.any()):
        raise InputError("the coil maps are all zero, or hold NaN or infinite values")
    maps, sets = torch.from_numpy(given.astype(np.complex64)), settings.coils.sets
    if (factor := settings.multiband.factor or 1) > 1:
        if given.ndim != 4 or given.shape[1] != factor:
            raise InputError(f"multiband.factor={factor} needs coil_maps (coil, {factor}, y, x)")
        return maps[:, :, None], given.shape[2:]
    if len(given) % sets:
        raise InputError("coils.sets=2 needs coil_maps (set, coil, [z,] y, x)")
    shape = given.shape[1:]
    return maps.reshape(sets, -1, *(1, *shape)[-3:]).transpose(0, 1), shape


def _images(image: ArrayLike | None, count: int, shape: Shape) -> Tensor:
    """(count, z, y, x). A flat object stands in for none: the maps do not depend on it."""
    values = np.ones(shape, np.complex64) if image is None else as_array(image)
    if values.shape not in (shape, (count, *shape)):
        wanted = shape if count == 1 else (count, *shape)
        raise InputError(f"image has shape {values.shape}, not {wanted}")
    if values.dtype.kind not in "biufc" or not (np.isfinite(values).all() and values.any()):
        raise InputError("image must be finite numbers, and not all zero")
    stack = np.broadcast_to(values, (count, *shape)).astype(np.complex64)
    return torch.from_numpy(stack.reshape(count, *(1, *shape)[-3:]))


def _frame_of(
    scan: PlannedScan, basis: Array | None, field_map: ArrayLike | None, regions: ArrayLike | None
) -> Frame:
    shape, grid = scan.acquisition.shape, tuple(scan.images.shape[1:])
    if (scan.settings.multiband.factor or 1) > 1:
        slices = scan.frames_of_slices()
        if regions is not None:
            labels = labels_on(regions, (len(slices), *shape))
            slices = [replace(one, labels=labels[n : n + 1]) for n, one in enumerate(slices)]
        return simultaneous(slices)
    if basis is not None:
        frame = scan.frame_in_subspace(basis)
    elif field_map is not None:
        frame = scan.frame(checked_field_map(as_array(field_map), shape).reshape(grid))
    else:
        frame = scan.frame(None)
    if regions is None:
        return frame
    return replace(frame, labels=labels_on(regions, shape).reshape(grid))


def _without_image(result: Result) -> Result:
    """Nor the warning on how well the stand-in was fitted."""
    pairs = zip(result.warning_codes, result.warnings, strict=True)
    kept = [(code, text) for code, text in pairs if code != Code.SIGNAL_UNEXPLAINED.published]
    codes, texts = (tuple(pair[n] for pair in kept) for n in (0, 1))
    return replace(result, image=None, snr=None, warnings=texts, warning_codes=codes)
