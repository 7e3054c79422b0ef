"""How far the channels' noise levels may be off where no noise scan gave them."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

from ...base.notices import Code

# An estimate states its range only in its warning, which stored outputs and baselines have too.
_STATED_RANGE = re.compile(r"true SNR is likely to be (\d+\.\d+) to (\d+\.\d+) times")
# For an estimate that states none. The benchmark `noise_estimate` holds estimates to this factor.
_USUAL_ERROR = 1.25
_HOLD_SIGNAL = {Code.NOISE_HOLDS_SIGNAL.published, Code.NOISE_ABSENT.published}


@dataclass(frozen=True)
class LevelError:
    """The least and the greatest level that may have been found, over the true one."""

    least: float = 1.0
    greatest: float = 1.0

    @classmethod
    def of(cls, noise_source: str, warnings: Iterable[str], codes: Iterable[str]) -> "LevelError":
        """From a scan's first frame, which the levels are those of."""
        if noise_source != "estimated":
            return cls()
        if _HOLD_SIGNAL.intersection(codes):
            return cls(0.0, math.inf)
        stated = _STATED_RANGE.search(" ".join(warnings))
        least, greatest = (
            map(float, stated.groups()) if stated else (1 / _USUAL_ERROR, _USUAL_ERROR)
        )
        return cls(least, greatest)

    @property
    def is_bounded(self) -> bool:
        return self.least > 0 and math.isfinite(self.greatest)


def widened(limit: float, now: LevelError, then: LevelError) -> tuple[float, float]:
    """The fall and the rise, in per cent, that show a true change of over `limit` per cent."""
    if now == then == LevelError():
        return limit, limit
    lowest = (1 - limit / 100) * now.least / then.greatest
    highest = (1 + limit / 100) * now.greatest / then.least
    return round(100 * (1 - lowest), 1), round(100 * (highest - 1), 1)
