"""What the noise estimators need from a reconstruction."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Array, Shape
from ..base.compute import Compute
from ..encoding.interface import Encoding


class Propagation(Protocol):
    """How noise of variance σ² = 1 passes into the image. Images are (batch, z, y, x)."""

    @property
    def domain(self) -> "Domain": ...

    @property
    def linear(self) -> bool:
        """Then the variance does not depend on the data."""

    @property
    def can_probe(self) -> bool:
        """`covariance` and `tangents` fit in memory. Else only `replicas` can be used."""

    def covariance(self, probes: Tensor, accuracy: float) -> Tensor:
        """Σ · probes, with a bias on the noise map of at most `accuracy`, a fraction."""

    def tangents(self, noise: Tensor, accuracy: float) -> Tensor:
        """J · noise, for a batch of changes in the data."""

    def replicas(self, noise: Tensor, accuracy: float) -> Tensor:
        """The change in the image when the whole reconstruction is run with that noise added."""

    def exact_variance(self) -> Tensor | None:
        """diag Σ, (z, y, x), or None where there is no closed form."""


@dataclass(frozen=True)
class Domain:
    """The spaces between which noise passes."""

    deviation: Tensor  # of the noise for σ² = 1, in the shape of the data
    reference: Tensor  # (z, y, x) R σ_ref² for σ² = 1; 0 where there is no image
    point_spread: Callable[[], Array] | None  # of the sampling: it shows what aliases with what
    extent: Shape  # of the image's support
    compute: Compute

    @classmethod
    def of(cls, encoding: Encoding) -> "Domain":
        sampling, compute = encoding.sampling, encoding.compute
        deviation = torch.from_numpy(np.sqrt(sampling.variance)).to(compute.device)
        return cls(
            deviation.expand(encoding.coils, -1),
            encoding.reference,
            encoding.noise_point_spread,
            encoding.extent,
            compute,
        )

    @property
    def support(self) -> Tensor:
        return self.reference > 0
