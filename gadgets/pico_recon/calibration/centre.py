"""A fully sampled Cartesian block from the centre of any k-space.

Cartesian data are cut. For other data, small coil images x are fitted to the central samples y,

    (FᴴWF + λ) (x - x₀) = FᴴW (y - F x₀),

and their spectrum is the block. F is the sampling and W the density weights. The start x₀ is 0,
or the result of `joint_fit` if the centre is undersampled.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial import cKDTree
from torch import Tensor

from ..base.arrays import SPACE, Array, Shape, centred_range, resize, summed_power
from ..base.compute import Compute
from ..base.errors import InputError
from ..encoding.cartesian import CartesianSampling
from ..encoding.density import NYQUIST_GAP
from ..encoding.interface import KSpace
from ..encoding.noncartesian import NonCartesianSampling
from ..encoding.off_resonance import MOST_CYCLES, OffResonance, encoding_for
from ..encoding.view import View
from ..solvers.cg import conjugate_gradients
from .joint import joint_fit

SMALLEST_BLOCK = 6  # samples along an axis: the default width of ESPIRiT's kernel
NO_CALIBRATION = (
    "the centre of k-space is undersampled and there are no calibration lines; "
    "acquire some, or give coil maps with --coil-maps"
)
# Distances in grid cells.
_WIDEST_GAP = 1.6  # empirical: across a wider gap, the fit is not trusted
_CELL_TOLERANCE = 0.1  # a plane this near to a grid cell counts as lying on it
# The fit of the small coil images. These values are empirical.
_FIT_MARGIN = 12  # cells beyond the block, which keep the edge of the fit out of it
_FIT_LAMBDA = 0.01
_FIT_TOLERANCE = 1e-3
_FIT_ITERATIONS = 20
_FIELD_ACCURACY = 0.01
# Samples along each axis that are searched for signal. These keep the search under 0.1 s.
_WIDEST_2D = 192
_WIDEST_3D = 48


@dataclass(frozen=True)
class Centre:
    """Fully sampled k-space (coil, z, y, x), with white noise of `variance` in each sample."""

    block: Tensor  # for the coil maps
    widest: Tensor  # shows where there is signal
    variance: float
    undersampled: bool = False
    zoom: tuple[float, ...] = View().zoom  # the image's field of view over that of these data

    def in_view(self, view: View) -> "Centre":
        """As if acquired with the image's axes and centre."""
        block, widest = view.on_image_axes(self.block), view.on_image_axes(self.widest)
        return Centre(block, widest, self.variance, self.undersampled, view.zoom)


def calibration_centre(
    kspace: KSpace, variance: float, size: int, compute: Compute, field_map: Array | None = None
) -> Centre:
    """The centre, with a block of at most `size` along each axis. `variance` is σ² of `kspace`.

    Along a trajectory, a `field_map` (z, y, x) in Hz over its field of view removes the blur.
    """
    if isinstance(kspace.sampling, CartesianSampling):
        return _cut(kspace.data, kspace.sampling, variance, size)
    return _grid(kspace, field_map, variance, size, compute)


