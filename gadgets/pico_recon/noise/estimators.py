"""The four estimators of diag Σ."""

import math
import time
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..arrays import Shape, power, resize
from ..encoding.operator import Encoding
from ..errors import InputError
from ..settings import NoiseMapSettings
from ..solvers.solution import Operator
from . import lattices, stopping
from .interface import Propagation
from .probes import Probes
from .sampler import ColouredSampler, IndependentSampler, Sampler
from .stopping import Estimate


def reference_variance(encoding: Encoding) -> Tensor:
    """R σ_ref² (z, y, x) for σ² = 1; 0 outside the coil maps."""
    return torch.where(encoding.support, encoding.sampling.reference / encoding.sensitivity, 0)


def estimate_variance(
    model: Propagation, image_shape: Shape, settings: NoiseMapSettings, seed: int
) -> Estimate:
    """diag Σ on the grid of the model. The error is that of the central `image_shape`."""
    deadline = time.monotonic() + (settings.time_budget or math.inf)
    encoding = model.encoding
    name = settings.estimator
    if name in ("auto", "exact"):
        variance = model.exact_variance()
        if variance is not None:
            return Estimate(variance * encoding.support, "exact")
        if name == "exact":
            raise InputError(
                "noise_map.estimator=exact needs SENSE with Cartesian sampling that separates "
                "into lines or a lattice; use noise_map.estimator=auto"
            )
        name = "coloured"

    accuracy = stopping.solver_accuracy(settings)
    probes = Probes(seed, encoding.compute.device)
    sampler = _SAMPLERS[name](model, probes, settings, accuracy)
    delivered = resize(resize(encoding.support, image_shape), encoding.sampling.shape)
    item = 8 * len(encoding.maps) * max(encoding.support.numel(), len(encoding.weights))
    batch = encoding.compute.batch(item) * encoding.compute.workers
    reference = reference_variance(encoding)
    return stopping.run(name, sampler, reference, delivered, settings, batch, accuracy, deadline)


def _coloured(
    model: Propagation, probes: Probes, settings: NoiseMapSettings, accuracy: float
) -> Sampler:
    encoding = model.encoding
    spread = np.fft.ifftn(encoding.noise_normal.spectrum.numpy(force=True))
    leakage = lattices.leakage(spread, encoding.extent)
    if settings.samples:
        colouring = lattices.fixed_colouring(*leakage, settings.samples)
    else:
        colouring = lattices.growing_colouring(*leakage, settings.max_samples)
    covariance = _side_by_side(model.covariance, encoding, accuracy)
    return ColouredSampler(covariance, encoding.support, colouring, probes)


def _pico(
    model: Propagation, probes: Probes, settings: NoiseMapSettings, accuracy: float
) -> Sampler:
    """The paper's algorithm: the mean of Re(conj(v) ⊙ Σv) over independent probes."""
    support = model.encoding.support
    covariance = _side_by_side(model.covariance, model.encoding, accuracy)

    def sample(count: int) -> Tensor:
        v = probes.draw(settings.probe, count, support.shape) * support
        return (v.conj() * covariance(v)).real

    return IndependentSampler(sample, support, settings.max_samples)


def _replicas(
    model: Propagation, probes: Probes, settings: NoiseMapSettings, accuracy: float
) -> Sampler:
    """Pseudo replicas: Gaussian k-space noise through the whole reconstruction."""
    encoding = model.encoding
    deviation = torch.from_numpy(np.sqrt(encoding.sampling.variance)).to(encoding.compute.device)
    replicas = _side_by_side(model.replicas, encoding, accuracy)

    def sample(count: int) -> Tensor:
        noise = probes.draw("gaussian", count, (len(encoding.maps), len(deviation))) * deviation
        return power(replicas(noise))

    return IndependentSampler(sample, encoding.support, settings.max_samples)


def _side_by_side(
    respond: Callable[[Tensor, float], Tensor], encoding: Encoding, accuracy: float
) -> Operator:
    """Whole solves in parallel, which wait for each other less than parts of a product do."""

    def apply(batch: Tensor) -> Tensor:
        parts = batch.chunk(encoding.compute.workers)
        size = len(batch) * encoding.maps.nbytes
        return torch.cat(list(encoding.compute.map(lambda v: respond(v, accuracy), parts, size)))

    return apply


_SAMPLERS = {"coloured": _coloured, "pico": _pico, "pmr": _replicas}
