"""The sampling of a sequence's first image, on a grid of the caller's. It needs no data."""

from dataclasses import dataclass

import numpy as np

from ...base.arrays import Array, centred_range
from .lattice import ON_GRID, Lattice
from .plan import Plan, plan_of
from .sequence import Adc, Sequence


@dataclass(frozen=True)
class PlannedSampling:
    """The noise variance of a sample is in proportion to 1 / its `seconds`.

    Samples beyond the grid's matrix are left out.
    """

    # On the grid, (z, y, x) with the centre at n // 2: the time spent in each cell, and 0 where
    # there is no sample. It counts averages, oversampling and ramps. Else (sample,): dwell times.
    seconds: Array
    trajectory: Array | None  # (sample, 3): (kz, ky, kx) in cycles per voxel; None on the grid
    plan: Plan  # `spaces[0].image` is the sequence's own matrix and field of view


def first_sampling(
    sequence: Sequence, fov: tuple[float, ...], matrix: tuple[int, ...]
) -> PlannedSampling:
    """`fov` (mm) and `matrix` are (z, y, x). A matrix with z = 1 takes no notice of kz."""
    view = np.array(fov[::-1]) / 1000
    plan = plan_of(sequence, tuple(view))
    adcs = [entry.adc for entry in plan.first_image if entry.is_imaging]
    view[2] *= matrix[0] > 1
    if plan.spaces[0].has_lines:
        seconds = _on_grid(adcs, view, matrix)
        if seconds is not None:
            return PlannedSampling(seconds, None, plan)
    k = (np.concatenate([adc.k for adc in adcs]) * view)[:, ::-1] / matrix
    dwells = np.repeat([adc.dwell for adc in adcs], [len(adc.k) for adc in adcs])
    inside = (np.abs(k) <= 0.5 + ON_GRID / np.array(matrix)).all(axis=1)
    return PlannedSampling(dwells[inside], k[inside].astype(np.float32), plan)


def _on_grid(adcs: list[Adc], view: Array, matrix: tuple[int, ...]) -> Array | None:
    """None if a line lies between those of the grid, or its samples leave gaps along x."""
    cycles = np.array([adc.k[len(adc.k) // 2] for adc in adcs], float) * view
    steps = []
    for axis, size in ((2, matrix[0]), (1, matrix[1])):
        lattice = Lattice.through(cycles[:, axis], 1.0)
        if lattice is None or abs(lattice.step - 1) * size > 2 * ON_GRID:
            return None
        indices = lattice.indices(cycles[:, axis]) + size // 2
        steps.append(indices - 1 if indices.max() == size and indices.min() > 0 else indices)
    seconds, cells = np.zeros(matrix), centred_range(matrix[2])
    for adc, z, y in zip(adcs, *steps, strict=True):
        kx = np.sort(adc.k[:, 0].astype(float)) * view[0]
        widths = np.gradient(kx)
        if widths.max() > 1 + ON_GRID:
            return None
        if 0 <= z < matrix[0] and 0 <= y < matrix[1]:
            covered = (cells > kx[0] - 1 + ON_GRID) & (cells < kx[-1] + 0.5 - ON_GRID)
            seconds[z, y] += covered * adc.dwell / np.interp(cells, kx, widths)
    return seconds
