"""The forecast, against errors that follow a known law and samples of 2 s each."""

import math

import pytest

from pico_recon.base import pacing
from pico_recon.variance.forecast import Forecast


@pytest.mark.parametrize(
    ("rate", "limit", "deadline", "left"),
    [
        (0.5, 10**6, math.inf, 2 * (100 - 16)),
        (0.25, 10**6, math.inf, 2 * (10_000 - 16)),
        (0.5, 50, math.inf, 2 * (50 - 16)),
        (0.5, 10**6, 1042, 10),
    ],
)
def test_it_foresees_the_target_or_the_budget(rate, limit, deadline, left, monkeypatch):
    forecast = Forecast(limit, deadline, is_fixed=False)
    for count in (2, 4, 8, 16):
        monkeypatch.setattr(pacing, "clock", lambda count=count: 1000 + 2 * count)
        forecast.saw(count, 0.1 * count**-rate, goal=0.01)
        seconds = forecast.left(count)
    assert seconds == pytest.approx(left)
