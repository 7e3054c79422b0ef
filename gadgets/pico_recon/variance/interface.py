"""What the noise estimators need from a reconstruction.

For x = R b and white noise of variance 1, the image's covariance is Σ = R Rᴴ (the paper's Eq. 7).
Σ is never formed: the estimators use only its products u = Σv (Eq. 12).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Array, Shape
from ..base.compute import Compute
from ..encoding.interface import Encoding
from ..encoding.low_order import LowOrderTerms


class Propagation(Protocol):
    """How noise of variance σ² = 1 passes into the image. Images are (batch, z, y, x)."""

    @property
    def domain(self) -> "Domain": ...

    @property
    def linear(self) -> bool:
        """Whether the image is linear in the data, so that Σ does not depend on them."""

    def covariance(self, probes: Tensor, accuracy: float) -> Tensor:
        """Σ · probes, with a bias on the noise map of at most `accuracy`, a fraction."""

    def tangents(self, noise: Tensor, accuracy: float) -> Tensor:
        """J · noise: the first-order change in the image for each of a batch of changes in data."""

    def replicas(self, noise: Tensor, accuracy: float) -> Tensor:
        """The change in the image when the whole reconstruction is run with that noise added."""

    def exact_variance(self) -> Tensor | None:
        """diag Σ, (z, y, x), or None where there is no closed form."""


@runtime_checkable
class Shortcuts(Protocol):
    """What a linear `Propagation` may offer besides, so that coloured probes cost less."""

    def rough_covariance(self, probes: Tensor, accuracy: float) -> tuple[Tensor, Tensor]:
        """u ≈ Σv, and a real c such that conj(v) ⊙ u + c has the mean diag Σ within `accuracy`."""

    def low_order_terms(self) -> LowOrderTerms:
        """Cheap operators that resemble Σ."""


class Repeats(Protocol):
    """Replicas of a nonlinear image that stand for true repeats of its scan."""

    def magnitudes(self, noise: Tensor) -> Tensor:
        """|image| / σ, for each of a batch of k-space noise with σ² = 1."""

    def of_replica(self, noise: Tensor) -> "Repeats":
        """What this would be if the scan had been the replica with that one draw of noise."""


@runtime_checkable
class Repeatable(Protocol):
    """What a nonlinear `Propagation` may offer besides, as its default map."""

    def repeats(self, pilot: Tensor) -> Repeats:
        """`pilot` is one draw of k-space noise with σ² = 1, for whatever must be measured first."""


@dataclass(frozen=True)
class Domain:
    """What the estimators need to know of the data and of the image grid."""

    deviation: Tensor  # the noise's standard deviation for σ² = 1, shaped like the data
    reference: Tensor  # (z, y, x) R σ_ref² for σ² = 1; 0 where there is no image
    point_spread: Callable[[], Array] | None  # gives the PSF, which shows where aliases lie
    extent: Shape  # the size of the bounding box of the image's support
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
