"""The readouts of one frame as they come in, and whether they are all there."""

import dataclasses
import math
from collections import Counter

from ..header import STEPS, Header
from ..readout import FIRST, IN_SLICE, LAST, Readout
from .lines import fill_lattice, reach_limits

_INNER = ("phase", "contrast", "set")


class Collection:
    """Flags alone are never trusted: scanners leave them out and repeat them."""

    def __init__(self, header: Header, encoding: int) -> None:
        self.readouts: list[Readout] = []
        self.imaging = 0
        space = header.encoding(encoding)
        within_frame = {n: v for n, v in space.limits.items() if n not in header.frame_counters}
        self._space = dataclasses.replace(space, limits=within_frame)
        self._spare_segments = 1 if header.vendor.announces_extra_segment else 0
        self._segment_of: dict[tuple[int, int], int] = {}  # by line
        self._segments_share_lines = False
        self._lines: Counter[tuple[int, int]] = Counter()
        self._calibration: set[int] = set()  # steps along y
        self._averages: Counter[int] = Counter()
        self._imaging_ended = self._slice_flags = False
        self._segment = self._firsts = self._lasts = 0

    def add(self, readout: Readout) -> None:
        self.readouts.append(readout)
        self._firsts += readout.has(FIRST)
        self._lasts += readout.has(LAST)
        self._slice_flags |= readout.has(IN_SLICE)
        if readout.is_calibration:
            self._calibration.add(readout.line[1])
        if readout.is_imaging:
            self.imaging += 1
            self._imaging_ended |= readout.has(LAST)
            self._lines[readout.line] += 1
            self._averages[readout.counters.average] += 1
            segment = readout.counters.segment
            self._segment = max(self._segment, segment)
            if self._segment_of.setdefault(readout.line, segment) != segment:
                self._segments_share_lines = True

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
        """Every line, piece of a line, segment and average that the header promises is here."""
        if not (self.has_every_average and self._has_every_segment):
            return False
        even = len(set(self._averages.values())) == 1
        latest = self.readouts[-1].line
        others = [count for line, count in self._lines.items() if line != latest]
        pieces_due = self._lines.get(latest, math.inf) < min(others, default=0)
        return even and not pieces_due and fill_lattice(self._lines, self._space)

    def reaches_limits(self) -> bool:
        return reach_limits(self._lines, self._space)

    @property
    def stops_short(self) -> bool:
        """It never ended, and lacks lines that the header promises."""
        ended = self._imaging_ended or self.ends_with_last
        return self.imaging > 0 and not ended and not self.reaches_limits()

    def is_cut_short(self, usual: int, vouched_for: bool) -> bool:
        """It stops short, and its flags, segments or the `usual` count show that it should not.

        The flags do not count if it is `vouched_for` by the rest of the scan.
        """
        # FIRST and LAST may span all the phases, contrasts and sets of a slice.
        spanned = _INNER if self._slice_flags else (*_INNER, "slice")
        shared = any(self._space.limits[n].last for n in spanned if n in self._space.limits)
        began = (self._firsts == 1 or self._lasts > 0) and not shared and not vouched_for
        # Frames along a trajectory may be binned, each with its own number of readouts.
        fewer = self.imaging < (usual / 2 if self.readouts[-1].trajectory.any() else usual)
        return self.stops_short and (began or fewer or not self._has_every_segment)

    def seems_finished(self) -> bool:
        """For a frame that the scan has moved on from."""
        if not self.imaging:
            return True
        return self.has_every_average and self._has_every_segment and not self.stops_short

    @property
    def _has_every_segment(self) -> bool:
        """Or all its lines are here, so that a further segment would have none to bring."""
        limit = self._space.limits.get("segment")
        if limit is None or self._segment >= limit.last:
            return True
        # While only the first segment has come, the others may yet repeat or continue its lines.
        only_the_first = self._segment == limit.first
        if self._segments_share_lines or (only_the_first and self.readouts[-1].trajectory.any()):
            return False
        if self._segment >= limit.last - self._spare_segments:
            return True
        if only_the_first and limit.last > limit.first + 1:
            return False
        return fill_lattice(self._lines, self._space)

    def survives_truncation(self, usual: int) -> bool:
        """It is known to be whole although the input broke off."""
        ended = self.ends_with_last or 0 < usual <= self.imaging
        return self.is_whole() or (ended and self.has_every_average and self.reaches_limits())
