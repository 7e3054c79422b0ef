"""Which readouts serve each frame's coil maps."""

import dataclasses
import itertools
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ..calibration.centre import full_block
from ..errors import TruncatedInput
from .assembly import RawFrame
from .grid_check import is_cartesian
from .readout import FrameKey, Readout

_LARGEST_BLOCK = 64
_MAX_WAITING = 256  # frames of one slice
_SPOILT = "calibration lines hold NaN or infinite samples"


@dataclass(frozen=True)
class Reference:
    """`readouts` is empty when the frame's own centre is to serve."""

    readouts: list[Readout]
    identity: tuple[Hashable, int]
    warnings: tuple[str, ...] = ()


def with_references(
    frames: Iterable[RawFrame], needed: bool
) -> Iterator[tuple[RawFrame, Reference]]:
    """Pair each imaging frame with calibration data, holding it back until there are some.

    In order of preference: its own calibration lines, the latest of its slice, its own centre,
    the centre of an earlier frame, or the lines of the waiting frames together (interleaved).
    """
    shelf = _Shelf()
    try:
        for frame in frames:
            imaging = any(readout.is_imaging for readout in frame.readouts)
            shelved = needed and len(frame.readouts[0].data) > 1
            if shelved and not frame.fault and _spoilt(frame.readouts):
                frame = dataclasses.replace(frame, fault=_SPOILT)
            if shelved:  # even a broken frame may hold the calibration of the others
                yield from shelf.add(frame, imaging and not frame.fault)
            if imaging and (frame.fault or not shelved):
                yield frame, Reference([], (None, 0))
    except TruncatedInput:
        yield from shelf.release_all()
        raise
    yield from shelf.release_all()


class _Shelf:
    def __init__(self) -> None:
        self._flagged: dict[int, Reference] = {}  # by slice
        self._borrowed: dict[int, Reference] = {}
        self._waiting: dict[int, list[RawFrame]] = {}
        self._versions = itertools.count(1)

    def add(self, frame: RawFrame, imaging: bool) -> Iterator[tuple[RawFrame, Reference]]:
        place = frame.key.slice
        waiting = self._waiting.setdefault(place, [])
        flagged = [readout for readout in frame.readouts if readout.is_calibration]
        # Some converters flag only the lines that the image does not use.
        if flagged and (lines := _calibration(flagged) or _calibration(frame.readouts)):
            identity = ("flagged", place), next(self._versions)
            warnings = (_SPOILT + "; those are left out, so the coil maps may be poor",)
            self._flagged[place] = Reference(lines, identity, warnings * _spoilt(flagged))
        if imaging and place not in self._flagged and (lines := _calibration(frame.readouts)):
            self._borrowed[place] = Reference(lines, _own_centre(frame.key).identity)
            yield from self._release(place, self._borrowed[place])
            yield frame, _own_centre(frame.key)
            return
        if imaging:
            waiting.append(frame)
        reference = self._flagged.get(place) or self._borrowed.get(place)
        if reference is None and len(waiting) > 1:
            reference = self._pooled(place, frame.key, centred=True)
        if reference is not None or len(waiting) > _MAX_WAITING:
            yield from self._release(place, reference)

    def _pooled(self, place: int, like: FrameKey, centred: bool) -> Reference | None:
        kind = like.contrast, like.set
        alike = [f for f in self._waiting[place] if (f.key.contrast, f.key.set) == kind]
        if lines := _calibration([readout for f in alike for readout in f.readouts], centred):
            self._borrowed[place] = Reference(lines, (("pooled", place), next(self._versions)))
        return self._borrowed.get(place)

    def release_all(self) -> Iterator[tuple[RawFrame, Reference]]:
        for place in list(self._waiting):
            yield from self._release(place, None)

    def _release(
        self, place: int, reference: Reference | None
    ) -> Iterator[tuple[RawFrame, Reference]]:
        if reference is None and len(self._waiting[place]) > 1:
            reference = self._pooled(place, self._waiting[place][0].key, centred=False)
        while self._waiting[place]:
            frame = self._waiting[place].pop(0)
            yield frame, reference or _own_centre(frame.key)


def _spoilt(readouts: list[Readout]) -> bool:
    return not all(np.isfinite(r.data[:, r.kept]).all() for r in readouts if r.is_calibration)


def _own_centre(key: FrameKey) -> Reference:
    return Reference([], (key._replace(repetition=0), 0))


def _calibration(readouts: list[Readout], centred: bool = False) -> list[Readout]:
    """Those of `readouts` that form a fully sampled centre; none if they do not.

    If `centred`, it must reach well to both sides of the strongest line.
    """
    readouts = [readout for readout in readouts if np.isfinite(readout.data[:, readout.kept]).all()]
    if not readouts:
        return []
    if not is_cartesian(readouts):
        return readouts
    lines = np.array([readout.line for readout in readouts])
    lines -= lines.min(axis=0)
    if lines.max() >= 1 << 13 or len(np.unique(lines, axis=0)) < 4:
        return []
    mask = np.zeros(lines.max(axis=0) + 1, bool)
    mask[tuple(lines.T)] = True
    strongest = lines[np.argmax([np.abs(r.data[:, r.kept]).max(initial=0) for r in readouts])]
    box = full_block(mask, tuple(strongest), _LARGEST_BLOCK) or full_block(
        mask, tuple(np.median(lines, axis=0).astype(int)), _LARGEST_BLOCK
    )
    if box is None:
        return []
    sides = zip(box, strongest, mask.shape, strict=True)
    if centred and any(min(at - s.start, s.stop - 1 - at) < min(8, n // 4) for s, at, n in sides):
        return []
    inside = np.zeros_like(mask)
    inside[box] = True
    return list(itertools.compress(readouts, inside[tuple(lines.T)]))
