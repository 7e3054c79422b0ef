"""Running estimates of diag Σ, each with a sample of its own error.

    diag Σ ≈ (1/N) Σ_i Re(conj(v_i) ⊙ Σv_i)    (the paper's Eq. 14)

With several components, the estimate is their packed covariance in each voxel (`components.py`).
The error samples and the coloured probes are additions to the paper.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from .components import as_columns, in_each_component, outer, packed
from .controls import ControlVariates
from .lattices import Colouring
from .probes import Probes, unit_phase

_CHECKPOINT_GROWTH = 1.1  # so that sampling passes its target by about 10% at most
_EARLY_CHECKPOINTS = (2, 3, 4, 6, 8)  # a smooth map often needs no more coloured probes than these


@dataclass(frozen=True)
class Draw:
    """An unbiased estimate of the variance (z, y, x).

    `error_sample` (z, y, x) has the same variance as the estimate's error at every voxel, and is
    uncorrelated with it. So `variance ± error_sample` are two estimates to cross-validate.
    Between two voxels, `error_sample` has the covariance of the error, or its negative if
    `opposite_covariance`.

    A small `correction` (z, y, x) belongs to the estimate too. It is kept apart, since the error
    sample does not show its error.

    `model_change` is a draw of how the variance would change with the noise of another scan.
    """

    variance: Tensor
    error_sample: Tensor
    opposite_covariance: bool = False
    correction: Tensor | None = None
    model_change: "Draw | None" = None

    def of(self, linear: Callable[[Tensor], Tensor]) -> "Draw":
        """The draw of a `linear` function of the variance, voxel by voxel."""
        correction = None if self.correction is None else linear(self.correction)
        return Draw(
            linear(self.variance), linear(self.error_sample), self.opposite_covariance, correction
        )


class Sampler(Protocol):
    checkpoints: list[int]  # rising counts at which the error is worth computing
    optional_checkpoints: list[int]  # those to pass over while the error is far from its target

    @property
    def count(self) -> int:
        """The samples so far."""

    def advance(self, count: int) -> None:
        """Take `count` more samples."""

    def draw(self) -> Draw: ...


class Halves:
    """The mean of independent covariances, of images that are shaped `like` that.

    The error sample is the scaled difference between the means of the even and the odd samples.
    """

    def __init__(self, like: Tensor) -> None:
        self.count = 0
        self._sums = torch.stack([_no_covariance(like, torch.float64)] * 2)

    def add(self, samples: Tensor) -> None:
        for sample in samples:
            self._sums[self.count % 2] += sample
            self.count += 1

    def draw(self) -> Draw:
        mean = (self._sums.sum(0) / self.count).float()
        if self.count == 1:
            return Draw(mean, mean)  # one sample shows no spread, so assume an error of 100%
        even, odd = (self.count + 1) // 2, self.count // 2
        difference = self._sums[0] / even - self._sums[1] / odd
        return Draw(mean, (difference * (even * odd) ** 0.5 / self.count).float())


class IndependentSampler(Halves):
    """A `Sampler`, for which `sample(n)` gives a batch of n samples."""

    def __init__(self, sample: Callable[[int], Tensor], like: Tensor, limit: int) -> None:
        super().__init__(like)
        # Even counts from 8, so that the halves are equal. 11 > 1 / ln 1.1 takes them past `limit`.
        steps = range(int(11 * np.log(limit)))
        self.checkpoints = sorted({2 * round(4 * _CHECKPOINT_GROWTH**i) for i in steps})
        self.optional_checkpoints: list[int] = []
        self._sample = sample

    def advance(self, count: int) -> None:
        self.add(self._sample(count))


class SquaredDeviations:
    """Turns images into samples whose mean is their sample covariance, by Welford's recursion.

    The very first image only starts the mean, and gives no sample.
    """

    def __init__(self) -> None:
        self._mean: Tensor | None = None
        self._count = 0

    def __call__(self, images: Tensor) -> Tensor:
        samples = []
        for image in images:
            self._count += 1
            if self._mean is None:
                self._mean = image
                continue
            deviation = image - self._mean
            samples.append(outer(deviation[None])[0] * (1 - 1 / self._count))
            self._mean = self._mean + deviation / self._count
        return torch.stack(samples) if samples else outer(images)[:0]


class ColouredSampler:
    """The mean of conj(v) ⊙ Σv over probes that share one random phase for each voxel.

    diag Σ is real, and the error is circular in the complex plane. So the imaginary part of the
    mean is an error sample, at no further cost. With several components, each probe is put into
    one after another, and the anti-Hermitian part is the error sample.

    `covariance` takes a batch of v to Σv and to their corrections, as `Shortcuts` does.
    """

    def __init__(
        self,
        covariance: Callable[[Tensor], tuple[Tensor, Tensor]],
        support: Tensor,
        colouring: Colouring,
        probes: Probes,
        controls: ControlVariates | None,
    ) -> None:
        self.count = 0
        # At these multiples of a complete colouring, the probes so far are whole copies of it,
        # each shifted in frequency. So the error is worth checking there too.
        between = [k * count for count in colouring.counts for k in (3, 5, 7) if count >= 3]
        counts = sorted({*_EARLY_CHECKPOINTS, *colouring.counts, *between})
        self.checkpoints = [count for count in counts if count <= max(colouring.counts or [0])]
        # At a complete colouring the error can drop suddenly, so that is always checked.
        self.optional_checkpoints = [n for n in _EARLY_CHECKPOINTS if n not in colouring.counts]
        self._covariance = covariance
        self._controls = controls
        self._frequencies = colouring.frequencies()
        self._support = support
        self._phase = probes.draw("phase", 1, support.shape[-3:])[0]
        self._sum = _no_covariance(support, torch.complex128)
        self._corrections = _no_covariance(support, torch.float32)

    def advance(self, count: int) -> None:
        probes = torch.stack([self._probe(f) for f in itertools.islice(self._frequencies, count)])
        images = in_each_component(probes, self._support)
        products, corrections = self._covariance(images)
        self._sum += (probes.conj()[:, None, None] * as_columns(products, probes)).sum(0)
        self._corrections += as_columns(corrections, probes).sum(0)
        if self._controls:
            self._controls.add(images)
        self.count += count

    def draw(self) -> Draw:
        mean = (self._sum / self.count).to(torch.complex64) * self._support
        if self._controls:
            mean = self._controls.corrected(mean)
        return Draw(
            packed(mean),
            packed(mean * -1j),
            opposite_covariance=True,
            correction=self._corrections / self.count,
        )

    def _probe(self, frequency: np.typing.NDArray[np.float64]) -> Tensor:
        probe = self._phase
        for axis, size in enumerate(probe.shape):
            places = torch.arange(size, dtype=torch.float64, device=probe.device)
            turns = (float(frequency[axis]) * places % 1).float()
            probe = probe * unit_phase(turns).reshape(-1, *[1] * (2 - axis))
        return probe


def _no_covariance(like: Tensor, dtype: torch.dtype) -> Tensor:
    """Zeros (component, component, z, y, x), for an image `like` that."""
    count = len(like) if like.ndim == 4 else 1
    return like.new_zeros((count, count, *like.shape[-3:]), dtype=dtype)
