"""Lattices on a Cartesian grid: every R-th line, in one or two directions, with any CAIPI shift."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array

# The highest accelerations that are looked for among other samples, by the number of directions.
# They are beyond those of any protocol.
_HIGHEST_R = {1: 8, 2: 16}
_CHANCE = 0.001  # that random samples hold any of the lattices that are looked for
_FIRST_LOOK = 400  # this many of the gaps rule out nearly every lattice


@dataclass(frozen=True)
class Lattice:
    mask: Array  # boolean, continued over the whole grid
    spacing: int  # grid points for each of its points
    by_design: bool = True  # False if samples as dense as the others might hold it by chance


def densest_lattice(mask: Array, outline: Array) -> Lattice | None:
    """The densest lattice that `mask` (z, y, x) holds whole within its `outline`, if any."""
    own = Lattice(*lattice_through(np.argwhere(mask), mask.shape))
    gaps = outline & ~mask
    if not (own.mask & gaps).any():
        return own
    axes = [axis for axis in range(3) if mask.shape[axis] > 1][:2]  # of a volume, whole lines
    others = tuple(axis for axis in range(3) if axis not in axes)
    missing, inside = (np.argwhere(np.atleast_2d(m.any(axis=others))) for m in (gaps, outline))
    plane = np.indices(np.atleast_2d(mask.any(axis=others)).shape).reshape(2, -1).T
    some = missing[:: len(missing) // _FIRST_LOOK + 1]
    bases = list(_bases(len(axes)))
    for basis in bases:
        if len(np.unique(basis.shift_of(some))) == basis.spacing:
            continue
        points = np.bincount(basis.shift_of(inside), minlength=basis.spacing)
        points[basis.shift_of(missing)] = 0
        if points.max() > len(axes):  # fewer points define no lattice
            shape = [1 if axis in others else mask.shape[axis] for axis in range(3)]
            held = (basis.shift_of(plane) == points.argmax()).reshape(shape)
            density = 1 - len(missing) / (len(inside) - points.max())  # of the other samples
            chance = sum(one.spacing for one in bases) * density ** points.max()
            return Lattice(np.broadcast_to(held, mask.shape), basis.spacing, chance < _CHANCE)
    return None


@dataclass(frozen=True)
class _Basis:
    """Every `step`-th point in every `row_step`-th row, each such row moved on by `caipi`."""

    row_step: int
    step: int
    caipi: int

    @property
    def spacing(self) -> int:
        return self.row_step * self.step

    def shift_of(self, points: Array) -> Array:
        """Which of the lattice's `spacing` shifted copies each of `points` (point, 2) lies on."""
        row, rest = np.divmod(points[:, 0], self.row_step)
        shift: Array = rest * self.step + (points[:, 1] - self.caipi * row) % self.step
        return shift


def _bases(directions: int) -> Iterator[_Basis]:
    """Every lattice once, the densest first."""
    for spacing in range(2, _HIGHEST_R[directions] + 1):
        if directions == 1:
            yield _Basis(1, spacing, 0)
            continue
        for step in range(1, spacing + 1):
            if spacing % step == 0:
                yield from (_Basis(spacing // step, step, caipi) for caipi in range(step))


def lattice_through(used: Array, shape: tuple[int, ...]) -> tuple[Array, int]:
    """The coarsest lattice that holds the points: its mask, and grid points per lattice point."""
    vectors = used - used[0]
    rest = np.indices(shape).reshape(len(shape), -1).T - used[0]
    member = np.ones(len(rest), bool)
    spacing = []
    for axis in range(len(shape)):
        basis, vectors = _eliminate(vectors, axis)
        member &= rest[:, axis] % basis[axis] == 0
        rest = rest - (rest[:, axis] // basis[axis])[:, None] * basis
        spacing.append(abs(int(basis[axis])))
    return member.reshape(shape), math.prod(spacing)


def _eliminate(vectors: Array, axis: int) -> tuple[Array, Array]:
    """Euclid's algorithm on one column: a basis vector, and the others with 0 in that column."""
    while len(rows := np.flatnonzero(vectors[:, axis])):
        row = rows[np.abs(vectors[rows, axis]).argmin()]
        pivot = vectors[row]
        vectors = vectors - (vectors[:, axis] // pivot[axis])[:, None] * pivot
        if not vectors[:, axis].any():
            return pivot, vectors
        vectors[row] = pivot
    return np.eye(vectors.shape[1], dtype=int)[axis], vectors
