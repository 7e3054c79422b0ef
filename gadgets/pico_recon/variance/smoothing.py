"""Smoothing of a variance estimate, as far as cross-validation allows.

    K = Σ_j m_j K_j,    with m_j ≥ 0 and Σ_j m_j = 1

K_0 is the identity, and the other K_j are local fits of several widths. The m_j minimise Stein's
unbiased estimate of the squared error of Ka, for an estimate a with error e:

    (Ka - a)² + 2 e·Ke - e²

The error sample stands for e. This is an addition: the paper does not smooth.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from ..base.compute import Compute
from .guides import Guides
from .local_fit import LocalFit

# Standard deviations of the windows, in voxels. Narrow ones hold too few voxels to fit guides.
_PLAIN_WIDTHS = (0.6, 1.2)
_GUIDED_WIDTHS = (2.0, 4.0, 8.0, 16.0, 32.0)
_SMALLEST_SUPPORT = 100  # voxels; empirical: fewer are too few to cross-validate, and stay raw


@dataclass(frozen=True)
class Blend:
    """K, for images (..., z, y, x). `diagonal` (z, y, x) is K_kk."""

    raw_share: float
    parts: list[tuple[float, LocalFit]]
    diagonal: Tensor
    compute: Compute

    def __call__(self, values: Tensor) -> Tensor:
        def weighted(part: tuple[float, LocalFit]) -> Tensor:
            share, fit = part
            return fit(values).mul_(share)

        result = self.raw_share * values
        for smoothed in self.compute.map(weighted, self.parts, values.nbytes):
            result += smoothed
        return result


class Smoother:
    """The local fits for one support, among which `best_blend` chooses."""

    def __init__(self, guides: Guides, compute: Compute) -> None:
        self._support = guides.trend > 0
        self._compute = compute
        self._nbytes = guides.maps.nbytes

        def fit(width: float) -> LocalFit:
            maps = guides.maps if width in _GUIDED_WIDTHS else guides.maps[:0]
            return LocalFit(maps, self._support, width, guides.by_slice)

        widths = (*_GUIDED_WIDTHS, *_PLAIN_WIDTHS)
        fits = dict(zip(widths, compute.map(fit, widths, self._nbytes), strict=True))
        self.local_mean, self.pilot = fits[_PLAIN_WIDTHS[-1]], fits[_GUIDED_WIDTHS[1]]
        self._fits = list(fits.values()) if int(self._support.sum()) >= _SMALLEST_SUPPORT else []

    def best_blend(
        self, estimate: Tensor, error_sample: Tensor, opposite_covariance: bool, weights: Tensor
    ) -> Blend:
        """The K with the least Σ weights · (K estimate - truth)². All are (z, y, x)."""
        both, root = torch.stack([estimate, error_sample]), weights.sqrt()
        changes = [torch.zeros_like(estimate).flatten()]
        crosses = [(weights * error_sample**2).sum(dtype=torch.float64)]

        def tried(fit: LocalFit) -> tuple[Tensor, Tensor]:
            smoothed, smoothed_error = fit(both)
            cross = cross_term(error_sample, smoothed_error, fit.diagonal, opposite_covariance)
            return root * (smoothed - estimate), (weights * cross).sum(dtype=torch.float64)

        for change, cross in self._compute.map(tried, self._fits, self._nbytes):
            changes.append(change.flatten())
            crosses.append(cross)
        stacked = torch.stack(changes).double()
        raw_share, *shares = _convex_minimum(stacked @ stacked.T, torch.stack(crosses))
        parts = [(share, fit) for share, fit in zip(shares, self._fits, strict=True) if share > 0]
        diagonal = sum((share * fit.diagonal for share, fit in parts), raw_share * self._support)
        return Blend(raw_share, parts, diagonal, self._compute)


def cross_term(
    error_sample: Tensor, smoothed: Tensor, diagonal: Tensor, opposite_covariance: bool
) -> Tensor:
    """e·Ke of the module's formula in each voxel, from K · `error_sample` and K_kk."""
    product = error_sample * smoothed
    if not opposite_covariance:
        return product
    # Keep the voxel's own term, and change the sign of the others.
    return 2 * diagonal * error_sample**2 - product


def _convex_minimum(quadratic: Tensor, linear: Tensor) -> list[float]:
    """argmin mᵀQm + 2 lᵀm over coefficients m ≥ 0 that sum to 1."""
    q, l = quadratic.numpy(force=True), linear.numpy(force=True)  # noqa: E741
    mix = np.eye(len(l))[0]
    if q.max() > 0:
        q, l = q / q.max(), l / q.max()  # noqa: E741
        # The large term penalty · (Σm - 1)² enforces the sum, and the small ridge makes the matrix
        # positive definite. Its Cholesky factor turns this into non-negative least squares.
        penalty = 1e3 * max(1.0, float(np.abs(l).max()))
        root = np.linalg.cholesky(q + penalty + 1e-12 * penalty * np.eye(len(l)))
        mix = nnls(root.T, np.linalg.solve(root, penalty - l), maxiter=1000)[0]
    return [float(share) for share in mix / mix.sum()]