def full_block(mask: Array, seed: tuple[int, ...], size: int | Shape) -> tuple[slice, ...] | None:
    """The box of True that grows from `seed`, up to `size`; None if too small to calibrate."""
    box = [slice(index, index + 1) for index in seed]
    sizes = np.broadcast_to(size, mask.ndim).tolist()
    for _ in range(max(sizes)):
        for axis in range(mask.ndim):
            for below, above in ((1, 0), (0, 1)):
                start, stop = box[axis].start - below, box[axis].stop + above
                trial = [*box[:axis], slice(start, stop), *box[axis + 1 :]]
                fits = start >= 0 and stop <= mask.shape[axis] and stop - start <= sizes[axis]
                if fits and mask[tuple(trial)].all():
                    box = trial
    sides = zip(box, mask.shape, strict=True)
    wide = all(side.stop - side.start >= min(SMALLEST_BLOCK, (n + 1) // 2) for side, n in sides)
    return tuple(box) if wide else None


def cartesian_block(kspace: KSpace, largest: Shape) -> tuple[Tensor, float]:
    """The fully sampled centre (coil, z, y, x) up to `largest`, and its variance for σ² = 1."""
    sampling = kspace.sampling
    if not isinstance(sampling, CartesianSampling):
        raise InputError("the calibration data are not Cartesian; use recon.method=sense")
    index, measured = sample_indices(sampling)
    for seed in _seeds(kspace.data, index, min(largest[1:])):
        if box := full_block(measured, seed, largest):
            chosen = index[box]
            block = kspace.data[:, torch.from_numpy(chosen).long()]
            return block, float(sampling.variance[chosen].mean())
    raise InputError("the centre of k-space is undersampled and there are no calibration lines")


def sample_indices(sampling: CartesianSampling) -> tuple[Array, Array]:
    """Each grid point's sample, or -1; and whether it was measured. Both are (z, y, x)."""
    index = np.full(sampling.shape, -1, np.int32)
    index[np.broadcast_to(sampling.mask, sampling.shape)] = np.arange(len(sampling.variance))
    return index, (index >= 0) & (sampling.variance[index] > 0)


def _seeds(data: Tensor, index: Array, size: int) -> tuple[Shape, Shape]:
    """The middle of the grid and the strongest sample, with the likelier echo first."""
    middle = tuple(n // 2 for n in index.shape)
    peak = np.argwhere(index == int(summed_power(data).argmax()))[0]
    # The echo is not always where the header says.
    peak_is_central = np.abs(peak - middle).max() <= size // 4
    return (middle, tuple(peak)) if peak_is_central else (tuple(peak), middle)


def _cut(data: Tensor, sampling: CartesianSampling, variance: float, size: int) -> Centre:
    index, measured = sample_indices(sampling)
    for seed in _seeds(data, index, size):
        if box := full_block(measured, seed, size):
            chosen = index[box]
            block = data[:, torch.from_numpy(chosen).long()]
            widest = _about_the_echo(data, index, measured, seed, size)
            return Centre(block, widest, variance * float(sampling.variance[chosen].mean()))
    raise InputError(NO_CALIBRATION)


def _about_the_echo(
    data: Tensor, index: Array, measured: Array, echo: tuple[int, ...], size: int
) -> Tensor:
    """The widest fully sampled block that has `echo` at its centre.

    A side that ends within a quarter of `size`, as in a half echo, is filled with zeros instead.
    """
    box = full_block(measured, echo, _WIDEST_3D if len(measured) > 1 else _WIDEST_2D)
    assert box is not None
    block = data[:, torch.from_numpy(index[box]).long()]
    for axis, (side, centre) in enumerate(zip(box, echo, strict=True), start=1):
        before, after = centre - side.start, side.stop - centre
        if abs(after - before) <= 1:
            continue
        short, long = sorted((before, after))
        half = short if short >= size // 4 else min(long, size // 2)
        kept_before, kept_after = min(before, half), min(after, half)
        kept = block.narrow(axis, before - kept_before, kept_before + kept_after).movedim(axis, -1)
        padded = torch.nn.functional.pad(kept, (half - kept_before, half - kept_after))
        block = padded.movedim(-1, axis)
    return block


def _grid(
    kspace: KSpace, field_map: Array | None, variance: float, size: int, compute: Compute
) -> Centre:
    """Fit a small image of each coil to the central samples, and take its spectrum."""
    data, sampling = kspace.data, kspace.sampling
    assert isinstance(sampling, NonCartesianSampling)
    cells = sampling.k * sampling.shape
    radius, gap = _gaps(cells, sampling.shape, size)
    block = tuple(min(n, size) for n in sampling.shape)
    small = tuple(min(n, size + _FIT_MARGIN) for n in sampling.shape)
    near = (np.abs(cells) <= np.array(small) / 2).all(axis=1)
    is_below_nyquist = bool(gap[radius <= size / 2].max() > NYQUIST_GAP)
    central = KSpace(
        data[:, torch.from_numpy(near)], NonCartesianSampling(small, cells[near] / small)
    )
    field = None
    if field_map is not None and kspace.times is not None:
        voxels = [
            centred_range(m) * n // m + n // 2 for m, n in zip(small, field_map.shape, strict=True)
        ]
        field = OffResonance(field_map[np.ix_(*voxels)], kspace.times[near], _FIELD_ACCURACY)
    images = _fit_coil_images(central, field, is_below_nyquist, compute)
    sparse = bool(gap[radius <= SMALLEST_BLOCK / 2].max() > _WIDEST_GAP)
    undersampled = sparse or _skips_planes(cells[near], reach=2)
    spectrum = torch.fft.fftn(torch.fft.ifftshift(images, SPACE), dim=SPACE, norm="ortho")
    inside = (np.abs(cells) <= np.array(block) / 2).all(axis=1)
    # Where there are more samples than grid cells, the fit averages their noise.
    variance *= min(1.0, math.prod(block) / max(1, inside.sum())) * float(sampling.variance.mean())
    gridded = resize(torch.fft.fftshift(spectrum, SPACE), block)
    return Centre(gridded, gridded, variance, undersampled)


def _fit_coil_images(
    kspace: KSpace, field: OffResonance | None, is_below_nyquist: bool, compute: Compute
) -> Tensor:
    """The coil images x (coil, z, y, x) of the module's formula."""
    sampling = kspace.sampling
    if field is not None and field.cycles(np.ones(sampling.shape, bool)) > MOST_CYCLES:
        field = None
    ones = torch.ones((1, 1, *sampling.shape), dtype=torch.complex64, device=compute.device)
    encoding = encoding_for(ones, sampling, field, compute)

    def normal(images: Tensor) -> Tensor:
        return encoding.normal(images[:, None])[:, 0]

    if field is None:
        weights = sampling.weights_on(compute.device)
        rhs = sampling.adjoint(kspace.data.to(compute.device) * weights)
    else:
        rhs = torch.cat([encoding.adjoint(coil[None]) for coil in kspace.data])
    images = joint_fit(normal, rhs) if is_below_nyquist else torch.zeros_like(rhs)
    images += conjugate_gradients(
        lambda x: normal(x) + _FIT_LAMBDA * x,
        rhs - normal(images),
        encoding.sensitivity,
        _FIT_TOLERANCE,
        _FIT_ITERATIONS,
    ).images
    return images


def _gaps(cells: Array, shape: tuple[int, ...], size: int) -> tuple[Array, Array]:
    """Each central grid point's distance from the centre, and from the nearest sample."""
    near = cells[(np.abs(cells) <= size).all(axis=1)]
    if len(near) < size or _skips_planes(near, reach=1):
        raise InputError(NO_CALIBRATION)
    axes = np.meshgrid(*[centred_range(min(n, size)) for n in shape], indexing="ij")
    points = np.stack(axes, axis=-1).reshape(-1, 3)
    return np.linalg.norm(points, axis=1), cKDTree(near).query(points)[0]


def _skips_planes(cells: Array, reach: int) -> bool:
    """Within `reach` cells of the centre, the samples lie in planes too far apart to fit."""
    limit = reach - _CELL_TOLERANCE
    for axis in np.sort(cells.T):
        central = (axis[:-1] < limit) & (axis[1:] > -limit)
        if np.diff(axis)[central].max(initial=0) > _WIDEST_GAP:
            return True
    return False
