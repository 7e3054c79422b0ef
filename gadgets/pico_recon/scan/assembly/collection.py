"""The readouts of one frame as they come in, and whether they are all there."""

import dataclasses
import math
from collections import Counter

from ..header import STEPS, Header
from ..readout import FIRST, IN_SLICE, LAST, Readout
from .lines import fill_lattice, reach_limits

_WITHIN_SLICE = ("phase", "contrast", "set")  # the counters that may loop inside one slice


class Collection:
    """One frame's readouts so far.

    Scanners omit and repeat the flags FIRST and LAST, so those are checked against the header.
    """

    def __init__(self, header: Header, encoding: int) -> None:
        self.readouts: list[Readout] = []
        self.imaging = 0  # the number of imaging readouts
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
        self._highest_segment = 0
        self._first_flags = self._last_flags = 0  # how many readouts carry each

    def add(self, readout: Readout) -> None:
        self.readouts.append(readout)
        if readout.has(FIRST):
            self._first_flags += 1
        if readout.has(LAST):
            self._last_flags += 1
        self._slice_flags |= readout.has(IN_SLICE)
        if readout.is_calibration:
            self._calibration.add(readout.line[1])
        if readout.is_imaging:
            self.imaging += 1
            self._imaging_ended |= readout.has(LAST)
            self._lines[readout.line] += 1
            self._averages[readout.counters.average] += 1
            segment = readout.counters.segment
            self._highest_segment = max(self._highest_segment, segment)
            if self._segment_of.setdefault(readout.line, segment) != segment:
                self._segments_share_lines = True

    @property
    def ends_with_last(self) -> bool:
        return self.readouts[-1].has(LAST)

    @property
    def can_close(self) -> bool:
        """Whether the frame can be closed now.

        Its latest readout is flagged LAST, it has no more such flags than its loops explain, it is
        whole, and its calibration lines have no gap left to fill.
        """
        if not self.ends_with_last:
            return False
        # One LAST may end the calibration, and one each average and partition.
        ends = 1 + len(self._averages) * len({z for z, _ in self._lines})
        if self._last_flags > ends or not self.is_whole():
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
        """Whether it holds as many readouts as its own encoding space has lines."""
        limits = [self._space.limits[s] for s in STEPS if s in self._space.limits]
        return bool(limits) and len(self.readouts) >= math.prod(
            n.last - n.first + 1 for n in limits
        )

    def is_whole(self) -> bool:
        """Whether every line, part of a line, segment and average in the header has come."""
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
        """Whether it has no LAST flag to end it, and lacks lines that the header promises."""
        ended = self._imaging_ended or self.ends_with_last
        return self.imaging > 0 and not ended and not self.reaches_limits()

    def is_cut_short(self, usual: int, ignore_flags: bool) -> bool:
        """Whether it stops short because readouts were lost, and not by the sequence's design.

        The evidence is a missing segment, fewer imaging readouts than the `usual` number, or flags
        which show that the scanner would have marked the frame's end.
        """
        # FIRST and LAST may span all the phases, contrasts and sets of a slice.
        spanned = _WITHIN_SLICE if self._slice_flags else (*_WITHIN_SLICE, "slice")
        shared = any(self._space.limits[n].last for n in spanned if n in self._space.limits)
        has_flags = self._first_flags == 1 or self._last_flags > 0
        end_flag_is_due = has_flags and not shared and not ignore_flags
        # Frames along a trajectory may be binned, each with its own number of readouts.
        fewer = self.imaging < (usual / 2 if self.readouts[-1].trajectory.any() else usual)
        return self.stops_short and (end_flag_is_due or fewer or not self._has_every_segment)

    def seems_finished(self) -> bool:
        """Whether a frame that the scan has moved on from has nothing more to wait for."""
        if not self.imaging:
            return True
        return self.has_every_average and self._has_every_segment and not self.stops_short

    @property
    def _has_every_segment(self) -> bool:
        """Whether the last segment has come, or no line is left for a further one to bring."""
        limit = self._space.limits.get("segment")
        if limit is None or self._highest_segment >= limit.last:
            return True
        # While only the first segment has come, the others may yet repeat or continue its lines.
        only_the_first = self._highest_segment == limit.first
        if self._segments_share_lines or (only_the_first and self.readouts[-1].trajectory.any()):
            return False
        if self._highest_segment >= limit.last - self._spare_segments:
            return True
        if only_the_first and limit.last > limit.first + 1:
            return False
        return fill_lattice(self._lines, self._space)

    def survives_truncation(self, usual: int) -> bool:
        """Whether it is known to be whole although the input broke off."""
        ended = self.ends_with_last or 0 < usual <= self.imaging
        return self.is_whole() or (ended and self.has_every_average and self.reaches_limits())
