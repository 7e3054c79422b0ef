"""Several echoes whose counter stays 0, as some multi-echo sequences write them.

The header then has their number and times, and each line comes once for each echo, with the same
counters. Its n-th arrival is given the contrast n.
"""

import dataclasses
import itertools
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator

from ..base.notices import Code, Notice, Notices
from .header import Header
from .readout import CALIBRATION, NOISE, Counters, Readout

Contents = Iterable[tuple[int, Counters]]  # the flags and counters of a file's readouts


class UncountedEchoes:
    """`contents` are those of the scan, with the echoes counted."""

    def __init__(self, header: Header, contents: Contents | None) -> None:
        self.contents = contents
        self.warnings: Notices = ()
        self._header = header
        self._echoes = _stated_echoes(header)
        if self._echoes == 1 or contents is None:  # a stream must trust its header
            return
        rest = iter(contents)
        first, repeats_every_line = self._first_repetition(rest)
        self.contents = itertools.chain(first, rest)
        if repeats_every_line:
            self.contents = self._counted_contents(self.contents)
            self._warn()
        else:
            self._echoes = 1

    def counted(self, readouts: Iterable[Readout | None]) -> Iterable[Readout | None]:
        return readouts if self._echoes == 1 else self._counted_readouts(readouts)

    def _first_repetition(
        self, contents: Iterator[tuple[int, Counters]]
    ) -> tuple[list[tuple[int, Counters]], bool]:
        """The entries that were read, and whether each imaging line came once for each echo."""
        read, arrivals, repetition = [], Counter[Hashable](), None
        for flags, counters in contents:
            read.append((flags, counters))
            if flags & (NOISE | CALIBRATION | self._header.passed_over):
                continue
            if counters.contrast:
                return read, False
            if repetition not in (None, counters.repetition):
                break
            repetition = counters.repetition
            arrivals[_line(flags, counters, self._header)] += 1
        return read, set(arrivals.values()) == {self._echoes}

    def _counted_contents(self, contents: Contents) -> Contents:
        arrivals = _Arrivals(self._header, self._echoes)
        for flags, counters in contents:
            yield flags, arrivals.counted(flags, counters)

    def _counted_readouts(self, readouts: Iterable[Readout | None]) -> Iterator[Readout | None]:
        is_stream = self.contents is None
        arrivals = _Arrivals(self._header, self._echoes)
        for readout in readouts:
            # Along a trajectory, readouts with the same counters need not repeat each other.
            if readout is not None and not (is_stream and readout.trajectory.any()):
                counters = arrivals.counted(readout.flags, readout.counters)
                if counters != readout.counters:
                    readout = dataclasses.replace(readout, counters=counters)
                    self._warn()
            yield readout

    def _warn(self) -> None:
        text = (
            f"the header has {self._echoes} echoes and the echo counter stays 0, so the repeats of "
            "a line are taken as its echoes, in the order in which they came"
        )
        self.warnings = (Notice(Code.FRAMES_SPLIT, text),)


class _Arrivals:
    """How often each line has come, until a readout shows that the sequence counts its echoes."""

    def __init__(self, header: Header, echoes: int) -> None:
        self._header, self._echoes = header, echoes
        self._waiting: dict[Hashable, int] = {}  # the lines that lack their last echo
        self._is_counted = False

    def counted(self, flags: int, counters: Counters) -> Counters:
        if flags & (NOISE | self._header.passed_over):
            return counters
        self._is_counted |= counters.contrast > 0 and not flags & CALIBRATION
        if self._is_counted or counters.contrast or counters.encoding:
            return counters
        line = _line(flags, counters, self._header)
        echo = self._waiting.pop(line, 0)
        if echo + 1 < self._echoes:
            self._waiting[line] = echo + 1
        return counters._replace(contrast=echo)


def _stated_echoes(header: Header) -> int:
    """Their number, if the limits and the echo times agree on it. Either alone is often stale."""
    limit = header.encodings[0].limits.get("contrast")
    count = len({time for time in header.echo_times if time > 0})
    return count if limit and (limit.first, limit.last) == (0, count - 1) else 1


def _line(flags: int, counters: Counters, header: Header) -> Hashable:
    """A key that the echoes of one line share. EPI's segment counter holds the direction."""
    segment = 0 if header.encoding(counters.encoding).is_epi else counters.segment
    return flags & CALIBRATION, counters._replace(segment=segment)
