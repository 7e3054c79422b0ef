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
from ...base.notices import Code
from ...base.text import decode
from .changes import Change, channel_sentences, split_channels
from .contents import Contents
from .findings import Finding, merged
from .limits import empty_slices
from .statistics import FrameFigures

# Earlier releases did not mark empty frames. Simulated ones have a median SNR of 1.2 to 1.9.
_EMPTY_SNR = 2.5
# Per cent by which a noise level may be off if it is estimated from the imaging data. It is the
# bound to which the benchmark `noise_estimate` holds the estimates that keep the signal out.
ESTIMATE_ERROR = 25.0
_LEVELS_HOLD_SIGNAL = {Code.NOISE_HOLDS_SIGNAL.published, Code.NOISE_ABSENT.published}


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
    # Of the first frame, from which the channels' noise comes.
    noise_source: str
    warning_codes: frozenset[str]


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
        first = next(iter(report["frames"]), {})
        source, codes = str(first.get("noise_source")), frozenset(first.get("warning_codes", []))
    except OSError as error:
        raise InputError(f"cannot read the baseline {path}: {error.strerror}") from None
    except (ValueError, KeyError, TypeError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(
            f"the baseline {path} is not a file that `report --json` wrote: {cause}"
        ) from None
    if not any(frame and not frame.empty for frame in frames.values()):
        raise InputError(f"the baseline {path} has no frame with maps of an object")
    return Baseline(frames, levels, scan, _date(report.get("date")), source, codes)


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

    notes, shared = [], [name for name in earlier if name in current]
    if _LEVELS_HOLD_SIGNAL & {*first.warning_codes, *baseline.warning_codes}:
        # A level that holds signal changes with the object. A level of 0 is still a dead channel.
        shared = [name for name in shared if not (earlier[name] and current[name])]
        notes.append(
            "the channels' noise is not compared, since it could not be told from their signal; "
            "acquire a noise scan"
        )
    elif "estimated" in (first.noise_source, baseline.noise_source):
        limit += ESTIMATE_ERROR
        which = "this scan" if first.noise_source == "estimated" else "the baseline"
        notes.append(
            f"the noise of {which} is estimated from its imaging data, so the limit for a "
            f"channel is widened to {limit:g}%"
        )
    changes = [Change.of(f"channel {n}", "noise", earlier[n], current[n], limit) for n in shared]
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
