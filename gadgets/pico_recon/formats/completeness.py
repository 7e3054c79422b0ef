"""The mark by which each output says whether it is whole.

It is JSON: `whole`, `stopped`, the number of `losses`, and the first few in words as `missing`.
Whole means that every frame has its image and its maps, and every group any fit that was asked for.
"""

import enum
import json
from dataclasses import dataclass, field
from typing import NamedTuple

from ..scan.placement import Placement
from ..scan.readout import FrameKey

MARK = "PICO_Completeness"  # its name in every format
_TEXTS_KEPT = 10  # a scan may lose thousands of frames, and DICOM has the mark in each file
_LONGEST_TEXT = 300


class State(enum.Enum):
    """What is at an output's name."""

    ABSENT = enum.auto()  # nothing, or nothing that we can tell to be an output of ours
    UNMARKED = enum.auto()  # an output that does not say, like those of releases before 0.5
    INCOMPLETE = enum.auto()
    WHOLE = enum.auto()


class FailedFrame(NamedTuple):
    """A frame that has no image, and where that would lie."""

    key: FrameKey
    placement: Placement


@dataclass
class Completeness:
    """The caller fills it in while it writes images, and the writer stores it at the end."""

    missing: list[str] = field(default_factory=list)  # the first few losses, in words
    losses: int = 0
    stopped: bool = False  # by Ctrl-C or SIGTERM; later frames may be absent as well
    failed: list[FailedFrame] = field(default_factory=list)  # for which a volume leaves room

    @property
    def is_whole(self) -> bool:
        return not (self.losses or self.stopped)

    def lose(self, text: str) -> None:
        self.losses += 1
        if len(self.missing) < _TEXTS_KEPT:
            self.missing.append(text[:_LONGEST_TEXT])

    def as_mark(self) -> dict[str, object]:
        """For JSON."""
        return {
            "whole": self.is_whole,
            "stopped": self.stopped,
            "losses": self.losses,
            "missing": self.missing,
        }


def state_of(mark: object) -> State:
    """Of an output of ours, from its mark: a dictionary, the JSON of one, or None."""
    if mark is None:
        return State.UNMARKED
    return State.WHOLE if _as_dictionary(mark).get("whole") is True else State.INCOMPLETE


def what_is_missing(mark: object) -> str:
    """In words; empty unless the mark says that something is."""
    if state_of(mark) is not State.INCOMPLETE:
        return ""
    said = _as_dictionary(mark)
    missing, losses = said.get("missing"), said.get("losses")
    texts = [str(text) for text in missing] if isinstance(missing, list) else []
    if isinstance(losses, int) and losses > len(texts):
        texts.append(f"{losses - len(texts)} more losses")
    if said.get("stopped"):
        texts.append("any later frames are missing, since the run was stopped")
    return "; ".join(texts) or "its mark cannot be read"


def _as_dictionary(mark: object) -> dict[str, object]:
    try:
        parsed = json.loads(mark) if isinstance(mark, str | bytes) else mark
    except ValueError:
        return {}
    return parsed if isinstance(parsed, dict) else {}
