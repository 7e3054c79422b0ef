"""From a draw of the variance to the map that is delivered, and its error.

    error = ‖estimate - truth‖ / ‖truth‖,    of the noise map, which is √variance

For variance = trend · a, an error δa adds (δa)² · trend / 4a to the square of the numerator.
The error is the largest over the whole map and its quieter parts, so that it holds in the object.
"""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ..base.compute import Compute
from .guides import Guides
from .local_fit import LocalFit
from .map_error import Residuals, SquaredError, allowance_for_few_voxels, by_blocks, by_voxels
from .probes import Probes
from .sampler import Draw
from .smoothing import Smoother

# Standard errors that are added to the estimated squared error. That of a smoothed map is the less
# certain, and sampling stops at the first of several checks that passes.
_RAW_MARGIN, _SMOOTHED_MARGIN = 1.5, 2.0
_SMALLEST_OBJECT = 1 / 3  # of the map: a disc that spans two thirds of the view
# The next three values are empirical.
_NEIGHBOURHOOD = 0.7  # voxels: the width of the local mean that stands for a raw map's unknown a
_NEGATIVE_FLOOR = 0.1  # of the local error: the value that replaces an estimate of 0 or less
_LEAST_PILOT = 0.3  # of the local error: the least that is assumed for a while choosing a smoother
# However large its neighbours are, a voxel's a is at most this many errors above its own estimate.
_CEILING = 4
_LEAST_CERTAINTY = 0.05  # keeps that ceiling within float32
_NO_NOISE = 1e-20  # an a below this is rounding, and its weight could overflow

# From a rough variance and the delivered voxels, to the nested masks in which the error must hold.
Parts = Callable[[Tensor, Tensor], list[Tensor]]


class Assessment(Protocol):
    smoothed: bool
    delivered: Tensor  # the voxels (z, y, x) over which the error is taken

    def __call__(self, draw: Draw) -> tuple[Tensor, float]:
        """The final variance (z, y, x), and its error."""


class RawAssessment:
    """The draw as it is. `reference` is R σ_ref², and the error is that over `delivered`."""

    smoothed = False

    def __init__(self, reference: Tensor, delivered: Tensor, parts: Parts) -> None:
        self._trend, self.delivered, self._parts = reference, delivered, parts
        self._local_mean = LocalFit(reference[None][:0], reference > 0, _NEIGHBOURHOOD)

    def __call__(self, draw: Draw) -> tuple[Tensor, float]:
        trend = _at_level_of(draw, self._trend)
        estimate, error, correction = _relative(draw, trend)
        estimate += correction
        local_estimate, local_error = self._local_mean(torch.stack([estimate, error.abs()]))
        ceiling = _ceiling(estimate, error, self._local_mean)
        local_error = torch.minimum(local_error, ceiling)
        variance = _positive(estimate, local_error) * trend
        # The weights divide by the true a. Its estimate serves, but no less than its own error.
        local_level = torch.maximum(local_estimate, local_error).minimum(ceiling)
        weights = _weights(trend, torch.maximum(estimate, error.abs()).minimum(local_level))

        def error_in(part: Tensor) -> float:
            scaled, identity = error * _scale(weights, variance, part), torch.ones_like(error)
            unchanged = torch.zeros_like(error)
            residuals = Residuals(unchanged, scaled, scaled, identity, draw.opposite_covariance)
            allowance = allowance_for_few_voxels(residuals, _object_share(part, self.delivered))
            return allowance * _with_margin(by_voxels(residuals), _RAW_MARGIN)

        parts = self._parts(local_level * trend, self.delivered)
        return variance, float(np.max([error_in(part) for part in parts]))


