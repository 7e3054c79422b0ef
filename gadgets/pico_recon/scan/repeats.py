"""Lines that a frame holds more than once: averages of one image, or several images.

They are averaged, unless `input.frame_counter` or the header's `diffusionDimension` names their
counter, or it is a user counter that repeats every line and is a loop of Siemens or has limits.
"""

from collections import defaultdict
from collections.abc import Hashable

import numpy as np

from ..base.arrays import Array
from ..base.notices import Code, Notice
from ..encoding.noise import WHITE_VARIANCE, Whitening
from .echoes import Echo
from .readout import USER_COUNTERS, Readout

# Differences between images lie where the signal is, so the strongest samples are judged apart.
_STRONGEST = 0.02  # their share of the samples; empirical, as is the least number of them
_FEWEST_SAMPLES = 32
# The variance of the repeats over that of the noise. Noise alone reaches this in under 1e-9 of
# frames, even if its level is taken 40% too low.
_FAR_ABOVE_NOISE = 6.0
_NEGLIGIBLE = 0.01  # of the signal's norm: the mean is then within 1% of each repeat


def place_of(readout: Readout) -> Hashable:
    """A key that is equal for readouts that sample the same points of k-space."""
    path = readout.trajectory[readout.kept]
    if path.any():
        return readout.line[0], path.tobytes()
    echo = Echo.of(readout)
    return readout.line, echo.start, echo.stop


def split_by_loop(readouts: list[Readout], counter: str) -> dict[int, list[Readout]]:
    """The readouts for each value of `counter`, if each value has the same lines. Else empty.

    Sequences also use their free counters to number shots or echoes, which make one image together.
    """
    groups: dict[int, list[Readout]] = defaultdict(list)
    for readout in readouts:
        groups[readout.counters.named(counter)].append(readout)
    if len(groups) < 2:
        return {}
    places = [frozenset(place_of(r) for r in group if r.is_imaging) for group in groups.values()]
    imaging = [lines for lines in places if lines]
    return dict(groups) if len(imaging) > 1 and len(set(imaging)) == 1 else {}


def differing_repeats(readouts: list[Readout], noise: Whitening, variance: float) -> list[Notice]:
    """A warning if repeated lines differ by far more than their noise.

    `variance` is the frame's noise variance, relative to the one that `noise` was made for.
    """
    by_place: dict[Hashable, list[Readout]] = defaultdict(list)
    for readout in readouts:
        if readout.data.any():
            by_place[place_of(readout)].append(readout)
    groups = [group for group in by_place.values() if len(group) > 1]
    if not groups or noise.matrix.shape[1] != len(readouts[0].data):
        return []
    whiten = (noise.matrix / np.sqrt(WHITE_VARIANCE * variance)).astype(np.complex64)
    signal, spread = np.concatenate([_signal_and_spread(g, whiten) for g in groups], axis=1)
    count = max(_FEWEST_SAMPLES, int(_STRONGEST * len(signal)))
    strongest = np.argsort(signal, kind="stable")[-count:]
    above_noise = max(spread.mean(), spread[strongest].mean()) > _FAR_ABOVE_NOISE
    share = np.sqrt(max(0, np.sum(spread - 1)) / np.sum(signal))
    if not (above_noise and share > _NEGLIGIBLE):
        return []
    text = (
        f"repeated lines differ by {share:.0%} of the signal, far more than their noise, and are "
        "averaged all the same; "
    )
    if counters := _counters_that_vary(groups):
        text += (
            f"they differ in the counter {' and '.join(counters)}, so if they are separate "
            f"images, set input.frame_counter={counters[0]}"
        )
    else:
        text += "no counter tells them apart"
    return [Notice(Code.REPEATS_DIFFER, text)]


def _signal_and_spread(group: list[Readout], whiten: Array) -> Array:
    """(2, sample): the mean power and the variance of the repeats, in units of noise variance."""
    has_path = group[0].trajectory.any()
    data = whiten @ np.stack([r.data[:, r.kept] if has_path else Echo.of(r).data for r in group])
    data = data.astype(np.complex128)
    return np.stack([np.mean(np.abs(data) ** 2, axis=(0, 1)), data.var(axis=0, ddof=1).mean(0)])


def _counters_that_vary(groups: list[list[Readout]]) -> list[str]:
    return [
        name
        for name in ("segment", *USER_COUNTERS, "average")
        if any(len({readout.counters.named(name) for readout in group}) > 1 for group in groups)
    ]
