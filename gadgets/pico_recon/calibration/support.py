"""Where the coil maps are not 0: ESPIRiT's support, checked against the calibration data.

ESPIRiT's eigenvalue falls below its crop in a faint object beside a bright one, at a low SNR, and
where the echo is cut off. Wherever the data show signal all the same, the support is widened, and
the coil maps are made to agree with those data.
"""

import numpy as np
import numpy.typing as npt
import torch
from scipy.ndimage import binary_fill_holes, maximum_filter
from torch import Tensor

from ..base.arrays import Array, Shape, centred_range, power
from ..encoding.compression import principal_coils
from .centre import Centre
from .ghosts import above_the_haze, without_ghosts
from .signal import TISSUE_CONTRAST, Scale, noise_threshold, scales
from .waves import aligned, on_image_grid

# New signal is widened by this many voxels of its scale: as far as the window blurs an edge.
_MARGIN = 1.5
# Coil maps that miss this share of a voxel's power lose 0.5% of its magnitude.
_TOLERATED_MISFIT = 0.01


def resolutions_of(centre: Centre) -> list[Scale]:
    return list(scales(centre.widest.numpy(force=True), centre.variance))


def widened_support(
    maps: Tensor, support: Tensor, centre: Centre, resolutions: list[Scale]
) -> Tensor:
    """`support` (z, y, x), and wherever else the data show signal.

    `maps` (coil, z, y, x) are corrected there, in place. `resolutions` are those of the `centre`.
    """
    zoom, outside = centre.zoom, ~support.numpy(force=True)
    holes = np.stack([binary_fill_holes(~plane) for plane in outside]) & outside
    recovered = np.zeros_like(outside)
    for scale in resolutions:
        empty = _resampled(outside, scale.power.shape, np.reciprocal(zoom))
        signal = above_the_haze(scale, empty)
        new = without_ghosts(signal & empty, scale, empty)
        # A voxel of the scale that straddles the outline shows nothing new, unless in a hole.
        missed = _resampled(new, outside.shape, zoom) & outside
        # The coil signals in a hole are always like those around it, so they show no ghost.
        missed |= _resampled(signal, outside.shape, zoom) & holes
        if missed.any():
            voxel = np.divide(outside.shape, scale.power.shape) / zoom
            sides = 2 * np.minimum(np.ceil(_MARGIN * voxel), outside.shape).astype(int) + 1
            recovered |= maximum_filter(missed, sides, mode="wrap")
    if _is_too_faint(resolutions, centre):
        recovered[:] = True
    if recovered.any():
        where = torch.from_numpy(recovered & outside).to(maps.device)
        anchor = principal_coils(centre.block.flatten(1), 1)[0].to(maps.device)
        for scale in reversed(resolutions):
            _follow_data(maps, where, scale, zoom, anchor)
        support = support | where
    return support


def _is_too_faint(resolutions: list[Scale], centre: Centre) -> bool:
    """Parts of the object may be hidden in the noise, at the resolution of ESPIRiT's data.

    Unless the brightest part is far above the threshold, nowhere is known to be empty.
    """
    side = max(centre.block.shape[1:])
    scale = min(resolutions, key=lambda one: abs(max(one.power.shape) - side))
    return bool(scale.power.max() < TISSUE_CONTRAST**2 * scale.threshold)


def _resampled(mask: Array, shape: Shape, zoom: npt.ArrayLike) -> Array:
    """The nearest voxels, on a grid of `shape` over `zoom` times the mask's field of view."""
    for axis, (size, stretch) in enumerate(zip(shape, np.ravel(zoom), strict=True)):
        own = mask.shape[axis]
        nearest = np.round(centred_range(size) / size * stretch * own).astype(int) + own // 2
        mask = mask.take(nearest % own, axis)
    return mask


def _follow_data(
    maps: Tensor, where: Tensor, scale: Scale, zoom: tuple[float, ...], anchor: Tensor
) -> None:
    """Replace the maps by the normalised coil images in the voxels that they do not explain."""
    kspace = torch.from_numpy(scale.kspace / np.sqrt(scale.power.size)).to(maps)
    images = torch.stack([on_image_grid(coil, maps.shape[1:], zoom)[where] for coil in kspace], 1)
    current = maps[:, where].T
    total = power(images).sum(1)
    misfit = total - power((current.conj() * images).sum(1))
    noise = noise_threshold(len(maps) - 1, scale.power.size)
    wrong = (misfit > noise) & (misfit > _TOLERATED_MISFIT * total)
    measured = aligned(images / total.sqrt()[:, None], anchor)
    maps[:, where] = torch.where(wrong[:, None], measured, current).T
