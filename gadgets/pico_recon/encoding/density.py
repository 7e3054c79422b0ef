"""Density weights, and the k-space area that they cover.

    w ← w / (w ∗ kernel)^a,    at each sample (Pipe and Menon's iteration, over-relaxed by a)

The weights are W in M = AᴴWA. The paper counts them as part of its operator (Eq. 1).
"""

import itertools
import math

import numpy as np
import torch
from scipy.spatial import cKDTree

from ..base.arrays import Array, Shape, centred_range
from ..base.compute import HOST
from .gridding import Gridding, uses_gridding
from .nufft import Nufft

# The maps hold for any weights, so full convergence is not needed. A large exponent speeds up the
# slowly converging part of the error, and the small ones around it damp the rest. These give the
# weights of 12 plain steps: to about 1% rms for spirals and spokes, and 2.5% for random points.
_EXPONENTS = (1.0, 1.2, 2.0, 5.0, 1.6, 1.1)
# In grid cells. Samples one cell apart in a plane leave no point further than √2 / 2 ≈ 0.71 from
# a sample, so a larger distance means undersampling.
NYQUIST_GAP = 0.75
_TEST_POINTS = 4000


def density_weights(k: Array, shape: Shape, device: torch.device = HOST) -> Array:
    """Pipe and Menon's iteration, for `k` (sample, 3) in cycles per voxel.

    The kernel is the transform of a triangle, so it is never negative. The scale is arbitrary.
    """
    grid = tuple(size if size == 1 else 2 * size for size in shape)
    z, y, x = np.ix_(*[1 - np.abs(centred_range(size)) / (size / 2) for size in grid])
    window = (z * y * x).astype(np.float32)
    window /= window.sum()
    if uses_gridding(grid, device):
        return _by_gridding(k, torch.from_numpy(window).to(device))
    nufft = Nufft(k, grid, accuracy=1e-3)
    weights = np.ones(len(k), np.float32)
    for exponent in _EXPONENTS:
        weights /= np.abs(nufft.to_samples(window * nufft.to_grid(weights))) ** exponent
    return weights


def _by_gridding(k: Array, window: torch.Tensor) -> Array:
    """The same iteration on the device of `window`."""
    gridding = Gridding(k, window.shape, window.device)
    weights = torch.ones((1, len(k)), dtype=torch.complex64, device=window.device)
    for exponent in _EXPONENTS:
        weights /= gridding.to_samples(window * gridding.to_grid(weights)).abs() ** exponent
    return weights[0].real.contiguous().numpy(force=True)


def unsampled_share(k: Array, shape: Shape) -> float:
    """The share of the ellipsoid within the samples' reach that lies in gaps between them."""
    cells = k * shape
    low, high = cells.min(axis=0), cells.max(axis=0)
    points = np.random.default_rng(0).uniform(-1, 1, (_TEST_POINTS, 3)) * (high > low)
    points = points[np.linalg.norm(points, axis=1) < 1] * (high - low) / 2 + (high + low) / 2
    # The planes of a stack are one cell apart, and only their gaps within the plane count.
    points[:, 0] = points[:, 0].round()
    return float(np.mean(cKDTree(cells).query(points)[0] > NYQUIST_GAP))


def covered_area(k: Array, shape: Shape) -> float:
    """The smallest box, cylinder or ellipsoid about the samples, over the grid's whole k-space."""
    axes = [axis for axis in range(3) if shape[axis] > 1]
    sides = {axis: min(1.0, float(np.ptp(k[:, axis])) + 1 / shape[axis]) for axis in axes}
    areas = [math.prod(sides.values())]
    # Samples that all lie in the central plane of an axis have no round outline across it.
    wide = [axis for axis in axes if np.abs(k[:, axis]).max() > 0.5 / shape[axis]]
    for plane in itertools.combinations(wide, 2):
        height = math.prod(side for axis, side in sides.items() if axis not in plane)
        areas.append(math.pi * _semi_axes_product(k[:, plane]) * height)
    if len(wide) == 3:
        areas.append(4 / 3 * math.pi * _semi_axes_product(k))
    return min(areas)


def _semi_axes_product(k: Array) -> float:
    """The product of the semi-axes of a centred ellipsoid that holds the points."""
    reach = np.abs(k).max(axis=0)
    stretched = np.linalg.norm(k / reach, axis=1).max() * reach
    return min(float(stretched.prod()), float(np.linalg.norm(k, axis=1).max() ** k.shape[1]))
