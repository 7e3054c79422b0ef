"""The readouts of one frame as they come in, and whether they are all there."""

import math
from collections import Counter

import numpy as np

from .header import STEPS, EncodingSpace
from .readout import FIRST, LAST, Readout

_INNER = ("phase", "contrast", "set")


class Collection:
    """Flags alone are never trusted: scanners leave them out and repeat them."""

    def __init__(self, space: EncodingSpace) -> None:
        self.readouts: list[Readout] = []
        self.imaging = 0
        self._space = space
        self._lines: set[tuple[int, int]] = set()
        self._calibration: set[int] = set()  # steps along y
        self._averages: Counter[int] = Counter()
        self._imaging_ended = False
        self._segment = self._firsts = self._lasts = 0

    def add(self, readout: Readout) -> None:
        self.readouts.append(readout)
        self._firsts += readout.has(FIRST)
        self._lasts += readout.has(LAST)
        if readout.is_calibration:
            self._calibration.add(readout.line[1])
        if readout.is_imaging:
            self.imaging += 1
            self._imaging_ended |= readout.has(LAST)
            self._lines.add(readout.line)
            self._averages[readout.counter("average")] += 1
            self._segment = max(self._segment, readout.counter("segment"))

    @property
    def ends_with_last(self) -> bool:
        return self.readouts[-1].has(LAST)

    @property
    def can_leave(self) -> bool:
        """It has just ended, its flags have not cried wolf, and no calibration line is due."""
        if not self.ends_with_last:
            return False
        # One LAST may end the calibration, and one each average and partition.
        ends = 1 + len(self._averages) * len({z for z, _ in self._lines})
        if self._lasts > ends or not self.is_whole():
            return False
        central = self._calibration
        holes = set(range(min(central), max(central))) - central if central else set()
        return holes <= {y for _, y in self._lines}

    @property
    def has_every_average(self) -> bool:
        limit = self._space.limits.get("average")
        return limit is None or len(self._averages) > limit.last - limit.first

    @property
    def has_its_calibration(self) -> bool:
        """As many readouts as its own encoding space has lines."""
        limits = [self._space.limits[s] for s in STEPS if s in self._space.limits]
        return bool(limits) and len(self.readouts) >= math.prod(
            n.last - n.first + 1 for n in limits
        )

    def is_whole(self) -> bool:
        """Every line, segment and average that the header promises is here."""
        limits = self._space.limits
        if STEPS[1] not in limits or not (self.has_every_average and self._has_every_segment):
            return False
        extents = [limits[s].last - limits[s].first + 1 if s in limits else 1 for s in STEPS]
        z, y = (max(1, n // r) for n, r in zip(extents, self._space.acceleration, strict=True))
        even = len(set(self._averages.values())) == 1
        return (
            even and len(self._lines) >= z * y > 1 and self._is_regular() and self.reaches_limits()
        )

    def reaches_limits(self) -> bool:
        """The lines come as near to the header's limits as they do to each other."""
        for axis, name in enumerate(STEPS):
            lines = np.unique([line[axis] for line in self._lines])
            limit = self._space.limits.get(name)
            if (
                limit is None
                or not len(lines)
                or (axis == 0 and len(lines) == 1 and limit.last < 2)
            ):
                continue
            steps = np.diff(lines) if len(lines) > 1 else np.ones(1)
            slack = steps.max() * (1 if steps.min() == steps.max() else 3)
            if max(lines[0] - limit.first, limit.last - lines[-1]) >= slack:
                return False
        return True

    @property
    def stops_short(self) -> bool:
        """It never ended, and lacks lines that the header promises."""
        ended = self._imaging_ended or self.ends_with_last
        return self.imaging > 0 and not ended and not self.reaches_limits()

    def is_cut_short(self, usual: int) -> bool:
        """It stops short, and its flags, segments or the `usual` count show that it should not."""
        # FIRST and LAST may span all the phases, contrasts and sets of a slice.
        shared = any(self._space.limits[n].last for n in _INNER if n in self._space.limits)
        began = (self._firsts == 1 or self._lasts > 0) and not shared
        return self.stops_short and (began or self.imaging < usual or not self._has_every_segment)

    def seems_finished(self) -> bool:
        """For a frame that the scan has moved on from."""
        if not self.imaging:
            return True
        return self.has_every_average and self._has_every_segment and not self.stops_short

    @property
    def _has_every_segment(self) -> bool:
        limit = self._space.limits.get("segment")
        return limit is None or self._segment >= limit.last

    def survives_truncation(self, usual: int) -> bool:
        """It is known to be whole although the input broke off."""
        ended = self.ends_with_last or 0 < usual <= self.imaging
        return self.is_whole() or (ended and self.has_every_average and self.reaches_limits())

    def _is_regular(self) -> bool:
        """No line is missing between others: the gaps are at most the acceleration."""
        widest = self._space.acceleration[0] * self._space.acceleration[1]
        return bool(np.diff(np.unique([y for _, y in self._lines])).max(initial=1) <= widest)
