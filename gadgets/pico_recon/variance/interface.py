"""What the noise estimators need from a reconstruction.

For x = R b and white noise of variance 1, the image's covariance is Σ = R Rᴴ (the paper's Eq. 7).
Σ is never formed: the estimators use only its products u = Σv (Eq. 12).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import SPACE, Array, Shape
from ..base.compute import Compute
from ..base.notices import Notices
from ..encoding.coil_encoding import Encoding
from .low_order import LowOrderTerms

# Each takes a batch, and the bias that inexact solves may add to the noise map, as a fraction.
Product = Callable[[Tensor, float], Tensor]
ProductPair = Callable[[Tensor, float], tuple[Tensor, Tensor]]

# `repeats` stops at this sampling error, which takes up to 200 replicas. Halving it takes four
# times as many.
LEAST_ERROR_OF_REPEATS = 0.05


@dataclass(frozen=True)
class Domain:
    """What the estimators need to know of the data and of the image grid."""

    deviation: Tensor  # the noise's standard deviation for σ² = 1, shaped like the data
    reference: Tensor  # ([component,] z, y, x) R σ_ref² for σ² = 1; 0 where there is no image
    point_spread: Callable[[], Array] | None  # gives the PSF, which shows where aliases lie
    extent: Shape  # the size of the bounding box of the image's support
    compute: Compute

    @classmethod
    def of(cls, encoding: Encoding) -> "Domain":
        """The image of an encoding with one component has no axis for it."""
        sampling, compute, noise = encoding.sampling, encoding.compute, encoding.convolutions[1]
        sensitivity = encoding.sensitivity
        reference: Tensor | float = sampling.reference
        if encoding.basis:
            references = encoding.basis.for_components().references
            reference = torch.from_numpy(references).to(sensitivity).view(-1, 1, 1, 1)
        deviation = torch.from_numpy(np.sqrt(sampling.variance)).to(compute.device)

        def point_spread() -> Array:
            spread = np.fft.ifftn(noise.spectrum.numpy(force=True), axes=SPACE)
            spread = spread if spread.ndim == 3 else np.linalg.norm(spread, axis=(0, 1))
            if encoding.field is None:
                return spread
            # A field couples voxels along a fully sampled axis too, which has a length of 1 here.
            lengths = zip(sampling.shape, spread.shape, strict=True)
            return np.pad(spread, [(0, size - 1 if own == 1 else 0) for size, own in lengths])

        return cls(
            deviation.expand(len(encoding.maps), -1),
            torch.where(sensitivity > 0, reference / sensitivity, 0).squeeze(0),
            point_spread,
            tuple(noise.maps.shape[-3:]),
            compute,
        )

    @property
    def support(self) -> Tensor:
        return self.reference > 0


@dataclass(frozen=True)
class Shortcuts:
    """What makes coloured probes of a linear reconstruction cost less."""

    # u ≈ Σv, and a real c such that conj(v) ⊙ u + c has the mean diag Σ within the accuracy.
    rough_covariance: ProductPair
    low_order_terms: Callable[[], LowOrderTerms]  # cheap operators that resemble Σ
    # The variance (z, y, x) of a like problem that has a closed form, if there is one.
    like_variance: Callable[[], Tensor | None] = lambda: None


class Repeats(Protocol):
    """Replicas of a nonlinear image that stand for true repeats of its scan."""

    @property
    def corrects_level(self) -> bool:
        """Whether the map's level is corrected for noise that their centre may still hold."""

    def magnitudes(self, noise: Tensor) -> Tensor:
        """|image| / σ or the like, for each of a batch of k-space noise with σ² = 1."""

    def of_replica(self, noise: Tensor) -> "Repeats":
        """What this would be if the scan had been the replica with that one draw of noise."""


@dataclass(frozen=True)
class Resolution:
    """A resolution matrix whose diagonal must be probed."""

    product: Product  # of a batch of images, to a tolerance of CG
    trend: Tensor  # (z, y, x): its diagonal if nothing aliased
    terms: Callable[[], LowOrderTerms]


@dataclass(frozen=True)
class Response:
    """What a linear reconstruction makes of a unit point."""

    covered_share: float  # the point's height in the g-factor's reference
    # The diagonal (z, y, x) of the resolution matrix, or the means to probe it.
    heights: Callable[[], Tensor | Resolution]
    # The mean of that diagonal, roughly and cheaply. It takes the image, which shows the object.
    mean_height: Callable[[Tensor], float]


@dataclass(frozen=True)
class Propagation:
    """How noise of variance σ² = 1 passes into one image.

    Batches are (batch, z, y, x), or (batch, component, z, y, x) if it has several components.

    Any reconstruction has replicas. Each further field makes the maps quicker or truer.
    """

    domain: Domain
    linear: bool  # then Σ does not depend on the data
    # The change in the image when it is made again with that k-space noise added.
    replicas: Product | None = None
    tangents: Product | None = None  # J · noise: the same to first order
    covariance: Product | None = None  # Σ · probes
    exact_variance: Callable[[], Tensor] | None = None  # diag Σ, or the packed covariance
    shortcuts: Shortcuts | None = None
    factors: ProductPair | None = None  # u = B⁻¹w and M₂u, where Σ = B⁻¹ M₂ B⁻¹
    # The default map of a nonlinear image. It takes one draw of noise, for a pilot replica.
    repeats: Callable[[Tensor], Repeats] | None = None
    least_error: float = LEAST_ERROR_OF_REPEATS
    response: Response | None = None
    is_real: bool = False  # the image has no imaginary part
    may_be_phase: bool = False  # then the object is the quietest part of the map
    # Of a user's linear method, which may change between frames: its image of one fixed input.
    signature: Tensor | None = None
    leakage: Callable[[], Array] | None = None  # into each of several simultaneous slices
    mixes: Tensor | None = None  # (output, component, z, y, x): those whose error counts
    warnings: Notices = ()
