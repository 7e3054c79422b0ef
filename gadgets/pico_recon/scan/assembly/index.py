"""What the flags and counters of a whole file say about its frames, before any is read."""

from array import array
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ...base.arrays import Array
from ..header import Header
from ..readout import NOISE, PHASE_CORRECTION, REVERSED, Counters, FrameKey, is_imaging

_NO_FRAME = -1
_CORRECTS_A_GHOST = PHASE_CORRECTION | REVERSED  # also in EPI that the header does not name


@dataclass(frozen=True)
class FileIndex:
    counts: dict[FrameKey, int]  # of readouts
    # The frames after whose end the scan began another, before any further one ended.
    moved_on_from: frozenset[FrameKey]
    order: Array  # in which to read the readouts, so that few frames are open at once


def index_of(header: Header, contents: Iterable[tuple[int, Counters]]) -> FileIndex:
    """`contents` are the flags and counters of every readout, in the order of the file."""
    unwanted = NOISE | header.passed_over
    numbers: dict[FrameKey, int] = {}
    starts: dict[FrameKey, int] = {}  # the place of each frame's first imaging readout
    frames, slices = array("i"), array("i")  # of each readout; a list would take twice the memory
    # A shot of EPI needs the phase-correction lines just before it.
    slices_keep_order = any(space.is_epi for space in header.encodings)
    for place, (flags, counters) in enumerate(contents):
        slices.append(counters.slice)
        slices_keep_order |= flags & _CORRECTS_A_GHOST == _CORRECTS_A_GHOST
        if flags & unwanted:
            frames.append(_NO_FRAME)
            continue
        key = FrameKey.of(counters, header.frame_counters)
        frames.append(numbers.setdefault(key, len(numbers)))
        if is_imaging(flags):
            starts.setdefault(key, place)
        elif counters.contrast == 1:  # it may be of a field map, which the first echo needs too
            slices_keep_order = True
    frame_of = np.asarray(frames)
    # One more entry, at _NO_FRAME, is for the readouts of no frame.
    counts, ends = np.zeros((2, len(numbers) + 1), np.int32)
    np.add.at(counts, frame_of, 1)
    np.maximum.at(ends, frame_of, np.arange(len(frame_of), dtype=np.int32))
    ends[_NO_FRAME] = len(frame_of)
    first_line = min(starts.values(), default=0)
    return FileIndex(
        {key: int(counts[number]) for key, number in numbers.items()},
        _moved_on_from({key: int(ends[n]) for key, n in numbers.items()}, list(starts.values())),
        _order(ends[frame_of], first_line, slices if slices_keep_order else []),
    )


def _moved_on_from(ends: dict[FrameKey, int], starts: list[int]) -> frozenset[FrameKey]:
    keys = sorted(ends, key=ends.__getitem__)
    begun = np.searchsorted(starts, [ends[key] for key in keys], side="right")
    return frozenset(keys[n] for n in np.flatnonzero(np.diff(begun)))


def _order(due: Array, first_line: int, slices: Iterable[int]) -> Array:
    """Frame after frame, in the order in which they end. `due` is each readout's frame's end.

    A scan interleaves its slices, echoes and phases, so its own order would keep all in memory.
    If each readout's slice is given in `slices`, the readouts of a slice keep their order.
    """
    # What comes before the first line may serve every frame, as a field map does.
    due[: first_line + 1] = -1
    slice_of = np.asarray(slices)
    for number in np.unique(slice_of):
        backwards = np.flatnonzero(slice_of == number)[::-1]
        due[backwards] = np.minimum.accumulate(due[backwards])
    return np.argsort(due, kind="stable").astype(np.int32)
