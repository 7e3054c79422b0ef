"""The default `recon.lambda` of SENSE. It is 0, classical SENSE, wherever that is well posed."""

import math

from ..encoding.cartesian import CartesianSampling
from ..encoding.coil_encoding import Encoding
from ..encoding.interface import Sampling
from ..encoding.lattice import Lattice
from ..encoding.lattice_g import can_unfold
from ..encoding.slices import Caipi
from ..encoding.subspace import PooledGrid
from ..solvers.blocks import SingularSystem

# Random gaps leave some eigenvalues m of M near 0. The noise gain √m / (m + λ) is at most
# 1 / (2√λ), which is 5 for this λ.
IRREGULAR_LAMBDA = 0.01
# For direct solves with a field map, which a small λ does not slow down. It limits the noise gain
# to 16. At R = 2, ten times as much left visible aliases.
_DISTORTED_LAMBDA = 0.001

# This keeps the median g of a fully sampled spiral, radial or 3D radial scan near 1.
_TRAJECTORY_LAMBDA = 0.03
_LEAST_TRAJECTORY_LAMBDA = 0.02  # an empirical floor, for very uneven coil maps
# The coils extrapolate, noisily, into a shell about a disc or a ball of samples. The shell's share
# of k-space grows as the matrix shrinks, so λ = min(SHELL / matrix size, MAX_LAMBDA). The four
# values are empirical.
_DISC_SHELL, _DISC_MAX_LAMBDA = 6, 0.1
_BALL_SHELL, _BALL_MAX_LAMBDA = 8, 0.3
# Shares of the grid's k-space that tell the shape of the covered region.
_BALL_AREA = 0.65  # between a ball's π/6 and a cylinder's π/4
_BOX_AREA = 0.9  # between a disc's π/4 and the whole grid


def default_lambda(encoding: Encoding) -> float:
    """Raises `SingularSystem` for a plain lattice that the coils cannot unfold."""
    sampling = encoding.sampling
    if isinstance(sampling, PooledGrid):
        lambda_ = 0.0 if _each_frame_unfolds(sampling, encoding) else IRREGULAR_LAMBDA
    elif isinstance(sampling, CartesianSampling):
        lambda_ = _on_a_grid(sampling, encoding)
    else:
        inside = encoding.sensitivity[encoding.support]
        lambda_ = _along_a_trajectory(sampling, float(inside.median() / inside.max()))
    if encoding.field is None:
        return lambda_
    # Where the field piles voxels up, even a lattice cannot tell them apart.
    is_solved_by_columns = encoding.alias_blocks(largest=sampling.shape[1]) is not None
    return max(lambda_, _DISTORTED_LAMBDA if is_solved_by_columns else IRREGULAR_LAMBDA)


def _on_a_grid(sampling: CartesianSampling, encoding: Encoding) -> float:
    """Samples beside a lattice only lower the noise, so they never raise λ."""
    lattice = sampling.coverage.lattice
    if lattice and _unfolds(encoding, lattice):
        return 0.0
    if lattice and sampling.coverage.uniform:
        raise SingularSystem("the coils cannot unfold this lattice")
    return IRREGULAR_LAMBDA


def _unfolds(encoding: Encoding, lattice: Lattice) -> bool:
    if not isinstance(encoding.basis, Caipi):
        return lattice.spacing == 1 or can_unfold(encoding.maps, lattice)
    maps = encoding.basis.as_they_fold(encoding.maps)
    filled = [p for p, support in enumerate(encoding.support) if support.any()]
    return all(can_unfold(maps, lattice, p) for p in filled)


def _each_frame_unfolds(sampling: PooledGrid, encoding: Encoding) -> bool:
    """Whether each holds a lattice, over the whole covered region, that is well posed alone."""
    for frame in {frame.identity: frame for frame in sampling.frames}.values():
        lattice = frame.coverage.lattice
        if not lattice or (lattice.mask & sampling.union.coverage.region & ~frame.mask).any():
            return False
        if lattice.spacing > 1 and not can_unfold(encoding.maps[:, 0], lattice):
            return False
    return True


def _along_a_trajectory(sampling: Sampling, evenness: float) -> float:
    """`evenness` is the median sensitivity over the largest."""
    side, area = math.sqrt(math.prod(sampling.shape[1:])), sampling.covered_share
    shell = 0.0
    if sampling.shape[0] > 1 and area < _BALL_AREA:
        shell = min(_BALL_SHELL / side, _BALL_MAX_LAMBDA)
    elif area < _BOX_AREA:
        shell = min(_DISC_SHELL / side, _DISC_MAX_LAMBDA)
    # λ' scales with the largest sensitivity. Without `evenness` it would be too strong for the
    # voxels of median sensitivity.
    return round(max(_LEAST_TRAJECTORY_LAMBDA, max(_TRAJECTORY_LAMBDA, shell) * evenness), 3)