class SmoothedAssessment:
    """The draw, smoothed as far as cross-validation allows."""

    smoothed = True

    def __init__(self, guides: Guides, delivered: Tensor, parts: Parts, compute: Compute) -> None:
        self._trend, self.delivered, self._parts = guides.trend, delivered, parts
        self._smoother = Smoother(guides, compute)
        self._knows_edges = guides.show_all_edges
        self._signs = Probes(0, delivered.device).draw("rademacher", 1, delivered.shape)[0].real

    def __call__(self, draw: Draw) -> tuple[Tensor, float]:
        trend, delivered, smoother = _at_level_of(draw, self._trend), self.delivered, self._smoother
        raw, error, correction = _relative(draw, trend)
        ceiling = _ceiling(raw, error, smoother.local_mean)
        local_error = torch.minimum(smoother.local_mean(error.abs()), ceiling)
        pilot = torch.maximum(smoother.pilot(raw), _LEAST_PILOT * local_error).minimum(ceiling)
        parts = self._parts(pilot * trend, delivered)
        blend = smoother.best_blend(
            raw, error, draw.opposite_covariance, _weights(trend, pilot), parts
        )
        scrambled = error * self._signs
        estimate, smoothed_error, smoothed_correction, smoothed_scrambled = blend(
            torch.stack([raw, error, correction, scrambled])
        )
        variance = _positive(estimate + smoothed_correction, local_error) * trend
        variance *= ceiling > 0  # no noise has reached the others
        level = torch.maximum(estimate, smoother.local_mean(smoothed_error.abs())).minimum(ceiling)

        def error_in(part: Tensor) -> float:
            scale = _scale(_weights(trend, level), variance, part)
            residuals = Residuals(
                change=scale * (estimate - raw),
                error=scale * error,
                smoothed_error=scale * smoothed_error,
                diagonal=blend.diagonal,
                opposite_covariance=draw.opposite_covariance,
            )
            if self._knows_edges:
                detail = scale * (estimate - smoother.local_mean(estimate))
                both = (scale * scrambled, scale * smoothed_scrambled)
                found = by_blocks(residuals, detail, both, part)
            else:
                found = by_voxels(residuals)
            allowance = allowance_for_few_voxels(residuals, _object_share(part, delivered))
            return allowance * _with_margin(found, _SMOOTHED_MARGIN)

        return variance, float(np.max([error_in(part) for part in parts]))


def _at_level_of(draw: Draw, trend: Tensor) -> Tensor:
    """The `trend`, scaled so that a is near 1. Its powers then fit in float32 for any units."""
    level = draw.variance.abs().sum(dtype=torch.float64) / trend.sum(dtype=torch.float64)
    return trend * torch.where(level > 0, level, 1).float()


def _relative(draw: Draw, trend: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The draw's variance, error sample and correction, each over the `trend`."""
    scale = torch.where(trend > 0, 1 / trend, 0)
    correction = torch.zeros_like(trend) if draw.correction is None else draw.correction
    return draw.variance * scale, draw.error_sample * scale, correction * scale


def _ceiling(estimate: Tensor, error_sample: Tensor, local_mean: LocalFit) -> Tensor:
    """The most that a can be, (z, y, x). Of its neighbours, only their relative error counts."""
    own = estimate.abs() + error_sample.abs()
    relative_error = local_mean(torch.where(own > 0, error_sample.abs() / own, 0))
    # At a half, the error is as large as the estimate, which then sets no limit.
    certainty = (1 - 2 * relative_error).square().clamp_min(_LEAST_CERTAINTY)
    return own * (_CEILING * relative_error / certainty).exp()


def _weights(trend: Tensor, level: Tensor) -> Tensor:
    """trend / 4a of the module's formula, with `level` for a."""
    return torch.where(level > _NO_NOISE, trend / (4 * level), 0)


def _scale(weights: Tensor, variance: Tensor, part: Tensor) -> Tensor:
    """The factor (z, y, x) that turns errors of a into shares of the noise map's norm in `part`."""
    total = (variance * part).sum()
    return torch.where(part & (total > 0), weights.sqrt() / total.sqrt(), 0)


def _positive(estimate: Tensor, local_error: Tensor) -> Tensor:
    """A few probes can give a negative variance, which must not become an infinite SNR."""
    return torch.where(estimate > 0, estimate, _NEGATIVE_FLOOR * local_error)


def _object_share(part: Tensor, delivered: Tensor) -> float:
    """The share of a `part` that the smallest object would fill."""
    return min(1.0, _SMALLEST_OBJECT * float(delivered.sum() / part.sum()))


def _with_margin(found: SquaredError, margin: float) -> float:
    return math.sqrt(found.value + margin * found.standard_error)
