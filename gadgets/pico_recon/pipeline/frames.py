"""A scan's readouts to frames that are ready to be reconstructed."""

import dataclasses
import functools
import logging
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from ..base.errors import InputError
from ..base.numerics import own_numerics
from ..calibration.whitening import Whitening
from ..encoding.frame import Frame
from ..formats.labels import Labels
from ..formats.readers import CoilMaps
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
from ..scan.kspace.build import build_frame, imaging_readouts
from ..scan.placement import Placement, central_stamp
from ..scan.readout import NOISE, FrameKey, Readout, Stamp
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

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class PreparedFrame:
    key: FrameKey
    frame: Frame
    whitening: Whitening
    fov: tuple[float, ...]  # of the image, (z, y, x) in mm
    stamp: Stamp
    readouts: list[Readout]
    rebuild: Callable[[list[Readout]], Frame]  # the same frame from some of its readouts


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
    ) -> None:
        self.header = overruled(scan.header, settings.input)
        self.readouts_received = 0
        self.field_maps = FieldMaps(self.header, settings.field_map, field_map, earlier_field)
        self._readouts = scan.readouts
        self._labels = None if labels is None else FrameLabels(labels)
        self._coil_maps = FrameCoilMaps(coil_maps)
        self._warnings = scan.warnings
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
        self._settings = settings
        self._needs_calibration = needs_calibration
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
        return with_calibration(frames, self.header, self._needs_calibration)

    @own_numerics()
    def prepare(self, raw: RawFrame, calibration: Calibration) -> PreparedFrame:
        def rebuild(some: list[Readout]) -> Frame:
            return build_frame(raw, some, calibration, self.header, self._settings, self._ghosts)[0]

        readouts = imaging_readouts(raw, self.header, self._settings)
        space = self.header.encoding(raw.key.encoding)
        if not any(readout.trajectory.any() for readout in readouts):
            space.require("ramp times")
        # Gadgetron's chains swallow noise readouts. Any that come stand for the data as they are.
        if is_from_gadgets(readouts, space) and not self._noise.has_noise_readouts:
            readouts = with_gadgets_noise(readouts, space)
        frame, geometry = build_frame(
            raw, readouts, calibration, self.header, self._settings, self._ghosts
        )
        even = with_even_noise(readouts)
        whitening, variance = self._noise.for_frame(self._ghosts.for_noise(raw.key, even))
        names = self.header.channel_names(len(even[0].data))
        faults = data_faults(from_readouts(even, space, names), whitening, variance)
        repeats_lines = len({readout.line for readout in readouts}) < len(readouts)
        if repeats_lines and (is_raw(readouts, space) or is_unnamed(readouts, space)):
            # Shots differ until they are corrected.
            ghost = functools.partial(self._ghosts.of_frame, raw.key, None)
            even = with_even_noise(regridded(readouts, space, self.header.vendor, [], ghost)[0])
        repeats = differing_repeats(even, whitening, variance)
        warnings = (*self._warnings, *frame.warnings, *self._faults.abridged(faults), *repeats)
        warnings += self._echoes.warnings
        frame = dataclasses.replace(frame, relative_variance=variance, warnings=warnings)
        stamp = central_stamp(readouts)
        placement = Placement.of(stamp, self.header.vendor)
        grid = Grid(placement, frame.kspace.sampling.shape, geometry.voxel)
        frame = self._coil_maps.attached(self.field_maps.attached(frame, grid), grid)
        if self._labels is not None:
            image_grid = dataclasses.replace(grid, shape=frame.image_shape)
            frame = self._labels.attached(frame, image_grid, space.limits.get("slice"))
        return PreparedFrame(
            raw.key, frame, whitening, geometry.image.fov, stamp, readouts, rebuild
        )

    def prepare_one(self, index: int) -> PreparedFrame:
        """Counted from 0."""
        count = 0
        for count, (raw, calibration) in enumerate(self, start=1):
            if count == index + 1:
                return self.prepare(raw, calibration)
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
