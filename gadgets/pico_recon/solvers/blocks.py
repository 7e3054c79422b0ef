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

from ..base.arrays import summed_power
from ..base.compiled import takes_compiled_form
from ..base.compute import Compute
from ..base.errors import InputError
from .inverse_cholesky import inverse_cholesky
from .triangles import column_power, hermitian_square, quadratic_forms

# The largest variance inflation B_kk (B⁻¹)_kk, which is g² for SENSE, at which each precision
# still gives 0.1% or better. Rounding errors grow with it; the two limits are empirical.
_TRUSTED_INFLATION = {torch.complex64: 2e2, torch.complex128: 1e10}
_PROPORTIONAL = 1e-7  # two couplings are proportional if they differ by float32 rounding only
# Factorising takes torch as long, for each this many of Σ members³, as an iterative solve takes for
# each value of its product. That decides whether compiled code repays its loading.
_WORK_FOR_A_VALUE = 1 << 13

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
        self._sensitivity = summed_power(self._maps)
        self._support = self._sensitivity > 0
        voxels = blocks.voxels[self._support[blocks.voxels].any(1)]
        size = voxels.shape[1]
        # A batch holds its blocks, and its coil maps twice, in the room of two temporary arrays.
        batches = voxels.split(compute.batch(4 * size * (size + 2 * len(maps))))
        self._batches = [(one, self._support[one].any(0).nonzero()[:, 0]) for one in batches]
        sizes = [(len(one), len(members)) for one, members in self._batches]
        self._values = sum(count * n**3 for count, n in sizes) // _WORK_FOR_A_VALUE + 1
        # The factors are kept if they fit in an eighth of the memory, else made for each use.
        fits = 8 * sum(count * n**2 for count, n in sizes) <= compute.memory // 8
        self._kept = list(compute.map(self._factorise, self._batches)) if fits else []

    @property
    def nbytes(self) -> int:
        kept = sum(f.root.nbytes + f.voxels.nbytes + f.inverse_diagonal.nbytes for f in self._kept)
        return kept + (self._coupling.nbytes if isinstance(self._coupling, Tensor) else 0)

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
                left, noise = hermitian_square(factors.root), self._gram(factors, noise_coupling)
                if count == 1:
                    return quadratic_forms(noise, left)[..., None]
                right = noise @ left
            columns = []
            for component in range(count):
                wanted = component * size + factors.members % size
                place = torch.searchsorted(factors.members, wanted).clamp_max(len(wanted) - 1)
                partners = right[..., place]
                columns.append((partners * left.conj()).sum(1) * (factors.members[place] == wanted))
            return torch.stack(columns, -1) * (1 if ratio is None else ratio)

        found = self._fill(self._maps.new_zeros((len(self._support), count)), entries)
        return (found * self._support[:, None]).view(*self._shape, count).movedim(-1, 1)

    def point_heights(self) -> Tensor:
        """|diag(B⁻¹ ((SᴴS) ∘ signal_coupling))|, as an image."""
        signal_coupling = self._blocks.signal_coupling()

        def diagonal(factors: _Factors) -> Tensor:
            inverse = hermitian_square(factors.root)
            signal = self._gram(factors, signal_coupling)
            return (inverse * signal.mT).sum(2).abs()

        return self._fill(torch.zeros_like(self._maps[0].real), diagonal).reshape(self._shape)

    def _fill(self, result: Tensor, values: Callable[[_Factors], Tensor]) -> Tensor:
        def fill(index: int) -> None:
            factors = self._kept[index] if self._kept else self._factorise(self._batches[index])
            result[factors.voxels] = values(factors).to(result.dtype)

        list(self._compute.map(fill, range(len(self._batches))))
        return result

    def _factorise(self, batch: tuple[Tensor, Tensor]) -> _Factors:
        voxels, members = batch
        voxels = voxels[:, members]
        for dtype, trusted in _TRUSTED_INFLATION.items():
            maps = self._maps_at(voxels, dtype)
            between = _between(self._coupling, voxels, members).to(dtype)
            diagonal = self._sensitivity[voxels] * between.diagonal(dim1=-2, dim2=-1).real
            # A voxel without coil signal gets 1, which keeps its block invertible.
            added = torch.where(diagonal > 0, torch.full_like(diagonal, self._shift), 1)
            if found := self._inverse_roots(maps, between, added):
                root, inverse_diagonal = found
                if (inverse_diagonal * (diagonal + added)).max() < trusted:
                    return _Factors(voxels, members, root, inverse_diagonal)
        raise SingularSystem(
            "the coils cannot unfold this undersampling without more regularisation; "
            "raise recon.lambda, for example to 0.01"
        )

    def _inverse_roots(
        self, maps: Tensor, between: Tensor, added: Tensor
    ) -> tuple[Tensor, Tensor] | None:
        """L⁻¹ and diag B⁻¹, or None if a block is not positive definite."""
        if between.ndim == 2 and takes_compiled_form(maps[None], self._values):
            from .compiled_cholesky import inverse_roots  # numba is slow to import

            return inverse_roots(maps, between, added)
        blocks = (maps.mH.contiguous() @ maps).mul_(between)
        blocks.diagonal(dim1=1, dim2=2).add_(added)
        root = inverse_cholesky(blocks)
        return None if root is None else (root, column_power(root))

    def _gram(self, factors: _Factors, coupling: Coupling) -> Tensor:
        """(SᴴS) ∘ `coupling` on those blocks."""
        maps = self._maps_at(factors.voxels, factors.root.dtype)
        between = _between(coupling, factors.voxels, factors.members)
        return (maps.mH.contiguous() @ maps).mul_(between.to(maps.dtype))

    def _maps_at(self, voxels: Tensor, dtype: torch.dtype) -> Tensor:
        """(block, coil, member)."""
        maps = self._maps.index_select(1, voxels.flatten()).view(-1, *voxels.shape)
        return maps.to(dtype).transpose(0, 1).contiguous()


def _between(coupling: Coupling, voxels: Tensor, members: Tensor) -> Tensor:
    """T between the `members`, which rise. Usually they have no gap, and need no copy."""
    if not isinstance(coupling, Tensor):
        return coupling(voxels, members)
    first = int(members[0])
    if int(members[-1]) - first + 1 == len(members):
        run = slice(first, first + len(members))
        return coupling[run, run]
    return coupling[members][:, members]


def _ratio(first: Coupling, second: Coupling) -> Tensor | None:
    """The factor by which the two differ, if they are proportional."""
    if not (isinstance(first, Tensor) and isinstance(second, Tensor)):
        return None
    ratio = (first[0, 0] / second[0, 0]).real
    mismatch = torch.view_as_real(first.sub(second, alpha=float(ratio))).abs_().max()
    return ratio if mismatch < _PROPORTIONAL * first[0, 0].real else None
