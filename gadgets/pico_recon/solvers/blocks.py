"""Direct solves of a system that falls apart into small dense blocks."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..base.arrays import power
from ..base.compute import Compute
from ..base.errors import InputError

# Largest variance inflation, g² for SENSE, at which each precision still gives 0.1% and better.
_TRUSTED_INFLATION = {torch.complex64: 2e2, torch.complex128: 1e10}


class SingularSystem(InputError):
    """The coils cannot unfold this sampling without regularisation."""


@dataclass(frozen=True)
class _Chunk:
    voxels: Tensor  # (block, member)
    members: Tensor  # (member,) the places in a block that hold any coil signal
    root: Tensor  # (block, member, member) L⁻¹, where the block is L Lᴴ


class BlockSolver:
    """B = (SᴴS) ∘ T + λI on each row of `voxels` (block, member), by Cholesky.

    `maps` S is (coil, z, y, x) and `coupling` T is (member, member).
    """

    def __init__(
        self, maps: Tensor, voxels: Tensor, coupling: Tensor, shift: float, compute: Compute
    ) -> None:
        self._shape = maps.shape[1:]
        self._maps = maps.flatten(1)
        self._coupling = coupling
        self._shift = shift
        self._compute = compute
        self._seen = torch.zeros_like(self._maps[0], dtype=torch.bool)
        for coil in self._maps:
            self._seen |= coil != 0
        voxels = voxels[self._seen[voxels].any(1)]
        size = voxels.shape[1]
        self._batches = voxels.split(compute.batch(8 * size * max(size, len(maps))))
        # Factors that would not fit are made again for each use.
        fits = 8 * voxels.numel() * size <= compute.memory // 8
        self._kept = list(compute.map(self._factorise, self._batches)) if fits else []

    @property
    def nbytes(self) -> int:
        return sum(chunk.root.nbytes + chunk.voxels.nbytes for chunk in self._kept)

    def solve(self, rhs: Tensor) -> Tensor:
        """B⁻¹ rhs for images (batch, z, y, x)."""
        flat = rhs.flatten(1).T

        def solve(chunk: _Chunk) -> Tensor:
            half = chunk.root @ flat[chunk.voxels].to(chunk.root.dtype)
            return (half.mH @ chunk.root).mH

        return self._fill(torch.zeros_like(flat), solve).T.reshape(rhs.shape)

    def variance(self, noise_coupling: Tensor) -> Tensor:
        """diag(B⁻¹ ((SᴴS) ∘ noise_coupling) B⁻¹), (z, y, x)."""
        ratio = (noise_coupling[0, 0] / self._coupling[0, 0]).real
        mismatch = (noise_coupling - ratio * self._coupling).abs().max()
        # Unregularised, with the same noise on every line, the product is B⁻¹ itself.
        plain = self._shift == 0 and bool(mismatch < 1e-7 * noise_coupling[0, 0].real)

        def diagonal(chunk: _Chunk) -> Tensor:
            if plain:
                return ratio * power(chunk.root).sum(1)
            inverse = chunk.root.mH @ chunk.root
            noise = self._gram(chunk.voxels, chunk.members, noise_coupling, inverse.dtype)
            return ((noise @ inverse) * inverse.conj()).real.sum(1)

        return self._fill(torch.zeros_like(self._maps[0].real), diagonal).reshape(self._shape)

    def _fill(self, result: Tensor, values: Callable[[_Chunk], Tensor]) -> Tensor:
        def fill(index: int) -> None:
            chunk = self._kept[index] if self._kept else self._factorise(self._batches[index])
            result[chunk.voxels] = values(chunk).to(result.dtype)

        list(self._compute.map(fill, range(len(self._batches))))
        return result

    def _factorise(self, voxels: Tensor) -> _Chunk:
        members = self._seen[voxels].any(0).nonzero()[:, 0]
        voxels = voxels[:, members]
        return _Chunk(voxels, members, self._inverse_root(voxels, members))

    def _inverse_root(self, voxels: Tensor, members: Tensor) -> Tensor:
        for dtype, trusted in _TRUSTED_INFLATION.items():
            blocks = self._gram(voxels, members, self._coupling, dtype)
            diagonal = blocks.diagonal(dim1=1, dim2=2)
            diagonal += torch.where(diagonal.real > 0, self._shift, 1.0)
            lower, failed = torch.linalg.cholesky_ex(blocks)
            if failed.any():
                continue
            identity = torch.eye(len(members), dtype=dtype, device=blocks.device)
            root: Tensor = torch.linalg.solve_triangular(lower, identity, upper=False)
            if (power(root).sum(1) * diagonal.real).max() < trusted:
                return root
        raise SingularSystem(
            "the coils cannot unfold this undersampling without more regularisation; "
            "raise recon.lambda, for example to 0.01"
        )

    def _gram(
        self, voxels: Tensor, members: Tensor, coupling: Tensor, dtype: torch.dtype
    ) -> Tensor:
        maps = self._maps[:, voxels].to(dtype).transpose(0, 1)
        return (maps.mH @ maps).mul_(coupling[members][:, members].to(dtype))
