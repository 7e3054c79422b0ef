"""Colourings of the image by nested lattices, chosen to keep correlated voxels apart.

With unit-magnitude probes, the estimate at voxel k has the variance Σ_{l≠k} |Σ_kl|² (the paper's
Eq. A1). Colouring is an addition to the paper: if each probe covers the voxels of one colour, only
the l with the colour of k remain in that sum. Two voxels have the same colour if their
displacement lies on a lattice.

Averaging over the probes v ⊙ exp(2πi f·r), for all frequencies f of the lattice's dual, equals
probing one colour at a time. In this form each finer colouring reuses all the earlier probes.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..base import pacing
from ..base.arrays import Array, Shape

# These values are empirical. They affect how fast the estimate converges, and not its mean.
_BEAM_WIDTH = 4  # chains that the search keeps at each step
_SCORED_STEPS = 3  # the search ranks a chain by this many of its latest steps
_MAX_DISPLACEMENTS = 20_000  # only the strongest displacements are scored
_MAX_CANDIDATES = 48  # where a step has more sublattices, this many are drawn at random
_SCORED_COLOURS = (6, 100)  # finished chains are compared over this range of probe counts
_NEIGHBOUR_ENERGY = 0.03  # |Σ_kl / Σ_kk|² assumed for adjacent voxels; it falls as 1 / distance³
# Mirror-image lattices often tie. Rounding errors must not choose between them, or a GPU and a CPU
# would take other probes for one seed.
_SCORE_DECIMALS = 3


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
    points: Array  # (displacement, rank) the displacements on that lattice, in that basis
    energy: Array  # (displacement,) the modelled |Σ_kl|² of each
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
    energy = energy + _NEIGHBOUR_ENERGY * np.maximum(z * z + y * y + x * x, 1.0) ** -1.5
    # Fewer pairs of voxels in the image are separated by a long displacement than by a short one.
    for offset, size in zip((z, y, x), shape, strict=True):
        energy *= 1 - np.abs(offset) / size
    # A displacement and its negative are on the same lattices; keep one of each pair.
    energy *= (z > 0) | (y > 0) | ((y == 0) & (x > 0))
    keep = min(_MAX_DISPLACEMENTS, energy.size)
    # Ties at the cut are broken by index, so that every processor keeps the same ones.
    largest = np.flatnonzero(energy >= np.partition(energy, -keep, axis=None)[-keep])
    order = np.argsort(energy.flat[largest], kind="stable")
    top = np.unravel_index(largest[order[-keep:]], energy.shape)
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
    return min(chains, key=_mean_score).colouring


def fixed_colouring(displacements: Array, energy: Array, count: int) -> Colouring:
    """A chain that ends at exactly `count` colours."""
    factors, prime = [], 2
    while count > 1:
        while count % prime == 0:
            factors.append(prime)
            count //= prime
        prime += 1
    return _search(displacements, energy, factors[::-1]).colouring


def _mean_score(chain: _Chain) -> float:
    """Lower is better. A chain with no step in the scored range is judged on all its steps."""
    low, high = _SCORED_COLOURS
    pairs = zip(chain.colouring.counts, chain.scores, strict=True)
    return float(np.mean([s for count, s in pairs if low <= count <= high] or chain.scores))


def _search(displacements: Array, energy: Array, factors: Sequence[int]) -> _Chain:
    """Beam search for the chain that leaves the least energy within each colour."""
    coupled = np.abs(displacements).max(axis=0) > 0
    if not coupled.any():
        coupled[2] = True  # a lattice needs at least one axis
    # In floating point these whole numbers are exact, and their products several times faster.
    points = displacements[:, coupled].astype(float)
    beam = [_Chain(Colouring((), ()), np.eye(3)[:, coupled], points, energy)]
    for factor in factors:
        pacing.checkpoint()
        normals = _normals(factor, int(coupled.sum()))
        scores = np.array([_scores(chain, factor, normals) for chain in beam])
        earlier = np.array([sum(chain.scores[1 - _SCORED_STEPS :]) for chain in beam])
        ranked = (earlier[:, None] + scores).round(_SCORE_DECIMALS)
        best = np.argsort(ranked, axis=None, kind="stable")[:_BEAM_WIDTH]
        beam = [
            _refine(beam[chain], factor, normals[normal], float(scores[chain, normal]))
            for chain, normal in zip(*np.unravel_index(best, scores.shape), strict=True)
        ]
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


def _scores(chain: _Chain, prime: int, normals: list[Array]) -> Array:
    """log(energy × colours) of the sublattice that each normal names."""
    multiples = np.array(normals, float) @ chain.points.T / prime
    energy = (multiples == np.rint(multiples)) @ chain.energy
    scores: Array = np.log(energy * math.prod(chain.colouring.factors) * prime + 1e-12)
    return scores


def _refine(chain: _Chain, prime: int, normal: Array, score: float) -> _Chain:
    """`chain` with one more step, to the sublattice normal·m ≡ 0 (mod prime)."""
    lead = int(np.flatnonzero(normal)[0])
    multiples = chain.points @ normal / prime
    stays = np.flatnonzero(multiples == np.rint(multiples))
    points, energy = chain.points.take(stays, axis=0), chain.energy[stays]
    points[:, lead] = multiples[stays]
    basis = chain.basis - np.outer(chain.basis[:, lead], normal)
    basis[:, lead] = prime * chain.basis[:, lead]
    coupled, generator = chain.basis.any(axis=1), np.zeros(3)
    generator[coupled] = np.linalg.solve(chain.basis[coupled].T, normal / prime)
    colouring = Colouring(
        (*chain.colouring.factors, prime), (*chain.colouring.generators, generator % 1)
    )
    return _Chain(colouring, basis, points, energy, (*chain.scores, score))
