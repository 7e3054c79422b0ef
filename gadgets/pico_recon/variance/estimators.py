"""The estimators of the variance map diag Σ (the paper's Eq. 10).

exact       the diagonal of Σ itself, where the system separates into small blocks
pico        the mean of Re(conj(v) ⊙ Σv) over random probes v (Eq. 14 and Algorithm 1)
coloured    the same mean, over probes that keep correlated voxels apart (an addition)
pmr         the variance over pseudo replicas, with which the paper compares PICO
repeats     the same for the magnitude, over replicas that stand for true repeats (an addition)
"""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..base.arrays import Shape, power, resize
from ..base.errors import InputError
from ..base.threads import Value
from ..settings import NoiseMapSettings
from . import lattices, stopping
from .assessment import Assessment, RawAssessment, SmoothedAssessment
from .components import as_columns, in_each_component, outer, packed
from .controls import ControlVariates
from .guides import guides_for, trend_of
from .interface import Domain, Product, Propagation
from .joint_assessment import JointAssessment
from .low_order import LowOrderTerms
from .probes import Probes
from .quiet_parts import nested_parts, quietest_level, whole_map
from .repeats import RepeatsSampler
from .sampler import ColouredSampler, IndependentSampler, Sampler, SquaredDeviations
from .stopping import Estimate

# The rough noise map costs as much as 4 probes. Its scatter adds 2 / (16 - 2) to the squared error.
_PILOT_SAMPLES = 16
_QUIETEST = 1e-6  # of its peak; below this, a voxel's noise is lost in the rounding of float32


def estimate_variance(
    model: Propagation, image_shape: Shape, settings: NoiseMapSettings, seed: int, deadline: float
) -> Estimate:
    """diag Σ (z, y, x) for σ² = 1, on the grid of the model; or the components' covariance.

    Its error is estimated over the central `image_shape`, which is the part that is delivered.
    Sampling ends by the `deadline`, in the seconds of `pacing.clock`.
    """
    found = _estimate(model, image_shape, settings, seed, deadline)
    return dataclasses.replace(found, variance=found.variance.squeeze((0, 1)))


def _estimate(
    model: Propagation, image_shape: Shape, settings: NoiseMapSettings, seed: int, deadline: float
) -> Estimate:
    """Its variance is a packed covariance, (component, component, z, y, x), even for one."""
    domain = model.domain
    name: str = settings.estimator
    support, compute = domain.support, domain.compute
    if name in ("auto", "exact") and model.exact_variance:
        exact = model.exact_variance() * support
        return Estimate(exact if exact.ndim > 3 else exact[None, None], "exact")
    if name == "exact":
        raise InputError(
            "noise_map.estimator=exact needs SENSE with Cartesian sampling that separates into "
            "lines or a lattice; use noise_map.estimator=auto"
        )
    if name == "auto":
        name = "repeats" if model.repeats else "coloured" if model.covariance else "pmr"

    accuracy = stopping.solver_accuracy(settings)
    terms = model.shortcuts.low_order_terms() if name == "coloured" and model.shortcuts else None
    delivered = resize(resize(support, image_shape), support.shape[-3:])
    # Rough solves leave a bias on the scale of the whole map, which its quietest part must bear.
    level = quietest_level(trend_of(domain.reference, terms), delivered) if terms else 1
    probes = Probes(seed, compute.device)
    factory = _SamplerFactory(model, domain, probes, settings, accuracy * level)
    if name == "coloured":
        sampler = factory.coloured(terms)
    elif name == "repeats":
        sampler = factory.repeats()
    else:
        sampler = factory.pico() if name == "pico" else factory.replicas()

    # A prior flattens the background, so the noise lies in the object. The quiet parts are only
    # patches that are flat in this one scan, and they would take several times as many samples.
    parts = whole_map if model.repeats and not model.may_be_phase else nested_parts
    usual_smoothing = "off" if settings.estimator in ("pico", "pmr") else "auto"

    def assessment_for(reference: Tensor) -> Assessment:
        counted = resize(resize(reference > 0, image_shape), reference.shape)
        if (settings.smoothing or usual_smoothing) == "auto":
            like = model.shortcuts.like_variance() if terms and model.shortcuts else None
            return SmoothedAssessment(guides_for(reference, terms, like), counted, parts, compute)
        return RawAssessment(reference, counted, parts)

    assess = JointAssessment(assessment_for, domain.reference, delivered, model.mixes)
    batch = compute.batch(factory.sample_bytes) * compute.workers
    found = stopping.run(
        name, sampler, assess, settings, batch, accuracy, deadline, model.least_error
    )
    if model.is_real and name != "repeats":  # the noise map takes half, for one of two parts
        return dataclasses.replace(found, variance=2 * found.variance)
    return found


