"""Changes from an earlier report, for daily quality assurance."""

import json
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...base.errors import InputError
from ...base.text import decode
from .contents import Contents
from .limits import empty_slices
from .statistics import Channels, FrameFigures

FIGURES = {"snr": "median SNR", "g": "95th percentile of g", "noise": "noise level"}
# Earlier releases did not mark empty frames. Simulated ones have a median SNR of 1.2 to 1.9.
_EMPTY_SNR = 2.5


@dataclass(frozen=True)
class _EarlierFrame:
    snr: float
    g: float
    empty: bool


@dataclass(frozen=True)
class Baseline:
    frames: dict[str, _EarlierFrame | None]  # by name; None where the maps had failed
    channels: dict[str, float]  # the noise level by name
    scan: dict[str, str]


@dataclass(frozen=True)
class Change:
    name: str  # of a frame or a channel
    figure: str  # a key of FIGURES
    baseline: float
    value: float
    percent: float | None  # None from a baseline of 0
    limit: float  # per cent, up or down
    failed: bool


@dataclass
class Comparison:
    limits: dict[str, float]  # per cent, for each of FIGURES
    changes: list[Change] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # these fail nothing

    def add(self, name: str, figure: str, baseline: float, value: float) -> None:
        limit = self.limits[figure]
        percent = 100 * (value / baseline - 1) if baseline else None
        # The comparison is negated so that NaN fails it.
        failed = value != 0 if percent is None else not abs(percent) <= limit
        self.changes.append(Change(name, figure, baseline, value, percent, limit, failed))
        if failed:
            by = "" if percent is None else f" by {percent:+.1f}%,"
            self.failures.append(
                f"{name}: the {FIGURES[figure]} changed{by} from {baseline:.4g} to {value:.4g}; "
                f"the limit is {limit:g}%"
            )


def read_baseline(path: Path) -> Baseline:
    """From the JSON of a report of any release."""
    try:
        report = json.loads(decode(path.read_bytes()))
        names = _unique(frame["name"] for frame in report["frames"])
        frames = dict(zip(names, map(_earlier_frame, report["frames"]), strict=True))
        channels = report["channels"] or {"names": [], "noise": []}
        levels = dict(zip(channels["names"], map(float, channels["noise"]), strict=True))
        scan = dict(report.get("scan", {}))
    except OSError as error:
        raise InputError(f"cannot read the baseline {path}: {error.strerror}") from None
    except (ValueError, KeyError, TypeError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(
            f"the baseline {path} is not a file that `report --json` wrote: {cause}"
        ) from None
    if not any(frame and not frame.empty for frame in frames.values()):
        raise InputError(f"the baseline {path} has no frame with maps of an object")
    return Baseline(frames, levels, scan)


def compare(contents: Contents, baseline: Baseline, limits: dict[str, float]) -> Comparison:
    """What cannot be compared with the baseline fails, since nothing shows that it is in order."""
    comparison = Comparison(limits)
    _compare_frames(comparison, contents.frames, baseline.frames)
    _compare_channels(comparison, contents.channels, baseline.channels)
    if baseline.scan:
        for label in baseline.scan | contents.scan:
            then, now = (scan.get(label, "none") for scan in (baseline.scan, contents.scan))
            if then != now:
                comparison.notes.append(f"{label}: {now}, where the baseline has {then}")
    return comparison


def _compare_frames(
    comparison: Comparison, frames: list[FrameFigures], earlier: dict[str, _EarlierFrame | None]
) -> None:
    excused = empty_slices(frames)
    current = dict(zip(_unique(frame.name for frame in frames), frames, strict=True))
    for name, frame in current.items():
        then = earlier.get(name)
        had_an_object = then is not None and not then.empty
        if frame.counters["slice"] in excused and not had_an_object:
            continue
        if not frame.maps:
            comparison.failures.append(f"{name}: no maps to compare with the baseline")
        elif then is None:
            comparison.failures.append(f"{name}: the baseline has no maps of this frame")
        elif not had_an_object:
            comparison.notes.append(f"{name} is empty in the baseline, and is not compared")
        elif frame.empty:
            comparison.failures.append(f"{name}: it is empty, but has an object in the baseline")
        else:
            comparison.add(name, "snr", then.snr, frame.maps["snr"].median)
            comparison.add(name, "g", then.g, frame.maps["g"].p95)
    for name, then in earlier.items():
        if name not in current and then is not None and not then.empty:
            comparison.failures.append(f"{name}: it is in the baseline, but not in this scan")


def _compare_channels(
    comparison: Comparison, channels: Channels | None, earlier: dict[str, float]
) -> None:
    if not earlier:
        comparison.notes.append("the baseline has no channels' noise, so that is not compared")
    elif channels is None:
        comparison.failures.append("the baseline has the channels' noise, but this scan has not")
    else:
        current = dict(zip(channels.names, channels.noise, strict=True))
        for name in earlier | current:
            if name in earlier and name in current:
                comparison.add(f"channel {name}", "noise", earlier[name], current[name])
            else:
                where = "the baseline" if name in earlier else "this scan"
                comparison.failures.append(f"channel {name}: it is only in {where}")


def _earlier_frame(frame: dict[str, Any]) -> _EarlierFrame | None:
    if not frame["maps"]:
        return None
    snr, g = float(frame["maps"]["snr"]["median"]), float(frame["maps"]["g"]["p95"])
    return _EarlierFrame(snr, g, bool(frame.get("empty", snr < _EMPTY_SNR)))


def _unique(names: Iterable[str]) -> list[str]:
    """Frames of several sizes or runs can have one name. They are matched in their order."""
    counts: Counter[str] = Counter()
    unique = []
    for name in names:
        counts[name] += 1
        unique.append(name if counts[name] == 1 else f"{name} ({counts[name]})")
    return unique
