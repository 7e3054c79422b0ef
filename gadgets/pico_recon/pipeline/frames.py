"""A scan's readouts to frames that are ready to be reconstructed."""

import dataclasses
import functools
import itertools
import logging
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..base import limits
from ..base.arrays import Array
from ..base.errors import InputError
from ..base.numerics import own_numerics
from ..encoding.frame import Frame, simultaneous
from ..formats.completeness import FailedFrame
from ..formats.labels import Labels
from ..formats.output import FrameLabel, time_of
from ..formats.readers import CoilMaps
from ..recon.multiband import check_multiband, holds_several_slices
from ..recon.reconstructor import check_basis
from ..scan.assembly.calibration import Calibration, with_calibration
from ..scan.assembly.frames import RawFrame, assemble
from ..scan.assembly.index import FileIndex, index_of
from ..scan.epi.shots import with_phase_correction
from ..scan.field_map.slabs import Slab
from ..scan.header import Limit, overruled
from ..scan.multiband.census import SliceCensus, factor_assumed, factor_not_assumed
from ..scan.multiband.slices import SimultaneousSlices
from ..scan.placement import Placement
from ..scan.readout import NOISE, Readout
from ..scan.scan import Scan
from ..scan.uncounted_echoes import UncountedEchoes
from ..scan.vendors import GENERIC
from ..scan.whitening.choice import ScanNoise
from ..scan.whitening.noise_scan import NoiseScan
from ..settings import Settings
from . import partitions
from .coil_maps import values_of
from .field_maps import FieldMap, FieldMaps
from .placing import Placing
from .preparation import Preparation, Subset, stamp_of
from .subspace import Group, Subspace, even_if_incomplete

logger = logging.getLogger(__name__)

NO_IMAGING = (
    "it has no imaging readouts (if a Siemens converter flagged them as a surface-coil correction "
    "scan, set input.vendor=siemens)"
)


class Chosen(NamedTuple):
    """One frame of a scan."""

    frame: Frame
    subset: Subset
    label: FrameLabel
    other_slices: list[tuple[FrameLabel, Frame]]  # with its other counters, if they were asked for
    adc_seconds: float  # spent on the samples of `frame`; 0 without dwell times


