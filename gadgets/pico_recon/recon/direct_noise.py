"""The noise of an image that is made without a solver, as x = R b: Σ = R · variance · Rᴴ."""

import dataclasses
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Array
from ..base.compute import Compute
from ..encoding.interface import Sampling
from ..variance.interface import Domain, Propagation, Response

_COLUMN_STEP = 8  # the mean response needs only some of the columns


class DirectOperator(Protocol):
    def image(self, data: Tensor) -> Tensor:
        """R: (coil, sample) to (z, y, x)."""

    def adjoint(self, image: Tensor) -> Tensor:
        """Rᴴ."""

    def variance(self) -> Tensor:
        """diag Σ for σ² = 1, or the packed covariance of several components."""


class WithResponse(DirectOperator, Protocol):
    def point_heights(self, step: int = 1) -> Tensor:
        """The image's magnitude where the object is a unit point, for every `step`-th x."""


def direct_noise(operator: DirectOperator, domain: Domain) -> Propagation:
    """Its products are exact, whatever accuracy is asked for."""

    def covariance(probes: Tensor, accuracy: float) -> Tensor:
        variance = domain.deviation.square()
        return torch.stack([operator.image(operator.adjoint(v) * variance) for v in probes])

    def tangents(noise: Tensor, accuracy: float) -> Tensor:
        return torch.stack([operator.image(data) for data in noise])

    return Propagation(
        domain,
        linear=True,
        replicas=tangents,
        tangents=tangents,
        covariance=covariance,
        exact_variance=operator.variance,
    )


def direct_noise_and_response(
    operator: WithResponse, domain: Domain, covered_share: float
) -> Propagation:
    def mean_height(image: Tensor) -> float:
        """Weighted by the magnitude, since a kernel restores nothing outside the object."""
        weights = image[..., ::_COLUMN_STEP].abs().double()
        heights = operator.point_heights(_COLUMN_STEP).cpu()
        return float((heights * weights).sum() / weights.sum())

    response = Response(covered_share, operator.point_heights, mean_height)
    return dataclasses.replace(direct_noise(operator, domain), response=response)


def combined_domain(sampling: Sampling, coils: int, gain: Tensor, compute: Compute) -> Domain:
    """For coil images that are combined with weights p. `gain` (z, y, x) is Σ_c |p_c|²."""

    def point_spread() -> Array:
        return np.fft.ifftn(sampling.spectra(sampling.shape)[1].numpy())

    deviation = torch.from_numpy(np.sqrt(sampling.variance)).to(compute.device)
    reference = sampling.reference * gain.to(compute.device)
    return Domain(deviation.expand(coils, -1), reference, point_spread, sampling.shape, compute)
