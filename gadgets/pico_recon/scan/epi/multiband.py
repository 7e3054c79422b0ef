"""Simultaneous multi-slice EPI whose header does not say so, as siemens_to_ismrmrd writes it.

Every slice then has calibration lines of its own, but only one slice of each group has images.
"""

from collections.abc import Iterable, Iterator

from ...base.errors import InputError
from ..header import Header
from ..readout import CALIBRATION, CALIBRATION_AND_IMAGING, NOISE, Counters, Readout


class SliceCensus:
    """Which slices of an EPI scan have had calibration lines, and which imaging lines."""

    def __init__(self, header: Header) -> None:
        self._header = header
        self._calibrated: set[int] = set()
        self._imaged: set[int] = set()

    def checked_contents(
        self, contents: Iterable[tuple[int, Counters]]
    ) -> Iterator[tuple[int, Counters]]:
        """A file is judged before its first frame."""
        for flags, counters in contents:
            self._note(flags, counters)
            yield flags, counters
        self._check()

    def checked_readouts(self, readouts: Iterable[Readout | None]) -> Iterator[Readout | None]:
        """A stream can be judged only at its end, since its slices may come in any order."""
        for readout in readouts:
            if readout is not None:
                self._note(readout.flags, readout.counters)
            yield readout
        self._check()

    def _note(self, flags: int, counters: Counters) -> None:
        if not self._header.encodings[0].is_epi or flags & (NOISE | self._header.passed_over):
            return
        only_calibrates = flags & CALIBRATION and not flags & CALIBRATION_AND_IMAGING
        (self._calibrated if only_calibrates else self._imaged).add(counters.slice)

    def _check(self) -> None:
        calibrated, imaged = len(self._calibrated), len(self._imaged)
        if 0 < imaged < calibrated and calibrated % imaged == 0:
            raise InputError(
                f"{calibrated} slices have calibration lines and only {imaged} have images, so "
                "this is a simultaneous multi-slice scan, which is not supported; any image of it "
                "holds several slices"
            )
