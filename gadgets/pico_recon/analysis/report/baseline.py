"""Changes from an earlier report, for daily quality assurance."""

import contextlib
import datetime
import json
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...base.errors import InputError
from ...base.text import decode
from .changes import Change, channel_sentences, split_channels
from .contents import Contents
from .findings import Finding, merged
from .level_error import LevelError, widened
from .limits import empty_slices
from .statistics import FrameFigures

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
    date: datetime.date | None  # of its report; earlier releases gave none
    level_error: LevelError  # of `channels`


@dataclass(frozen=True)
class Comparison:
    changes: list[Change]
    failures: list[str]  # those of the channels come first, since they cause those of the frames
    notes: list[str]  # these fail nothing
    blamed_channels: list[str]  # the names of the changes that no common cause explains


def read_baseline(path: Path) -> Baseline:
    """From the JSON of a report of any release."""
    try:
        report = json.loads(decode(path.read_bytes()))
        names = _unique(frame["name"] for frame in report["frames"])
        frames = dict(zip(names, map(_earlier_frame, report["frames"]), strict=True))
        channels = report["channels"] or {"names": [], "noise": []}
        levels = dict(zip(channels["names"], map(float, channels["noise"]), strict=True))
        scan = dict(report.get("scan", {}))
        first: dict[str, Any] = next(iter(report["frames"]), {})
        level_error = LevelError.of(
            first.get("noise_source", ""), first.get("warnings", []), first.get("warning_codes", [])
        )
    except OSError as error:
        raise InputError(f"cannot read the baseline {path}: {error.strerror}") from None
    except (ValueError, KeyError, TypeError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(
            f"the baseline {path} is not a file that `report --json` wrote: {cause}"
        ) from None
    if not any(frame and not frame.empty for frame in frames.values()):
        raise InputError(f"the baseline {path} has no frame with maps of an object")
    return Baseline(frames, levels, scan, _date(report.get("date")), level_error)


def compare(contents: Contents, baseline: Baseline, limits: dict[str, float]) -> Comparison:
    """A frame or a channel that one side lacks fails, since nothing shows that it is in order.

    `limits` are in per cent, for each figure.
    """
    frames = _compare_frames(contents.frames, baseline.frames, limits)
    channels = _compare_channels(contents, baseline, limits["noise"])
    return Comparison(
        frames.changes + channels.changes,
        channels.failures + frames.failures,
        _differences(contents.scan, baseline.scan) + channels.notes + frames.notes,
        channels.blamed_channels,
    )


def _differences(scan: dict[str, str], earlier: dict[str, str]) -> list[str]:
    if not earlier:
        return ["the baseline does not record its protocol or its settings, so they may differ"]
    rows = [(k, scan.get(k, "none"), earlier.get(k, "none")) for k in earlier | scan]
    texts = [f"{k}: {now}, where the baseline has {then}" for k, now, then in rows if now != then]
    return [". ".join(["the baseline was made differently", *texts])] if texts else []


def _compare_frames(
    frames: list[FrameFigures], earlier: dict[str, _EarlierFrame | None], limits: dict[str, float]
) -> Comparison:
    changes, unmatched, skipped = [], [], []
    excused = empty_slices(frames)
    current = dict(zip(_unique(frame.name for frame in frames), frames, strict=True))
    for name, frame in current.items():
        then = earlier.get(name)
        had_an_object = then is not None and not then.empty
        if frame.counters["slice"] in excused and not had_an_object:
            continue
        if not frame.maps:
            unmatched.append(Finding(name, "no maps to compare with the baseline"))
        elif then is None:
            unmatched.append(Finding(name, "the baseline has no maps of this frame"))
        elif not had_an_object:
            skipped.append(Finding(name, "it is empty in the baseline, and is not compared"))
        elif frame.empty:
            unmatched.append(Finding(name, "it is empty, but has an object in the baseline"))
        else:
            snr, g = frame.maps["snr"].median, frame.maps["g"].p95
            changes.append(Change.of(name, "snr", then.snr, snr, limits["snr"]))
            changes.append(Change.of(name, "g", then.g, g, limits["g"]))
    for name, then in earlier.items():
        if name not in current and then is not None and not then.empty:
            unmatched.append(Finding(name, "it is in the baseline, but not in this scan"))
    exceeded = [change.finding() for change in changes if change.failed]
    return Comparison(changes, merged(exceeded + unmatched), merged(skipped), [])


def _compare_channels(contents: Contents, baseline: Baseline, limit: float) -> Comparison:
    earlier, first = baseline.channels, contents.frames[0]
    if not earlier:
        return Comparison([], [], ["the baseline has no channels' noise to compare with"], [])
    if contents.channels is None:
        return Comparison(
            [], ["the baseline has the channels' noise, but this scan has not"], [], []
        )
    current = dict(zip(contents.channels.names, contents.channels.noise, strict=True))
    unmatched = [
        Finding(f"channel {name}", f"it is only in {where}")
        for own, other, where in (
            (earlier, current, "the baseline"),
            (current, earlier, "this scan"),
        )
        for name in own
        if name not in other
    ]

    error = LevelError.of(first.noise_source, first.warnings, first.warning_codes)
    notes, shared, fall, rise = [], [name for name in earlier if name in current], limit, limit
    if not (error.is_bounded and baseline.level_error.is_bounded):
        # A level that holds signal changes with the object. A level of 0 is still a dead channel.
        shared = [name for name in shared if not (earlier[name] and current[name])]
        notes.append(
            "the channels' noise is not compared, since it could not be told from their signal; "
            "acquire a noise scan"
        )
    else:
        fall, rise = widened(limit, error, baseline.level_error)
        if rise > limit:
            notes.append(
                "noise that is estimated from imaging data is less certain than a noise scan, so "
                f"a channel's level fails only below -{fall:g}% or above +{rise:g}%"
            )
    changes = [
        Change.of(
            f"channel {name}",
            "noise",
            earlier[name],
            current[name],
            rise if current[name] > earlier[name] else fall,
        )
        for name in shared
    ]
    alone, together = split_channels(changes)
    failures = channel_sentences(alone, together, len(changes)) + merged(unmatched, "channels")
    return Comparison(changes, failures, notes, [change.name for change in alone])


def _date(text: object) -> datetime.date | None:
    with contextlib.suppress(ValueError):
        return datetime.date.fromisoformat(str(text))
    return None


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
