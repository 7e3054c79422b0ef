"""The variance of SENSE from only the lattice among its samples, as a guide to that from them all.

A central block beside a lattice couples all voxels, so the map must be probed. But the block is a
small share of k-space. The lattice's own map is exact and quick, and has the same sharp edges.
"""

import numpy as np
from torch import Tensor

from ..encoding.aliasing import AliasBlocks, alias_sets
from ..encoding.cartesian import CartesianSampling, as_multiplier
from ..encoding.coil_encoding import Encoding
from ..solvers.blocks import BlockSolver, SingularSystem

_LARGEST_SET = 512  # voxels: a whole column, as where R does not divide the matrix


def lattice_variance(encoding: Encoding, shift: float) -> Tensor | None:
    """(z, y, x), up to a factor, for one component. None if no lattice unfolds by itself."""
    sampling = encoding.sampling
    if encoding.field or not isinstance(sampling, CartesianSampling):
        return None
    lattice = sampling.coverage.lattice
    if not lattice or not lattice.by_design:
        return None
    spectrum = as_multiplier(lattice.mask.astype(np.float32)).to(encoding.compute.device)
    sets = alias_sets(spectrum, sampling.shape, _LARGEST_SET)
    if sets is None:
        return None
    blocks = AliasBlocks(sets, spectrum, spectrum, lambda: spectrum)
    try:
        return BlockSolver(encoding.maps, blocks, shift, encoding.compute).covariance()[0, 0].real
    except SingularSystem:
        return None
