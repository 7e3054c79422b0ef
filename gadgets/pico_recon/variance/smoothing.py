"""Smoothing of a variance estimate, as far as cross-validation allows.

    K = Σ_j m_j K_j,    with m_j ≥ 0 and Σ_j m_j = 1

K_0 is the identity, and the other K_j are local fits of several widths. The m_j minimise Stein's
unbiased estimate of the squared error of Ka, for an estimate a with error e:

    (Ka - a)² + 2 e·Ke - e²

The error sample stands for e. Each of the map's quieter parts has m_j of its own. This is an
addition: the paper does not smooth.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from ..base.arrays import Array
from ..base.compute import Compute
from .guides import Guides
from .local_fit import LocalFit
from .quiet_parts import SMALLEST_PART

# Standard deviations of the windows, in voxels. Narrow ones hold too few voxels to fit guides.
_PLAIN_WIDTHS = (0.6, 1.2)
_GUIDED_WIDTHS = (2.0, 4.0, 8.0, 16.0, 32.0)


@dataclass(frozen=True)
class Blend:
    """K, for images (..., z, y, x). The shares m_j and `diagonal`, K_kk, are (z, y, x)."""

    raw_share: Tensor
    terms: list[tuple[Tensor, LocalFit]]
    diagonal: Tensor
    compute: Compute

    def __call__(self, values: Tensor) -> Tensor:
        def weighted(term: tuple[Tensor, LocalFit]) -> Tensor:
            share, fit = term
            return fit(values).mul_(share)

        result = self.raw_share * values
        for smoothed in self.compute.map(weighted, self.terms, values.nbytes):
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
        self._fits = list(fits.values())

    def best_blend(
        self,
        estimate: Tensor,
        error_sample: Tensor,
        opposite_covariance: bool,
        weights: Tensor,
        parts: list[Tensor],
    ) -> Blend:
        """The K with the least Σ weights · (K estimate - truth)². All are (z, y, x).

        `parts` are nested masks. Each has its own blend, where no later one covers it.
        """
        both, root = torch.stack([estimate, error_sample]), weights.sqrt()
        owns = torch.stack(parts)
        owns[:-1] &= ~owns[1:]

        def sums(values: Tensor) -> Tensor:
            return (values * owns).flatten(1).sum(1, dtype=torch.float64)

        def tried(fit: LocalFit) -> tuple[Tensor, Tensor]:
            smoothed, smoothed_error = fit(both)
            cross = cross_term(error_sample, smoothed_error, fit.diagonal, opposite_covariance)
            return root * (smoothed - estimate), sums(weights * cross)

        raw = torch.zeros_like(estimate), sums(weights * error_sample**2)
        changes, crosses = zip(
            raw, *self._compute.map(tried, self._fits, self._nbytes), strict=True
        )

        def mix(own: Tensor, linear: Tensor) -> Array:
            if int(own.sum()) < SMALLEST_PART:
                return np.eye(1, len(linear)).ravel()
            stacked = torch.stack(changes).mul_(own).flatten(1).double()
            return _convex_minimum(stacked @ stacked.T, linear)

        def on_voxels(shares: Array) -> Tensor:
            share = float(shares[0]) * self._support
            for part, value in zip(parts[1:], shares[1:], strict=True):
                share = torch.where(part, float(value), share)
            return share

        raw_shares, *shares = np.transpose(list(map(mix, owns, torch.stack(crosses, 1))))
        raw_share = on_voxels(raw_shares)
        terms = [(on_voxels(m), fit) for m, fit in zip(shares, self._fits, strict=True) if m.any()]
        diagonal = sum((share * fit.diagonal for share, fit in terms), raw_share)
        return Blend(raw_share, terms, diagonal, self._compute)


def cross_term(
    error_sample: Tensor, smoothed: Tensor, diagonal: Tensor, opposite_covariance: bool
) -> Tensor:
    """e·Ke of the module's formula in each voxel, from K · `error_sample` and K_kk."""
    product = error_sample * smoothed
    if not opposite_covariance:
        return product
    # Keep the voxel's own term, and change the sign of the others.
    return 2 * diagonal * error_sample**2 - product


def _convex_minimum(quadratic: Tensor, linear: Tensor) -> Array:
    """argmin mᵀQm + 2 lᵀm over coefficients m ≥ 0 that sum to 1. The first is the identity's."""
    q, l = quadratic.numpy(force=True), linear.numpy(force=True)  # noqa: E741
    mix = np.eye(len(l))[0]
    if q.max() > 0 and l[0] > 0:
        # A fit across a steep edge can be 10¹² times worse than none. So each m is measured in
        # units that cost about as much as the error of the raw estimate, which is l₀.
        unit = 1 / np.sqrt(1 + q.diagonal() / l[0])
        q, l = q * np.outer(unit, unit) / l[0], l * unit / l[0]  # noqa: E741
        # The large term penalty · (Σm - 1)² enforces the sum, and the small ridge makes the matrix
        # positive definite. Its Cholesky factor turns this into non-negative least squares.
        penalty = 1e3 * max(1.0, float(np.abs(l).max()))
        root = np.linalg.cholesky(q + penalty * (np.outer(unit, unit) + 1e-12 * np.eye(len(l))))
        mix = unit * nnls(root.T, np.linalg.solve(root, penalty * unit - l), maxiter=1000)[0]
    shares: Array = mix / mix.sum()
    return shares
