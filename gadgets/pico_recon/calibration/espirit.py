"""ESPIRiT coil maps (Uecker et al., Magn Reson Med 2014), one set.

The eigenvectors are solved for on a coarse grid and refined on the image grid by the power
method, which is several times faster than sigpy's or BART's solve at every voxel.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Array, Shape
from ..base.compute import Compute
from ..settings import CoilSettings
from .compression import principal_coils
from .waves import aligned, voxel_positions, waves

_MAX_KERNEL_3D = 2000  # coils × kernel samples, whose cube is the cost
_REFINEMENTS = 2


def espirit(
    block: Tensor,
    variance: float,
    shape: Shape,
    zoom: tuple[float, ...],
    settings: CoilSettings,
    compute: Compute,
) -> tuple[Tensor, Tensor]:
    """Unit-norm maps (coil, *shape), and their eigenvalue (shape), which is 1 in the object.

    `block` (coil, z, y, x) is fully sampled k-space with white noise of `variance`. `zoom` is
    the image's field of view over the block's, by axis.
    """
    kernel = _kernel_shape(block, settings.kernel_size)
    taps = _projector_taps(_signal_space(block, kernel, variance, settings.threshold), kernel)
    positions = voxel_positions(shape, zoom)
    coarse = [
        np.linspace(p[0], p[-1], min(len(p), 4 * k)) for p, k in zip(positions, kernel, strict=True)
    ]
    # Each voxel's phase is free; that of the strongest virtual coil is smooth.
    anchor = principal_coils(block.flatten(1), 1)[0]
    operators = torch.einsum("za,yb,xc,abcij->zyxij", *waves(coarse, taps), taps)
    strongest = compute.map(lambda o: torch.linalg.eigh(o)[1][..., -1], operators.flatten(0, 1))
    guess = aligned(torch.stack(list(strongest)).view(operators.shape[:-1]), anchor)

    wave_z, wave_y, wave_x = waves(positions, taps)
    blend_z, blend_y, blend_x = (
        _interpolation(fine, knots).to(block) for fine, knots in zip(positions, coarse, strict=True)
    )
    near_z, near_y, near_x = (blend.real.argmax(1) for blend in (blend_z, blend_y, blend_x))
    maps = block.new_empty((len(block), *shape))
    eigenvalue = maps.real.new_empty(shape)
    step = compute.batch(8 * wave_x.numel() * len(block), in_cache=True)
    row_groups = [slice(start, start + step) for start in range(0, shape[1], step)]

    def refine_plane(z: int) -> None:
        plane_taps = torch.tensordot(wave_z[z], taps, 1).mT.flatten(1, 2)
        plane_guess = blend_x @ torch.tensordot(blend_z[z], guess, 1)
        nearest = guess[near_z[z]][:, near_x]

        def refine(rows: slice) -> None:
            row_taps = torch.tensordot(wave_y[rows], plane_taps, 1)
            vectors = torch.tensordot(blend_y[rows], plane_guess, 1)
            # Where the anchor has no signal, neighbours differ in phase and cancel.
            vectors = torch.where(_length(vectors) > 0.7, vectors, nearest[near_y[rows]])
            for _ in range(_REFINEMENTS):
                vectors = (wave_x[:, :, None] * vectors[:, :, None]).flatten(2) @ row_taps
                length = _length(vectors)
                vectors *= length.clamp_min(torch.finfo().tiny).reciprocal()
            maps[:, z, rows] = aligned(vectors, anchor).permute(2, 0, 1)
            eigenvalue[z, rows] = length[..., 0]

        list(compute.map(refine, row_groups))

    list(compute.map(refine_plane, range(shape[0])))
    return maps, eigenvalue


def _length(vectors: Tensor) -> Tensor:
    length: Tensor = torch.linalg.vector_norm(torch.view_as_real(vectors), dim=(-2, -1))
    return length[..., None]


def _kernel_shape(block: Tensor, size: int) -> Shape:
    if min(block.shape[1:]) > 1:
        size = min(size, max(4, int((_MAX_KERNEL_3D / len(block)) ** (1 / 3))))
    return tuple(min(size, (n + 1) // 2) for n in block.shape[1:])


def _signal_space(block: Tensor, kernel: Shape, variance: float, threshold: float) -> Tensor:
    """Orthonormal columns (coil × kernel, rank) that span the patches above the noise."""
    for axis, size in enumerate(kernel, start=1):
        block = block.unfold(axis, size, 1)
    patches = block.permute(0, 4, 5, 6, 1, 2, 3).flatten(4).flatten(0, 3)
    scale = float(patches.abs().max())
    patches = patches / scale
    rows, columns = patches.shape
    tall = rows > columns
    energy, vectors = torch.linalg.eigh(patches.mH @ patches if tall else patches @ patches.mH)
    noise_edge = variance / scale**2 * (math.sqrt(rows) + math.sqrt(columns)) ** 2
    above_rounding = int((energy > threshold**2 * energy[-1]).sum())
    above_noise = int((energy > noise_edge).sum())
    # With no signal above the noise, the strongest patches still give finite maps.
    rank = min(above_rounding, above_noise or math.prod(kernel))
    space: Tensor = vectors[:, -rank:]
    return patches @ space / energy[-rank:].sqrt() if tall else space


def _projector_taps(space: Tensor, kernel: Shape) -> Tensor:
    """The projection onto `space`, summed over equal shifts: (2kz-1, 2ky-1, 2kx-1, coil, coil)."""
    count = math.prod(kernel)
    coils = len(space) // count
    projector = (space @ space.mH).view(coils, count, coils, count).permute(1, 3, 0, 2)
    sides = tuple(2 * size - 1 for size in kernel)
    place = np.indices(kernel).reshape(3, -1)
    shift = place[:, :, None] - place[:, None] + np.array(kernel)[:, None, None] - 1
    index = torch.from_numpy(np.ravel_multi_index(tuple(shift), sides)).to(space.device)
    taps = space.new_zeros((math.prod(sides), coils, coils))
    for row in range(count):
        taps[index[row]] += projector[row]
    return taps.view(*sides, coils, coils) / count


def _interpolation(fine: Array, knots: Array) -> Tensor:
    return torch.from_numpy(np.stack([np.interp(fine, knots, e) for e in np.eye(len(knots))], 1))
