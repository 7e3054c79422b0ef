"""How long sampling will still take. It is only shown, and decides nothing."""

import math

from ..base import pacing
from .stall import RATE_SPAN

# The error falls as N^-rate: 1/2 for independent samples, down to about 1/4 for a smoothed map,
# and up to 1 for coloured probes.
_USUAL_RATE, _SLOWEST_RATE, _FASTEST_RATE = 0.5, 0.25, 1.0


class Forecast:
    """For up to `limit` samples, or just that many if `is_fixed`, which end by the `deadline`."""

    def __init__(self, limit: int, deadline: float, is_fixed: bool) -> None:
        self._limit, self._deadline = limit, deadline
        self._needed: float | None = limit if is_fixed else None
        self._errors: dict[int, float] = {}  # by the count of samples
        self._start: tuple[int, float] | None = None  # a count and its time

    def saw(self, count: int, error: float, goal: float) -> None:
        """Sampling ends once its `error` is down to the `goal`."""
        if error <= goal or not math.isfinite(error):
            return
        rate = _USUAL_RATE
        if earlier := max((n for n in self._errors if n * RATE_SPAN <= count), default=0):
            measured = math.log(self._errors[earlier] / error) / math.log(count / earlier)
            rate = min(max(measured, _SLOWEST_RATE), _FASTEST_RATE)
        self._errors[count] = error
        self._needed = min(self._limit, count * (error / goal) ** (1 / rate))

    def left(self, count: int) -> float | None:
        """Seconds, or None so far. The first batch is not timed, since it includes setting up."""
        now = pacing.clock()
        if count and not self._start:
            self._start = count, now
        if not self._start or count == self._start[0] or self._needed is None:
            return None
        each = (now - self._start[1]) / (count - self._start[0])
        return max(0.0, min(max(1, self._needed - count) * each, self._deadline - now))
