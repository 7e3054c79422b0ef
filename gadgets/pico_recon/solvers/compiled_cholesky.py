"""L⁻¹ of the blocks B = (SᴴS) ∘ T + λ'I = L Lᴴ, compiled for a CPU.

As in `inverse_cholesky.py`, Gaussian elimination turns the rows of [B | I] into those of
[Lᴴ | L⁻¹]. Row i of both is

    (row i of [B | I] - Σ_{j<i} conj(Lᴴ[j, i]) · row j) / L[i, i]

A block stays in the CPU's cache from its coil maps to its factor, and no zeros are multiplied.
Matrices are stored as (strip, row): a strip is as many columns as a vector has lanes.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Array
from ..base.compiled import compiled, inlined
from ..base.lanes import LANES, POINT, load, store, zero

_PANEL = 4  # rows that are found together, and whose sums stay in the registers


class _Strips(NamedTuple):
    """Two views of the same memory."""

    points: Array  # ([block,] strip, row)
    numbers: Array  # ([block,] strip, row, real and imaginary, lane)


def inverse_roots(maps: Tensor, coupling: Tensor, added: Tensor) -> tuple[Tensor, Tensor] | None:
    """L⁻¹ (block, n, n) and diag B⁻¹ (block, n), or None if a block is not positive definite.

    `maps` are (block, coil, n) and `coupling` is (n, n). `added` (block, n) goes on the diagonal.
    """
    count, _, size = maps.shape
    spare = -size % LANES  # further rows and columns, which are those of I
    shifts = torch.nn.functional.pad(added, (0, spare), value=1).numpy()
    between = _in_strips(torch.nn.functional.pad(coupling, (0, 0, 0, spare)))
    upper, lower = (_empty(between.points.shape) for _ in range(2))
    roots, diagonals = maps.new_empty((count, size, size)), added.new_zeros((count, size))
    coils = _in_strips(maps)
    if not _factorise(roots.numpy(), diagonals.numpy(), coils, between, shifts, upper, lower):
        return None
    return roots, diagonals


def _empty(shape: tuple[int, ...]) -> _Strips:
    """torch's memory starts at a cache line, so no vector straddles two."""
    numbers = torch.empty((*shape, 2, LANES), dtype=torch.float32, device="cpu").numpy()
    return _Strips(np.ndarray(shape, POINT, numbers), numbers)


def _in_strips(matrices: Tensor) -> _Strips:
    padded = torch.nn.functional.pad(matrices, (0, -matrices.shape[-1] % LANES))
    parts = torch.view_as_real(padded.unflatten(-1, (-1, LANES)).transpose(-3, -2)).mT
    strips = _empty(parts.shape[:-2])
    torch.from_numpy(strips.numbers).copy_(parts)
    return strips


@compiled
def _factorise(
    roots: Array,
    diagonals: Array,
    maps: _Strips,
    coupling: _Strips,
    shifts: Array,
    upper: _Strips,
    lower: _Strips,
) -> bool:
    for block in range(len(roots)):
        for top in range(0, roots.shape[1], _PANEL):
            _start_panel(upper, lower, top, maps.points[block], maps.numbers[block], coupling)
            for row in range(top, top + _PANEL):
                if not _finish_row(upper, lower, top, row, shifts[block, row]):
                    return False
        _write(roots[block], diagonals[block], lower.numbers)
    return True


@inlined
def _start_panel(
    upper: _Strips, lower: _Strips, top: int, maps: Array, map_numbers: Array, coupling: _Strips
) -> None:
    """The rows of B from `top`, less all the rows above the panel."""
    own, lane = divmod(top, LANES)
    minus = np.complex64(-1)
    for strip in range(own, len(maps)):
        gram = _sums(map_numbers[own], lane, maps[strip], 0, maps.shape[1])
        above = _sums(upper.numbers[own], lane, upper.points[strip], 0, top)
        for i in range(_PANEL):
            entries = gram[i] * load(coupling.points[strip, top + i])
            store(upper.points[strip, top + i], entries + above[i] * minus)
    for strip in range(own + 1):
        above = _sums(upper.numbers[own], lane, lower.points[strip], strip * LANES, top)
        for i in range(_PANEL):
            store(lower.points[strip, top + i], above[i] * minus)


@inlined
def _sums(weights: Array, lane: int, rows: Array, start: int, stop: int) -> tuple[Any, ...]:
    """Σ_j conj(weights[j, lane + i]) · rows[j], for each row i of a panel."""
    a = b = c = d = zero()
    for j in range(start, stop):
        row, at = load(rows[np.uint64(j)]), weights[np.uint64(j)]
        a = a + row * _conjugate(at, lane)
        b = b + row * _conjugate(at, lane + 1)
        c = c + row * _conjugate(at, lane + 2)
        d = d + row * _conjugate(at, lane + 3)
    return a, b, c, d


@inlined
def _conjugate(numbers: Array, lane: int) -> complex:
    """Unsigned indices spare numba the test for negative ones."""
    return complex(numbers[0, np.uint64(lane)], -numbers[1, np.uint64(lane)])


@inlined
def _finish_row(upper: _Strips, lower: _Strips, top: int, row: int, shift: float) -> bool:
    """Put in λ'I and I, take out the panel's earlier rows, and divide by L[row, row]."""
    own, lane = divmod(row, LANES)
    upper.numbers[own, row, 0, lane] += shift
    lower.numbers[own, row, 0, lane] += 1
    for j in range(top, row):
        weight = -_conjugate(upper.numbers[own, j], lane)
        for strips in (upper.points[own:], lower.points[: own + 1]):
            for strip in range(len(strips)):
                change = load(strips[strip, j]) * weight
                store(strips[strip, row], load(strips[strip, row]) + change)
    pivot = upper.numbers[own, row, 0, lane]
    if not pivot > 0:
        return False
    scale = np.complex64(1 / math.sqrt(pivot))
    for strips in (upper.points[own:], lower.points[: own + 1]):
        for strip in range(len(strips)):
            store(strips[strip, row], load(strips[strip, row]) * scale)
    return True


@inlined
def _write(root: Array, diagonal: Array, lower: Array) -> None:
    """L⁻¹ as a plain matrix, and the power in each of its columns."""
    for row in range(len(root)):
        for first in range(0, row + 1, LANES):
            numbers = lower[first // LANES, row]
            entries, powers = root[row, first:], diagonal[first:]
            for lane in range(min(LANES, row + 1 - first)):
                real, imaginary = numbers[0, lane], numbers[1, lane]
                entries[lane] = complex(real, imaginary)
                powers[lane] += real * real + imaginary * imaginary
        root[row, row + 1 :] = 0
