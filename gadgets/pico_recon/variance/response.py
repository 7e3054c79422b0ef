"""The response map: the height of a point in the image, over that in the g-factor's reference.

    response_k = |(resolution matrix)_kk| / the covered share of k-space

For SENSE the resolution matrix is (M + λ'I)⁻¹ AᴴWA. Where its diagonal has no closed form, it is
probed just as that of Σ is.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import torch
from torch import Tensor

from ..base.arrays import Shape, inner
from ..base.notices import Code, Notice, Notices
from ..encoding.low_order import LowOrderTerms
from ..settings import NoiseMapSettings
from .estimators import estimate_variance
from .interface import Domain
from .probes import Probes
from .stopping import Estimate

# The estimators measure the error of a square root, which is half that of the response. A little
# less than half the target keeps single voxels within three times the target.
_SHARE_OF_TARGET = 0.4
_MAP_TOLERANCE = 0.01  # of CG; the bias is of second order in it
MEAN_TOLERANCE = 0.1  # which gives the mean within 0.02
# Below this mean there is a warning. With the default λ, spirals have 0.9 to 0.95 at R = 2, and
# 0.75 to 0.85 at R = 3.
_LOW = 0.8


@dataclass(frozen=True)
class Resolution:
    """A resolution matrix whose diagonal must be probed."""

    product: Callable[[Tensor, float], Tensor]  # of a batch of images, to a tolerance of CG
    trend: Tensor  # (z, y, x): its diagonal if nothing aliased
    terms: Callable[[], LowOrderTerms]


@runtime_checkable
class Responsive(Protocol):
    """What the `Propagation` of a linear reconstruction offers besides."""

    @property
    def domain(self) -> Domain: ...

    @property
    def covered_share(self) -> float:
        """The height of a unit point in the reference."""

    def point_heights(self) -> Tensor | Resolution:
        """The diagonal (z, y, x) of the resolution matrix, or the means to probe it."""

    def mean_height(self, image: Tensor) -> float:
        """The mean of that diagonal, roughly and cheaply. `image` shows where the object is."""


def response_map(
    model: Responsive, image_shape: Shape, settings: NoiseMapSettings, seed: int, deadline: float
) -> Estimate:
    """Its `variance` is the response, and its `error` that of the response."""
    heights = model.point_heights()
    if isinstance(heights, Tensor):
        return Estimate((heights * model.domain.support / model.covered_share).cpu(), "exact")
    target = _SHARE_OF_TARGET * settings.target_error
    probing = settings.model_copy(
        update={"estimator": "coloured", "smoothing": "auto", "target_error": target}
    )
    found = estimate_variance(_Probed(heights, model.domain), image_shape, probing, seed, deadline)
    response = (found.variance / model.covered_share).cpu()
    return dataclasses.replace(found, variance=response, error=2 * found.error)


def probed_mean(resolution: Resolution, domain: Domain) -> float:
    """The mean of the diagonal over the support, for which one rough probe is enough."""
    probe = Probes(0, domain.compute.device).draw("phase", 1, domain.support.shape) * domain.support
    trace = inner(probe, resolution.product(probe, MEAN_TOLERANCE))
    return float(trace / domain.support.sum())


def low_response_warnings(model: Responsive, image: Tensor) -> Notices:
    mean = model.mean_height(image) / model.covered_share
    if not mean < _LOW:
        return ()
    text = (
        f"a point keeps only {mean:.0%} of its fully sampled height on average, so g and SNR look "
        "better at the cost of resolution; output.response=true maps that, and a lower "
        "recon.lambda restores some"
    )
    return (Notice(Code.RESPONSE_LOW, text),)


class _Probed:
    """The resolution matrix in the place of Σ, as a `Propagation` with `Shortcuts`."""

    linear = True

    def __init__(self, resolution: Resolution, domain: Domain) -> None:
        self._resolution = resolution
        # The smoother multiplies the reference by the square of this trend.
        reference = torch.where(domain.support, 1 / resolution.trend, 0)
        self.domain = dataclasses.replace(domain, reference=reference)

    def covariance(self, probes: Tensor, accuracy: float) -> Tensor:
        return self._resolution.product(probes, _MAP_TOLERANCE)

    def rough_covariance(self, probes: Tensor, accuracy: float) -> tuple[Tensor, Tensor]:
        return self.covariance(probes, accuracy), torch.zeros_like(probes.real)

    def low_order_terms(self) -> LowOrderTerms:
        return self._resolution.terms()

    def exact_variance(self) -> None:
        return None

    def tangents(self, noise: Tensor, accuracy: float) -> Tensor:
        raise TypeError("a resolution matrix takes images, and no k-space noise")

    replicas = tangents
