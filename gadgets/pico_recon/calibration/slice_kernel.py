"""The kernels of split slice-GRAPPA (Cauley et al., Magn Reson Med 2014).

    w_p = (Σ_q A_qᴴA_q + λ'I)⁻¹ A_pᴴ t_p

A row of A_q holds the sources in the single-band data of slice q, with its CAIPI phase. So w_p
makes slice p's targets t_p from that slice, and 0 from each of the others. The targets include the
lines that are skipped in the plane. λ' is `recon.lambda` × the mean eigenvalue, as for GRAPPA.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..base import pacing
from ..base.arrays import Array, centred_range, resize
from ..base.compute import Compute
from ..base.errors import InputError
from ..encoding.slices import line_phases

_SIDE = 5  # source lines, and samples along the readout, as in that paper
_FEWEST_LINES = 2
_BLOCK_OVER_KERNEL = 2  # their lengths along y; with less, the kernel follows the noise
_LEAST_LAMBDA_IN_SINGLE = 1e-4  # as for GRAPPA's kernel
_LEAST_LAMBDA = 1e-10


@dataclass(frozen=True)
class SliceKernels:
    """They take a slice's samples without its CAIPI phase to its whole k-space."""

    steps: Array  # (step,) along y, from a target to its source
    weights: Tensor  # (slice, step, sample along x, source coil, target coil)


def slice_kernels(
    blocks: list[Tensor], shifts: tuple[float, ...], spacing: int, lambda_: float, compute: Compute
) -> SliceKernels:
    """`blocks` (coil, 1, y, x) are single-band k-space. The scan has every `spacing`-th line."""
    height, width = (min(block.shape[axis] for block in blocks) for axis in (2, 3))
    count = max(_FEWEST_LINES, min(_SIDE, height // _BLOCK_OVER_KERNEL // spacing + 1))
    sources, side = spacing * np.arange(count), min(_SIDE, width)
    targets = (sources[-1] - spacing + 1) // 2 + np.arange(spacing)
    if height <= sources[-1]:
        raise InputError(
            f"slice-GRAPPA's kernel does not fit in the {height} calibration lines; acquire more "
            "of them, or use recon.method=sense"
        )
    scale, coils = max(float(block.abs().max()) for block in blocks), len(blocks[0])
    dtype = torch.complex128 if lambda_ < _LEAST_LAMBDA_IN_SINGLE else torch.complex64
    lines = torch.stack(
        [_moved(block, shift, height, width) for block, shift in zip(blocks, shifts, strict=True)]
    )
    # As (y, slice, window along x, sample of the window, coil).
    windows = (lines / scale).to(compute.device, dtype).unfold(3, side, 1).permute(2, 0, 3, 4, 1)
    windows, places = windows.contiguous(), height - int(sources[-1])
    gram = _gram(windows.flatten(3).flatten(1, 2), sources, places)
    projected = []
    for own in windows.unbind(1):
        wanted = torch.cat([own[y : y + places, :, side // 2] for y in targets], 2).flatten(0, 1)
        parts = [wanted.mH @ own[y : y + places].flatten(2).flatten(0, 1) for y in sources]
        projected.append(torch.cat(parts, 1).mH)
    gram.diagonal().add_(max(lambda_, _LEAST_LAMBDA) * gram.diagonal().real.mean())
    solved = torch.cholesky_solve(torch.cat(projected, 1).to(gram), torch.linalg.cholesky(gram))
    weights = solved.view(count, side, coils, len(blocks), spacing, coils).permute(3, 0, 4, 1, 2, 5)
    steps = np.subtract.outer(sources, targets).ravel()
    between = torch.from_numpy(np.exp(-2j * np.pi * np.outer(shifts, steps))).to(weights)
    weights = weights.flatten(1, 2) * between[..., None, None, None]
    return SliceKernels(steps, weights.to(torch.complex64))


def _moved(block: Tensor, shift: float, height: int, width: int) -> Tensor:
    """The centre (coil, y, x) of a slice's `block`, with its CAIPI phase."""
    phases = torch.from_numpy(line_phases(np.array(shift), height))[:, None]
    return resize(block, (1, height, width))[:, 0] * phases


def _gram(lines: Tensor, sources: Array, places: int) -> Tensor:
    """Σ_q A_qᴴA_q, from `lines` (y, window, column), for a kernel at that many `places` along y.

    The blocks of sources that are equally far apart are sums of the same products of two lines.
    """
    count, size = len(sources), lines.shape[2]
    gram = torch.zeros((count, size, count, size), dtype=torch.complex128, device=lines.device)
    for apart, distance in enumerate(sources):
        pacing.checkpoint()
        products = lines[: len(lines) - distance].mH @ lines[distance:]
        for first in range(count - apart):
            block = products[sources[first] : sources[first] + places].sum(0)
            gram[first, :, first + apart], gram[first + apart, :, first] = block, block.mH
    return gram.view(count * size, -1)


def unmixing(kernels: SliceKernels, combination: Tensor) -> Tensor:
    """The kernels and then the `combination` of the coils, as one weight for each coil's image.

    Both are (coil, slice, 1, y, x). This is the image-space form of Breuer et al. (2009).
    """
    height, width = combination.shape[-2:]

    def waves(steps: Array, size: int) -> Tensor:
        cycles = np.outer(steps, centred_range(size)) / size
        return torch.from_numpy(np.exp(-2j * np.pi * cycles)).to(kernels.weights)

    along_x = waves(centred_range(kernels.weights.shape[2]), width)
    along_y = waves(kernels.steps, height)
    result = []
    for weights, p in zip(kernels.weights, combination.to(along_x).unbind(1), strict=True):
        pacing.checkpoint()
        by_column = torch.einsum("dkst,kx->xtds", weights, along_x)
        combined = p[:, 0].permute(2, 1, 0) @ by_column.flatten(2)  # (x, y, step and coil)
        combined = combined.unflatten(2, (len(along_y), -1)) * along_y.T[..., None]
        result.append(combined.sum(2).permute(2, 1, 0))
    return torch.stack(result, 1)[:, :, None]
