"""Which readouts serve each frame's coil maps.

Interleaved calibration is pooled within one contrast and set, unless the header's
`interleavingDimension` names that counter.
"""

import dataclasses
import itertools
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ...base.errors import TruncatedInput
from ...base.notices import Code, Notice, Notices
from ..header import EncodingSpace, Header
from ..readout import FrameKey, Readout
from .central_block import central_block
from .frames import RawFrame
from .missing_lines import MissingLines

# Lines on each side of the centre. ESPIRiT's kernel of 6 needs 3 to hold the centre in its middle.
_LEAST_REACH = 3
_POOLED_REACH = 8  # waiting for more frames is worth it until the block is this wide on each side
_MAX_WAITING = 256  # frames of one slice
_SETTLED_PATTERN = 3  # frames with the same lines, after which no better centre is expected
_NOT_FINITE = "calibration lines hold NaN or infinite samples"


@dataclass(frozen=True)
class Calibration:
    """The readouts for a frame's coil maps. There are none if its own centre is to serve."""

    readouts: list[Readout]
    identity: tuple[Hashable, int]
    warnings: Notices = ()
    # Raw EPI lines on a grid, with their space and warnings. They are made for the first frame.
    regridded: list[tuple[list[Readout], EncodingSpace, Notices]] = dataclasses.field(
        default_factory=list, compare=False
    )


Paired = Iterator[tuple[RawFrame, Calibration]]


def with_calibration(frames: Iterable[RawFrame], header: Header, needed: bool) -> Paired:
    """Pair each imaging frame with calibration data, holding it back until there are some.

    In order of preference: its own calibration lines, the latest of its slice, its own centre,
    the centre of another frame, the lines of the waiting frames together (interleaved), and last
    a block with a gap beside the centre.
    """
    missing = MissingLines()
    for frame, calibration in _paired(frames, header, needed, missing):
        yield missing.with_warning(frame), calibration
        del frame, calibration  # or they would live until the next frame is whole


def _paired(
    frames: Iterable[RawFrame], header: Header, needed: bool, missing: MissingLines
) -> Paired:
    slices: dict[int, _SliceCalibration] = defaultdict(lambda: _SliceCalibration(header))
    try:
        for frame in frames:
            missing.note(frame)
            imaging = any(readout.is_imaging for readout in frame.readouts)
            calibrates = needed and len(frame.readouts[0].data) > 1
            if calibrates and not frame.fault and _has_bad_calibration(frame.readouts):
                frame = dataclasses.replace(frame, fault=_NOT_FINITE)
            if calibrates:  # even a broken frame may hold the calibration of the others
                yield from slices[frame.key.slice].add(frame, imaging and not frame.fault)
            if imaging and (frame.fault or not calibrates):
                yield frame, Calibration([], (None, 0))
    except TruncatedInput:
        for one in slices.values():
            yield from one.release_with_what_there_is()
        raise
    for one in slices.values():
        yield from one.release_with_what_there_is()


class _SliceCalibration:
    """The calibration data of one slice, and the frames that wait for some."""

    def __init__(self, header: Header) -> None:
        self._header = header
        self._flagged: Calibration | None = None  # the latest flagged calibration lines
        self._borrowed: Calibration | None = None  # the centre of one frame, or of several together
        self._off_centre: Calibration | None = None  # flagged lines with a gap beside the centre
        self._waiting: list[RawFrame] = []
        self._patterns: Counter[frozenset[tuple[int, int]]] = Counter()  # of off-centre frames
        self._versions = itertools.count(1)

    def add(self, frame: RawFrame, imaging: bool) -> Paired:
        self._note_flagged(frame)
        if not imaging:
            if calibration := self._flagged or self._borrowed:
                yield from self._release(calibration)
            return
        own = None if self._flagged else central_block(frame.readouts, frame.readouts)
        if own and not all(readout.is_imaging for readout in own.readouts):
            own = None  # it holds calibration lines, which `_note_flagged` has already judged
        if own and own.reaches(_LEAST_REACH):
            self._borrowed = Calibration(own.readouts, _own_centre(frame.key).identity)
            yield from self._release(self._borrowed)
            yield frame, _own_centre(frame.key)
            return
        self._waiting.append(frame)
        if own or self._off_centre:
            self._patterns[frozenset(readout.line for readout in frame.readouts)] += 1
        settled = max(self._patterns.values(), default=0) >= _SETTLED_PATTERN
        if calibration := self._flagged or self._borrowed or self._pool(frame.key, _POOLED_REACH):
            self._patterns.clear()
            yield from self._release(calibration)
        elif settled or len(self._waiting) > _MAX_WAITING:
            yield from self.release_with_what_there_is()

    def release_with_what_there_is(self) -> Paired:
        if self._waiting:
            yield from self._release(self._pool(self._waiting[0].key, 0) or self._off_centre)

    def _note_flagged(self, frame: RawFrame) -> None:
        """Keep the frame's flagged calibration lines, if they form a block."""
        flagged = [readout for readout in frame.readouts if readout.is_calibration]
        if not flagged:
            return
        # Some converters flag only the lines that the image does not use.
        block = central_block(flagged, frame.readouts)
        block = block or central_block(frame.readouts, frame.readouts)
        if block is None:
            return
        warnings = []
        if _has_bad_calibration(flagged):
            text = _NOT_FINITE + "; those are left out, so the coil maps may be poor"
            warnings.append(Notice(Code.CALIBRATION_NOT_FINITE, text))
        identity = ("flagged", frame.key.slice), next(self._versions)
        calibration = Calibration(block.readouts, identity, tuple(warnings))
        # A block without a gap is all that the sequence meant to acquire, however small.
        is_whole = set(flagged) <= set(block.readouts)
        if block.reaches(1 if is_whole else _LEAST_REACH):
            self._flagged = calibration
        else:
            self._off_centre = calibration

    def _pool(self, like: FrameKey, reach: int) -> Calibration | None:
        """The central block of all waiting frames with the contrast and set of the frame `like`."""
        interleaved = self._header.encoding(like.encoding).interleaved_counter
        same = [name for name in ("contrast", "set") if name != interleaved]
        alike = [
            frame
            for frame in self._waiting
            if all(getattr(frame.key, name) == getattr(like, name) for name in same)
        ]
        readouts = [readout for frame in alike for readout in frame.readouts]
        block = central_block(readouts, readouts) if len(alike) > 1 else None
        if block is None or not block.reaches(reach):
            return None
        self._borrowed = Calibration(block.readouts, (("pooled", like.slice), next(self._versions)))
        return self._borrowed

    def _release(self, calibration: Calibration | None) -> Paired:
        while self._waiting:
            frame = self._waiting.pop(0)
            yield frame, calibration or _own_centre(frame.key)


def _has_bad_calibration(readouts: list[Readout]) -> bool:
    return not all(np.isfinite(r.data[:, r.kept]).all() for r in readouts if r.is_calibration)


def _own_centre(key: FrameKey) -> Calibration:
    return Calibration([], (key._replace(repetition=0), 0))