@dataclass(frozen=True)
class _SamplerFactory:
    """Builds the sampler of each stochastic estimator for one reconstruction."""

    model: Propagation
    domain: Domain
    probes: Probes
    settings: NoiseMapSettings
    accuracy: float

    @property
    def sample_bytes(self) -> int:
        """The size of one sample's coil images or of its k-space, whichever is larger."""
        coils, voxels = len(self.domain.deviation), self.domain.reference.numel()
        return 8 * max(coils * voxels, self.domain.deviation.numel())

    def coloured(self, terms: LowOrderTerms | None) -> Sampler:
        settings = self.settings
        spread = self.domain.point_spread() if self.domain.point_spread else None
        leakage = lattices.leakage(spread, self.domain.extent)
        if settings.samples:
            colouring = lattices.fixed_colouring(*leakage, settings.samples)
        else:
            colouring = lattices.growing_colouring(*leakage, settings.max_samples)
        controls = ControlVariates(terms, self.domain.reference) if terms else None
        covariance = self._covariance if self.model.linear else self._levelled_covariance()
        return ColouredSampler(covariance, self.domain.support, colouring, self.probes, controls)

    def _covariance(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """Σv, and the correction of `Shortcuts`."""
        if shortcuts := self.model.shortcuts:
            products, corrections = zip(*self._in_parts(shortcuts.rough_covariance, v), strict=True)
            return torch.cat(products), torch.cat(corrections)
        return self._apply(self.model.covariance, v), torch.zeros_like(v.real)

    def _levelled_covariance(self) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        """For a nonlinear reconstruction: v to D C D⁻¹ v, which has the diagonal of C.

        Here Σv = Cv + P conj(v), with C Hermitian. No colouring averages P away, so it is cancelled
        with a second probe: Cv = (Σv - iΣ(iv)) / 2.

        D is a rough noise map. Without it, the error that voxel l adds to voxel k grows with their
        ratio of noise, which is 1,000 between the background and the object of a phase image.
        """
        total = torch.zeros_like(self.domain.reference, dtype=torch.float64)
        for _ in range(_PILOT_SAMPLES):
            total += power(self._apply(self.model.tangents, self._noise("phase", 1))[0])
        total = total.reshape(-1, *total.shape[-3:]).sum(0)  # one D keeps the covariances too
        level = (total / total.max()).sqrt().float()
        level = torch.where(level > 0, level.clamp_min(_QUIETEST), 1)

        def covariance(v: Tensor) -> tuple[Tensor, Tensor]:
            both = torch.cat([v, 1j * v]) / level
            of_v, of_iv = self._apply(self.model.covariance, both).chunk(2)
            return level * (of_v - 1j * of_iv) / 2, torch.zeros_like(v.real)

        return covariance

    def pico(self) -> Sampler:
        """The mean of Re(conj(v) ⊙ Σv) over independent image probes (the paper's Algorithm 1).

        For a nonlinear reconstruction it is the mean of |Jv|² over k-space probes (section 2.2.5).
        """
        kind, support = self.settings.probe, self.domain.support

        def sample(count: int) -> Tensor:
            if not self.model.linear:
                return outer(self._apply(self.model.tangents, self._noise(kind, count)))
            v = self.probes.draw(kind, count, support.shape[-3:])
            products = self._apply(self.model.covariance, in_each_component(v, support))
            return packed(v.conj()[:, None, None] * as_columns(products, v) * support)

        return IndependentSampler(sample, support, self.settings.max_samples)

    def replicas(self) -> Sampler:
        """Pseudo replicas: Gaussian k-space noise through the whole reconstruction."""

        def replicas(count: int) -> Tensor:
            return self._apply(self.model.replicas, self._noise("gaussian", count))

        support, limit = self.domain.support, self.settings.max_samples
        if self.model.linear:
            return IndependentSampler(lambda count: outer(replicas(count)), support, limit)
        # Noise shifts the mean of a nonlinear reconstruction, and that shift is not variance.
        deviations = SquaredDeviations()
        deviations(replicas(1))
        return IndependentSampler(lambda count: deviations(replicas(count)), support, limit)

    def repeats(self) -> Sampler:
        assert self.model.repeats
        noise = functools.partial(self._noise, "gaussian")

        def apply(function: Callable[[Tensor], Tensor], batch: Tensor) -> Tensor:
            return self._apply(lambda part, _: function(part), batch)

        repeats, limit = self.model.repeats(noise(1)), self.settings.max_samples
        return RepeatsSampler(repeats, noise, apply, self.domain.support, limit)

    def _noise(self, kind: str, count: int) -> Tensor:
        return self.probes.draw(kind, count, self.domain.deviation.shape) * self.domain.deviation

    def _apply(self, operator: Product | None, batch: Tensor) -> Tensor:
        if operator is None:
            raise InputError(
                f"noise_map.estimator={self.settings.estimator} needs the method's gradient, and "
                "torch finds none that is true; use noise_map.estimator=auto"
            )
        return torch.cat(self._in_parts(operator, batch))

    def _in_parts(self, operator: Callable[[Tensor, float], Value], batch: Tensor) -> list[Value]:
        """`operator` on the batch, which is split among the workers.

        Threads wait for each other less when each has whole solves than when they share a product.
        """
        compute = self.domain.compute
        parts, size = batch.chunk(compute.workers), len(batch) * self.sample_bytes
        return list(compute.map(lambda v: operator(v, self.accuracy), parts, size))
