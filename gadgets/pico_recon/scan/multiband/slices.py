"""The frames of a multiband scan, each as its slices with their single-band calibration.

A frame's k-space is that of its whole group. EPI has one ghost correction for the group: that of
its phase-correction lines, or else that of its lowest slice's calibration.
"""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator

import numpy as np

from ...base.errors import InputError, TruncatedInput
from ...base.notices import Code, Notice
from ..assembly.calibration import Calibration
from ..assembly.central_block import central_block
from ..assembly.frames import RawFrame
from ..header import Header, Limit
from ..placement import central_stamp
from ..readout import FrameKey, Readout, Stamp
from .census import SliceCensus
from .layout import Member, members_of, normal_of

Slices = list[tuple[RawFrame, Calibration]]

_MOST_WAITING = 256  # frames, for their calibration
_LEAST_REACH = 1  # lines on each side of the centre; the coil maps refuse a block that is too small
_NO_PLACES = Notice(
    Code.GEOMETRY_UNKNOWN,
    "neither single-band lines nor the header's multiband spacing say where the simultaneous "
    "slices lie, so their positions are nominal",
)


class SimultaneousSlices:
    """For one scan. `census` is that of a whole file, and `given_slices` counts the user's maps."""

    def __init__(
        self, header: Header, census: SliceCensus | None, given_slices: int, needs_calibration: bool
    ) -> None:
        self._header, self._factor = header, header.multiband.factor
        self._of_file, self._given_slices = census, given_slices
        self._needs_calibration = needs_calibration
        self._lines: dict[int, list[Readout]] = {}  # the latest single-band lines of each slice
        self._calibrations: dict[int, Calibration] = {}
        self._stamps: dict[int, Stamp] = {}
        # The slice counters of the groups, as far as they are known.
        self._groups = set(census.later_slices or census.first_slices) if census else set()
        self._versions = itertools.count(1)

    @property
    def limit(self) -> Limit:
        """Of the scan's slices, once its first frame has been given."""
        if not self._has_lines:
            return Limit(0, self._given_slices - 1, None)
        stated = self._stated_limit
        return Limit(min(stated.first if stated else 0, *self._lines), max(self._lines), None)

    @property
    def _stated_limit(self) -> Limit | None:
        header = self._header
        return header.encoding(header.multiband.calibration_encoding).limits.get("slice")

    @property
    def _has_lines(self) -> bool:
        """Lines of fewer slices than the given coil maps have may be folded, and do not count."""
        return len(self._lines) >= (1 if self._needs_calibration else max(1, self._given_slices))

    def without_single_band(self, readouts: Iterable[Readout | None]) -> Iterator[Readout | None]:
        """It keeps those lines. In a stream, a first pass waits until it shows what it is."""
        census, held = SliceCensus(self._header), []
        for readout in readouts:
            if readout is not None and census.is_a_line(readout.flags):
                was_first = not census.later_slices
                census.note(readout.flags, readout.counters)
                if census.is_flagged(readout.flags, readout.counters):
                    self._keep_flagged(readout)
                    continue
                if was_first and self._may_be_single_band(census):
                    if not census.later_slices:
                        held.append(readout)
                        continue
                    end = len(held) - census.early_lines
                    yield from self._unless_single_band(held[:end], self._of_file or census)
                    yield from held[end:]
                    held = []
            if not held:
                yield readout
        yield from held

    def groups(self, frames: Iterable[RawFrame]) -> Iterator[Slices]:
        """Each frame as soon as every slice has its single-band lines."""
        waiting: list[RawFrame] = []
        try:
            for frame in frames:
                waiting.append(frame)
                del frame  # or it would live until the next one is whole
                while waiting and (self._is_ready() or len(waiting) > _MOST_WAITING):
                    yield self._slices_of(waiting.pop(0))
        except TruncatedInput:
            yield from map(self._slices_of, waiting)
            raise
        yield from map(self._slices_of, waiting)

    def _may_be_single_band(self, census: SliceCensus) -> bool:
        if self._of_file:
            return self._of_file.single_band_pass(self._factor, self._given_slices) > 0
        is_calibrated = census.flagged_slices or not self._needs_calibration
        return self._header.vendor.repeats_slices_alone or not is_calibrated

    def _unless_single_band(self, first_pass: list[Readout], census: SliceCensus) -> list[Readout]:
        """With acceleration in the plane, that pass has it too, and the flagged lines serve."""
        if not census.single_band_pass(self._factor, self._given_slices):
            return first_pass
        if not census.flagged_slices:
            for readout in first_pass:
                self._keep(readout)
        return []

    def _keep_flagged(self, readout: Readout) -> None:
        own_space = self._header.multiband.calibration_encoding
        if not own_space or readout.counters.encoding == own_space:  # others hold all the slices
            self._keep(readout)

    def _keep(self, readout: Readout) -> None:
        """A later repetition replaces a slice's lines. Its further echoes and sets are left out."""
        number, key = readout.counters.slice, FrameKey.of(readout.counters)
        lines = self._lines.setdefault(number, [])
        kept = FrameKey.of(lines[0].counters) if lines else key
        if key._replace(repetition=kept.repetition) != kept:
            return
        if key != kept:
            lines.clear()
        lines.append(readout)
        self._calibrations.pop(number, None)
        self._stamps.pop(number, None)

    def _is_ready(self) -> bool:
        census, stated = self._of_file, self._stated_limit
        if census and census.flagged_slices:
            return len(self._lines) == len(census.flagged_slices)
        if not self._has_lines:
            return not (self._lines or self._needs_calibration)
        first, last = self.limit.first, self.limit.last
        is_whole = len(self._lines) == last + 1 - first and last >= (stated.last if stated else 0)
        return is_whole and len(self._lines) % self._factor == 0

    def _slices_of(self, frame: RawFrame) -> Slices:
        try:
            stamp = central_stamp(frame.readouts)
            members = self._members(frame.key.slice, stamp)
            calibrations = [self._calibration(member.slice) for member in members]
        except InputError as error:
            faulty = dataclasses.replace(frame, fault=frame.fault or str(error))
            return [(faulty, Calibration([], (None, 0)))]
        space = self._header.encoding(frame.key.encoding)
        thickness = space.recon.fov[0] if space.recon else 0.0

        def placed(member: Member) -> RawFrame:
            offset, warnings = member.offset, frame.warnings
            if offset is None:
                offset = (member.slice - frame.key.slice) * thickness
                warnings = (*warnings, _NO_PLACES)
            position = tuple((stamp.position + offset * normal_of(stamp)).tolist())
            key = frame.key._replace(slice=member.slice)
            return dataclasses.replace(frame, key=key, warnings=warnings, position=position)

        return list(zip(map(placed, members), calibrations, strict=True))

    def _members(self, number: int, stamp: Stamp) -> list[Member]:
        numbers = range(self.limit.first, self.limit.last + 1)
        count, absent = len(numbers), sorted(set(numbers or [0]) - set(self._lines))
        if absent and (self._has_lines or self._needs_calibration):
            raise InputError(
                f"slice {absent[0]} of this simultaneous multi-slice scan has no single-band "
                "calibration lines; acquire them, or give coil maps for each slice"
            )
        source = "single-band lines" if self._has_lines else "coil maps, as (coil, slice, y, x)"
        if count % self._factor:
            raise InputError(
                f"the multiband factor is {self._factor}, which does not divide the {count} slices "
                f"that have {source}"
            )
        self._groups.add(number)
        if len(self._groups) * self._factor > count:
            raise InputError(
                f"{len(self._groups)} groups of {self._factor} simultaneous slices have images, "
                f"but only {count} slices have {source}; check multiband.factor, and that each "
                "slice was calibrated alone"
            )
        for one in set(self._lines) - set(self._stamps):
            self._stamps[one] = central_stamp(self._lines[one])
        alone = self._stamps if self._has_lines else dict.fromkeys(numbers, stamp)
        return members_of(number, stamp, alone, self._factor, self._header.multiband.spacings)

    def _calibration(self, number: int) -> Calibration:
        if not self._needs_calibration:
            return Calibration([], (None, 0))
        if number not in self._calibrations:
            lines = self._lines[number]
            if not all(np.isfinite(line.data[:, line.kept]).all() for line in lines):
                raise InputError(f"slice {number}'s calibration lines hold NaN or infinite samples")
            block = central_block(lines, lines)
            if block is None or not block.reaches(_LEAST_REACH):
                raise InputError(
                    f"slice {number} of this simultaneous multi-slice scan has no single-band "
                    "lines that fill the centre of k-space"
                )
            identity = ("single band", number), next(self._versions)
            self._calibrations[number] = Calibration(block.readouts, identity)
        return self._calibrations[number]
