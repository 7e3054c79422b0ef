"""Running estimates of diag Σ, each with a sample of its own error.

    diag Σ ≈ (1/N) Σ_i Re(conj(v_i) ⊙ Σv_i)    (the paper's Eq. 14)

The error samples and the coloured probes are additions to the paper.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import power
from .controls import ControlVariates
from .lattices import Colouring
from .probes import Probes, unit_phase

_CHECKPOINT_GROWTH = 1.1  # so that sampling passes its target by about 10% at most
_EARLY_CHECKPOINTS = (2, 4, 6, 8)  # a smooth map often needs no more coloured probes than these


@dataclass(frozen=True)
class Draw:
    """An unbiased estimate of the variance (z, y, x).

    `error_sample` (z, y, x) has the same variance as the estimate's error at every voxel, and is
    uncorrelated with it. So `variance ± error_sample` are two estimates to cross-validate.
    Between two voxels, `error_sample` has the covariance of the error, or its negative if
    `opposite_covariance`.

    A small `correction` (z, y, x) belongs to the estimate too. It is kept apart, since the error
    sample does not show its error.
    """

    variance: Tensor
    error_sample: Tensor
    opposite_covariance: bool = False
    correction: Tensor | None = None


class Sampler(Protocol):
    count: int
    checkpoints: list[int]  # rising counts at which the error is worth computing

    def advance(self, count: int) -> None:
        """Take `count` more samples."""

    def draw(self) -> Draw: ...


class IndependentSampler:
    """The mean of independent samples: `sample(n)` gives n of them, (n, z, y, x).

    The error sample is the scaled difference between the means of the even and the odd samples.
    """

    def __init__(self, sample: Callable[[int], Tensor], like: Tensor, limit: int) -> None:
        self.count = 0
        # Even counts from 8, so that the halves are equal. 11 > 1 / ln 1.1 takes them past `limit`.
        steps = range(int(11 * np.log(limit)))
        self.checkpoints = sorted({2 * round(4 * _CHECKPOINT_GROWTH**i) for i in steps})
        self._sample = sample
        self._halves = torch.zeros((2, *like.shape), dtype=torch.float64, device=like.device)

    def advance(self, count: int) -> None:
        for sample in self._sample(count):
            self._halves[self.count % 2] += sample
            self.count += 1

    def draw(self) -> Draw:
        mean = (self._halves.sum(0) / self.count).float()
        if self.count == 1:
            return Draw(mean, mean)  # one sample shows no spread, so assume an error of 100%
        even, odd = (self.count + 1) // 2, self.count // 2
        difference = self._halves[0] / even - self._halves[1] / odd
        return Draw(mean, (difference * (even * odd) ** 0.5 / self.count).float())


class SquaredDeviations:
    """Turns images into samples whose mean is their sample variance, by Welford's recursion."""

    def __init__(self, images: Callable[[int], Tensor]) -> None:
        self._images = images
        self._mean = images(1)[0]
        self._count = 1

    def __call__(self, count: int) -> Tensor:
        samples = []
        for image in self._images(count):
            self._count += 1
            samples.append(power(image - self._mean) * (1 - 1 / self._count))
            self._mean = self._mean + (image - self._mean) / self._count
        return torch.stack(samples)


class ColouredSampler:
    """The mean of conj(v) ⊙ Σv over probes that share one random phase for each voxel.

    diag Σ is real, and the error is circular in the complex plane. So the imaginary part of the
    mean is an error sample, at no further cost.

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
        self._covariance = covariance
        self._controls = controls
        self._frequencies = colouring.frequencies()
        self._phase = probes.draw("phase", 1, support.shape)[0] * support
        self._sum = torch.zeros_like(self._phase, dtype=torch.complex128)
        self._corrections = torch.zeros_like(self._phase.real)

    def advance(self, count: int) -> None:
        probes = torch.stack([self._probe(f) for f in itertools.islice(self._frequencies, count)])
        products, corrections = self._covariance(probes)
        self._sum += (probes.conj() * products).sum(0)
        self._corrections += corrections.sum(0)
        if self._controls:
            self._controls.add(probes)
        self.count += count

    def draw(self) -> Draw:
        mean = (self._sum / self.count).to(torch.complex64)
        if self._controls:
            mean = self._controls.corrected(mean)
        return Draw(
            mean.real,
            mean.imag,
            opposite_covariance=True,
            correction=self._corrections / self.count,
        )

    def _probe(self, frequency: np.typing.NDArray[np.float64]) -> Tensor:
        probe = self._phase
        for axis, size in enumerate(probe.shape):
            turns = torch.from_numpy(frequency[axis] * np.arange(size) % 1).float()
            probe = probe * unit_phase(turns.to(probe.device)).reshape(-1, *[1] * (2 - axis))
        return probe
