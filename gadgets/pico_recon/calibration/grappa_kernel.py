"""GRAPPA's kernel (Griswold et al., 2002), fitted to fully sampled k-space.

    target(k) = Σ_d source(k + d) · w_d,    w = (AᴴA + λ'I)⁻¹ Aᴴ t

Each row of A holds the sources of one target t, in every coil. λ' is `recon.lambda` × the mean
eigenvalue of AᴴA, as in Gadgetron.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..base import pacing
from ..base.arrays import Array, power
from ..base.compute import Compute
from ..base.errors import InputError
from ..encoding.skipped_lines import SkippedLines
from .patch_space import PatchSpace

# Source lines, and samples along the readout. In 2D these are Gadgetron's defaults. In 3D they
# give about as many weights.
_KERNEL_2D = (4, 5)
_KERNEL_3D = (8, 3)
# A kernel follows the noise of calibration data that are too few for it, and half of the source
# lines are then used. With 16 lines at R = 3, four source lines added 25% to the image's noise.
_EQUATIONS_PER_WEIGHT = 1.5
_BLOCK_OVER_KERNEL = 2  # their lengths along z and y
# Embedded calibration shares its noise with the image. With 0.2 weights for each of a coil's
# samples, the kernel took out 3% of that noise.
_WEIGHTS_PER_SAMPLE = 0.1
# The rounding of AᴴA in single precision reaches about 1e-5 of its mean eigenvalue.
_LEAST_LAMBDA_IN_SINGLE = 1e-4
_LEAST_LAMBDA = 1e-10  # keeps a fit to noise-free data from being singular
_ROWS = 512  # of A in one product, so that threads share the work and a stop need not wait long


@dataclass(frozen=True)
class Kernel:
    """For the targets that lie alike on the lattice. It is on the host."""

    targets: Array  # (line, z y)
    offsets: Array  # (source, z y), from a target to its source lines
    weights: Tensor  # (source, sample along x, source coil, target coil)
    unexplained: float  # the share of the calibration's norm, beyond noise, that it cannot predict
    patches: PatchSpace | None  # of its sources; one kernel's serves to check a frame

    @property
    def nbytes(self) -> int:
        return self.weights.nbytes + (self.patches.outside.nbytes if self.patches else 0)


def fitted_kernels(
    block: Tensor, variance: float, lines: SkippedLines, lambda_: float, compute: Compute
) -> list[Kernel]:
    """`block` (coil, z, y, x) is fully sampled, with white noise of `variance`."""
    sources, width = _KERNEL_3D if len(lines.lattice) > 1 else _KERNEL_2D
    width = min(width, block.shape[3])
    groups = lines.target_groups(sources)
    is_small = sources * width * len(block) <= _WEIGHTS_PER_SAMPLE * lines.samples
    if not (is_small and all(_is_well_determined(block, offsets, width) for _, offsets in groups)):
        groups = lines.target_groups(sources // 2)
    if min(_equations(block, offsets, width) for _, offsets in groups) == 0:
        raise InputError(
            f"GRAPPA's kernel does not fit in the {block.shape[1]}×{block.shape[2]} calibration "
            "lines; acquire more of them, or use recon.method=sense"
        )
    scale = float(block.abs().max())
    precise = lambda_ < _LEAST_LAMBDA_IN_SINGLE
    block = (block / scale).to(torch.complex128 if precise else torch.complex64)
    fits: dict[bytes, _Fit] = {}  # in 2D, one pattern of sources serves all the targets
    problems: list[tuple[_Fit, Array]] = []  # for each group, with the target's place in the window
    for _, offsets in groups:
        corner = np.minimum(offsets.min(axis=0), 0)
        extent = _span(offsets) + 1
        key = (offsets - corner).tobytes() + extent.tobytes()
        if key not in fits:
            fits[key] = _Fit(block, offsets - corner, extent, width, lambda_, compute)
        problems.append((fits[key], -corner))

    def kernel(index: int) -> Kernel:
        fit, target = problems[index]
        noise = variance / scale**2
        patches = fit.patch_space(noise) if index == 0 else None
        return Kernel(*groups[index], *fit.solve(target, noise), patches)

    return list(compute.map(kernel, range(len(groups))))


def _is_well_determined(block: Tensor, offsets: Array, width: int) -> bool:
    weights = len(offsets) * width * len(block)
    has_room = (_BLOCK_OVER_KERNEL * _span(offsets) <= block.shape[1:3]).all()
    return bool(has_room) and _equations(block, offsets, width) >= _EQUATIONS_PER_WEIGHT * weights


def _span(offsets: Array) -> Array:
    """The steps (z, y) from the first to the last line of the sources and their target."""
    span: Array = np.maximum(offsets.max(axis=0), 0) - np.minimum(offsets.min(axis=0), 0)
    return span


def _equations(block: Tensor, offsets: Array, width: int) -> int:
    """The number of places at which the kernel fits into the block."""
    return int(np.maximum(np.subtract(block.shape[1:], (*_span(offsets), width - 1)), 0).prod())


def _gram_of_windows(windows: Tensor, compute: Compute) -> Tensor:
    """AᴴA, for A as (line, place along x, source, sample along x, coil).

    The next sample of a window is this one of the next window. So the sum for samples j + 1 and
    k + 1 is that for j and k, without the first window of each line and with one more at its end.
    """
    _, _, sources, width, coils = windows.shape
    rows, first = windows.flatten(0, 1), windows[:, 0, :, :-1].flatten(1)
    last = windows[:, -1, :, 1:].flatten(1)
    shorter = (sources, width - 1, coils)
    change = (last.mH @ last - first.mH @ first).view(*shorter, *shorter)

    def first_sample_with_all(some: slice) -> Tensor:
        return rows[some, :, 0].flatten(1).mH @ rows[some].flatten(1)

    parts = [slice(start, start + _ROWS) for start in range(0, len(rows), _ROWS)]
    top = torch.stack(list(compute.map(first_sample_with_all, parts))).sum(0)
    gram = windows.new_empty((sources, width, coils) * 2)
    gram[:, 0] = top.view(sources, coils, sources, width, coils)
    gram[:, :, :, :, 0] = top.mH.reshape(sources, width, coils, sources, coils)
    for j in range(1, width):
        gram[:, j, :, :, 1:] = gram[:, j - 1, :, :, :-1] + change[:, j - 1]
    return gram.view(sources * width * coils, -1)


class _Fit:
    """A and the factor of AᴴA + λ'I, for `sources` (source, z y) in a window of `extent` lines."""

    def __init__(
        self,
        block: Tensor,
        sources: Array,
        extent: Array,
        width: int,
        lambda_: float,
        compute: Compute,
    ) -> None:
        pacing.checkpoint()
        self._block = block.permute(1, 2, 3, 0)
        self._places = np.subtract(block.shape[1:], (*extent, width)) + 1
        self._shape = (len(sources), width, len(block), len(block))
        columns = [self._shifted(z, y, x) for z, y in sources for x in range(width)]
        self._matrix = torch.cat(columns, dim=1)
        windows = self._matrix.view(-1, self._places[2], *self._shape[:3])
        self._gram = _gram_of_windows(windows, compute)
        gram = self._gram.to(torch.complex128, copy=True)
        diagonal = gram.diagonal()
        diagonal += max(lambda_, _LEAST_LAMBDA) * diagonal.real.mean()
        self._factor = torch.linalg.cholesky(gram)

    def patch_space(self, variance: float) -> PatchSpace:
        return PatchSpace.of(self._gram, variance * len(self._matrix))

    def solve(self, target: Array, variance: float) -> tuple[Tensor, float]:
        """`Kernel.weights` and `Kernel.unexplained`, for the `target` (z y) in the window."""
        wanted = self._shifted(target[0], target[1], self._shape[1] // 2)
        projected = (wanted.mH @ self._matrix).mH.to(torch.complex128)
        weights = torch.cholesky_solve(projected, self._factor).to(wanted.dtype)
        residual = float(power(self._matrix @ weights - wanted).sum())
        noise = variance * len(wanted) * (wanted.shape[1] + float(power(weights).sum()))
        unexplained = math.sqrt(max(0, residual - noise) / float(power(wanted).sum()))
        return weights.to(torch.complex64).reshape(self._shape).cpu(), unexplained

    def _shifted(self, z: int, y: int, x: int) -> Tensor:
        """The sample at (z, y, x) of every window, as (window, coil)."""
        nz, ny, nx = self._places
        return self._block[z : z + nz, y : y + ny, x : x + nx].flatten(0, 2)
