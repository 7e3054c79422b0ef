"""GRAPPA as one linear operator from k-space to the combined image, and its exact variance.

After an inverse FFT along the readout, each x is a problem of its own. An acquired line reaches the
image directly, and through each missing line, at an offset d, that it helps to fill:

    V_0(r) = p(r),    V_d(r) = exp(2πi d·r) · w_d(x) p(r)
    variance(r) = Σ_dd' N_dd' Re⟨V_d(r), V_d'(r)⟩ / lines of the grid

p combines the coils, and w_d is the kernel. N_dd' sums the noise variances of the lines that are
used at both offsets. If every line is used at every offset, this is Eq. 8 of Breuer et al. (2009).
N keeps it exact with calibration lines, partial Fourier, shutters and uneven averages.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Array, centred_range, power
from ..base.compute import Compute
from ..calibration.grappa_kernel import Kernel
from ..encoding.cartesian import CartesianSampling
from ..encoding.skipped_lines import SkippedLines

_LINES = (1, 2)  # the axes of kz and ky in arrays (x, z, y, coil)
_ROUNDING = 1e-9  # eigenvalues of N below this share of the largest are 0


@dataclass(frozen=True)
class _Term:
    """What the acquired lines give to the missing lines at one offset."""

    offset: Array  # (z y), from source to target
    used: Array  # boolean (line,): the acquired lines that have such a target
    sources: Tensor  # their indices
    targets: Tensor  # flat indices into the grid of lines, in FFT order
    weights: Tensor  # w_d, (x, source coil, target coil)


class GrappaOperator:
    """`combination` is p (coil, z, y, x). Data are (coil, sample), and images (z, y, x)."""

    def __init__(
        self,
        sampling: CartesianSampling,
        lines: SkippedLines,
        kernels: list[Kernel],
        combination: Tensor,
        compute: Compute,
    ) -> None:
        self._sampling = sampling
        self._compute = compute
        self._coils = len(combination)
        self._combination = combination.to(compute.device).permute(3, 1, 2, 0)
        self._acquired = np.argwhere(sampling.mask[..., 0])
        self._places = self._fft_order(self._acquired)
        is_source = lines.sources[tuple(self._acquired.T)]
        self._terms = [term for kernel in kernels for term in self._terms_of(kernel, is_source)]

    def image(self, data: Tensor) -> Tensor:
        nz, ny, nx = self._sampling.shape
        readouts = data.to(self._compute.device).reshape(self._coils, -1, nx)
        readouts = torch.fft.ifft(torch.fft.ifftshift(readouts, -1), norm="ortho")
        hybrid = torch.fft.fftshift(readouts, -1).permute(2, 1, 0)

        def columns(x: slice) -> Tensor:
            acquired = hybrid[x].contiguous()
            grid = acquired.new_zeros((len(acquired), nz * ny, self._coils))
            grid[:, self._places] = acquired
            for term in self._terms:
                grid[:, term.targets] += acquired[:, term.sources] @ term.weights[x]
            images = torch.fft.ifftn(grid.view(-1, nz, ny, self._coils), dim=_LINES, norm="ortho")
            centred: Tensor = torch.fft.fftshift(images, _LINES)
            return (centred * self._combination[x]).sum(-1)

        return torch.cat(list(self._compute.map(columns, self._slabs(1)))).permute(1, 2, 0)

    def adjoint(self, image: Tensor) -> Tensor:
        def columns(x: slice) -> Tensor:
            images = image.permute(2, 0, 1)[x, ..., None] * self._combination[x].conj()
            images = torch.fft.ifftshift(images, _LINES)
            grid = torch.fft.fftn(images, dim=_LINES, norm="ortho").flatten(1, 2)
            acquired: Tensor = grid[:, self._places]
            for term in self._terms:
                acquired[:, term.sources] += grid[:, term.targets] @ term.weights[x].mH
            return acquired

        hybrid = torch.cat(list(self._compute.map(columns, self._slabs(1)))).permute(2, 1, 0)
        readouts = torch.fft.fft(torch.fft.ifftshift(hybrid, -1), norm="ortho")
        data: Tensor = torch.fft.fftshift(readouts, -1).flatten(1)
        return data

    def variance(self) -> Tensor:
        """For σ² = 1."""
        root = torch.from_numpy(self._root_of_n()).to(self._compute.device, torch.float32)

        def variance(paths: Tensor) -> Tensor:
            independent = root @ torch.view_as_real(paths).flatten(1)
            return independent.square_().sum(0).view(*paths.shape[1:3], -1).sum(-1)

        return self._from_paths(variance)

    def point_heights(self, step: int = 1) -> Tensor:
        """Σ_d (lines used at d) · V_d · S, with the coil maps S that the combination implies."""
        acquired = (self._sampling.variance > 0).reshape(len(self._acquired), -1).mean(1)
        lines = torch.from_numpy(self._used() @ acquired).to(self._combination)

        def height(paths: Tensor) -> Tensor:
            gain = power(paths[0]).sum(-1)
            total = (torch.tensordot(lines, paths, 1) * paths[0].conj()).sum(-1).abs()
            return torch.where(gain > 0, total / gain, 0)

        return self._from_paths(height, step)

    def _from_paths(self, reduce: Callable[[Tensor], Tensor], step: int = 1) -> Tensor:
        """A map over the lines of the grid. `reduce` takes V (d, x, voxel, coil) to (x, voxel)."""
        nz, ny, _ = self._sampling.shape
        z, y = np.meshgrid(centred_range(nz) / nz, centred_range(ny) / ny, indexing="ij")
        offsets = np.array([term.offset for term in self._terms]).reshape(-1, 2)
        cycles = offsets @ np.stack([z.ravel(), y.ravel()])
        waves = torch.from_numpy(np.exp(2j * np.pi * cycles)).to(self._combination)

        def columns(x: slice) -> Tensor:
            p = self._combination[x].flatten(1, 2).contiguous()
            paths = p.new_empty((1 + len(self._terms), *p.shape))
            paths[0] = p
            for path, term, wave in zip(paths[1:], self._terms, waves, strict=True):
                torch.mul(p @ term.weights[x].mT, wave[:, None], out=path)
            return reduce(paths).view(-1, nz, ny)

        slabs = self._slabs(1 + len(self._terms), step)
        return torch.cat(list(self._compute.map(columns, slabs))).permute(1, 2, 0) / (nz * ny)

    def _used(self) -> Array:
        """(d, line): 1 where an acquired line is used at that offset."""
        return np.stack([np.ones(len(self._acquired)), *(term.used for term in self._terms)])

    def _root_of_n(self) -> Array:
        """Q (rank, offset), such that N = QᵀQ."""
        line_variance = self._sampling.variance.reshape(len(self._acquired), -1).mean(1, float)
        used = self._used()
        values, vectors = np.linalg.eigh((used * line_variance) @ used.T)
        kept = values > _ROUNDING * values[-1]
        root: Array = (vectors[:, kept] * np.sqrt(values[kept])).T
        return root

    def _terms_of(self, kernel: Kernel, is_source: Array) -> Iterator[_Term]:
        nz, ny, nx = self._sampling.shape
        weights = kernel.weights.to(self._compute.device)
        steps = centred_range(weights.shape[1])
        waves = np.exp(-2j * np.pi * np.outer(centred_range(nx) / nx, steps))
        along_x = torch.from_numpy(waves).to(weights) @ weights.flatten(2)
        is_target = np.zeros((nz, ny), bool)
        is_target[tuple(kernel.targets.T)] = True
        for to_source, values in zip(kernel.offsets, along_x, strict=True):
            reached = self._acquired - to_source
            used = is_source & ((reached >= 0) & (reached < (nz, ny))).all(axis=1)
            used[used] = is_target[tuple(reached[used].T)]
            yield _Term(
                offset=-to_source,
                used=used,
                sources=torch.from_numpy(np.flatnonzero(used)).to(self._compute.device),
                targets=self._fft_order(reached[used]),
                weights=values.view(nx, self._coils, self._coils),
            )

    def _fft_order(self, lines: Array) -> Tensor:
        shape = np.array(self._sampling.shape[:2])
        z, y = ((lines - shape // 2) % shape).T
        return torch.from_numpy(z * shape[1] + y).to(self._compute.device)

    def _slabs(self, copies: int, step: int = 1) -> list[slice]:
        """Ranges of x whose coil images, in that many `copies`, make one batch."""
        nz, ny, nx = self._sampling.shape
        column_bytes = 8 * copies * nz * ny * self._coils
        count = self._compute.batch(column_bytes)
        if self._compute.batch(column_bytes, in_cache=True) < nx:  # enough work for two threads
            count = min(count, math.ceil(nx / 2))
        length = step * count
        return [slice(start, start + length, step) for start in range(0, nx, length)]
