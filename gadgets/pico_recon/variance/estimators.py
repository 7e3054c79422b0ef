"""The four estimators of diag Σ."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..base.arrays import Shape, power, resize
from ..base.errors import InputError
from ..settings import NoiseMapSettings
from . import lattices, stopping
from .interface import Domain, Propagation
from .probes import Probes
from .sampler import ColouredSampler, IndependentSampler, Sampler, Spread
from .stopping import Estimate


def estimate_variance(
    model: Propagation, image_shape: Shape, settings: NoiseMapSettings, seed: int, deadline: float
) -> Estimate:
    """diag Σ on the grid of the model. The error is that of the central `image_shape`.

    Sampling ends by the `deadline`, in the seconds of `pacing.clock`.
    """
    domain = model.domain
    name, support, compute = settings.estimator, domain.support, domain.compute
    if name in ("auto", "exact"):
        variance = model.exact_variance()
        if variance is not None:
            return Estimate(variance * support, "exact")
        if name == "exact":
            raise InputError(
                "noise_map.estimator=exact needs SENSE with Cartesian sampling that separates "
                "into lines or a lattice; use noise_map.estimator=auto"
            )
        name = "coloured" if model.can_probe else "pmr"

    accuracy = stopping.solver_accuracy(settings)
    job = _Job(model, domain, Probes(seed, compute.device), settings, accuracy)
    sampler = {"coloured": job.coloured, "pico": job.pico, "pmr": job.replicas}[name]()
    delivered = resize(resize(support, image_shape), support.shape)
    batch = compute.batch(job.sample_bytes) * compute.workers
    return stopping.run(
        name, sampler, domain.reference, delivered, settings, batch, accuracy, deadline
    )


@dataclass(frozen=True)
class _Job:
    model: Propagation
    domain: Domain
    probes: Probes
    settings: NoiseMapSettings
    accuracy: float

    @property
    def sample_bytes(self) -> int:
        coils, voxels = len(self.domain.deviation), self.domain.reference.numel()
        return 8 * max(coils * voxels, self.domain.deviation.numel())

    def coloured(self) -> Sampler:
        settings = self.settings
        spread = self.domain.point_spread() if self.domain.point_spread else None
        leakage = lattices.leakage(spread, self.domain.extent)
        if settings.samples:
            colouring = lattices.fixed_colouring(*leakage, settings.samples)
        else:
            colouring = lattices.growing_colouring(*leakage, settings.max_samples)
        return ColouredSampler(self._hermitian, self.domain.support, colouring, self.probes)

    def _hermitian(self, v: Tensor) -> Tensor:
        """A real-linear Σv is Cv + P conj(v). No colouring averages P away, but i·v cancels it."""
        if self.model.linear:
            return self._apply(self.model.covariance, v)
        plain, turned = self._apply(self.model.covariance, torch.cat([v, 1j * v])).chunk(2)
        return (plain - 1j * turned) / 2

    def pico(self) -> Sampler:
        """The paper's algorithm: the mean of Re(conj(v) ⊙ Σv) over independent image probes, or
        of |Jv|² over k-space probes if the reconstruction is not linear."""
        kind, support = self.settings.probe, self.domain.support

        def sample(count: int) -> Tensor:
            if not self.model.linear:
                return power(self._apply(self.model.tangents, self._noise(kind, count)))
            v = self.probes.draw(kind, count, support.shape) * support
            return (v.conj() * self._apply(self.model.covariance, v)).real

        return IndependentSampler(sample, support, self.settings.max_samples)

    def replicas(self) -> Sampler:
        """Pseudo replicas: Gaussian k-space noise through the whole reconstruction."""

        def replicas(count: int) -> Tensor:
            return self._apply(self.model.replicas, self._noise("gaussian", count))

        # Noise shifts the mean of a nonlinear reconstruction, and that shift is not variance.
        sample = (lambda count: power(replicas(count))) if self.model.linear else Spread(replicas)
        return IndependentSampler(sample, self.domain.support, self.settings.max_samples)

    def _noise(self, kind: str, count: int) -> Tensor:
        return self.probes.draw(kind, count, self.domain.deviation.shape) * self.domain.deviation

    def _apply(self, respond: Callable[[Tensor, float], Tensor], batch: Tensor) -> Tensor:
        """Whole solves side by side, which wait for each other less than parts of a product."""
        compute = self.domain.compute
        parts, size = batch.chunk(compute.workers), len(batch) * self.sample_bytes
        return torch.cat(list(compute.map(lambda v: respond(v, self.accuracy), parts, size)))
