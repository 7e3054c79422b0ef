"""Direct solves of a system that separates into small dense blocks.

    B = (SᴴS) ∘ T + λ'I,    x = B⁻¹ rhs,    Σ = B⁻¹ ((SᴴS) ∘ T₂) B⁻¹

B is M + λ'I on one set of voxels that alias together, and ∘ is the elementwise product. T and T₂
are the point-spread functions of M and M₂ between those voxels. Σ is the paper's Eq. 8, evaluated
directly. With λ' = 0 it is Eq. 9, the noise of classical SENSE.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from ..base.compute import Compute
from ..base.errors import InputError
from .inverse_cholesky import inverse_cholesky

# The largest variance inflation B_kk (B⁻¹)_kk, which is g² for SENSE, at which each precision
# still gives 0.1% or better. Rounding errors grow with it; the two limits are empirical.
_TRUSTED_INFLATION = {torch.complex64: 2e2, torch.complex128: 1e10}
_PROPORTIONAL = 1e-7  # two couplings are proportional if they differ by float32 rounding only
_ROWS_AT_ONCE = 64  # of a triangular matrix: few enough to stay in cache, and to skip most zeros

# T (member, member) for all the blocks. Or a function of some blocks' voxels (block, member) and of
# those members' places in a block, which gives each its own T (block, member, member).
Coupling = Tensor | Callable[[Tensor, Tensor], Tensor]


class Blocks(Protocol):
    """On each set of `voxels`, M = (SᴴS) ∘ `coupling` and M₂ = (SᴴS) ∘ `noise_coupling`."""

    @property
    def voxels(self) -> Tensor:
        """(block, member): flat indices into the image, for one component after another."""

    def coupling(self) -> Coupling: ...

    def noise_coupling(self) -> Coupling: ...

    def signal_coupling(self) -> Coupling:
        """That of AᴴWA over the acquired samples alone, without the zero filling that M counts."""


class SingularSystem(InputError):
    """The coils cannot unfold this sampling without regularisation."""


@dataclass(frozen=True)
class _Factors:
    """The Cholesky factors of a batch of blocks."""

    voxels: Tensor  # (block, member)
    members: Tensor  # (member,) the places in a block that hold any coil signal
    root: Tensor  # (block, member, member) L⁻¹, where the block is L Lᴴ
    inverse_diagonal: Tensor  # (block, member) diag B⁻¹


class BlockSolver:
    """B = (SᴴS) ∘ T + λ'I on each of the `blocks`, by Cholesky.

    `maps` S are (coil, component, z, y, x), and `shift` is λ'.
    """

    def __init__(self, maps: Tensor, blocks: Blocks, shift: float, compute: Compute) -> None:
        self._shape = maps.shape[1:]
        self._maps = maps.flatten(1)
        self._blocks = blocks
        self._coupling = blocks.coupling()
        self._shift = shift
        self._compute = compute
        self._support = torch.zeros_like(self._maps[0], dtype=torch.bool)
        for coil in self._maps:
            self._support |= coil != 0
        voxels = blocks.voxels[self._support[blocks.voxels].any(1)]
        size = voxels.shape[1]
        # A batch holds its blocks, and its coil maps twice, in the room of two temporary arrays.
        self._batches = voxels.split(compute.batch(4 * size * (size + 2 * len(maps))))
        # The factors are kept if they fit in an eighth of the memory, else made for each use.
        fits = 8 * voxels.numel() * size <= compute.memory // 8
        self._kept = list(compute.map(self._factorise, self._batches)) if fits else []

    @property
    def nbytes(self) -> int:
        return sum(f.root.nbytes + f.voxels.nbytes + f.inverse_diagonal.nbytes for f in self._kept)

    def solve(self, rhs: Tensor) -> Tensor:
        """B⁻¹ rhs for a batch of images."""
        flat = rhs.flatten(1).T

        def solve(factors: _Factors) -> Tensor:
            # As rows: a row times a matrix takes a third of the time of a matrix times a column.
            rows = flat[factors.voxels].to(factors.root.dtype).mT.contiguous()
            half = rows @ factors.root.mT
            return (half.conj() @ factors.root).mH

        return self._fill(torch.zeros_like(flat), solve).T.reshape(rhs.shape)

    def covariance(self) -> Tensor:
        """Σ between the components of each voxel, (component, component, z, y, x)."""
        noise_coupling, count = self._blocks.noise_coupling(), self._shape[0]
        # Unregularised, with the same noise on every line, the product is a multiple of B⁻¹.
        ratio = _ratio(noise_coupling, self._coupling) if self._shift == 0 else None
        size = self._blocks.voxels.shape[1] // count

        def entries(factors: _Factors) -> Tensor:
            """(block, member, component): Σ between a member and each component of its voxel."""
            if ratio is not None and count == 1:
                return ratio * factors.inverse_diagonal[..., None]
            left = right = factors.root  # Σ = leftᴴ right
            if ratio is None:
                left = factors.root.mH @ factors.root
                right = (
                    self._gram(factors.voxels, factors.members, noise_coupling, left.dtype) @ left
                )
            columns = []
            for component in range(count):
                wanted = component * size + factors.members % size
                place = torch.searchsorted(factors.members, wanted).clamp_max(len(wanted) - 1)
                partners = right[..., place] if count > 1 else right
                columns.append((partners * left.conj()).sum(1) * (factors.members[place] == wanted))
            return torch.stack(columns, -1) * (1 if ratio is None else ratio)

        found = self._fill(self._maps.new_zeros((len(self._support), count)), entries)
        return (found * self._support[:, None]).view(*self._shape, count).movedim(-1, 1)

    def point_heights(self) -> Tensor:
        """|diag(B⁻¹ ((SᴴS) ∘ signal_coupling))|, as an image."""
        signal_coupling = self._blocks.signal_coupling()

        def diagonal(factors: _Factors) -> Tensor:
            inverse = factors.root.mH @ factors.root
            signal = self._gram(factors.voxels, factors.members, signal_coupling, inverse.dtype)
            return (inverse * signal.mT).sum(2).abs()

        return self._fill(torch.zeros_like(self._maps[0].real), diagonal).reshape(self._shape)

    def _fill(self, result: Tensor, values: Callable[[_Factors], Tensor]) -> Tensor:
        def fill(index: int) -> None:
            factors = self._kept[index] if self._kept else self._factorise(self._batches[index])
            result[factors.voxels] = values(factors).to(result.dtype)

        list(self._compute.map(fill, range(len(self._batches))))
        return result

    def _factorise(self, voxels: Tensor) -> _Factors:
        members = self._support[voxels].any(0).nonzero()[:, 0]
        voxels = voxels[:, members]
        for dtype, trusted in _TRUSTED_INFLATION.items():
            blocks = self._gram(voxels, members, self._coupling, dtype)
            diagonal = blocks.diagonal(dim1=1, dim2=2)
            # A voxel without coil signal gets 1, which keeps its block invertible.
            diagonal += torch.where(diagonal.real > 0, self._shift, 1.0)
            diagonal = diagonal.real.clone()
            root = inverse_cholesky(blocks)
            if root is None:
                continue
            inverse_diagonal = _column_power(root)
            if (inverse_diagonal * diagonal).max() < trusted:
                return _Factors(voxels, members, root, inverse_diagonal)
        raise SingularSystem(
            "the coils cannot unfold this undersampling without more regularisation; "
            "raise recon.lambda, for example to 0.01"
        )

    def _gram(
        self, voxels: Tensor, members: Tensor, coupling: Coupling, dtype: torch.dtype
    ) -> Tensor:
        maps = self._maps.index_select(1, voxels.flatten()).view(-1, *voxels.shape)
        maps = maps.to(dtype).transpose(0, 1).contiguous()
        if isinstance(coupling, Tensor):
            between = _submatrix(coupling, members)
        else:
            between = coupling(voxels, members)
        return (maps.mH.contiguous() @ maps).mul_(between.to(dtype))


def _submatrix(matrix: Tensor, members: Tensor) -> Tensor:
    """The rows and columns `members`, which rise. Usually they have no gap, and need no copy."""
    first = int(members[0])
    if int(members[-1]) - first + 1 == len(members):
        run = slice(first, first + len(members))
        return matrix[run, run]
    return matrix[members][:, members]


def _ratio(first: Coupling, second: Coupling) -> Tensor | None:
    """The factor by which the two differ, if they are proportional."""
    if not (isinstance(first, Tensor) and isinstance(second, Tensor)):
        return None
    ratio = (first[0, 0] / second[0, 0]).real
    mismatch = (first - ratio * second).abs().max()
    return ratio if mismatch < _PROPORTIONAL * first[0, 0].real else None


def _column_power(lower: Tensor) -> Tensor:
    """Σ_i |lower_ij|², (batch, j), for lower triangular matrices."""
    parts = torch.view_as_real(lower)
    total = torch.zeros_like(parts[:, 0])
    for start in range(0, lower.shape[1], _ROWS_AT_ONCE):
        stop = start + _ROWS_AT_ONCE
        total[:, :stop] += parts[:, start:stop, :stop].square().sum(1)
    return total.sum(-1)
