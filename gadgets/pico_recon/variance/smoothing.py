"""Smoothing of a variance estimate, as far as cross-validation allows, and the error left.

    smoothed g² = Σ_j a_j K_j g²,    with a_j ≥ 0 and Σ_j a_j = 1

K_0 is the identity, and the other K_j are Gaussian averages. The a_j minimise Stein's unbiased
estimate of the noise map's squared error. This is an addition: the paper does not smooth.
"""

import math

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from .sampler import Draw

_WIDTHS = (0.7, 1.4, 2.8, 5.6, 11.2)  # Gaussian standard deviations, in voxels
_KERNEL_CUTOFF = 5  # standard deviations, where a Gaussian has fallen to 4e-6 of its peak
# The next four values are empirical.
_RIM_LAYERS = 2  # outer layers of the support, each of which is smoothed on its own
_SMALLEST_REGION = 100  # voxels; a smaller region is too small to cross-validate, and stays raw
_MARGIN = 1.5  # standard errors that are added to the estimated squared error
_NEGATIVE_FLOOR = 0.1  # of the local error: the value that replaces an estimate of 0 or less


def assess(draw: Draw, reference: Tensor, delivered: Tensor, smooth: bool) -> tuple[Tensor, float]:
    """The final variance (z, y, x), and the relative error of its square root over `delivered`.

    What is smoothed is g² = variance / `reference`, where the reference is not 0.
    """
    support = reference > 0
    scale = torch.where(support, 1 / reference, 0)
    g2, error_sample = draw.variance * scale, draw.error_sample * scale
    # (δσ)² = (δg²)² · reference / 4g² turns squared errors of g² into those of the noise map.
    # `level` stands for the unknown g² there, and is kept from falling below its own error.
    local_mean = _Average(support, 1.0)
    level = torch.maximum(local_mean(g2), local_mean(error_sample.abs()))
    error_scale = torch.where(delivered & (level > 0), reference / (4 * level), 0).double()
    if not smooth:
        level = torch.maximum(g2, error_sample.abs())
        error_scale = torch.maximum(
            error_scale, torch.where(delivered & (level > 0), reference / (4 * level), 0)
        )

    result = g2.clone()
    # `uncertainty` is the variance of the estimate of `squared_error`.
    squared_error = uncertainty = 0.0
    for region in _regions(support) if smooth else [support]:
        widths = _WIDTHS if smooth and int(region.sum()) >= _SMALLEST_REGION else ()
        averages = [_Average(region, width) for width in widths]
        values, region_error, region_uncertainty = _blend(
            g2, error_sample, draw.opposite_covariance, error_scale, region, averages
        )
        result[region] = values
        squared_error += region_error
        uncertainty += region_uncertainty

    # A few probes can give a negative variance, which must not become an infinite SNR.
    floor = _NEGATIVE_FLOOR * local_mean(error_sample.abs()) * (result <= 0)
    final = torch.maximum(result, floor) * reference
    total = float(final[delivered].sum())
    if not total:
        return final, 0.0
    return final, math.sqrt((squared_error + _MARGIN * math.sqrt(uncertainty)) / total)


class _Average:
    """K: a Gaussian average over the voxels of one region. `diagonal` (z, y, x) is K_kk."""

    def __init__(self, region: Tensor, width: float) -> None:
        self._region = region
        self._kernels = {}
        for axis, size in enumerate(region.shape):
            if size > 1:
                index = torch.arange(size, device=region.device)
                distance = (index[:, None] - index) / width
                self._kernels[axis] = torch.exp(-0.5 * distance**2) * (
                    distance.abs() < _KERNEL_CUTOFF
                )
        self.diagonal = torch.where(region, 1 / self._blur(region.float()), 0)

    def __call__(self, values: Tensor) -> Tensor:
        return self._blur(values * self._region) * self.diagonal

    def _blur(self, values: Tensor) -> Tensor:
        for axis, kernel in self._kernels.items():
            values = (values.movedim(axis, -1) @ kernel).movedim(-1, axis)
        return values


def _regions(support: Tensor) -> list[Tensor]:
    """The outer layers of the support, whose noise differs from the rest, and its inside."""
    regions = []
    for _ in range(_RIM_LAYERS):
        inside = support.clone()
        for axis, size in enumerate(support.shape):
            inside &= support.roll(1, axis) & support.roll(-1, axis)
            if size > 4 * _RIM_LAYERS:  # the edge of the grid is a rim too
                inside.narrow(axis, 0, 1).fill_(False)
                inside.narrow(axis, size - 1, 1).fill_(False)
        regions.append(support & ~inside)
        support = inside
    return [*regions, support]


def _blend(
    g2: Tensor,
    error_sample: Tensor,
    opposite_covariance: bool,
    error_scale: Tensor,
    region: Tensor,
    averages: list[_Average],
) -> tuple[Tensor, float, float]:
    """The best mix of the averages in a region, its summed squared error, and that sum's variance.

    For an estimate a with error e and a smoother K, Stein's identity gives the squared error of
    Ka as (Ka - a)² + 2 e·Ke - e², in which the error sample stands for e. Each voxel's term is
    multiplied by its `error_scale`.
    """
    w, raw, e = error_scale[region], g2[region].double(), error_sample[region].double()
    values, smoothed_errors, cross = [raw], [e], [e * e]
    for average in averages:
        values.append(average(g2)[region].double())
        smoothed_errors.append(average(error_sample)[region].double())
        product = e * smoothed_errors[-1]
        if (
            opposite_covariance
        ):  # keep the voxel's own term of e·Ke, and change the sign of the others
            own_term = average.diagonal[region] * e * e
            product = 2 * own_term - product
        cross.append(product)
    changes, crosses = torch.stack(values) - raw, torch.stack(cross)
    mix = _convex_minimum((changes * w) @ changes.T, crosses @ w)

    change = mix @ changes
    terms = w * (change**2 + 2 * (mix @ crosses) - e * e)
    noise_left = float(w @ (mix @ torch.stack(smoothed_errors)) ** 2)
    # Each Σ_kl adds error to both k and l, so the sum has twice the variance of independent terms.
    return (raw + change).float(), max(float(terms.sum()), noise_left), 2 * float(terms @ terms)


def _convex_minimum(quadratic: Tensor, linear: Tensor) -> Tensor:
    """argmin aᵀQa + 2 lᵀa over coefficients a ≥ 0 that sum to 1."""
    q, l = quadratic.numpy(force=True), linear.numpy(force=True)  # noqa: E741
    mix = np.eye(len(l))[0]
    if q.max() > 0:
        q, l = q / q.max(), l / q.max()  # noqa: E741
        # The large term penalty · (Σa - 1)² enforces the sum, and the small ridge makes the matrix
        # positive definite. Its Cholesky factor turns this into non-negative least squares.
        penalty = 1e4 * max(1.0, float(np.abs(l).max()))
        root = np.linalg.cholesky(q + penalty + 1e-9 * penalty * np.eye(len(l)))
        mix = nnls(root.T, np.linalg.solve(root, penalty - l), maxiter=1000)[0]
    return torch.from_numpy(mix / mix.sum()).to(linear.device)
