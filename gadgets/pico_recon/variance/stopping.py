"""Sampling until a target error, or a budget, is reached."""

import dataclasses
import math
import time

from torch import Tensor

from ..base.notices import Code, Notice, Notices
from ..settings import NoiseMapSettings
from .sampler import Sampler
from .smoothing import assess

_BUDGETS = {
    "sample_budget": ("sample budget", Code.SAMPLE_BUDGET),
    "time_budget": ("time budget", Code.TIME_BUDGET),
}


@dataclasses.dataclass(frozen=True)
class Estimate:
    """diag Σ (z, y, x) for σ² = 1, and how it came about."""

    variance: Tensor
    estimator: str
    samples: int = 0
    error: float = 0.0  # ‖estimate - truth‖ / ‖truth‖ of the noise map
    stop: str = "exact"  # or target, samples, sample_budget, time_budget
    smoothed: bool = False

    @property
    def warnings(self) -> Notices:
        if self.stop not in _BUDGETS:
            return ()
        name, code = _BUDGETS[self.stop]
        text = f"the {name} stopped the probing early, at an error of {self.error:.1%}"
        return (Notice(code, text),)


def solver_accuracy(settings: NoiseMapSettings) -> float:
    """The bias that inexact solves may add to the noise map. It counts in the reported error."""
    if settings.samples:
        return min(settings.target_error / 4, 0.02 / math.sqrt(settings.samples + 1000))
    return min(settings.target_error, 0.02) / 4


def run(
    name: str,
    sampler: Sampler,
    reference: Tensor,
    delivered: Tensor,
    settings: NoiseMapSettings,
    batch: int,
    bias: float,
    deadline: float,
) -> Estimate:
    """Advance `sampler`, `batch` samples at a time. `deadline` is in `time.monotonic` seconds."""
    smooth = settings.smoothing == "auto" or (settings.smoothing is None and name == "coloured")

    def current(stop: str) -> Estimate:
        variance, error = assess(sampler.draw(), reference, delivered, smooth)
        return Estimate(variance, name, sampler.count, math.hypot(error, bias), stop, smooth)

    limit = settings.samples or settings.max_samples
    checks = [] if settings.samples else [n for n in sampler.checkpoints if n < limit]
    earlier: list[Estimate] = []
    # With a deadline, batches start small, so that the first one cannot overrun it by much.
    step = batch if math.isinf(deadline) else 1
    for goal in [*checks, limit]:
        while sampler.count < goal and (sampler.count < 2 or time.monotonic() < deadline):
            sampler.advance(min(step, goal - sampler.count))
            step = min(2 * step, batch)
        if settings.samples and sampler.count == limit:
            return current("samples")
        estimate = current("target")
        if estimate.error <= settings.target_error and not settings.samples:
            return estimate
        # An unfinished colouring can be worse than the finished one before it.
        earlier = [min([*earlier, estimate], key=lambda candidate: candidate.error)]
        if sampler.count < goal:
            break
    stop = "sample_budget" if sampler.count == limit else "time_budget"
    return dataclasses.replace(earlier[0], stop=stop)
