"""The summary across frames, with which the page begins."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...base.notices import Code
from .limits import empty_slices
from .statistics import FrameFigures

# Warnings whose texts differ in more than a figure: each names another channel, or has no code.
_KEPT_APART = {
    "unknown",
    Code.CHANNEL_DEAD.published,
    Code.CHANNEL_NOISE_LEVEL.published,
    Code.CHANNEL_DUPLICATED.published,
}


@dataclass(frozen=True)
class Spread:
    """One figure over the frames."""

    title: str
    worst: float
    median: float
    best: float
    worst_frame: int


@dataclass(frozen=True)
class SharedWarning:
    text: str  # as in the first frame that has it
    frames: int
    varies: bool  # other frames word it differently


def summarised(frames: Sequence[FrameFigures]) -> dict[int, FrameFigures]:
    """By their place in the file: those with maps, but for slices beyond the object."""
    excused = empty_slices(frames)
    return {n: f for n, f in enumerate(frames) if f.maps and f.counters["slice"] not in excused}


def spreads(frames: dict[int, FrameFigures]) -> list[Spread]:
    def medians(name: str) -> dict[int, float]:
        return {n: frame.maps[name].median for n, frame in frames.items() if name in frame.maps}

    rows: list[tuple[str, dict[int, float], Callable[[list[float]], np.intp]]] = [
        ("SNR, 5th percentile", {n: f.snr_p5 or 0 for n, f in frames.items()}, np.argmin),
        ("SNR, median", medians("snr"), np.argmin),
        ("g, median", medians("g"), np.argmax),
        ("g, 95th percentile", {n: f.maps["g"].p95 for n, f in frames.items()}, np.argmax),
        ("Response, median", medians("response"), np.argmin),
        (
            "Error of the maps (%)",
            {n: 100 * (f.estimated_error or 0) for n, f in frames.items()},
            np.argmax,
        ),
    ]
    found = []
    for title, by_frame, find_worst in rows:
        if values := list(by_frame.values()):
            worst = list(by_frame)[find_worst(values)]
            best = max(values) if find_worst is np.argmin else min(values)
            found.append(Spread(title, by_frame[worst], float(np.median(values)), best, worst))
    return found


def shared_warnings(frames: Sequence[FrameFigures]) -> list[SharedWarning]:
    """One for each code, since a thousand frames may each have their own figure in its text."""
    texts: dict[str, list[tuple[int, str]]] = defaultdict(list)
    for number, frame in enumerate(frames):
        for text, code in zip(frame.warnings, frame.warning_codes, strict=True):
            texts[text if code in _KEPT_APART else code].append((number, text))
    return [
        SharedWarning(found[0][1], len(dict(found)), len({text for _, text in found}) > 1)
        for found in texts.values()
    ]
