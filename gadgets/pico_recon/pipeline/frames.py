"""A scan's readouts to frames that are ready to be reconstructed."""

import dataclasses
import functools
import logging
from collections.abc import Callable, Iterable, Iterator

from ..base.arrays import Array
from ..base.errors import InputError
from ..base.notices import Notice
from ..base.numerics import own_numerics
from ..encoding.frame import Frame
from ..encoding.interface import KSpace
from ..encoding.noise import Whitening
from ..encoding.view import View
from ..formats.completeness import FailedFrame
from ..formats.labels import Labels
from ..formats.output import FrameLabel
from ..formats.readers import CoilMaps
from ..recon.reconstructor import check_basis
from ..scan.assembly.calibration import Calibration, with_calibration
from ..scan.assembly.frames import RawFrame, assemble
from ..scan.assembly.index import index_of
from ..scan.epi.estimated_ghost import Ghosts
from ..scan.epi.lines import is_raw, is_unnamed, regridded
from ..scan.epi.multiband import SliceCensus
from ..scan.epi.shots import with_phase_correction
from ..scan.epi.upstream import is_from_gadgets, with_even_noise, with_gadgets_noise
from ..scan.faults.check import FaultsOfScan, data_faults
from ..scan.faults.raw import from_readouts
from ..scan.field_map.slabs import Grid, Slab
from ..scan.header import overruled
from ..scan.kspace.build import Builder, imaging_readouts
from ..scan.placement import Placement, central_stamp
from ..scan.readout import NOISE, REVERSED, FrameKey, Readout
from ..scan.repeats import differing_repeats
from ..scan.scan import Scan
from ..scan.uncounted_echoes import UncountedEchoes
from ..scan.vendors import GENERIC
from ..scan.whitening.choice import ScanNoise
from ..scan.whitening.noise_scan import NoiseScan
from ..settings import Settings
from .coil_maps import FrameCoilMaps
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
        census = SliceCensus(self.header)
        if scan.contents is None:
            self._readouts, self._index = census.checked_readouts(scan.readouts), None
        else:
            self._index = index_of(self.header, census.checked_contents(scan.contents))
            if scan.reordered:
                self._readouts = scan.reordered(self._index.order)
        self._subspace = None
        if basis is not None:
            check_basis(settings)
            self._subspace = Subspace(basis, self.header, self._index.counts if self._index else ())
        self._settings = settings
        self.needs_calibration = needs_calibration
        prewhitened = settings.input.prewhitened
        if prewhitened is None and not scan.after_noise_adjust:
            prewhitened = False
        self._noise = ScanNoise(
            self.header, noise, dependency, prewhitened, settings.input.check_noise
        )

    @property
    def count(self) -> int | None:
        """Where it is known ahead."""
        return (len(self._index.counts) or None) if self._index else None

    def contrasts(self, encoding: int) -> list[int] | None:
        """Those of the frames in an encoding space, where they are known ahead."""
        if self._index is None:
            return None
        return sorted({key.contrast for key in self._index.counts if key.encoding == encoding})

    def __iter__(self) -> Iterator[tuple[RawFrame, Calibration]]:
        """Each frame as soon as it is whole. `prepare` is apart, since it may fail for one."""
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
        frames = assemble(self.header, readouts, self._index)
        return with_calibration(frames, self.header, self.needs_calibration)

    def groups(self) -> Iterator[Group]:
        """The frames that are solved for together: each alone, unless there is a basis."""
        if self._subspace:
            return self._subspace.groups(self)
        return map(lambda one: [one], self)  # noqa: C417 (a generator would hold the last frame)

    @own_numerics()
    def prepare_group(self, group: Group) -> tuple[list[FrameLabel], Frame, list[Frame]]:
        """The labels of its frames, the one frame that they make, and each of them."""
        prepared = [self.prepare(raw, calibration) for raw, calibration in group]
        labels, frames = [label for label, _ in prepared], [frame for _, frame in prepared]
        return labels, self._subspace.joined(group, frames) if self._subspace else frames[0], frames

    @own_numerics()
    def prepare(self, raw: RawFrame, calibration: Calibration) -> tuple[FrameLabel, Frame]:
        """The frame, and the label of its images."""
        readouts, builder = self._imaging_readouts(raw), self._builder(raw, calibration)
        warnings = [*self._warnings, *raw.warnings, *calibration.warnings]
        imaging = builder.imaging(readouts, warnings)
        lines, view = None, View()
        if calibration.readouts:
            lines, view = builder.reference(readouts, imaging, warnings)
        noise, variance = self._checked_noise(raw.key, readouts, warnings)
        frame = Frame(
            imaging.kspace,
            imaging.geometry.image.matrix,
            noise,
            relative_variance=variance,
            calibration=lines,
            calibration_view=view,
            calibration_id=calibration.identity,
            slice=raw.key.slice,
            warnings=(*warnings, *self._echoes.warnings),
        )
        stamp = central_stamp(readouts)
        placement = Placement.of(stamp, self.header.vendor)
        grid = Grid(placement, frame.kspace.sampling.shape, imaging.geometry.voxel)
        frame = self._coil_maps.attached(self.field_maps.attached(frame, grid), grid)
        if self._labels is not None:
            slices = self.header.encoding(raw.key.encoding).limits.get("slice")
            frame = self._labels.attached(frame, grid, slices)
        label = FrameLabel(
            key=raw.key,
            number=self._numbering.number(raw.key),
            series_offset=self._numbering.series_offset(frame.image_shape),
            fov=imaging.geometry.image.fov,
            placement=placement,
            stamp=stamp,
            is_reversed=all(readout.has(REVERSED) for readout in readouts),
        )
        return label, frame

    def failed(self, raw: RawFrame) -> FailedFrame:
        stamp = central_stamp([readout for readout in raw.readouts if readout.is_imaging])
        return FailedFrame(raw.key, Placement.of(stamp, self.header.vendor))

    def prepare_one(self, index: int) -> tuple[Frame, Subset]:
        """Counted from 0."""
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
        return Builder(raw.key, calibration, self.header, units, self._ghosts)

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
