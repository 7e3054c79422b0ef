"""ESPIRiT coil maps (Uecker et al., Magn Reson Med 2014), one set.

The patches of fully sampled k-space span a subspace V. The projection V Vᴴ, averaged over all
patches, is a convolution in k-space, and so a matrix G(r) (coil, coil) at each voxel r. The coil
maps s(r) are its leading eigenvector: G(r) s(r) = s(r) inside the object.

The eigenvectors are solved for on a coarse grid and refined on the image grid by the power
method, which is several times faster than sigpy's or BART's solve at every voxel.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Array, Shape
from ..base.compute import Compute
from ..encoding.compression import principal_coils
from ..settings import CoilSettings
from .waves import aligned, voxel_positions, waves

_MAX_KERNEL_3D = 2000  # coils × kernel samples; the cost grows with the cube of this
_SMALLEST_KERNEL_3D = 4  # samples along an axis, however many coils there are
# Along an axis, G(r) has 2k - 1 Fourier terms for a kernel of k, so 4k points oversample it twice.
_COARSE_POINTS_PER_KERNEL_SAMPLE = 4
_POWER_ITERATIONS = 2  # empirical
# The mean of two unit vectors that differ in phase by 90° has this length.
_SHORTEST_INTERPOLATED = 0.7
_COMPLEX64_BYTES = 8


@dataclass(frozen=True)
class _CoarseMaps:
    positions: list[Array]  # along z, y and x, in fields of view of the calibration data
    vectors: Tensor  # (z, y, x, coil), of unit norm
    anchor: Tensor  # (coil,): the virtual coil that is made real and positive in every voxel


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
    space = compute.stoppable(lambda: _signal_space(block, kernel, variance, settings.threshold))
    taps = _projector_taps(space, kernel)
    positions = voxel_positions(shape, zoom)
    # Each voxel's phase is free; that of the strongest virtual coil is smooth.
    anchor = principal_coils(block.flatten(1), 1)[0]
    coarse = _coarse_maps(taps, kernel, positions, anchor, compute)
    return _refined_maps(coarse, taps, positions, compute)


def _coarse_maps(
    taps: Tensor, kernel: Shape, positions: list[Array], anchor: Tensor, compute: Compute
) -> _CoarseMaps:
    """The leading eigenvectors of G(r), on a coarse grid that spans `positions`."""
    knots = [
        np.linspace(p[0], p[-1], min(len(p), _COARSE_POINTS_PER_KERNEL_SAMPLE * k))
        for p, k in zip(positions, kernel, strict=True)
    ]
    operators = torch.einsum("za,yb,xc,abcij->zyxij", *waves(knots, taps), taps)
    matrices = operators.flatten(0, 2)
    size = min(compute.batch(matrices[0].nbytes), math.ceil(len(matrices) / compute.workers))
    strongest = compute.map(lambda part: torch.linalg.eigh(part)[1][..., -1], matrices.split(size))
    vectors = torch.cat(list(strongest)).view(operators.shape[:-1])
    return _CoarseMaps(knots, aligned(vectors, anchor), anchor)


def _refined_maps(
    coarse: _CoarseMaps, taps: Tensor, positions: list[Array], compute: Compute
) -> tuple[Tensor, Tensor]:
    """Maps and eigenvalue at `positions`: interpolate, then iterate s ← G s / ‖G s‖."""
    shape, coils = tuple(len(p) for p in positions), taps.shape[-1]
    wave_z, wave_y, wave_x = waves(positions, taps)
    blend_z, blend_y, blend_x = (
        _interpolation(fine, knots).to(taps)
        for fine, knots in zip(positions, coarse.positions, strict=True)
    )
    near_z, near_y, near_x = (blend.real.argmax(1) for blend in (blend_z, blend_y, blend_x))
    maps = taps.new_empty((coils, *shape))
    eigenvalue = maps.real.new_empty(shape)
    step = compute.batch(_COMPLEX64_BYTES * wave_x.numel() * coils, in_cache=True)
    row_groups = [slice(start, start + step) for start in range(0, shape[1], step)]

    def refine_plane(z: int) -> None:
        plane_taps = torch.tensordot(wave_z[z], taps, 1).mT.flatten(1, 2)
        plane_guess = blend_x @ torch.tensordot(blend_z[z], coarse.vectors, 1)
        nearest = coarse.vectors[near_z[z]][:, near_x]

        def refine(rows: slice) -> None:
            row_taps = torch.tensordot(wave_y[rows], plane_taps, 1)
            vectors = torch.tensordot(blend_y[rows], plane_guess, 1)
            # Where the anchor has no signal, neighbours differ in phase and cancel.
            is_usable = _length(vectors) > _SHORTEST_INTERPOLATED
            vectors = torch.where(is_usable, vectors, nearest[near_y[rows]])
            for _ in range(_POWER_ITERATIONS):
                vectors = (wave_x[:, :, None] * vectors[:, :, None]).flatten(2) @ row_taps
                length = _length(vectors)
                vectors *= length.clamp_min(torch.finfo().tiny).reciprocal()
            maps[:, z, rows] = aligned(vectors, coarse.anchor).permute(2, 0, 1)
            eigenvalue[z, rows] = length[..., 0]

        list(compute.map(refine, row_groups))

    list(compute.map(refine_plane, range(shape[0])))
    return maps, eigenvalue


def _length(vectors: Tensor) -> Tensor:
    length: Tensor = torch.linalg.vector_norm(torch.view_as_real(vectors), dim=(-2, -1))
    return length[..., None]


def _kernel_shape(block: Tensor, size: int) -> Shape:
    if min(block.shape[1:]) > 1:
        size = min(size, max(_SMALLEST_KERNEL_3D, int((_MAX_KERNEL_3D / len(block)) ** (1 / 3))))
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
    # The largest eigenvalue that noise alone gives, by the Marchenko-Pastur law.
    noise_edge = variance / scale**2 * (math.sqrt(rows) + math.sqrt(columns)) ** 2
    above_threshold = int((energy > threshold**2 * energy[-1]).sum())
    above_noise = int((energy > noise_edge).sum())
    # With no signal above the noise, the strongest patches still give finite maps.
    rank = min(above_threshold, above_noise if above_noise > 0 else math.prod(kernel))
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
    """The matrix (fine, knot) of linear interpolation."""
    return torch.from_numpy(np.stack([np.interp(fine, knots, e) for e in np.eye(len(knots))], 1))
