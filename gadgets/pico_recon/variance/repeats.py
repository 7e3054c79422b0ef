"""The spread of a nonlinear image's magnitude over true repeats, estimated from one scan.

    variance = 2 × the sample variance of the replicas' magnitudes

No number of replicas removes the model error: the map depends on the noise that this one scan
happens to hold. A bootstrap measures it. One replica is taken for a second scan, whose true repeats
are the other replicas. Its own map then differs from theirs as this map does from the truth.
"""

import dataclasses
import math
from collections.abc import Callable

import torch
from torch import Tensor

from .interface import Repeats
from .sampler import Draw, Halves, IndependentSampler, SquaredDeviations

_BOOTSTRAP_SAMPLES = 16  # replicas of the second scan; empirical

# Takes a function of a batch, and the batch. It may split the work among threads.
Apply = Callable[[Callable[[Tensor], Tensor], Tensor], Tensor]


class RepeatsSampler:
    """A `Sampler`. `noise(n)` gives n draws of k-space noise for σ² = 1."""

    def __init__(
        self,
        repeats: Repeats,
        noise: Callable[[int], Tensor],
        apply: Apply,
        support: Tensor,
        limit: int,
    ) -> None:
        self._noise, self._apply = noise, apply
        self._scan, self._second_scan = repeats, repeats.of_replica(noise(1))
        self._deviations, self._second_deviations = SquaredDeviations(), SquaredDeviations()
        self._variance = IndependentSampler(self._samples, support, limit)
        self._difference = Halves(support)
        self.checkpoints = [n for n in self._variance.checkpoints if n >= _BOOTSTRAP_SAMPLES]
        self.optional_checkpoints = self.checkpoints

    @property
    def count(self) -> int:
        return self._variance.count

    def advance(self, count: int) -> None:
        self._variance.advance(count)

    def draw(self) -> Draw:
        draw, change = self._variance.draw(), self._difference.draw()
        if self._scan.corrects_level:
            gain = _gain_from_noise(draw.variance, change.variance)
            draw = draw.of(lambda variance: variance / gain)
        return dataclasses.replace(draw, model_change=change)

    def _samples(self, count: int) -> Tensor:
        wanted = min(count, _BOOTSTRAP_SAMPLES - self.count)
        spare = 1 if self.count == 0 else 0  # the first replica only starts the mean
        noise = self._noise(count + spare)
        samples = 2 * self._deviations(self._apply(self._scan.magnitudes, noise))
        if wanted > 0:
            # With the same noise in both, most of the sampling error cancels from the difference.
            second = self._apply(self._second_scan.magnitudes, noise[: wanted + spare])
            self._difference.add(2 * self._second_deviations(second) - samples[:wanted])
        return samples


def _gain_from_noise(variance: Tensor, change: Tensor) -> float:
    """How far the second scan's noise raises the level, as this scan's own noise must have done.

    The gain is shrunk towards 1 as far as the scatter among the voxels could explain it.
    """
    total, rise = (float(values.sum(dtype=torch.float64)) for values in (variance, change))
    standard_error = float(change.double().norm())
    if rise <= standard_error:
        return 1.0
    return 1 + rise / total * (1 - (standard_error / rise) ** 2)


def model_error(change: Draw, variance: Tensor, delivered: Tensor) -> float:
    """‖δ√variance‖ / ‖√variance‖ over the `delivered` voxels, for the `change` in the variance."""
    squared = change.variance**2 - change.error_sample**2
    terms = torch.where(delivered & (variance > 0), squared / (4 * variance), 0)
    total = float((variance * delivered).sum(dtype=torch.float64))
    if total == 0:
        return 0.0
    standard_error = float(terms.double().norm())
    return math.sqrt((max(0.0, float(terms.sum(dtype=torch.float64))) + standard_error) / total)
