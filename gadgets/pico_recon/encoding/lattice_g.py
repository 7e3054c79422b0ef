"""Whether coils can unfold a lattice without regularisation, from the classical g of a few voxels.

    g_k² = (SᴴS)⁻¹_kk (SᴴS)_kk,    where the columns of S are the coil maps of k and its aliases

A share 1 / g of a voxel's coil vector differs from those of its aliases. Unfolding rests on that
share alone, so it multiplies any error of the coil maps by g, as it does the noise.
"""

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Array, summed_power
from .lattice import Lattice

# The coil maps of good real scans leave about 5% of the signal unexplained. At this g, that error
# is as large as the signal.
HIGHEST_G = 20
_HIGHEST_MEDIAN_G = HIGHEST_G / 2  # most of the image then has aliases of half its signal
_SINGULAR_G = 1e5  # float32 data then keep no two digits
_VOXELS = 256  # enough for a median
_NEAREST_POINTS = 64  # of the lattice, which span it


def can_unfold(maps: Tensor, lattice: Lattice, judged: int = 0) -> bool:
    """`maps` are (coil, [component,] z, y, x). The g that counts is that of the one `judged`."""
    grid = maps.shape[-3:]
    maps, shape = maps.reshape(len(maps), -1, *grid), np.array(grid)
    inside = np.flatnonzero((summed_power(maps[:, judged]) > 0).numpy(force=True))
    some = np.random.default_rng(0).choice(inside, _VOXELS)
    voxels = np.stack(np.unravel_index(some, grid), axis=1)
    aliases = (voxels[:, None] + np.round(_alias_shifts(lattice) * shape).astype(int)) % shape
    index = np.ravel_multi_index(tuple(aliases.T), grid).T
    chosen = maps.flatten(2)[:, :, torch.from_numpy(index).to(maps.device)]
    chosen = chosen.transpose(1, 2).flatten(2)  # (coil, voxel, set and alias)
    vectors = np.moveaxis(chosen.numpy(force=True).astype(np.complex128), 0, 1)
    vectors /= np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), np.finfo(float).tiny)
    gram = vectors.conj().swapaxes(1, 2) @ vectors  # (voxel, alias, alias)
    ridge = (0.1 / _SINGULAR_G) ** 2 * np.eye(gram.shape[1])
    own = judged * aliases.shape[1]
    g = np.sqrt(np.abs(np.linalg.inv(gram + ridge)[:, own, own]))
    return bool(np.median(g) <= _HIGHEST_MEDIAN_G and g.max() < _SINGULAR_G)


def _alias_shifts(lattice: Lattice) -> Array:
    """(alias, z y x) in fields of view, 0 first: the shifts r for which every k·r is whole."""
    points = np.argwhere(lattice.mask)
    steps = points - points[len(points) // 2]
    steps = steps[np.argsort(np.abs(steps).sum(axis=1), kind="stable")[:_NEAREST_POINTS]]
    counts = np.where(steps.any(axis=0), lattice.spacing, 1)
    shifts = np.argwhere(np.ones(counts, bool))
    result: Array = shifts[~(shifts @ steps.T % lattice.spacing).any(axis=1)] / lattice.spacing
    return result
