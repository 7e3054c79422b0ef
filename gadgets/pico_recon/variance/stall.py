"""Whether more probes still help a smoothed map.

Smoothing removes the probes' error only where the true map is smooth. The rest of the error is the
map's own fine detail. That stays until there are so many probes that they need little smoothing.
"""

import math

import torch

from ..settings import NoiseMapSettings
from .components import variances
from .sampler import Draw

# The error falls as N^-rate. Plain averaging has a rate of 1/2, and this is half of that.
_SLOW_RATE = 0.25
RATE_SPAN = 4  # the ratio of two counts from which their errors show the rate, and not just chance
_FEWEST = 8  # before this many samples, the error is too uncertain to give a rate
_OUT_OF_REACH = 10  # times the samples so far
_USUAL_GOAL = NoiseMapSettings().target_error  # whoever asks for less has chosen to wait


class Stall:
    """Probing has stalled if the error falls slowly, and its `goal` is out of reach."""

    def __init__(self, goal: float) -> None:
        self._goal = goal
        self._least: dict[int, float] = {}  # the least error so far, by the count of samples

    def is_reached(self, count: int, error: float, draw: Draw) -> bool:
        """After `count` samples, whose `draw` has that `error` once it is smoothed."""
        error = self._least[count] = min([error, *self._least.values()])
        earlier = max((n for n in self._least if _FEWEST <= n <= count / RATE_SPAN), default=0)
        if not earlier or error <= self._goal or self._goal < _USUAL_GOAL:
            return False
        rate = math.log(self._least[earlier] / error) / math.log(count / earlier)
        smoothed = error / _OUT_OF_REACH**rate
        # A voxel's squared error is in proportion to the others of its colour, and they run out.
        in_a_colour = int(variances(draw.variance)[0].count_nonzero()) / count
        share_left = max(0, in_a_colour / _OUT_OF_REACH - 1) / max(1, in_a_colour - 1)
        unsmoothed = _raw_error(draw) * share_left**0.5
        return rate < _SLOW_RATE and min(smoothed, unsmoothed) > self._goal


def _raw_error(draw: Draw) -> float:
    """Roughly that of the noise map without smoothing, which is half that of the variance."""
    error, variance = (
        torch.linalg.vector_norm(variances(part), dtype=torch.float64)
        for part in (draw.error_sample, draw.variance)
    )
    return float(error / variance) / 2
