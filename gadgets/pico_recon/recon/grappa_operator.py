"""GRAPPA as one linear operator from k-space to the combined image, and its exact variance.

After an inverse FFT along the readout, each x is a problem of its own. An acquired line reaches the
image directly, and through each missing line, at an offset d, that it helps to fill:

    V_0(r) = p(r),    V_d(r) = exp(2πi d·r) · w_d(x) p(r)
    variance(r) = Σ_dd' N_dd' Re⟨V_d(r), V_d'(r)⟩ / lines of the grid

p combines the coils, and w_d is the kernel. N_dd' sums the noise variances of the lines that are
used at both offsets. If every line is used at every offset, this is Eq. 8 of Breuer et al. (2009).
N keeps it exact with any calibration block, partial Fourier, shutters and uneven averages.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Array, centred_range, power
from ..base.compute import Compute
from ..base.lazy import lazy_property
from ..calibration.grappa_kernel import Kernel
from ..encoding.cartesian import CartesianSampling
from ..encoding.skipped_lines import SkippedLines
from .grappa_series import Series
from .grappa_terms import Path, ShortLines, along_x, fft_order, filling_of

_LINES = (1, 2)  # the axes of kz and ky in arrays (x, z, y, coil)
_ROUNDING = 1e-9  # eigenvalues of N below this share of the largest are 0
# The series multiplies all rows of the paths' weights with each other. By a count of operations,
# a column repays that if it has this many voxels for each row.
_VOXELS_FOR_A_ROW = 3


def by_columns(combination: Tensor) -> Tensor:
    """The same p (coil, z, y, x), lying in memory in the order in which the operator reads it."""
    return combination.permute(3, 1, 2, 0).contiguous().permute(3, 1, 2, 0)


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
        where = sampling.mask.any(axis=2)
        acquired, shape, device = np.argwhere(where), sampling.shape, compute.device
        self._places = fft_order(acquired, shape).to(device)
        self._fillings = [
            filling_of(kernel, acquired, lines.sources[where], shape, device) for kernel in kernels
        ]
        self._terms = [term for filling in self._fillings for term in filling.terms]
        self._measured = np.broadcast_to(sampling.mask, shape)[where]  # (line, kx)
        self._short = ShortLines(self._terms, acquired, self._measured, shape)
        self._samples: slice | Tensor = slice(None)  # their places among those of whole lines
        if not self._measured.all():
            self._samples = torch.from_numpy(np.flatnonzero(self._measured)).to(device)

    def image(self, data: Tensor) -> Tensor:
        nz, ny, nx = self._sampling.shape
        readouts = self._combination.new_zeros((self._coils, self._measured.size))
        readouts[:, self._samples] = data.to(readouts)
        hybrid = along_x(readouts.view(self._coils, -1, nx), -1, inverse=True).permute(2, 1, 0)
        self._short.subtract(hybrid)
        # Each line of the grid is a filled one, or else an acquired one, or else the line of zeros.
        count = len(self._places)
        order = self._places.new_full((nz * ny,), count)
        order[self._places] = torch.arange(count, device=order.device)
        first = count + 1
        for filling in self._fillings:
            last = first + len(filling.targets)
            order[filling.targets], first = torch.arange(first, last, device=order.device), last
        short = torch.nonzero(order[self._places] > count)[:, 0]  # both filled and acquired

        def columns(x: slice) -> Tensor:
            acquired = torch.nn.functional.pad(hybrid[x], (0, 0, 0, 1)).contiguous()
            filled = [filling.of(acquired, x) for filling in self._fillings]
            grid = torch.cat([acquired, *filled], 1).index_select(1, order)
            grid[:, self._places[short]] += acquired[:, short]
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
                acquired[:, term.sources] += grid[:, term.targets] @ term.path.weights[x].mH
            return acquired

        hybrid = torch.cat(list(self._compute.map(columns, self._slabs(1))))
        self._short.subtract_adjoint(hybrid)
        return along_x(hybrid.permute(2, 1, 0), -1).flatten(1)[:, self._samples]

    def variance(self) -> Tensor:
        """For σ² = 1."""
        shared = self._shared_lines(self._sampling.variance)
        nz, ny, _ = self._sampling.shape
        # Only in a volume are there many more paths than steps along y.
        if min(nz, ny) > 1 and nz * ny > _VOXELS_FOR_A_ROW * len(shared) * self._coils:
            return self._variance_as_series(shared)
        return self._variance_by_paths(shared)

    def _variance_by_paths(self, shared: Array) -> Tensor:
        values, vectors = np.linalg.eigh(shared)
        kept = values > _ROUNDING * values[-1]
        factor = (vectors[:, kept] * np.sqrt(values[kept])).T  # Q (rank, d), such that N = QᵀQ
        root = torch.from_numpy(factor).to(self._compute.device, torch.float32)
        nz, ny, _ = self._sampling.shape
        z, y = np.meshgrid(centred_range(nz) / nz, centred_range(ny) / ny, indexing="ij")
        cycles = self._offsets[1:] @ np.stack([z.ravel(), y.ravel()])
        waves = torch.from_numpy(np.exp(2j * np.pi * cycles)).to(self._combination)

        def columns(x: slice) -> Tensor:
            p = self._combination[x].flatten(1, 2)
            paths = p.new_empty((len(shared), *p.shape))  # V (d, x, voxel, coil)
            paths[0] = p
            for values, path, wave in zip(paths[1:], self._paths, waves, strict=True):
                torch.mul(p @ path.weights[x].mT, wave[:, None], out=values)
            independent = root @ torch.view_as_real(paths).flatten(1)
            return independent.square_().sum(0).view(len(p), nz, ny, -1).sum(-1)

        return self._map_of(columns, self._slabs(len(shared)))

    def _variance_as_series(self, shared: Array) -> Tensor:
        """C_δ = Σ N_dd' w_dᵀ conj(w_d'), over d - d' = δ. The term at -δ is its conjugate."""
        steps = self._offsets[:, None] - self._offsets
        first, second = np.nonzero(steps[..., 1] >= 0)
        steps, coils = steps[first, second], self._coils
        series = Series(steps, shared[first, second] * (1 + (steps[:, 1] > 0)), self._combination)
        pairs = torch.from_numpy(first * len(shared) + second).to(self._compute.device)

        def columns(x: slice) -> Tensor:
            w = self._transposed_weights(x).flatten(1, 2)
            products = (w @ w.mH).view(len(w), len(shared), coils, len(shared), coils)
            terms = products.transpose(2, 3).flatten(1, 2).index_select(1, pairs)
            return series.form(self._combination[x], terms).real.clamp_min(0)

        return self._map_of(columns, self._slabs(len(shared)))

    def point_heights(self, step: int = 1) -> Tensor:
        """Σ_d (lines used at d) · V_d · S, with the coil maps S that the combination implies."""
        used = self._shared_lines(self._sampling.variance > 0)[0]
        series = Series(self._offsets, used, self._combination)

        def columns(x: slice) -> Tensor:
            p = self._combination[x]
            gain, total = power(p).sum(-1), series.form(p, self._transposed_weights(x)).abs()
            return torch.where(gain > 0, total / gain, 0)

        return self._map_of(columns, self._slabs(series.copies, step))

    def _map_of(self, columns: Callable[[slice], Tensor], slabs: list[slice]) -> Tensor:
        """(z, y, x), from `columns` (x, z, y), over the number of lines of the grid."""
        nz, ny, _ = self._sampling.shape
        return torch.cat(list(self._compute.map(columns, slabs))).permute(1, 2, 0) / (nz * ny)

    def _transposed_weights(self, x: slice) -> Tensor:
        """w_dᵀ (x, d, target coil, source coil). The first is the direct path's."""
        identity = torch.eye(self._coils, device=self._compute.device).to(self._combination)
        direct = identity.expand(len(self._combination[x]), -1, -1)
        return torch.stack([direct, *(path.weights[x].mT for path in self._paths)], 1)

    @lazy_property
    def _offsets(self) -> Array:
        """(d, z y). The first is the direct path's."""
        return np.array([(0, 0), *(path.offset for path in self._paths)])

    @lazy_property
    def _paths(self) -> list[Path]:
        return [*(term.path for term in self._terms), *self._short.paths()]

    def _shared_lines(self, values: Array) -> Array:
        """(d, d'): the sum of `values` (sample,) over the samples used at both offsets, over nx."""
        on_lines = np.zeros(self._measured.shape)
        on_lines[self._measured] = values
        count, width = len(on_lines), max((path.used.shape[1] for path in self._paths), default=1)
        means = on_lines.reshape(count, width, -1).mean(2) / width
        direct = np.ones((count, 1), bool)
        used = np.broadcast_arrays(direct, *(path.used for path in self._paths))
        total = np.zeros((len(used), len(used)))
        for kx in range(width):
            some = np.array([one[:, kx] for one in used], float)
            total += (some * means[:, kx]) @ some.T
        return total

    def _slabs(self, copies: int, step: int = 1) -> list[slice]:
        """Ranges of x whose coil images, in that many `copies`, make one batch."""
        nz, ny, nx = self._sampling.shape
        column_bytes = 8 * copies * nz * ny * self._coils
        count = self._compute.batch(column_bytes)
        if self._compute.batch(column_bytes, in_cache=True) < nx:  # enough work for two threads
            count = min(count, math.ceil(nx / 2))
        length = step * count
        return [slice(start, start + length, step) for start in range(0, nx, length)]
