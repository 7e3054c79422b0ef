"""Readouts to frames: each readout is used once, and a frame leaves as soon as it is whole.

A file is indexed first, so all the readouts of a frame are combined. In a stream, a frame leaves
when a LAST flag comes and its lines are all there, or when the scan moves on to a later repetition.
Readouts that come after that, such as averages that the header's limits do not announce, form a
frame of their own.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from ...base.errors import TruncatedInput
from ...base.notices import Code, Notice, Notices
from ..header import Header
from ..readout import USER_COUNTERS, FrameKey, Readout, Vector
from ..repeats import split_by_loop
from .collection import Collection
from .index import FileIndex

_FEWEST_READOUTS = 4  # empirical: a frame with fewer stays open when the scan moves on


@dataclass(frozen=True)
class RawFrame:
    key: FrameKey
    readouts: list[Readout]
    fault: str = ""  # why it cannot be reconstructed
    warnings: Notices = ()
    position: Vector | None = None  # of one among simultaneous slices, which share their readouts


def assemble(
    header: Header, readouts: Iterable[Readout | None], index: FileIndex | None = None
) -> Iterator[RawFrame]:
    """Group `readouts`, among which None marks a pause in their arrival.

    A file's `index` counts the readouts of its frames; a stream has only flags and limits.
    If the input breaks off, the frames so far are yielded before the error is raised again.
    """
    for frame in _by_key(header, readouts, index):
        yield from _by_user_loops(frame, _user_loops(header, frame.key))
        del frame  # or it would live until the next one is whole


def _user_loops(header: Header, key: FrameKey) -> list[str]:
    """The user counters that the vendor or the header's limits declare to be loops."""
    limits = header.encoding(key.encoding).limits
    return [
        name
        for index, name in enumerate(USER_COUNTERS)
        if index < header.vendor.user_loops or (name in limits and limits[name].last > 0)
    ]


def _by_user_loops(frame: RawFrame, counters: list[str]) -> Iterator[RawFrame]:
    """A frame for each pass of a loop that repeats all the lines."""
    for index, counter in enumerate(counters):
        if passes := split_by_loop(frame.readouts, counter):
            text = f"the counter {counter} repeats every line, so each of its values is a frame"
            warning = Notice(Code.FRAMES_SPLIT, text)
            for value, readouts in sorted(passes.items()):
                key = frame.key._replace(others=(*frame.key.others, (counter, value)))
                one = RawFrame(key, readouts, frame.fault, (*frame.warnings, warning))
                yield from _by_user_loops(one, counters[index + 1 :])
            return
    yield frame


def _by_key(
    header: Header, readouts: Iterable[Readout | None], index: FileIndex | None
) -> Iterator[RawFrame]:
    frames = _OpenFrames(header, index)
    ending: FrameKey | None = None  # a frame that is closed unless the next readout adds to it
    try:
        for readout in readouts:
            key = None if readout is None else FrameKey.of(readout.counters, header.frame_counters)
            if readout is not None and readout.has(header.passed_over):
                continue
            if ending is not None and ending != key:
                yield frames.close(ending)
            ending = None
            if readout is None or key is None:
                continue
            collection = frames.add(key, readout)
            if index is not None:
                if len(collection.readouts) == index.counts.get(key):
                    yield from frames.finish(key)
                continue
            if readout.is_imaging and collection.imaging == 1:
                yield from map(frames.close, frames.calibration_scans(key))
            yield from map(frames.close, frames.left_behind(key.repetition))
            if collection.can_close:
                ending = key
    except TruncatedInput:
        yield from frames.close_all(truncated=True)
        raise
    yield from frames.close_all(truncated=False)


def _is_past(key: FrameKey, collection: Collection, repetition: int) -> bool:
    """Whether the scan has passed this frame. One without a LAST flag waits a repetition more."""
    if collection.ends_with_last:
        return key.repetition < repetition
    return key.repetition < repetition - 1


