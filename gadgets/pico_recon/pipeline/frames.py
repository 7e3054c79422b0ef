"""A scan's readouts to frames that are ready to be reconstructed."""

import dataclasses
import functools
import logging
from collections.abc import Callable, Iterable, Iterator

from ..base import limits
from ..base.arrays import Array
from ..base.errors import InputError
from ..base.notices import Notice, Notices
from ..base.numerics import own_numerics
from ..encoding.frame import Frame, simultaneous
from ..encoding.interface import KSpace
from ..encoding.noise import Whitening
from ..encoding.view import View
from ..formats.completeness import FailedFrame
from ..formats.labels import Labels
from ..formats.output import FrameLabel
from ..formats.readers import CoilMaps
from ..recon.multiband import check_multiband
from ..recon.reconstructor import check_basis
from ..scan.assembly.calibration import Calibration, with_calibration
from ..scan.assembly.frames import RawFrame, assemble
from ..scan.assembly.index import FileIndex, index_of
from ..scan.epi.estimated_ghost import Ghosts
from ..scan.epi.lines import is_raw, is_unnamed, regridded
from ..scan.epi.shots import with_phase_correction
from ..scan.epi.upstream import is_from_gadgets, with_even_noise, with_gadgets_noise
from ..scan.faults.check import FaultsOfScan, data_faults
from ..scan.faults.raw import from_readouts
from ..scan.field_map.slabs import Grid, Slab
from ..scan.header import Limit, overruled
from ..scan.kspace.build import Builder, Imaging, imaging_readouts
from ..scan.multiband.census import SliceCensus, factor_assumed
from ..scan.multiband.slices import SimultaneousSlices
from ..scan.placement import Placement, central_stamp
from ..scan.readout import NOISE, REVERSED, FrameKey, Readout, Stamp
from ..scan.repeats import differing_repeats
from ..scan.scan import Scan
from ..scan.uncounted_echoes import UncountedEchoes
from ..scan.vendors import GENERIC
from ..scan.whitening.choice import ScanNoise
from ..scan.whitening.noise_scan import NoiseScan
from ..settings import Settings
from . import partitions
from .coil_maps import FrameCoilMaps, values_of
from .field_maps import FieldMap, FieldMaps
from .labels import FrameLabels
from .numbering import Numbering
from .subspace import Group, Subspace

logger = logging.getLogger(__name__)

NO_IMAGING = (
    "it has no imaging readouts (if a Siemens converter flagged them as a surface-coil correction "
    "scan, set input.vendor=siemens)"
)

# From a choice among a frame's readouts to the k-space of those alone.
Subset = Callable[[Callable[[list[Readout]], list[Readout]]], KSpace]


@dataclasses.dataclass(frozen=True)
class _Reference:
    """A frame's calibration lines, and its grid in their view."""

    lines: KSpace | None
    view: View
    warnings: Notices = ()
    key: object = None  # what it was made for


