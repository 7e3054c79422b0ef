"""ESPIRiT coil maps (Uecker et al., Magn Reson Med 2014).

The patches of fully sampled k-space span a subspace V. The projection V Vᴴ, averaged over all
patches, is a convolution in k-space, and so a matrix G(r) (coil, coil) at each voxel r. The coil
maps s(r) are its leading eigenvector: G(r) s(r) = s(r) inside the object.

G(r) is smooth. So the eigenvectors are solved for on a coarse grid, refined on a finer one by the
power method, and interpolated to the image grid. That is many times faster than sigpy's or BART's
solve at every voxel.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Array, Shape, summed_power
from ..base.compute import Compute
from ..encoding.compression import principal_coils
from ..settings import CoilSettings
from ..solvers.eigen import leading_eigenvectors
from ..solvers.gram import gram_matrix
from ..solvers.subspace_iteration import strongest_eigenpairs
from .interpolation import Interpolator, SampledMaps, interpolated_maps, interpolated_values
from .second_set import second_set
from .waves import aligned, at_positions, vector_length, voxel_positions, waves

_MAX_KERNEL_3D = 2000  # coils × kernel samples; the cost grows with the cube of this
_SMALLEST_KERNEL_3D = 4  # samples along an axis, however many coils there are
# Along an axis, G(r) has 2k - 1 Fourier terms for a kernel of k, so 4k points oversample it twice.
_COARSE_POINTS_PER_KERNEL_SAMPLE = 4
# Between points this near, interpolation adds less error than the power method leaves.
_FINE_POINTS_PER_KERNEL_SAMPLE = 16
_POWER_ITERATIONS = 3  # empirical
# Where the anchor has no signal, neighbours differ in phase and cancel. The mean of two unit
# vectors that differ in phase by 90° has this length.
_SHORTEST_GUESS = 0.7
_COMPLEX64_BYTES = 8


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
    space = _signal_space(block, kernel, variance, settings.threshold, compute)
    taps = _projector_taps(space, kernel)
    positions = voxel_positions(shape, zoom)
    # Each voxel's phase is free; that of the strongest virtual coil is smooth.
    anchor = principal_coils(block.flatten(1), 1)[0]
    coarse_grid = _grid(positions, kernel, _COARSE_POINTS_PER_KERNEL_SAMPLE)
    fine_grid = _grid(positions, kernel, _FINE_POINTS_PER_KERNEL_SAMPLE)
    coarse = _solved_maps(taps, coarse_grid, anchor, compute)
    fine, eigenvalue = _refined_maps(coarse, taps, fine_grid, anchor, compute)
    maps = interpolated_maps(fine, positions, compute)
    return maps, interpolated_values(eigenvalue, fine_grid, positions)


def espirit_second_set(
    first: Tensor,
    block: Tensor,
    variance: float,
    zoom: tuple[float, ...],
    settings: CoilSettings,
    compute: Compute,
) -> Tensor:
    """The maps that go with the `first` (coil, z, y, x), and 0 where nothing is folded."""
    kernel = _kernel_shape(block, settings.kernel_size)
    space = _signal_space(block, kernel, variance, settings.threshold, compute)
    positions = voxel_positions(first.shape[1:], zoom)
    coarse_grid = _grid(positions, kernel, _COARSE_POINTS_PER_KERNEL_SAMPLE)
    taps = _projector_taps(space, kernel)
    return second_set(taps, first, positions, coarse_grid, settings.crop, compute)


def _grid(positions: list[Array], kernel: Shape, points_per_sample: int) -> list[Array]:
    """Points along each axis that span `positions`, and are no more than those."""
    return [
        np.linspace(p[0], p[-1], min(len(p), points_per_sample * k))
        for p, k in zip(positions, kernel, strict=True)
    ]


def _solved_maps(
    taps: Tensor, positions: list[Array], anchor: Tensor, compute: Compute
) -> SampledMaps:
    """The leading eigenvectors of G(r), with the virtual coil `anchor` real and positive."""
    operators = at_positions(taps, positions)
    vectors = leading_eigenvectors(operators.flatten(0, 2), compute).view(operators.shape[:-1])
    return SampledMaps(positions, aligned(vectors, anchor))


def _refined_maps(
    coarse: SampledMaps, taps: Tensor, positions: list[Array], anchor: Tensor, compute: Compute
) -> tuple[SampledMaps, Tensor]:
    """Maps and eigenvalue at `positions`: interpolate, then iterate s ← G s / ‖G s‖."""
    shape, coils = tuple(len(p) for p in positions), taps.shape[-1]
    wave_z, wave_y, wave_x = waves(positions, taps)
    refined = taps.new_empty((*shape, coils))
    eigenvalue = taps.real.new_empty(shape)
    guess = Interpolator(coarse, positions, _SHORTEST_GUESS)
    row_groups = compute.groups(shape[1], _COMPLEX64_BYTES * wave_x.numel() * coils)

    def refine_plane(z: int) -> None:
        plane_taps = torch.tensordot(wave_z[z], taps, 1).mT.flatten(1, 2)
        guess_for = guess.plane(z)

        def refine(rows: slice) -> None:
            row_taps = torch.tensordot(wave_y[rows], plane_taps, 1)
            vectors = guess_for(rows)
            for _ in range(_POWER_ITERATIONS):
                vectors = (wave_x[:, :, None] * vectors[:, :, None]).flatten(2) @ row_taps
                length = vector_length(vectors)
                vectors *= length.clamp_min(torch.finfo().tiny).reciprocal()
            refined[z, rows] = aligned(vectors, anchor)
            eigenvalue[z, rows] = length[..., 0]

        list(compute.map(refine, row_groups))

    list(compute.map(refine_plane, range(shape[0])))
    return SampledMaps(positions, refined), eigenvalue


def _kernel_shape(block: Tensor, size: int) -> Shape:
    """At most `size`. At each of its places, some patch must hold the echo or its neighbour.

    Else the patches do not span the signal, and the eigenvalue is low inside the object.
    """
    if min(block.shape[1:]) > 1:
        size = min(size, max(_SMALLEST_KERNEL_3D, int((_MAX_KERNEL_3D / len(block)) ** (1 / 3))))
    sides = block.shape[1:]
    echo = np.unravel_index(int(summed_power(block).argmax()), sides)
    to_edge = [int(min(index, n - 1 - index)) for index, n in zip(echo, sides, strict=True)]
    return tuple(min(size, (n + 1) // 2, 2 + room) for n, room in zip(sides, to_edge, strict=True))


def _signal_space(
    block: Tensor, kernel: Shape, variance: float, threshold: float, compute: Compute
) -> Tensor:
    """Orthonormal columns (coil × kernel, rank) that span the patches above the noise."""
    scale = float(block.abs().max())
    block = block / scale
    places = _patches(summed_power(block)[None], kernel)
    rows, columns = len(block) * len(places), places.shape[1]
    tall = rows > columns
    if tall:
        patches = _patches(block, kernel)
        gram = gram_matrix(patches, compute)
    else:
        gram = _patch_covariance(block, kernel, compute)
    # The largest eigenvalue that noise alone gives, by the Marchenko-Pastur law.
    noise_edge = variance / scale**2 * (math.sqrt(rows) + math.sqrt(columns)) ** 2
    # Where the echo is near an edge of the block, no patch has it at some places in the kernel.
    # The signal there is weak, and the threshold must keep it too.
    peaks = places.amax(1)
    share = threshold**2 * float(peaks.min() / peaks.max())
    energy, vectors = strongest_eigenpairs(gram, noise_edge, share, compute)
    above_threshold = int((energy > share * energy[-1]).sum())
    above_noise = int((energy > noise_edge).sum())
    # With no signal above the noise, the strongest patches still give finite maps.
    rank = min(above_threshold, above_noise if above_noise > 0 else math.prod(kernel))
    space: Tensor = vectors[:, -rank:]
    return patches @ space / energy[-rank:].sqrt() if tall else space


def _patches(block: Tensor, kernel: Shape) -> Tensor:
    """P (coil × kernel, patch)."""
    for axis, size in enumerate(kernel, start=1):
        block = block.unfold(axis, size, 1)
    return block.permute(0, 4, 5, 6, 1, 2, 3).flatten(4).flatten(0, 3)


def _patch_covariance(block: Tensor, kernel: Shape, compute: Compute) -> Tensor:
    """P Pᴴ, from the products of the block's planes along x, which neighbouring patches share."""
    width = kernel[2]
    planes = _patches(block, (*kernel[:2], 1)).unflatten(1, (-1, block.shape[3]))
    planes = planes.permute(2, 0, 1).contiguous()  # (x, coil × kernel in the plane, patch)
    size, patches_along_x = planes.shape[1], len(planes) - width + 1
    covariance = block.new_empty((size, width, size, width))

    def fill(distance: int) -> None:
        products = planes[: len(planes) - distance] @ planes[distance:].mH
        for first in range(width - distance):
            total = products[first : first + patches_along_x].sum(0)
            covariance[:, first, :, first + distance] = total
            covariance[:, first + distance, :, first] = total.mH

    list(compute.map(fill, range(width), planes.nbytes))
    return covariance.view(size * width, -1)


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
