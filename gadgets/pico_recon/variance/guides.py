"""Maps without sampling error that have their edges where the variance has them.

The variance changes sharply at the rim of the support, where the coil maps do, and where a voxel's
aliases leave the support. A smoother that knows those places can average widely between them.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .local_fit import gaussian_blur
from .low_order import LowOrderTerms

_RIM_WIDTHS = (0.7, 2.0)  # voxels; empirical: the outermost layer, and the next few
_CONSTANT = 1e-3  # a guide whose spread is below this share of its size is not magnified further
_LEAST_GAIN = 1e-6  # keeps the square of the gain, times a variance, within float32


@dataclass(frozen=True)
class Guides:
    """What is smoothed is the variance over `trend` (z, y, x), which is 0 outside the support."""

    trend: Tensor
    maps: Tensor  # (guide, z, y, x), each with mean 0 and a spread of 1 or less in the support
    show_all_edges: bool  # where they are smooth, so is the variance
    by_slice: bool = False  # the slices of a volume are independent, and each has its own edges


def guides_for(reference: Tensor, terms: LowOrderTerms | None, like: Tensor | None) -> Guides:
    """`reference` (z, y, x) is R σ_ref². Without `terms`, only the rim is known.

    `like` (z, y, x) is the variance of a like problem, and then serves as the trend.
    """
    support = reference > 0
    if terms is None:
        rims = [gaussian_blur(support.float(), width, by_slice=False) for width in _RIM_WIDTHS]
        return Guides(reference, _standardised(rims, support), show_all_edges=False)
    gain = terms.gain.clamp_min(_LEAST_GAIN) * support
    by_slice = terms.slices_are_independent
    rims = [gaussian_blur(gain, width, by_slice) for width in _RIM_WIDTHS]
    coil_edges = gaussian_blur(terms.coil_edges, _RIM_WIDTHS[0], by_slice)
    maps = [gain**2, terms.aliasing.clamp_min(1).log(), coil_edges, *rims]
    trend = trend_of(reference, terms)
    if like is not None:
        inflation = torch.where(support, like / trend, 0)  # g², but for a factor
        inflation = (inflation / inflation.max()).clamp_min(_LEAST_GAIN)
        maps.append(inflation.log())
        trend = trend * inflation
    return Guides(trend, _standardised(maps, support), show_all_edges=True, by_slice=by_slice)


def trend_of(reference: Tensor, terms: LowOrderTerms) -> Tensor:
    """The variance (z, y, x) if nothing aliased."""
    return reference * terms.gain.clamp_min(_LEAST_GAIN) ** 2


def _standardised(maps: list[Tensor], support: Tensor) -> Tensor:
    def mean(values: Tensor) -> Tensor:
        return (values * support).sum(dim=(1, 2, 3), keepdim=True) / support.sum()

    stacked = torch.stack(maps)
    centred = stacked - mean(stacked)
    spread = mean(centred**2).sqrt() + _CONSTANT * mean(stacked.abs()).clamp_min(1)
    return centred / spread * support
