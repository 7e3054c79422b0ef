"""The CAIPI shift of simultaneous slices, from the data, since no header defines it.

Each voxel of the folded coil images is a sum over the places that fold onto it. So it lies in the
span of the coil maps at those places, which a shift decides. Of the few shifts that sequences use,
the true one leaves the least outside that span. This is an addition to the paper.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Array, power, summed_power
from ..encoding.cartesian import CartesianSampling
from ..encoding.interface import KSpace
from ..encoding.slices import on_a_plane

_MOST_STEPS = 8  # a sequence shifts by 1/2 to 1/8 of the view, the whole or the reduced one
_USUAL_STEPS = 4
_LARGEST_DENOMINATOR = 64  # 0.333 stands for 1/3, whose exact period makes the solve much faster
_TYPED_ACCURACY = 1e-3
_VOXELS = 256
_FIRST_VOXELS = 64  # these already rule out most shifts
_RIDGE = 1e-4  # of a coil vector's power: directions weaker than the maps' errors explain nothing
# Two shifts fit alike if their misfits differ by less than this share, plus their scatter.
_ALIKE = 0.05
_STANDARD_ERRORS = 3
_NOISE_ALLOWANCE = 1.5  # the noise level is itself an estimate
# The outlines of neighbouring slices differ anyway, so a shift must lower their mismatch by this.
_CLEARLY = 0.25


@dataclass(frozen=True)
class Shift:
    """Slice j is moved along y by (j - `still`) × `step` fields of view."""

    step: float
    still: int = 0

    def of_slices(self, count: int) -> tuple[float, ...]:
        return tuple((j - self.still) * self.step for j in range(count))


def as_fraction(typed: float) -> float:
    nearest = float(Fraction(typed).limit_denominator(_LARGEST_DENOMINATOR))
    return nearest if abs(nearest - typed) < _TYPED_ACCURACY else typed


class FoldedVoxels:
    """Some bright voxels of the folded coil images. `kspace` is white, with σ² = `variance`."""

    def __init__(self, kspace: KSpace, variance: float) -> None:
        sampling = on_a_plane(kspace.sampling)
        self.spacing, weights = regular_lines(sampling)
        images = sampling.adjoint(kspace.data * torch.from_numpy(weights)).flatten(1)
        scale = float(images.abs().max()) or 1.0
        strength = summed_power(images / scale).numpy()
        bright = np.flatnonzero(strength >= strength.mean())
        chosen = np.random.default_rng(0).permutation(bright)[:_VOXELS]
        self._rows, self._columns = np.divmod(chosen, sampling.shape[2])
        self._values = images[:, torch.from_numpy(chosen)].T[..., None] / scale
        self._images, self._scale = images.view(-1, *sampling.shape[1:]), scale
        self._power = float(power(self._values).sum())
        noise = float(np.sum(weights**2 * sampling.variance)) / len(strength)
        self._noise = variance / scale**2 * noise / self._power  # of one value

    def unexplained(self, maps: Tensor, shifts: Sequence[float]) -> float:
        """The share of the norm, beyond noise, that `maps` (coil, slice, z, y, x) leave."""
        left, noise = self._residuals(maps, shifts)
        return math.sqrt(max(0, np.sum(left - _NOISE_ALLOWANCE * noise)))

    def best(self, maps: Tensor, candidates: Sequence[Shift]) -> list[Shift]:
        """Those that fit as well as any, the best first."""
        return self._best_at(_VOXELS, maps, self._best_at(_FIRST_VOXELS, maps, candidates))

    def columns(self) -> tuple[Array, Tensor, float]:
        """Each voxel's x, its whole column (voxel, coil, y), and the noise variance of a value."""
        values = self._images[..., torch.from_numpy(self._columns)].permute(2, 0, 1)
        return self._columns, values / self._scale, self._noise * self._power

    def _best_at(self, voxels: int, maps: Tensor, candidates: Sequence[Shift]) -> list[Shift]:
        each = (self._residuals(maps, one.of_slices(maps.shape[1]), voxels) for one in candidates)
        misfits = np.array([left - noise for left, noise in each])  # (candidate, voxel)
        least = misfits[misfits.sum(axis=1).argmin()]
        excess = misfits - least
        is_alike = excess.sum(axis=1) <= by_chance(excess) + _ALIKE * max(least.sum(), _RIDGE)
        return [candidates[n] for n in np.argsort(excess.sum(axis=1), kind="stable") if is_alike[n]]

    def _residuals(
        self, maps: Tensor, shifts: Sequence[float], voxels: int = _VOXELS
    ) -> tuple[Array, Array]:
        """The power (voxel,) outside the span of the maps, and that of noise alone; over all."""
        where = self._rows[:voxels], self._columns[:voxels]
        left, free = outside_the_span(self._values[:voxels], where, maps, shifts, self.spacing)
        return power(left).sum((1, 2)).numpy() / self._power, self._noise * free