def _at(stamp: Stamp, raw: RawFrame) -> Stamp:
    return stamp._replace(position=raw.position) if raw.position else stamp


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
        self._labels = None if labels is None else FrameLabels(labels)
        self._coil_maps = FrameCoilMaps(coil_maps)
        self._warnings = scan.warnings
        self._numbering = Numbering(self.header)
        self._faults = FaultsOfScan()
        self._ghosts = Ghosts()
        self._echoes = UncountedEchoes(self.header, scan.contents)
        scan = dataclasses.replace(scan, contents=self._echoes.contents)
        self._index: FileIndex | None = None
        self._slices: SimultaneousSlices | None = None
        self._read(scan, settings, needs_calibration, values_of(coil_maps))
        self._references: dict[int, _Reference] = {}  # of simultaneous slices
        self._subspace = None
        if basis is not None:
            check_basis(settings)
            if self.header.multiband.factor > 1:
                raise InputError("a basis does not work with simultaneous slices")
            self._subspace = Subspace(basis, self.header, self._index.counts if self._index else ())
        self._settings = settings
        self.needs_calibration = needs_calibration
        prewhitened = settings.input.prewhitened
        if prewhitened is None and not scan.after_noise_adjust:
            prewhitened = False
        self._noise = ScanNoise(
            self.header, noise, dependency, prewhitened, settings.input.check_noise
        )

    def _read(
        self, scan: Scan, settings: Settings, needs_calibration: bool, coil_maps: Array | None
    ) -> None:
        """Index a file, and settle whether the scan's slices are simultaneous."""
        chosen = settings.multiband.factor
        header = self.header.with_factor(chosen or self.header.multiband.factor)
        census = SliceCensus(header)
        if scan.contents is not None:
            self._index = index_of(header, census.noted(scan.contents))
            if not chosen and header.multiband.factor == 1 and census.shown_factor() > 1:
                header = header.with_factor(census.shown_factor())
                self._warnings += (factor_assumed(header.multiband.factor),)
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
        return assemble(self.header, readouts, self._index)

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
        first = sharing[0][0]
        readouts = self._imaging_readouts(first)
        warnings = [*self._warnings, *first.warnings, *sharing[0][1].warnings]
        imaging = self._builder(*sharing[0]).imaging(readouts, warnings)
        references = [self._reference(*one, readouts, imaging) for one in sharing]
        of_noise: list[Notice] = []
        noise, variance = self._checked_noise(first.key, readouts, of_noise)
        stamp, prepared = central_stamp(readouts), []
        for (raw, calibration), reference in zip(sharing, references, strict=True):
            frame = Frame(
                imaging.kspace,
                imaging.geometry.image.matrix,
                noise,
                relative_variance=variance,
                calibration=reference.lines,
                calibration_view=reference.view,
                calibration_id=calibration.identity,
                slice=raw.key.slice,
                warnings=(*warnings, *reference.warnings, *of_noise, *self._echoes.warnings),
            )
            prepared.append(self._placed(frame, raw.key, _at(stamp, raw), readouts, imaging))
        return prepared

    def _reference(
        self, raw: RawFrame, calibration: Calibration, readouts: list[Readout], imaging: Imaging
    ) -> _Reference:
        """That of a simultaneous slice is kept, since a series has it for every volume."""
        if not calibration.readouts:
            return _Reference(None, View())
        stamp = _at(central_stamp(readouts), raw)
        key = (calibration.identity, imaging.geometry, stamp.position, stamp.read_dir)
        reference = self._references.get(raw.key.slice)
        if reference is None or reference.key != key:
            warnings: list[Notice] = []
            lines, view = self._builder(raw, calibration).reference(readouts, imaging, warnings)
            reference = _Reference(lines, view, tuple(warnings), key)
        if self._slices:
            self._references[raw.key.slice] = reference
        return reference

    def _placed(
        self, frame: Frame, key: FrameKey, stamp: Stamp, readouts: list[Readout], imaging: Imaging
    ) -> tuple[FrameLabel, Frame]:
        placement, slices = Placement.of(stamp, self.header.vendor), self.slices(key.encoding)
        grid = Grid(placement, frame.kspace.sampling.shape, imaging.geometry.voxel)
        frame = self._coil_maps.attached(self.field_maps.attached(frame, grid), grid)
        if self._labels is not None:
            frame = self._labels.attached(frame, grid, slices)
        label = FrameLabel(
            key=key,
            number=self._numbering.number(key, slices),
            series_offset=self._numbering.series_offset(frame.image_shape),
            fov=imaging.geometry.image.fov,
            placement=placement,
            stamp=stamp,
            is_reversed=all(readout.has(REVERSED) for readout in readouts),
        )
        return label, frame

    def slices(self, encoding: int) -> Limit | None:
        """The header of simultaneous slices may count only their groups."""
        if self._slices:
            return Limit(0, self._slices.count - 1, None)
        return self.header.encoding(encoding).limits.get("slice")

    def failed(self, raw: RawFrame) -> FailedFrame:
        stamp = central_stamp([readout for readout in raw.readouts if readout.is_imaging])
        return FailedFrame(raw.key, Placement.of(_at(stamp, raw), self.header.vendor))

    def prepare_one(self, index: int) -> tuple[Frame, Subset]:
        """Counted from 0."""
        if self.header.multiband.factor > 1:
            raise InputError("this scan's slices are simultaneous, so it is not fully sampled")
        count = 0
        for count, (raw, calibration) in enumerate(self, start=1):
            if count == index + 1:
                subset = functools.partial(self._subset, raw, calibration)
                return self.prepare(raw, calibration)[1], subset
        raise InputError(f"there is no frame {index}: the scan has {count}, counted from 0")

    def _subset(
        self,
        raw: RawFrame,
        calibration: Calibration,
        choose: Callable[[list[Readout]], list[Readout]],
    ) -> KSpace:
        readouts = choose(self._imaging_readouts(raw))
        return self._builder(raw, calibration).imaging(readouts, []).kspace

    def _builder(self, raw: RawFrame, calibration: Calibration) -> Builder:
        units = self._settings.input.trajectory_units
        return Builder(raw.key, calibration, self.header, units, self._ghosts, raw.position)

    def _imaging_readouts(self, raw: RawFrame) -> list[Readout]:
        readouts = imaging_readouts(raw, self.header, self._settings)
        space = self.header.encoding(raw.key.encoding)
        if not any(readout.trajectory.any() for readout in readouts):
            space.require("ramp times")
        # Gadgetron's chains swallow noise readouts. Any that come stand for the data as they are.
        if is_from_gadgets(readouts, space) and not self._noise.has_noise_readouts:
            return with_gadgets_noise(readouts, space)
        return readouts

    def _checked_noise(
        self, key: FrameKey, readouts: list[Readout], warnings: list[Notice]
    ) -> tuple[Whitening, float]:
        """As `ScanNoise.for_frame`. The faults that show against that noise go to `warnings`."""
        space, even = self.header.encoding(key.encoding), with_even_noise(readouts)
        noise, variance = self._noise.for_frame(self._ghosts.for_noise(key, even))
        names = self.header.channel_names(len(even[0].data))
        faults = data_faults(from_readouts(even, space, names), noise, variance)
        repeats_lines = len({readout.line for readout in readouts}) < len(readouts)
        if repeats_lines and (is_raw(readouts, space) or is_unnamed(readouts, space)):
            # Shots differ until they are corrected.
            ghost = functools.partial(self._ghosts.of_frame, key, None)
            even = with_even_noise(regridded(readouts, space, self.header.vendor, [], ghost)[0])
        warnings += (*self._faults.abridged(faults), *differing_repeats(even, noise, variance))
        return noise, variance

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
