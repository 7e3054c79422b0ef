"""Smoothing of a variance estimate, as far as cross-validation allows, and the error left."""

import math

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from .sampler import Draw

_WIDTHS = (0.7, 1.4, 2.8, 5.6, 11.2)  # Gaussian standard deviations, in voxels
_RIM_LAYERS = 2
_SMALLEST_REGION = 100
# The estimated error has an error of its own; this many standard errors of it are added.
_MARGIN = 1.5


def assess(draw: Draw, reference: Tensor, delivered: Tensor, smooth: bool) -> tuple[Tensor, float]:
    """The final variance (z, y, x), and the relative error of its square root over `delivered`.

    What is smoothed is g² = variance / `reference`, where the reference is not 0.
    """
    support = reference > 0
    scale = torch.where(support, 1 / reference, 0)
    g2, twin = draw.variance * scale, draw.twin * scale
    # δσ² = δ(σ²)² / 4σ² turns errors of g² into errors of the noise map.
    near = _Average(support, 1.0)
    level = torch.maximum(near(g2), near(twin.abs()))
    weight = torch.where(delivered & (level > 0), reference / (4 * level), 0).double()
    if not smooth:
        level = torch.maximum(g2, twin.abs())
        weight = torch.maximum(
            weight, torch.where(delivered & (level > 0), reference / (4 * level), 0)
        )

    result = g2.clone()
    risk = uncertainty = 0.0
    for region in _regions(support) if smooth else [support]:
        widths = _WIDTHS if smooth and int(region.sum()) >= _SMALLEST_REGION else ()
        averages = [_Average(region, width) for width in widths]
        values, mean, variance = _blend(g2, twin, draw.mirrored, weight, region, averages)
        result[region] = values
        risk, uncertainty = risk + mean, uncertainty + variance

    # A few probes can give a negative variance, which must not become an infinite SNR.
    final = torch.maximum(result, 0.1 * near(twin.abs()) * (result <= 0)) * reference
    total = float(final[delivered].sum())
    return final, math.sqrt((risk + _MARGIN * math.sqrt(uncertainty)) / total) if total else 0.0


class _Average:
    """A Gaussian average over the voxels of one region."""

    def __init__(self, region: Tensor, width: float) -> None:
        self._region = region
        self._kernels = {}
        for axis, size in enumerate(region.shape):
            if size > 1:
                index = torch.arange(size, device=region.device)
                distance = (index[:, None] - index) / width
                self._kernels[axis] = torch.exp(-0.5 * distance**2) * (distance.abs() < 5)
        self.own_weight = torch.where(region, 1 / self._blur(region.float()), 0)

    def __call__(self, values: Tensor) -> Tensor:
        return self._blur(values * self._region) * self.own_weight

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
    twin: Tensor,
    mirrored: bool,
    weight: Tensor,
    region: Tensor,
    averages: list[_Average],
) -> tuple[Tensor, float, float]:
    """The best mix of the averages in a region, its summed squared error, and that sum's variance.

    For an estimate a with error e and a smoother K, Stein's identity gives the squared error of
    Ka as (Ka - a)² + 2 e·Ke - e², in which the twin stands for e.
    """
    w, raw, e = weight[region], g2[region].double(), twin[region].double()
    values, twins, cross = [raw], [e], [e * e]
    for average in averages:
        values.append(average(g2)[region].double())
        twins.append(average(twin)[region].double())
        own = average.own_weight[region] * e * e
        cross.append(2 * own - e * twins[-1] if mirrored else e * twins[-1])
    changes, crosses = torch.stack(values) - raw, torch.stack(cross)
    mix = _convex_minimum((changes * w) @ changes.T, crosses @ w)

    change = mix @ changes
    terms = w * (change**2 + 2 * (mix @ crosses) - e * e)
    noise_left = float(w @ (mix @ torch.stack(twins)) ** 2)
    # Errors come in pairs of voxels, hence twice the variance of independent terms.
    return (raw + change).float(), max(float(terms.sum()), noise_left), 2 * float(terms @ terms)


def _convex_minimum(quadratic: Tensor, linear: Tensor) -> Tensor:
    """argmin aᵀQa + 2 lᵀa over weights a ≥ 0 that sum to 1."""
    q, l = quadratic.numpy(force=True), linear.numpy(force=True)  # noqa: E741
    mix = np.eye(len(l))[0]
    if q.max() > 0:
        q, l = q / q.max(), l / q.max()  # noqa: E741
        penalty = 1e4 * max(1.0, float(np.abs(l).max()))
        root = np.linalg.cholesky(q + penalty + 1e-9 * penalty * np.eye(len(l)))
        mix = nnls(root.T, np.linalg.solve(root, penalty - l), maxiter=1000)[0]
    return torch.from_numpy(mix / mix.sum()).to(linear.device)