class _OpenFrames:
    """The frames that may still receive readouts."""

    def __init__(self, header: Header, index: FileIndex | None) -> None:
        self._header = header
        self._index = index
        self._open: dict[FrameKey, Collection] = {}
        self._closed: set[FrameKey] = set()
        self._usual = 0  # imaging readouts in the largest frame
        self._whole_counts: set[int] = set()  # imaging readouts in each frame taken as whole
        self._continued: set[FrameKey] = set()  # frames with a readout since the latest one began
        self._short_frame: FrameKey | None = None  # held until the next frame can be compared
        self._repetition = 0
        self._in_order = True

    def add(self, key: FrameKey, readout: Readout) -> Collection:
        if key not in self._open:
            self._open[key] = Collection(self._header, key.encoding)
        collection = self._open[key]
        collection.add(readout)
        if readout.is_imaging and collection.imaging == 1:
            self._continued.clear()
        self._continued.add(key)
        return collection

    def finish(self, key: FrameKey) -> Iterator[RawFrame]:
        """Close a frame whose readouts have all come.

        One that stops short waits for the next frame, which shows whether that is by design.
        """
        self._usual = max(self._usual, self._open[key].imaging)
        if self._short_frame is not None:
            yield self.close(self._short_frame)
        self._short_frame = key if self._open[key].stops_short else None
        if self._short_frame is None:
            yield self.close(key)

    def calibration_scans(self, frame: FrameKey) -> list[FrameKey]:
        """The finished calibration scans, in another encoding space, of a frame that has begun."""
        return [
            key
            for key, collection in self._open.items()
            if key.slice == frame.slice
            and key.encoding != frame.encoding
            and not collection.imaging
            and (collection.ends_with_last or collection.has_its_calibration)
        ]

    def left_behind(self, repetition: int) -> list[FrameKey]:
        """Frames that a scan has moved on from, if it has run its repetitions in order."""
        self._in_order &= repetition >= self._repetition
        if not self._in_order or repetition == self._repetition:
            return []
        self._repetition = repetition
        return [
            key
            for key, collection in self._open.items()
            if _is_past(key, collection, repetition)
            and len(collection.readouts) >= _FEWEST_READOUTS
            and collection.seems_finished()
        ]

    def close(self, key: FrameKey, broken: bool = False) -> RawFrame:
        collection = self._open.pop(key)
        fault, warnings = "", []
        # A missing LAST flag shows no loss if the scan went on to another frame, or if a whole
        # frame had the same number of readouts.
        ignore_flags = self._has_moved_on_from(key) or collection.imaging in self._whole_counts
        if broken or collection.is_cut_short(self._usual, ignore_flags):
            fault = f"the frame is incomplete: only {collection.imaging} of its readouts came"
        elif collection.stops_short and collection.readouts[-1].trajectory.any():
            text = "the header's limits count more readouts than came; these are used"
            warnings.append(Notice(Code.LINES_MISSING, text))
        elif collection.stops_short:
            text = "the lines stop short of the header's limits; the rest is zero-filled"
            warnings.append(Notice(Code.LINES_MISSING, text))
        if key in self._closed:
            text = "these readouts came after their frame had ended, and form one of their own"
            warnings.append(Notice(Code.LATE_READOUTS, text))
        if collection.imaging:
            self._closed.add(key)
        if not fault:
            self._whole_counts.add(collection.imaging)
        self._usual = max(self._usual, collection.imaging)
        return RawFrame(key, collection.readouts, fault, tuple(warnings))

    def _has_moved_on_from(self, key: FrameKey) -> bool:
        """In the order of acquisition, which is not that in which a file is read."""
        return key in self._index.moved_on_from if self._index else key not in self._continued

    def close_all(self, truncated: bool) -> Iterator[RawFrame]:
        known_whole = self._usual
        self._usual = max([self._usual, *(c.imaging for c in self._open.values())])
        # Calibration scans go first, so that the frames find them.
        for key in sorted(self._open, key=lambda key: (self._open[key].imaging > 0, key)):
            collection = self._open[key]
            broken = truncated and collection.imaging > 0
            yield self.close(key, broken and not collection.survives_truncation(known_whole))
