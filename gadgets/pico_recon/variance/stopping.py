"""Sampling until a target error or a budget is reached, or until more samples no longer help.

    error = √(sampling error² + solver bias² + model error²),    over the norm of the noise map

Only `repeats` has a model error. All this is an addition: the paper's Algorithm 1 takes a fixed
number of probes.
"""

import dataclasses
import math
from collections.abc import Callable

from torch import Tensor

from ..base import pacing
from ..base.notices import Code, Notice, Notices
from ..settings import NoiseMapSettings
from .assessment import Assessment
from .components import variances
from .forecast import Forecast
from .repeats import model_error
from .sampler import Sampler
from .stall import Stall

_FEWEST_SAMPLES = 2  # whatever the budget: one sample alone shows nothing of its error
# Inexact solves may bias the map by a quarter of the target error. Added in quadrature, that
# raises the error by 3%.
_BIAS_SHARE = 1 / 4
_LOOSEST_TARGET = 0.02  # empirical: a looser target does not loosen the solves any further
# With a fixed number N of samples, the bias must also fall as the sampling error does. It is held
# below _BIAS_SCALE / √(N + _SAMPLES_OFFSET); both values are empirical.
_BIAS_SCALE = 0.02
_SAMPLES_OFFSET = 1000
# `repeats` stops once its sampling error is this share of its model error. Any number of further
# replicas would then lower the error by a seventh at most.
_SHARE_OF_MODEL_ERROR = 0.6
_BUDGETS = {
    "sample_budget": ("sample budget", Code.SAMPLE_BUDGET),
    "time_budget": ("time budget", Code.TIME_BUDGET),
}


@dataclasses.dataclass(frozen=True)
class Estimate:
    """diag Σ (z, y, x) for σ² = 1, with the estimator, its effort and why it stopped.

    For an image with several components, `variance` is their packed covariance in each voxel.
    """

    variance: Tensor
    estimator: str
    samples: int = 0
    error: float = 0.0  # ‖estimate - truth‖ / ‖truth‖ of the noise map
    stop: str = "exact"  # or target, method_limit, samples, stalled, sample_budget, time_budget
    smoothed: bool = False

    @property
    def warnings(self) -> Notices:
        if self.stop == "stalled":
            text = (
                f"the probing stopped above its target, at an error of {self.error:.1%}, since "
                "more samples gained little; noise_map.samples takes any number"
            )
            return (Notice(Code.PROBING_STALLED, text),)
        if self.stop not in _BUDGETS:
            return ()
        name, code = _BUDGETS[self.stop]
        text = f"the {name} stopped the probing early, at an error of {self.error:.1%}"
        return (Notice(code, text),)


def solver_accuracy(settings: NoiseMapSettings) -> float:
    """The bias that inexact solves may add to the noise map. It counts in the reported error."""
    if settings.samples:
        for_samples = _BIAS_SCALE / math.sqrt(settings.samples + _SAMPLES_OFFSET)
        return min(_BIAS_SHARE * settings.target_error, for_samples)
    return _BIAS_SHARE * min(settings.target_error, _LOOSEST_TARGET)


def run(
    name: str,
    sampler: Sampler,
    assess: Assessment,
    settings: NoiseMapSettings,
    batch: int,
    bias: float,
    deadline: float,
    least_error: float,
) -> Estimate:
    """Advance `sampler`, `batch` samples at a time. `deadline` is in `pacing.clock` seconds."""
    fewest_needed = 0.0

    def current(stop: str) -> Estimate:
        nonlocal fewest_needed
        draw = sampler.draw()
        variance, sampling = assess(draw)
        if math.isnan(sampling):
            raise ArithmeticError("the variance is not finite")
        error = math.hypot(sampling, bias)
        enough, excess = 0.0, error / settings.target_error
        if draw.model_change:
            model = model_error(
                draw.model_change.of(variances), variances(variance), assess.delivered
            )
            error = math.hypot(error, model)
            enough = max(_SHARE_OF_MODEL_ERROR * model, least_error)
            excess = sampling / max(enough, settings.target_error)
            if stop == "target" and sampling <= enough and error > settings.target_error:
                stop = "method_limit"
        elif stop == "target" and assess.smoothed and stall.is_reached(sampler.count, error, draw):
            stop = "stalled"
        # The error falls as 1 / √N at best. That of a smoothed map falls more slowly.
        fewest_needed = sampler.count * excess**2
        forecast.saw(sampler.count, sampling, max(enough, settings.target_error))
        return Estimate(variance, name, sampler.count, error, stop, assess.smoothed)

    limit = settings.samples or settings.max_samples
    checks = [] if settings.samples else [n for n in sampler.checkpoints if n < limit]
    best: Estimate | None = None
    batches = _BatchSizer(batch, deadline)
    forecast = Forecast(limit, deadline, is_fixed=bool(settings.samples))
    stall = Stall(settings.target_error)
    for goal in [*checks, limit]:
        # On a CPU, finding the error of a smoothed map can take as long as a probe.
        if goal < min(limit, fewest_needed) and goal in sampler.optional_checkpoints:
            continue
        while count := batches.next_size(sampler.count, goal):
            pacing.show(_status(name, sampler.count, settings, best), forecast.left(sampler.count))
            batches.run_timed(sampler.advance, count)
        if settings.samples and sampler.count == limit:
            return current("samples")
        estimate = current("target")
        is_done = estimate.error <= settings.target_error or estimate.stop == "method_limit"
        if is_done and not settings.samples:
            return estimate
        # An unfinished colouring can be worse than the finished one before it.
        if best is None or estimate.error < best.error:
            best = estimate
        if sampler.count < goal:
            break
        if estimate.stop == "stalled" and goal < limit:
            return dataclasses.replace(best, stop="stalled")
    assert best is not None
    return dataclasses.replace(
        best, stop="sample_budget" if sampler.count == limit else "time_budget"
    )


class _BatchSizer:
    """Sizes the batches so that the last one ends by the deadline."""

    def __init__(self, batch: int, deadline: float) -> None:
        self._largest = batch
        self._deadline = deadline
        # With a deadline, batches start small, until the time of a sample is known.
        self._size = batch if math.isinf(deadline) else 1
        self._seconds_each = math.inf

    def next_size(self, done: int, goal: int) -> int:
        """How many samples to take now; 0 at the goal, or if not one more fits."""
        size = min(self._size, goal - done)
        if math.isinf(self._deadline):
            return size
        fitting = int(max(0, self._deadline - pacing.clock()) / self._seconds_each)
        return min(size, max(fitting, _FEWEST_SAMPLES - done))

    def run_timed(self, advance: Callable[[int], None], count: int) -> None:
        started = pacing.clock()
        advance(count)
        self._seconds_each = max(pacing.clock() - started, 1e-9) / count
        self._size = min(2 * self._size, self._largest)


def _status(name: str, count: int, settings: NoiseMapSettings, best: Estimate | None) -> str:
    samples = "replicas" if name in ("pmr", "repeats") else "probes"
    if settings.samples:
        return f"maps: {count} of {settings.samples} {samples}"
    error = f"{best.error:.2%}" if best else "not known yet"
    return f"maps: {count} {samples}, error {error}, target {settings.target_error:.2%}"
