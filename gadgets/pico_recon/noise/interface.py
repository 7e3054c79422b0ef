"""What the noise estimators need from a reconstruction."""

from typing import Protocol

from torch import Tensor

from ..encoding.operator import Encoding


class Propagation(Protocol):
    """How noise of variance σ² = 1 passes into the image. Images are (batch, z, y, x)."""

    encoding: Encoding

    def covariance(self, probes: Tensor, accuracy: float) -> Tensor:
        """Σ · probes, with a bias on the noise map of at most `accuracy`, a fraction."""

    def replicas(self, noise: Tensor, accuracy: float) -> Tensor:
        """The change in the image for each k-space noise (batch, coil, sample)."""

    def exact_variance(self) -> Tensor | None:
        """diag Σ, (z, y, x), or None where there is no closed form."""
