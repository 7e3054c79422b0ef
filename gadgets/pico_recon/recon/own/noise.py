"""The noise of a user's method, by the best estimator that its tests allow.

linear, with a true gradient    probes of Σ = R Rᴴ, where Rᴴ is the gradient
linear, without one             replicas of noise alone
any other                       replicas that stand for true repeats
too slow for the tests          replicas about the measured data
"""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ...base import pacing
from ...base.compute import Compute
from ...base.errors import InputError
from ...base.lazy import lazy_property
from ...base.notices import Code, Notice
from ...base.threads import Value
from ...encoding.coil_encoding import Encoding
from ...settings import Settings
from ...solvers.solution import Operator
from ...variance.function import NEARLY_LINEAR, FunctionNoise, check_differentiable
from ...variance.gradient_check import gradient_is_wrong
from ...variance.interface import LEAST_ERROR_OF_REPEATS, Domain, Product, Propagation
from ...variance.probes import Probes
from .function import OnSamples
from .method import OwnMethod, timed
from .repeats import OwnRepeats
from .scale import Scale
from .traits import differ, is_adjoint, noise_level, tolerating_failure, traits_of

# Calls that the time budget must hold: for the least of maps, and for the tests and the first
# samples of any estimator.
_FEWEST_CALLS, _CALLS_WITH_TESTS = 3, 20
_CALLS_OF_THE_CHECK = 35  # of a nonlinear method's gradient
# A call hangs once it is past the time budget, or keeps an image waiting, for this many times the
# image's call, plus seconds. A gradient takes about three times as long as its function.
_OVERRUN, _OVERRUN_SECONDS = 5, 2.0
# Of noise and of probes. Their 16 products find a gradient's error within a quarter.
_TEST_DRAWS = 4
# A nearly linear method, such as CG that stops early, is mapped within 3% as a linear one is.
_LEAST_ERROR_IF_CIRCULAR = 0.02


@dataclass(frozen=True)
class OwnNoise:
    """It holds host memory only. `deviation` is the true σ, and `seconds` what the image took."""

    method: OwnMethod
    settings: Settings
    encoding_on: Callable[[Compute], Encoding]
    data: Tensor  # (coil, sample)
    image: Tensor  # (z, y, x)
    deviation: float
    seconds: float
    scale: Scale

    def propagation(self, compute: Compute, deadline: float) -> Propagation:
        return _OnDevice(self, compute, deadline).propagation()


