"""GRAPPA's kernel after an inverse FFT along the readout, where it is one matrix for each x.

    w_d(x) = Σ_s exp(-2πi s x / nx) w_ds,    over the steps s of the kernel along the readout

Arrays in this hybrid space are (x, line, coil). Lines count the acquired ones, in row-major order.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Array, Shape, centred_range
from ..calibration.grappa_kernel import Kernel


@dataclass(frozen=True)
class Path:
    """One way from the acquired samples into the filled k-space."""

    offset: Array  # (z y), from source to target
    used: Array  # boolean (line, 1), or (line, kx): the samples that take it
    weights: Tensor  # (x, source coil, target coil)


@dataclass(frozen=True)
class Term:
    """What the acquired lines give to the missing lines at one offset."""

    path: Path
    sources: Tensor  # (pair,) the lines that have such a target
    targets: Tensor  # (pair,) flat indices into the grid of lines, in FFT order
    steps: Tensor  # w_ds, (step, source coil, target coil)


@dataclass(frozen=True)
class Filling:
    """What one kernel gives to its missing lines: all of its terms, as one product."""

    terms: list[Term]
    targets: Tensor  # (target,) flat indices into the grid of lines, in FFT order
    sources: Tensor  # (target · term,) their lines; one past the last stands for zeros
    weights: Tensor  # (x, term · source coil, target coil)

    def of(self, lines: Tensor, x: slice) -> Tensor:
        """(x, target, coil), from the acquired `lines` and a line of zeros, in those columns."""
        sources = lines.index_select(1, self.sources).view(len(lines), len(self.targets), -1)
        return sources @ self.weights[x]


def filling_of(
    kernel: Kernel, acquired: Array, is_source: Array, shape: Shape, device: torch.device
) -> Filling:
    """`acquired` (line, z y) are the lines' places. `is_source` (line,) marks the lattice's."""
    nz, ny, nx = shape
    weights = kernel.weights.to(device)
    count, width, coils, _ = weights.shape
    in_hybrid = _waves(nx, width).to(weights) @ weights.transpose(0, 1).flatten(1)
    in_hybrid = in_hybrid.view(nx, count, coils, coils)
    target_at = np.full((nz, ny), -1)
    target_at[tuple(kernel.targets.T)] = np.arange(len(kernel.targets))
    terms, sources = [], np.full((len(kernel.targets), count), len(acquired))
    for index, to_source in enumerate(kernel.offsets):
        reached = acquired - to_source
        used = is_source & ((reached >= 0) & (reached < (nz, ny))).all(axis=1)
        used[used] = target_at[tuple(reached[used].T)] >= 0
        sources[target_at[tuple(reached[used].T)], index] = np.flatnonzero(used)
        term = Term(
            Path(-to_source, used[:, None], in_hybrid[:, index]),
            sources=torch.from_numpy(np.flatnonzero(used)).to(device),
            targets=fft_order(reached[used], shape).to(device),
            steps=weights[index],
        )
        terms.append(term)
    return Filling(
        terms,
        targets=fft_order(kernel.targets, shape).to(device),
        sources=torch.from_numpy(sources.ravel()).to(device),
        weights=in_hybrid.flatten(1, 2),
    )


def fft_order(lines: Array, shape: Shape) -> Tensor:
    """The flat indices of `lines` (line, z y) in the uncentred grid of lines."""
    size = np.array(shape[:2])
    z, y = ((lines - size // 2) % size).T
    return torch.from_numpy(z * size[1] + y)


def along_x(readouts: Tensor, axis: int, inverse: bool = False) -> Tensor:
    """The centred unitary FFT along the readout."""
    transform = torch.fft.ifft if inverse else torch.fft.fft
    centred: Tensor = torch.fft.fftshift(
        transform(torch.fft.ifftshift(readouts, axis), dim=axis, norm="ortho"), axis
    )
    return centred


class ShortLines:
    """Lines that the kernel fills although part of them was acquired, as in a central block.

    The acquired samples must stay as they are. So what the kernel will add to them is taken out
    of them first. `measured` (line, kx) marks the acquired samples of all the lines.
    """

    def __init__(self, terms: list[Term], acquired: Array, measured: Array, shape: Shape) -> None:
        line_at = np.full(shape[:2], -1)
        line_at[tuple(acquired.T)] = np.arange(len(acquired))
        self._measured = measured
        self._pairs: list[tuple[Term, Array, Array]] = []  # a term, its sources and their targets
        for term in terms:
            sources = np.flatnonzero(term.path.used)
            targets = line_at[tuple((acquired[sources] + term.path.offset).T)]
            if (is_short := targets >= 0).any():
                self._pairs.append((term, sources[is_short], targets[is_short]))

    def subtract(self, hybrid: Tensor) -> None:
        """In place."""
        for term, sources, targets in self._pairs:
            predicted = hybrid[:, sources.tolist()] @ term.path.weights
            hybrid[:, targets.tolist()] -= self._where_measured(predicted, targets)

    def subtract_adjoint(self, hybrid: Tensor) -> None:
        for term, sources, targets in self._pairs:
            measured = self._where_measured(hybrid[:, targets.tolist()], targets)
            hybrid[:, sources.tolist()] -= measured @ term.path.weights.mH

    def paths(self) -> Iterator[Path]:
        """Those of `subtract`: one for each step of the kernel, since each has other samples."""
        nx = self._measured.shape[1]
        for term, sources, targets in self._pairs:
            waves = _waves(nx, len(term.steps)).to(term.steps).T
            steps = centred_range(len(term.steps))
            for step, wave, weights in zip(steps, waves, term.steps, strict=True):
                used = np.zeros_like(self._measured)
                used[sources] = np.roll(self._measured[targets], step, axis=1)
                yield Path(term.path.offset, used, -wave[:, None, None] * weights)

    def _where_measured(self, hybrid: Tensor, lines: Array) -> Tensor:
        mask = torch.from_numpy(self._measured[lines].T[..., None].copy()).to(hybrid.device)
        return along_x(along_x(hybrid, 0) * mask, 0, inverse=True)


def _waves(nx: int, width: int) -> Tensor:
    """exp(-2πi s x / nx), (x, step)."""
    cycles = np.outer(centred_range(nx) / nx, centred_range(width))
    return torch.from_numpy(np.exp(-2j * np.pi * cycles))
