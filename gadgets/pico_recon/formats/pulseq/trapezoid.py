"""The trapezoid under which the lines of EPI are sampled, from their positions along kx."""

import numpy as np

from ...base.arrays import Array
from ...scan.epi.ramps import gradient_area
from ...scan.header import EpiTiming
from .lattice import ON_GRID

_SPARE_SAMPLES = 8  # of flat top on each side where no ramp is sampled, so that a lag stays on it


def trapezoid_of(lines: list[Array], dwell: float) -> tuple[EpiTiming, float] | None:
    """The timing, and the stretch of kx that the samples cover. `dwell` is in µs.

    None unless each line (sample,) is the first or its negative, with the echo in the middle.
    """
    # Both directions may mirror each other about a place beside 0, which only adds a phase ramp.
    starts = [float(line[0]) for line in lines]
    middle = (min(starts) + max(starts)) / 2 if min(starts) < 0 < max(starts) else 0.0
    if abs(middle) > np.abs(np.diff(lines[0])).max(initial=0):
        return None
    lines = [line.astype(float) - middle for line in lines]
    forward = lines[0] * np.sign(lines[0][-1] - lines[0][0])
    steps, samples = np.diff(forward), len(forward)
    tolerance = ON_GRID * steps.max(initial=0)
    if samples < 3 or steps.min() <= 0 or any(len(line) != samples for line in lines):
        return None
    if any(
        np.abs(line * np.sign(line[-1] - line[0]) - forward).max() > tolerance for line in lines
    ):
        return None
    times = dwell * (np.arange(samples) + 0.5)
    echo = float(np.interp(0, forward, times))
    if abs(echo - times.mean()) > dwell:
        return None
    top = float(np.median(steps[steps > steps.max() - tolerance / 10])) / dwell
    end = int(np.abs(times - echo).argmax())
    reach = abs(times[end] - echo)
    # On a ramp, k falls behind the flat top's line by slew · t² / 2.
    behind = top * reach - abs(forward[end])
    ramp, half_flat = 0.0, reach + _SPARE_SAMPLES * dwell
    if behind > tolerance / 2:
        slew = np.abs(np.diff(steps)).max() / dwell**2
        ramp, half_flat = top / slew, reach - np.sqrt(2 * behind / slew)
    timing = EpiTiming(ramp, 2 * half_flat, ramp, ramp + half_flat - echo, samples, dwell)

    def kx(at: Array) -> Array:
        since_start = at + ramp + half_flat - echo
        return np.asarray(top * (gradient_area(timing, since_start) - ramp / 2 - half_flat))

    if reach + dwell / 2 > ramp + half_flat + 1 or np.abs(kx(times) - forward).max() > tolerance:
        return None
    return timing, float(np.ptp(kx(np.array([0, samples * dwell]))))