class _OnDevice:
    def __init__(self, noise: OwnNoise, compute: Compute, deadline: float) -> None:
        self._of, self._deadline = noise, deadline
        self._encoding = noise.encoding_on(compute)
        self._function = OnSamples(noise.method.function, self._encoding)
        self._data, self._image = noise.data.to(compute.device), noise.image.to(compute.device)
        one_at_a_time = dataclasses.replace(compute, parallel=False)
        self._domain = dataclasses.replace(Domain.of(self._encoding), compute=one_at_a_time)

    def propagation(self) -> Propagation:
        name, deviation = self._of.method.name, self._of.deviation
        again, calls_left = self._second_call()
        plain = Propagation(self._domain, False, self._replicas, is_real=not again.imag.any())
        if calls_left < _CALLS_WITH_TESTS:
            return self._as_random(plain) if self._is_random(again) else plain
        images = self._image, again
        traits = traits_of(name, self._call, self._data, images, self._noise[0], deviation)
        if traits.is_linear:
            return self._linear()
        if traits.is_random:
            plain = self._as_random(plain)
        elif self._of.settings.noise_map.estimator in ("coloured", "pico"):
            return self._first_order(plain)
        is_circular = traits.nonlinearity < NEARLY_LINEAR  # both parts of a voxel have one noise
        about_data = OwnRepeats(
            self._call, self._encoding, self._of.scale, deviation, is_circular, self._data
        )
        return dataclasses.replace(
            plain,
            repeats=lambda pilot: about_data.recentred(self._image, pilot),
            least_error=_LEAST_ERROR_IF_CIRCULAR if is_circular else LEAST_ERROR_OF_REPEATS,
        )

    def _second_call(self) -> tuple[Tensor, float]:
        """The image once more, and how many calls then fit. The first may have warmed it up."""
        again, seconds = self._run(lambda: timed(self._function, self._data), may_overrun=False)
        calls_left = (self._deadline - pacing.clock()) / seconds
        if calls_left < _FEWEST_CALLS:
            raise InputError(
                f"the method {self._of.method.name} takes {seconds:.3g} s, and a map needs "
                f"{1 + _FEWEST_CALLS} calls or more; raise noise_map.time_budget"
            )
        return again, calls_left

    def _is_random(self, again: Tensor) -> bool:
        """For a slow method: it takes one call more, and only if the two images differ at all."""
        if not differ(self._image, again, 0):
            return False
        change = self._call(self._data + self._of.deviation * self._noise[0]) - again
        return differ(self._image, again, float(change.norm()))

    def _as_random(self, plain: Propagation) -> Propagation:
        text = (
            f"the method {self._of.method.name} gives another image each time, so the maps hold "
            "its own randomness and g is meaningless; fix its seed, or put its network in eval mode"
        )
        return dataclasses.replace(plain, warnings=(Notice(Code.METHOD_RANDOM, text),))

    def _replicas(self, noise: Tensor, accuracy: float) -> Tensor:
        deviation = self._of.deviation
        images = torch.stack([self._call(self._data + deviation * one) for one in noise])
        return (images - self._image) / deviation

    def _linear(self) -> Propagation:
        level = noise_level(self._data, self._noise[0], self._of.deviation)
        tested_norm = level * self._noise[0].norm()

        def images_of(batch: Tensor, accuracy: float) -> Tensor:
            """R of each, taken at the size at which the method was tested."""
            factors = [tested_norm / (one.norm() or 1) for one in batch]
            return torch.stack([self._call(f * b) / f for f, b in zip(factors, batch, strict=True)])

        of_noise = images_of(self._noise, 0)
        found = Propagation(self._domain, True, images_of, images_of, signature=of_noise[0].cpu())
        with tolerating_failure():
            transposed = self._gradient(level * self._noise[0])
            probes = self._draws(self._image.shape) * self._domain.support
            if is_adjoint(transposed, self._noise, of_noise, probes):
                variance = self._domain.deviation.square()

                def covariance(probes: Tensor, accuracy: float) -> Tensor:
                    return images_of(torch.stack([transposed(v) * variance for v in probes]), 0)

                return dataclasses.replace(found, covariance=covariance)
        return found

    def _gradient(self, point: Tensor) -> Operator:
        """Rᴴ, from the graph of one call."""
        point = point.detach().requires_grad_()
        image = self._run(torch.enable_grad()(lambda: self._function(point)))
        return lambda probe: self._run(
            lambda: torch.autograd.grad(image, point, probe, retain_graph=True)[0]
        )

    def _first_order(self, plain: Propagation) -> Propagation:
        """With the products of the method's Jacobian, if torch finds a true one."""
        deviation, spread = self._of.deviation, self._domain.deviation

        def from_noise(noise: Tensor) -> Tensor:
            return self._function(self._data + deviation * noise * spread) / deviation

        def checked() -> FunctionNoise | None:
            data_over_noise = float(self._data.norm() / spread.norm()) / deviation
            if gradient_is_wrong(from_noise, self._data, data_over_noise):
                return None
            model = FunctionNoise(from_noise, torch.zeros_like(self._data))
            check_differentiable(model, self._noise[:1])
            return model

        def one_by_one(product: Product, batch: Tensor, accuracy: float) -> Tensor:
            """So that an image need not wait for the whole batch."""
            works = (functools.partial(product, one[None], accuracy) for one in batch)
            return torch.cat([self._run(work, calls=2) for work in works])

        with tolerating_failure():
            if model := self._run(checked, calls=_CALLS_OF_THE_CHECK):
                inverse = torch.where(spread > 0, 1 / spread, 0)
                return dataclasses.replace(
                    plain,
                    tangents=lambda noise, a: one_by_one(model.tangents, noise * inverse, a),
                    covariance=lambda probes, a: one_by_one(model.covariance, probes, a),
                )
        return plain

    @lazy_property
    def _noise(self) -> Tensor:
        """For the tests, (draw, coil, sample) with σ² = 1."""
        return self._draws(self._data.shape) * self._domain.deviation

    def _draws(self, shape: tuple[int, ...]) -> Tensor:
        return Probes(len(shape), self._data.device).draw("gaussian", _TEST_DRAWS, shape)

    def _call(self, data: Tensor) -> Tensor:
        return self._run(lambda: self._function(data)).detach()

    def _run(self, work: Callable[[], Value], may_overrun: bool = True, calls: int = 1) -> Value:
        overrun = _OVERRUN * self._of.seconds * calls + _OVERRUN_SECONDS
        left = max(0.0, self._deadline - pacing.clock()) + (overrun if may_overrun else 0)
        return self._of.method.run(work, min(self._of.settings.recon.timeout, left), overrun)
