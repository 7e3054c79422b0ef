"""Colourings of the image by nested lattices, chosen to keep correlated voxels apart.

Averaging the probes v ⊙ exp(2πi f·r) over all frequencies f of a lattice's dual equals probing
one colour at a time. In this form each finer colouring reuses every probe of the one before.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..base import pacing
from ..base.arrays import Array, Shape

_BEAM = 4
_MAX_DISPLACEMENTS = 20_000
_MAX_CANDIDATES = 48
_SCORED_COLOURS = (6, 100)


@dataclass(frozen=True)
class Colouring:
    """A chain of lattices. Step i has `factors[i]` times the colours of the step before."""

    factors: tuple[int, ...]
    generators: tuple[Array, ...]  # one frequency (3,) for each step, in cycles per voxel

    @property
    def counts(self) -> list[int]:
        """The numbers of probes at which a colouring is complete."""
        return np.cumprod(self.factors, dtype=int).tolist()  # type: ignore[no-any-return]

    def frequencies(self) -> Iterator[Array]:
        """The frequency of each probe, in order."""
        for digits in itertools.product(*map(range, reversed(self.factors))):
            pairs = zip(reversed(digits), self.generators, strict=True)
            yield sum((digit * generator for digit, generator in pairs), np.zeros(3)) % 1


@dataclass(frozen=True)
class _Chain:
    colouring: Colouring
    basis: Array  # (3, rank), whose columns span the finest lattice
    points: Array  # (displacement, rank) those on it, in that basis
    energy: Array  # (displacement,)
    scores: tuple[float, ...] = ()  # log(energy × colours) after each step


def leakage(spread: Array | None, shape: Shape) -> tuple[Array, Array]:
    """A model of |Σ_kl|²: displacements (n, 3) and their energies (n,).

    It is the aliasing in the point-spread function `spread` (FFT order), if known, plus the
    correlation of near neighbours along the axes that it couples.
    """
    spread = np.zeros(shape) if spread is None else np.abs(spread / spread.flat[0]) ** 2
    reach = [size if length > 1 else 1 for size, length in zip(shape, spread.shape, strict=True)]
    axes = [np.arange(1 - size, size, dtype=np.int32) for size in reach]
    axes[0] = axes[0][axes[0] >= 0]
    z, y, x = np.ix_(*axes)
    energy = spread[z % spread.shape[0], y % spread.shape[1], x % spread.shape[2]]
    energy = energy + 0.03 * np.maximum(z * z + y * y + x * x, 1.0) ** -1.5
    for offset, size in zip((z, y, x), shape, strict=True):
        energy *= 1 - np.abs(offset) / size
    # A displacement and its negative are on the same lattices; keep one of each pair.
    energy *= (z > 0) | (y > 0) | ((y == 0) & (x > 0))
    keep = min(_MAX_DISPLACEMENTS, energy.size)
    top = np.unravel_index(np.argpartition(energy, -keep, axis=None)[-keep:], energy.shape)
    return np.stack([axis[i] for axis, i in zip(axes, top, strict=True)], axis=1), energy[top]


def growing_colouring(displacements: Array, energy: Array, limit: int) -> Colouring:
    """A chain that doubles up to `limit` colours or more.

    It may start with an odd factor: aliases at half the image lie on every small lattice
    whose number of colours is a power of two.
    """
    chains = []
    for first in (2, 3, 5, 7):
        doublings = max(0, int(np.ceil(np.log2(limit / first))))
        chains.append(_search(displacements, energy, [first] + [2] * doublings))
    return min(chains, key=_merit).colouring


def fixed_colouring(displacements: Array, energy: Array, count: int) -> Colouring:
    """A chain that ends at exactly `count` colours."""
    factors, prime = [], 2
    while count > 1:
        while count % prime == 0:
            factors.append(prime)
            count //= prime
        prime += 1
    return _search(displacements, energy, factors[::-1]).colouring


def _merit(chain: _Chain) -> float:
    low, high = _SCORED_COLOURS
    pairs = zip(chain.colouring.counts, chain.scores, strict=True)
    return float(np.mean([s for count, s in pairs if low <= count <= high] or chain.scores))


def _search(displacements: Array, energy: Array, factors: Sequence[int]) -> _Chain:
    """Beam search for the chain that leaves the least energy within each colour."""
    coupled = np.abs(displacements).max(axis=0) > 0
    coupled[2] |= not coupled.any()
    beam = [_Chain(Colouring((), ()), np.eye(3)[:, coupled], displacements[:, coupled], energy)]
    for factor in factors:
        pacing.checkpoint()
        normals = _normals(factor, int(coupled.sum()))
        finer = [_refine(chain, factor, normal) for chain in beam for normal in normals]
        beam = sorted(finer, key=lambda chain: sum(chain.scores[-3:]))[:_BEAM]
    return beam[0]


def _normals(prime: int, rank: int) -> list[Array]:
    """Vectors a, each with a leading 1, that name the sublattices a·m ≡ 0 (mod prime)."""
    if prime ** (rank - 1) > _MAX_CANDIDATES:
        tails = np.random.default_rng(0).integers(prime, size=(_MAX_CANDIDATES, rank - 1))
        return [np.array([1, *tail]) for tail in tails]
    return [
        np.array([0] * lead + [1, *tail])
        for lead in range(rank)
        for tail in itertools.product(range(prime), repeat=rank - lead - 1)
    ]


def _refine(chain: _Chain, prime: int, normal: Array) -> _Chain:
    lead = int(np.flatnonzero(normal)[0])
    quotient, remainder = np.divmod(chain.points @ normal, prime)
    stays = remainder == 0
    points, energy = chain.points[stays], chain.energy[stays]
    points[:, lead] = quotient[stays]
    basis = chain.basis - np.outer(chain.basis[:, lead], normal)
    basis[:, lead] = prime * chain.basis[:, lead]
    generator = np.linalg.pinv(chain.basis).T @ normal / prime
    colouring = Colouring(
        (*chain.colouring.factors, prime), (*chain.colouring.generators, generator % 1)
    )
    score = float(np.log(energy.sum() * colouring.counts[-1] + 1e-12))
    return _Chain(colouring, basis, points, energy, (*chain.scores, score))
