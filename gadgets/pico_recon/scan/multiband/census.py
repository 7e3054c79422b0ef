"""Which readouts of a scan are single-band calibration, and whether its slices are simultaneous.

Single-band lines are flagged as calibration, or lie in the encoding space that the header names.
Siemens' and CMRR's EPI first acquire each slice alone, with no flag. That first pass ends where
a line comes again. siemens_to_ismrmrd states no factor, so the numbers of slices must suggest it.
A single-band scan that was stopped early, or that lacks slices, may have the same numbers.
"""

import dataclasses
import itertools
import logging
from collections import Counter
from collections.abc import Iterable, Iterator

from ...base import limits
from ...base.errors import InputError, TruncatedInput
from ...base.notices import Code, Notice
from ..assembly.index import FileIndex
from ..header import Header
from ..readout import LAST_IN_MEASUREMENT, NOISE, Counters, FrameKey, Readout, is_imaging

logger = logging.getLogger(__name__)

_MOST_IN_A_PASS = 1 << 17  # lines: 256 of each of 128 slices with 4 echoes


class SliceCensus:
    """Call `note` with each readout in order."""

    def __init__(self, header: Header) -> None:
        self._header = header
        self._is_needed = header.multiband.factor > 1 or header.encodings[0].is_epi
        self._flagged: Counter[FrameKey] = Counter()
        self._first: Counter[FrameKey] = Counter()  # the imaging lines of the first pass
        self._lines: dict[Counters, int] = {}  # those lines, with their repetitions
        self._repeats_a_repetition = False  # the second pass has the counters of the first
        self.later_slices: set[int] = set()  # with imaging lines after the first pass
        self.early_lines = 0  # of the second pass, which came before any line was repeated
        self._repetitions: set[int] = set()  # of the imaging lines
        self._has_ended = False

    def is_a_line(self, flags: int) -> bool:
        return not flags & (NOISE | self._header.passed_over)

    def is_flagged(self, flags: int, counters: Counters) -> bool:
        """As a single-band line."""
        own_space = self._header.multiband.calibration_encoding
        return not is_imaging(flags) or bool(own_space and counters.encoding == own_space)

    def note(self, flags: int, counters: Counters) -> None:
        if not (self._is_needed and self.is_a_line(flags)):
            return
        if self.is_flagged(flags, counters):
            self._flagged[FrameKey.of(counters, self._header.frame_counters)] += 1
            return
        self._repetitions.add(counters.repetition)
        self._has_ended = bool(flags & LAST_IN_MEASUREMENT)
        line = counters._replace(repetition=0)
        if not self.later_slices and (line in self._lines or len(self._lines) > _MOST_IN_A_PASS):
            self._repeats_a_repetition = self._lines.get(line) == counters.repetition
            self._end_first_pass(counters.slice)
        elif not self.later_slices:
            self._lines[line] = counters.repetition
            self._first[FrameKey.of(counters, self._header.frame_counters)] += 1
            return
        self.later_slices.add(counters.slice)

    def _end_first_pass(self, number: int) -> None:
        """If it has only central lines, slice `number` has begun the second with outer ones."""
        usual = {line.step_1 for line in self._lines if line.slice != number}
        latest = reversed(self._lines if usual else {})
        for line in itertools.takewhile(lambda one: one.step_1 not in usual, latest):
            counters = line._replace(repetition=self._lines[line])
            self._first -= Counter([FrameKey.of(counters, self._header.frame_counters)])
            self.early_lines += 1
        self._lines.clear()

    def noted(self, contents: Iterable[tuple[int, Counters]]) -> Iterator[tuple[int, Counters]]:
        for flags, counters in contents:
            self.note(flags, counters)
            yield flags, counters

    @property
    def flagged_slices(self) -> set[int]:
        return {key.slice for key in self._flagged}

    @property
    def first_slices(self) -> set[int]:
        return {key.slice for key in self._first}

    def suggested_factor(self) -> int:
        """That which the numbers of slices in the whole scan suggest, or 1."""
        first, later = self.first_slices, self.later_slices
        if self._repeats_a_repetition and later < first:
            alone, together = len(first), len(later)
        else:
            alone, together = len(self.flagged_slices), len(first | later)
        factor, rest = divmod(alone, together or 1)
        is_possible = together and 0 < factor <= limits.SIMULTANEOUS_SLICES
        return factor if is_possible and not rest else 1

    def single_band_pass(self, factor: int, given_slices: int) -> int:
        """The number of lines in the first pass if those are single-band, and else 0.

        `given_slices` is that of the user's coil maps, or 0.
        """
        slices = max(len(self.flagged_slices), given_slices)
        has_all = not slices or len(self.first_slices) * factor > slices
        return self._first.total() if self.later_slices and has_all else 0

    def without_single_band(self, index: FileIndex, with_first_pass: bool) -> FileIndex:
        single_band = self._flagged + self._first if with_first_pass else self._flagged
        return dataclasses.replace(index, counts=dict(Counter(index.counts) - single_band))

    def checked(self, readouts: Iterable[Readout | None]) -> Iterator[Readout | None]:
        """A stream can be judged only at its end, since its slices may come in any order."""
        try:
            for readout in readouts:
                if readout is not None:
                    self.note(readout.flags, readout.counters)
                yield readout
        except TruncatedInput as error:
            if doubt := self._doubt():
                raise TruncatedInput(f"{error}; also, {doubt}") from error
            raise
        if doubt := self._doubt():
            if self._has_ended or len(self._repetitions) > 1:  # it was not stopped in one volume
                raise InputError(doubt)
            logger.warning(doubt)

    def _doubt(self) -> str:
        if (factor := self.suggested_factor()) == 1:
            return ""
        return (
            f"only one slice in {factor} has images; if this is a simultaneous multi-slice scan, "
            f"each image holds several slices: set multiband.factor={factor}, and otherwise 1"
        )


def factor_assumed(factor: int) -> Notice:
    text = (
        f"only one slice in {factor} has images, and they hold the others too, so this is taken as "
        "a simultaneous multi-slice scan with that factor; if it is not, set multiband.factor=1"
    )
    return Notice(Code.HEADER_INCOMPLETE, text)


def factor_not_assumed(factor: int) -> Notice:
    text = (
        f"only one slice in {factor} has images, and they do not seem to hold the others; if this "
        f"is a simultaneous multi-slice scan, set multiband.factor={factor}"
    )
    return Notice(Code.HEADER_INCOMPLETE, text)