class ScanFrames:
    """The frames of one scan, in the order in which they end.

    `noise` is the user's noise scan, and `dependency` the one that the scan's header names.
    """

    def __init__(
        self,
        scan: Scan,
        settings: Settings,
        needs_calibration: bool,
        noise: NoiseScan | None = None,
        dependency: NoiseScan | None = None,
        field_map: FieldMap | None = None,
        earlier_field: list[Slab] | None = None,
        labels: Labels | None = None,
        coil_maps: CoilMaps | None = None,
        basis: Array | None = None,
    ) -> None:
        self.header = overruled(scan.header, settings.input)
        self.readouts_received = 0
        self.field_maps = FieldMaps(self.header, settings.field_map, field_map, earlier_field)
        self._readouts = scan.readouts
        self._warnings = scan.warnings
        self._echoes = UncountedEchoes(self.header, scan.contents)
        scan = dataclasses.replace(scan, contents=self._echoes.contents)
        self._index: FileIndex | None = None
        self._slices: SimultaneousSlices | None = None
        is_multiband = functools.partial(_is_multiband, scan, settings, noise, dependency)
        self._read(scan, settings, needs_calibration, values_of(coil_maps), is_multiband)
        self._subspace = None
        if basis is not None:
            check_basis(settings)
            if self.header.multiband.factor > 1:
                raise InputError("a basis does not work with simultaneous slices")
            self._subspace = Subspace(basis, self.header, self._index.counts if self._index else ())
        self.needs_calibration = needs_calibration
        prewhitened = settings.input.prewhitened
        if prewhitened is None and not scan.after_noise_adjust:
            prewhitened = False
        self._noise = ScanNoise(
            self.header, noise, dependency, prewhitened, settings.input.check_noise
        )
        self._preparation = Preparation(self.header, settings, self._noise)
        self._placing = Placing(self.header, self.field_maps, coil_maps, labels)

    def _read(
        self,
        scan: Scan,
        settings: Settings,
        needs_calibration: bool,
        coil_maps: Array | None,
        is_multiband: Callable[[int, int], bool],
    ) -> None:
        """Index a file, and settle whether the scan's slices are simultaneous."""
        chosen = settings.multiband.factor
        header = self.header.with_factor(chosen or self.header.multiband.factor)
        census = SliceCensus(header)
        if scan.contents is not None:
            self._index = index_of(header, census.noted(scan.contents))
            factor = census.suggested_factor()
            if not chosen and header.multiband.factor == 1 < factor:
                if is_multiband(factor, len(self._index.order)):
                    header = header.with_factor(factor)
                    self._warnings += (factor_assumed(factor),)
                else:
                    self._warnings += (factor_not_assumed(factor),)
        self.header, factor = header, header.multiband.factor
        limits.check("the multiband factor", factor, limits.SIMULTANEOUS_SLICES)
        if factor > 1:
            check_multiband(settings)
        self._has_partitions = 1 < factor == header.multiband.partitions
        self._has_partitions &= settings.multiband.shift is None
        if factor > 1 and not self._has_partitions:
            given = 0 if coil_maps is None else (1, *coil_maps.shape[1:])[-3]
            of_file = census if self._index else None
            self._slices = SimultaneousSlices(header, of_file, given, needs_calibration)
            if self._index:
                has_pass = census.single_band_pass(factor, given) > 0
                self._index = census.without_single_band(self._index, has_pass)
        elif self._index is None and not chosen:
            self._readouts = census.checked(scan.readouts)
        elif self._index and scan.reordered:
            self._readouts = scan.reordered(self._index.order)

    @property
    def count(self) -> int | None:
        """Where it is known ahead."""
        each = self.header.multiband.factor if self._slices else 1
        return (each * len(self._index.counts) or None) if self._index else None

    def contrasts(self, encoding: int) -> list[int] | None:
        """Those of the frames in an encoding space, where they are known ahead."""
        if self._index is None:
            return None
        return sorted({key.contrast for key in self._index.counts if key.encoding == encoding})

    def __iter__(self) -> Iterator[tuple[RawFrame, Calibration]]:
        """Each frame as soon as it is whole. `prepare` is apart, since it may fail for one."""
        needed = self.needs_calibration and not self._has_partitions
        return with_calibration(self._assembled(), self.header, needed)

    def _assembled(self) -> Iterator[RawFrame]:
        vendor = self.header.vendor
        if vendor != GENERIC:
            axes = " and ".join(vendor.reversed_axes) or "none"
            logger.info(
                "conventions: %s; axes against the stated directions: %s", vendor.name, axes
            )
        readouts = with_phase_correction(self._without_noise(), self.header)
        # Without a second echo, the lines of every first one would be kept for nothing.
        if self._index is None or any(key.contrast == 1 for key in self._index.counts):
            readouts = self._noting_echoes(readouts)
        if self._slices:
            readouts = self._slices.without_single_band(readouts)
        frames = assemble(self.header, readouts, self._index)
        return map(even_if_incomplete, frames) if self._subspace else frames

    def groups(self) -> Iterator[Group]:
        """The frames that are solved for together: a basis's, simultaneous slices, or one."""
        if self._slices:
            return self._slices.groups(self._assembled())
        if self._has_partitions:
            return partitions.groups(self, self.header.multiband.factor)
        if self._subspace:
            return self._subspace.groups(self)
        return map(lambda one: [one], self)  # noqa: C417 (a generator would hold the last frame)

    @own_numerics()
    def prepare_group(self, group: Group) -> tuple[list[FrameLabel], Frame, list[Frame]]:
        """The labels of its frames, the one frame that they make, and each of them."""
        prepared = self._prepared(group) if self._slices else [self.prepare(*one) for one in group]
        labels, frames = [label for label, _ in prepared], [frame for _, frame in prepared]
        if self._slices:
            return labels, simultaneous(frames, self.header.multiband.shifts), frames
        if self._has_partitions:
            return labels, partitions.joined(frames, self.needs_calibration), frames
        return labels, self._subspace.joined(group, frames) if self._subspace else frames[0], frames

    @own_numerics()
    def prepare(self, raw: RawFrame, calibration: Calibration) -> tuple[FrameLabel, Frame]:
        """The frame, and the label of its images."""
        return self._prepared([(raw, calibration)])[0]

    def _prepared(self, sharing: Group) -> list[tuple[FrameLabel, Frame]]:
        """Frames with the same readouts: one, or simultaneous slices."""
        prepared = self._preparation.prepared(sharing, (*self._warnings, *self._echoes.warnings))
        return [
            self._placing.placed(one, raw.key, self.slices(raw.key.encoding))
            for one, (raw, _) in zip(prepared, sharing, strict=True)
        ]

    def slices(self, encoding: int) -> Limit | None:
        """The header of simultaneous slices may count only their groups."""
        if self._slices:
            return self._slices.limit
        return self.header.encoding(encoding).limits.get("slice")

    def failed(self, raw: RawFrame) -> FailedFrame:
        stamp = stamp_of(raw, [readout for readout in raw.readouts if readout.is_imaging])
        return FailedFrame(raw.key, Placement.of(stamp, self.header.vendor))

    def prepare_one(self, index: int, with_slices: bool = False) -> Chosen:
        """Counted from 0. For the other slices, the whole scan is read."""
        if self.header.multiband.factor > 1:
            raise InputError("this scan's slices are simultaneous, so it is not fully sampled")
        count, frames = 0, iter(self)
        passed: list[tuple[RawFrame, Calibration]] = []
        for count, (raw, calibration) in enumerate(frames, start=1):
            if count == index + 1:
                label, frame = self.prepare(raw, calibration)
                subset = functools.partial(self._preparation.subset, raw, calibration)
                others = itertools.chain(passed, frames) if with_slices else ()
                slices = [self.prepare(*one) for one in others if time_of(one[0].key) == label.time]
                return Chosen(frame, subset, label, slices, self._preparation.adc_seconds(raw))
            if with_slices:
                passed.append((raw, calibration))
        raise InputError(f"there is no frame {index}: the scan has {count}, counted from 0")

    def _without_noise(self) -> Iterator[Readout | None]:
        for readout in self._echoes.counted(self._readouts):
            if readout is not None:
                self.readouts_received += 1
                self._noise.note(readout)
            if readout is None or not readout.has(NOISE):
                yield readout

    def _noting_echoes(self, readouts: Iterable[Readout | None]) -> Iterator[Readout | None]:
        for readout in readouts:
            if readout is not None:
                self.field_maps.dual_echo.note(readout)
            yield readout


def _is_multiband(
    scan: Scan,
    settings: Settings,
    noise: NoiseScan | None,
    dependency: NoiseScan | None,
    factor: int,
    readouts: int,
) -> bool:
    """Whether the first frame of a file with that many `readouts` holds `factor` slices."""
    if scan.reordered is None:
        return False
    again = dataclasses.replace(scan, readouts=scan.reordered(np.arange(readouts)), contents=None)
    settings = settings.updated(
        {"multiband.factor": factor, "recon.method": "sense", "coils.sets": 1}
    )
    frames = ScanFrames(again, settings, True, noise, dependency)
    try:
        group = next(frames.groups())
        frame, counter = frames.prepare_group(group)[1], group[0][0].readouts[0].counters.slice
        return holds_several_slices(frame, counter)
    except (InputError, StopIteration):
        return False