def outside_the_span(
    values: Tensor, where: tuple[Array, Array], maps: Tensor, shifts: Sequence[float], spacing: int
) -> tuple[Tensor, Array]:
    """What the maps that fold onto the voxels `where` (y, x) leave of `values` (voxel, coil, any).

    With it comes the number of directions (voxel,) that they leave free.
    """
    height, aliases = maps.shape[-2], np.arange(spacing) / spacing
    offsets = np.round(height * np.add.outer(-np.array(shifts), aliases)).astype(int)
    rows = (where[0][:, None, None] + offsets) % height  # (voxel, slice, alias)
    places = np.broadcast_arrays(np.arange(len(shifts))[:, None], rows, where[1][:, None, None])
    slices, y, x = (torch.from_numpy(one.reshape(len(rows), -1).copy()) for one in places)
    vectors = maps[:, slices, 0, y, x].transpose(0, 1).contiguous()  # (voxel, coil, place)
    lengths = power(vectors).sum(1, keepdim=True).sqrt()
    vectors *= torch.where(lengths > 0, 1 / lengths, 0)
    gram = vectors.mH @ vectors
    gram.diagonal(dim1=1, dim2=2).add_(_RIDGE)
    fitted = vectors @ torch.linalg.solve(gram, vectors.mH @ values)
    return values - fitted, np.maximum(len(maps) - (lengths > 0).sum((1, 2)).numpy(), 0)


def by_chance(differences: Array) -> Array:
    """How far from 0 the sum of `differences` (..., voxel) may lie by the choice of voxels."""
    return np.asarray(_STANDARD_ERRORS * differences.std(axis=-1) * differences.shape[-1] ** 0.5)


def regular_lines(sampling: CartesianSampling) -> tuple[int, Array]:
    """Their spacing, and weights (sample,) that keep them: a lattice, or the central lines."""
    _, rows, _ = np.nonzero(np.broadcast_to(sampling.mask, sampling.shape))
    lattice, height = sampling.coverage.lattice, sampling.shape[1]
    if lattice and lattice.by_design and (lattice.mask == lattice.mask[..., :1]).all():
        return lattice.spacing, lattice.mask[0, rows, 0].astype(np.float32)
    absent = np.setdiff1d(np.arange(-1, height + 1), rows)
    reach = max(1, int(np.abs(absent - height // 2).min()))
    distance = np.minimum(np.abs(rows - height // 2) / reach, 1)
    return 1, (np.cos(np.pi / 2 * distance) ** 2).astype(np.float32)


def steps_near(stated: Sequence[float], spacing: int) -> list[float]:
    """What a `stated` share may mean: either sign, and of the reduced view or the whole."""
    shares = [as_fraction(share / part) for share in stated for part in (spacing, 1)]
    return [sign * share for share in shares for sign in (1, -1)]


def possible_shifts(steps: Sequence[float], spacing: int, slices: int) -> list[Shift]:
    """Of those that fold the slices alike, one of the `steps` is kept, or else the simplest."""
    usual = steps_near([1 / count for count in range(2, _MOST_STEPS + 1)], spacing)
    distinct: dict[tuple[int, ...], Shift] = {}
    for shift in _with_each_still([*steps, 0.0, *usual], slices):
        turns = np.exp(2j * np.pi * spacing * np.array(shift.of_slices(slices)))
        key = np.round(turns.view(float) / _TYPED_ACCURACY).astype(int)
        distinct.setdefault(tuple(key), shift)
    return list(distinct.values())


def _with_each_still(steps: Sequence[float], slices: int) -> Iterator[Shift]:
    return (Shift(step, still) for still in range(slices) for step in steps)


def shift_between(images: Array, steps: Sequence[float], spacing: int) -> Shift:
    """That which single-band magnitudes (slice, y, x) hold themselves, as CMRR's do.

    The folded data cannot show it. But each slice's outline lies over that of the next, and
    operators keep the object off the edge of the view. Without `steps`, the usual ones are tried.
    """
    count, height = images.shape[:2]
    steps = [0.0, *(steps or steps_near([1 / n for n in range(2, _USUAL_STEPS + 1)], spacing))]

    def moved_back(shift: Shift) -> Array:
        rows = [round(one * height) for one in shift.of_slices(count)]
        return np.stack([np.roll(one, -n, 0) for one, n in zip(images, rows, strict=True)])

    def mismatch(step: float) -> float:
        return float(np.square(np.diff(moved_back(Shift(step)), axis=0)).sum())

    def at_the_edge(shift: Shift) -> float:
        return float(np.square(moved_back(shift)[:, [0, -1]]).mean() / np.square(images).mean())

    step = min(steps, key=mismatch)
    if mismatch(step) * (1 + _CLEARLY) > mismatch(0.0):
        return Shift(0.0)
    shifts = [Shift(step, still) for still in range(count)]
    least = min(map(at_the_edge, shifts))
    return next(shift for shift in shifts if at_the_edge(shift) <= least + _CLEARLY)
