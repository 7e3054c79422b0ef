"""Coil maps from EPI lines, moved to where the field map says that their signal came from.

If the lines follow each other at Δt for each step of ky, a voxel with the frequency f appears
f · Δt fields of view further along y.
"""

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Array, summed_power
from ..encoding.cartesian import CartesianSampling
from ..encoding.interface import KSpace


def undistorted(maps: Tensor, source: KSpace, field_map: Array) -> Tensor:
    """`maps` (coil, z, y, x) have unit norm, and were estimated from `source`."""
    sampling = source.sampling
    if source.times is None or not isinstance(sampling, CartesianSampling):
        return maps
    rows = np.nonzero(np.broadcast_to(sampling.mask, sampling.shape))[1]
    seconds_per_row = np.polyfit(rows, source.times, 1)[0]
    height = maps.shape[2]
    position = np.arange(height)[:, None] + field_map * seconds_per_row * height
    below = torch.from_numpy(np.floor(position).astype(np.int64)).to(maps.device)
    share = torch.from_numpy(position % 1).to(maps)
    lower, upper = (maps.gather(2, ((below + step) % height).expand_as(maps)) for step in (0, 1))
    moved = lower * (1 - share) + upper * share
    length = summed_power(moved).sqrt()
    return moved * torch.where(length > 0, 1 / length, 0)
