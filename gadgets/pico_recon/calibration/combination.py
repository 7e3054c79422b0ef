"""Weights that combine coil images, from calibration data (Walsh et al., 2000).

    image = Σ_c p_c · coil image_c,    conj(p) = the leading eigenvector of Σ_nearby I Iᴴ

I are the coil images of the calibration data. Unlike ESPIRiT's maps, these weights need not explain
the data, so they also serve where two parts of the object fold onto each other.
"""

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import SPACE, Shape, centred_range, resize, summed_power
from ..base.compute import Compute
from ..encoding.compression import principal_coils
from .waves import aligned, vector_length

_LARGEST_SIDE = (16, 32, 32)  # samples (z, y, x); coils vary over no less than a tenth of the view
OVERSAMPLING = 2  # of the coarse grid, so that linear interpolation is enough
_POWER_ITERATIONS = 3


def walsh_maps(block: Tensor, shape: Shape, compute: Compute) -> Tensor:
    """conj(p) (coil, *shape), of unit norm, from k-space with the same field of view."""
    block = windowed_echo(block / block.abs().max(), _LARGEST_SIDE)
    coarse = tuple(n if n == 1 else OVERSAMPLING * n for n in block.shape[1:])
    padded = torch.fft.ifftshift(resize(block, coarse), SPACE)
    images = torch.fft.ifftn(padded, dim=SPACE, norm="ortho").movedim(0, -1)

    vectors = leading_vectors(images, compute)
    anchor = principal_coils(block.flatten(1), 1)[0]
    vectors = aligned(vectors, anchor).movedim(-1, 0)
    maps = _interpolated(vectors, shape)
    length = summed_power(maps).sqrt()
    return maps.mul_(torch.where(length > 0, 1 / length, 0))


def windowed_echo(block: Tensor, largest: Shape) -> Tensor:
    """At most `largest` samples about the strongest one of k-space (coil, z, y, x), tapered."""
    sides = tuple(map(min, block.shape[1:], largest))
    return tapered(_about_the_echo(block, sides))


def tapered(block: Tensor) -> Tensor:
    """By a cosine along each axis, so that its image rings little."""
    for axis in SPACE:
        window = np.cos(np.pi * centred_range(block.shape[axis]) / (block.shape[axis] + 1))
        block = (block.movedim(axis, -1) * torch.from_numpy(window).to(block)).movedim(-1, axis)
    return block


def leading_vectors(images: Tensor, compute: Compute) -> Tensor:
    """Of Σ_nearby I Iᴴ in each voxel of periodic `images` (z, y, x, coil), by the power method."""
    *grid, coils = images.shape
    voxels = images.reshape(-1, coils).contiguous()
    index = torch.arange(len(voxels), device=images.device).view(grid)
    shifts = _neighbours(tuple(grid))
    neighbours = torch.stack([index.roll(shift, (0, 1, 2)).flatten() for shift in shifts])

    def iterate(some: slice) -> Tensor:
        nearby = [voxels.index_select(0, places) for places in neighbours[:, some]]
        conjugates = [values.conj_physical() for values in nearby]
        vectors = _unit(voxels[some])
        for _ in range(_POWER_ITERATIONS):
            total = torch.zeros_like(vectors)
            for values, conjugate in zip(nearby, conjugates, strict=True):
                total.addcmul_(values, (conjugate * vectors).sum(-1, keepdim=True))
            vectors = _unit(total)
        return vectors

    groups = compute.groups(len(voxels), 2 * voxels[0].nbytes)
    return torch.cat(list(compute.map(iterate, groups))).view(images.shape)


def _about_the_echo(block: Tensor, sides: Shape) -> Tensor:
    """The block with its strongest sample at the centre, and zeros where it then has no data."""
    peak = np.unravel_index(int(summed_power(block).argmax()), block.shape[1:])
    margins = [n for side in reversed(sides) for n in (side // 2, side - side // 2)]
    z, y, x = (slice(first, first + side) for first, side in zip(peak, sides, strict=True))
    return torch.nn.functional.pad(block, margins)[:, z, y, x]


def _neighbours(coarse: Shape) -> list[tuple[int, ...]]:
    """Shifts to a voxel itself, and to those one resolution cell away along each axis."""
    steps = OVERSAMPLING * np.eye(3, dtype=int)[np.array(coarse) > 1]
    return [(0, 0, 0), *(tuple(step.tolist()) for step in (*steps, *-steps))]


def _unit(vectors: Tensor) -> Tensor:
    length = vector_length(vectors)
    return vectors * torch.where(length > 0, 1 / length, 0)


def _interpolated(coarse: Tensor, shape: Shape) -> Tensor:
    """Periodic images (coil, z, y, x) in FFT order to a centred grid of `shape`, linearly."""
    coarse = coarse.contiguous()
    for axis in reversed(SPACE):  # x first, which is the dearest for each value
        size = shape[axis]
        side = coarse.shape[axis]
        position = centred_range(size) * side / size
        below = np.floor(position).astype(int)
        matrix = np.zeros((size, side))
        matrix[np.arange(size), below % side] += 1 - (position - below)
        matrix[np.arange(size), (below + 1) % side] += position - below
        weights = torch.from_numpy(matrix).to(coarse)
        if axis == -1:
            coarse = coarse @ weights.T
        elif (size, side) != (1, 1):  # as real numbers, which move no axis in memory
            parts = torch.view_as_real(coarse).flatten(axis)
            parts = weights.real.contiguous().expand(*parts.shape[:-2], -1, -1) @ parts
            coarse = torch.view_as_complex(parts.unflatten(-1, (*shape[axis + 1 :], 2)))
    return coarse
