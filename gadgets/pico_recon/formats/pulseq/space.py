"""The grid or the trajectory that some ADCs sample. Their k is (kx, ky, kz) of the image."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...base import limits
from ...base.arrays import Array
from ...scan.header import EpiTiming, Space
from .lattice import ON_GRID, Lattice, lattice_of_lines, size_for
from .sequence import Adc
from .trapezoid import trapezoid_of

Fov = tuple[float, ...]  # m, (x, y, z); z may be 0

_SAME_REACH = 0.1  # the share by which a few spokes or a spiral's end miss an axis
_OVERSHOOT = 0.25  # steps of 1 / FOV beyond the edge of the matrix that do not enlarge it
_SAME_FOV = 0.002  # a view that differs by less moves no voxel of 256 by over a quarter


@dataclass(frozen=True)
class Axis:
    size: int
    fov: float  # m: the encoded view
    lattice: Lattice | None = None  # None along a trajectory, on ramps, and across a slice
    first: int = 0  # the lattice's index of the counter's 0

    def step_of(self, k: float) -> int:
        """The value of the line or partition counter."""
        return int(self.lattice.indices(np.array(k))) - self.first if self.lattice else 0


@dataclass(frozen=True)
class SampledSpace:
    axes: tuple[Axis, ...]  # (x, y, z)
    fov: Fov  # that the sequence asks for
    epi: EpiTiming | None = None

    @property
    def has_lines(self) -> bool:
        """Whether each ADC is a line of the grid, at least after EPI's regridding."""
        return self.axes[1].lattice is not None

    @property
    def encoded(self) -> Space:
        axes = self.axes[::-1]
        return Space(tuple(a.size for a in axes), tuple(_mm(a.fov) for a in axes))

    @property
    def image(self) -> Space:
        """Without oversampling, in whole voxels of the encoded space."""
        matrix, extents = [], []
        for axis, wanted in zip(self.axes[::-1], self.fov[::-1], strict=True):
            is_cropped = 0 < wanted < axis.fov
            size = max(1, round(axis.size * wanted / axis.fov)) if is_cropped else axis.size
            matrix.append(size)
            extents.append(_mm(axis.fov * size / axis.size))
        return Space(tuple(matrix), tuple(extents))

    def trajectory_of(self, adc: Adc) -> Array:
        """float32 (sample, column) in cycles per voxel. Lines have no columns, and stacks no kz."""
        z = self.axes[2]
        columns = 0 if self.has_lines else 2 if z.size == 1 or z.lattice else 3
        voxel = np.array([axis.fov / axis.size for axis in self.axes], np.float32)
        return np.asarray((adc.k * voxel)[:, :columns])


def space_of(adcs: list[Adc], fov: Fov, is_volume: bool) -> SampledSpace:
    y = _axis_of_lines(adcs, 1, fov[1])
    z = _axis_of_lines(adcs, 2, fov[2]) if is_volume else Axis(1, fov[2])
    space = None
    if y and z:
        if x := _axis_of_samples(adcs):
            space = SampledSpace((x, y, z), fov)
        else:
            space = as_epi(SampledSpace((Axis(1, fov[0]), y, z), fov), adcs)
    space = _with_square_voxels(space, adcs) if space else _along_a_trajectory(adcs, fov, z)
    for axis, limit in zip(space.axes, (4 * limits.MATRIX, *[limits.MATRIX] * 2), strict=True):
        limits.check("the matrix size", axis.size, limit)
    return space


def as_epi(space: SampledSpace, adcs: list[Adc]) -> SampledSpace | None:
    """The space whose lines are regridded to the image's width, if they share one trapezoid."""
    if len({adc.dwell for adc in adcs}) > 1:
        return None
    found = trapezoid_of([adc.k[:, 0] for adc in adcs], 1e6 * adcs[0].dwell)
    if found is None:
        return None
    timing, span = found
    widest = 1 / float(np.abs(np.diff(adcs[0].k[:, 0])).max())  # a larger view would have gaps
    width = min(space.fov[0], widest)
    cells = max(1, round(span * width))
    # Regridding takes the samples to span whole cells, so the view is what makes them do that.
    if not math.isclose(cells, span * width, rel_tol=_SAME_FOV):
        cells = max(1, min(2 * round(span * width / 2), math.floor(span * widest)))
        width = cells / span
    return SampledSpace((Axis(cells, width), *space.axes[1:]), (width, *space.fov[1:]), timing)


def _axis_of_lines(adcs: list[Adc], axis: int, fov: float) -> Axis | None:
    """If each ADC stays at one place of a lattice along this axis."""
    k = np.array([adc.k[len(adc.k) // 2, axis] for adc in adcs], float)
    lattice = lattice_of_lines(k, fov)
    if lattice is None or max(np.ptp(adc.k[:, axis]) for adc in adcs) > ON_GRID * lattice.step:
        return None
    indices = lattice.indices(k)
    first, last = int(indices.min()), int(indices.max())
    size = size_for(first, last)
    return Axis(size, 1 / lattice.step, lattice, min(first, -(size // 2)))


def _axis_of_samples(adcs: list[Adc]) -> Axis | None:
    """If each ADC runs through kx = 0, from one place of a lattice to the next."""
    kx = adcs[0].k[:, 0].astype(float)
    step = abs(kx[-1] - kx[0]) / max(1, len(kx) - 1)
    lattice = Lattice.through(kx, step) if step else None
    if lattice is None:
        return None
    ranges = []
    for adc in adcs:
        indices = lattice.indices(adc.k[:, 0])
        first, last = int(indices.min()), int(indices.max())
        is_even = abs(indices[-1] - indices[0]) == last - first == len(indices) - 1
        if not (is_even and first <= 0 <= last and lattice.holds(adc.k[:, 0])):
            return None
        ranges.append((first, last))
    first, last = max(ranges, key=lambda ends: ends[1] - ends[0])
    size = size_for(first, last)
    return Axis(size, 1 / lattice.step, lattice, max(-(size // 2), last + 1 - size))


def _with_square_voxels(space: SampledSpace, adcs: list[Adc]) -> SampledSpace:
    """An undersampled scan may skip the outermost lines of its matrix."""
    x, y, z = space.axes
    gap = int(np.diff(np.unique([y.step_of(adc.k[0, 1]) for adc in adcs])).max())
    square = round(x.size * y.fov / x.fov)
    if not 0 < square - y.size < 2 * gap - 1:
        return space
    y = replace(y, size=square, first=min(y.first, -(square // 2)))
    return replace(space, axes=(x, y, z))


def _along_a_trajectory(adcs: list[Adc], fov: Fov, z: Axis | None) -> SampledSpace:
    reach = np.max([np.abs(adc.k).max(axis=0) for adc in adcs], axis=0).astype(float)
    reach[reach > (1 - _SAME_REACH) * reach.max()] = reach.max()
    views = (fov[0], fov[1], fov[2] or fov[0])
    x, y, deep = (
        Axis(2 * max(1, math.ceil(k * view - _OVERSHOOT)), view)
        for k, view in zip(reach, views, strict=True)
    )
    return SampledSpace((x, y, z or deep), fov)


def _mm(metres: float) -> float:
    return float(f"{1000 * metres:.5g}")  # beyond that lies the rounding of the file's gradients
