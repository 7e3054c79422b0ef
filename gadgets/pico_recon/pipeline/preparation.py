"""A frame's readouts to its k-space, calibration and noise."""

import dataclasses
import functools
from collections.abc import Callable

from ..base.notices import Notice, Notices
from ..encoding.frame import Frame
from ..encoding.interface import KSpace
from ..encoding.noise import Whitening
from ..encoding.view import View
from ..scan.assembly.calibration import Calibration
from ..scan.assembly.frames import RawFrame
from ..scan.delays.correction import Delays
from ..scan.epi.estimated_ghost import Ghosts
from ..scan.epi.lines import is_raw, is_unnamed, regridded
from ..scan.epi.upstream import is_from_gadgets, with_even_noise, with_gadgets_noise
from ..scan.faults.check import FaultsOfScan, data_faults
from ..scan.faults.raw import from_readouts
from ..scan.header import Header
from ..scan.kspace.build import Builder, Imaging, imaging_readouts
from ..scan.kspace.geometry import Geometry
from ..scan.placement import central_stamp
from ..scan.readout import REVERSED, FrameKey, Readout, Stamp
from ..scan.repeats import differing_repeats
from ..scan.whitening.choice import ScanNoise
from ..settings import Settings
from .subspace import Group

# From a choice among a frame's readouts to the k-space of those alone.
Subset = Callable[[Callable[[list[Readout]], list[Readout]]], KSpace]


@dataclasses.dataclass(frozen=True)
class _Reference:
    """A frame's calibration lines, and its grid in their view."""

    lines: KSpace | None
    view: View
    warnings: Notices = ()
    key: object = None  # what it was made for


@dataclasses.dataclass(frozen=True)
class Prepared:
    frame: Frame
    stamp: Stamp
    geometry: Geometry
    is_reversed: bool  # all its readouts are
    delay: tuple[float, ...]  # of the gradients, which was corrected


def stamp_of(raw: RawFrame, readouts: list[Readout]) -> Stamp:
    """One among simultaneous slices has a position of its own."""
    stamp = central_stamp(readouts)
    return stamp._replace(position=raw.position) if raw.position else stamp


class Preparation:
    """For the frames of one scan, in their order."""

    def __init__(self, header: Header, settings: Settings, noise: ScanNoise) -> None:
        self._header, self._settings, self._noise = header, settings, noise
        self._faults = FaultsOfScan()
        self._ghosts = Ghosts()
        self._delays = Delays() if header.has_nominal_trajectory else None
        self._references: dict[int, _Reference] = {}  # by slice

    def prepared(self, sharing: Group, of_scan: Notices) -> list[Prepared]:
        """Frames with the same readouts: one, or simultaneous slices."""
        first = sharing[0][0]
        readouts = self._imaging_readouts(first)
        warnings = [*of_scan, *first.warnings, *sharing[0][1].warnings]
        imaging = self._builder(*sharing[0]).imaging(readouts, warnings)
        references = [self._reference(*one, readouts, imaging) for one in sharing]
        of_noise: list[Notice] = []
        noise, variance = self._checked_noise(first.key, readouts, of_noise)
        is_reversed, prepared = all(readout.has(REVERSED) for readout in readouts), []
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
                warnings=(*warnings, *reference.warnings, *of_noise),
            )
            stamp = stamp_of(raw, readouts)
            prepared.append(Prepared(frame, stamp, imaging.geometry, is_reversed, imaging.delay))
        return prepared

    def _reference(
        self, raw: RawFrame, calibration: Calibration, readouts: list[Readout], imaging: Imaging
    ) -> _Reference:
        """One that comes again is kept, since a series has it for every volume."""
        if not calibration.readouts:
            return _Reference(None, View())
        stamp = stamp_of(raw, readouts)
        place = (stamp.position, stamp.read_dir, stamp.phase_dir, stamp.slice_dir)
        grid = (imaging.geometry, imaging.space, imaging.stretch, imaging.kspace.sampling.shape)
        channels, encoding = len(imaging.kspace.data), raw.key.encoding
        key = (tuple(calibration.readouts), encoding, channels, grid, imaging.delay, place)
        earlier = self._references.get(raw.key.slice)
        comes_again = earlier is not None and earlier.key == key
        if earlier and comes_again and earlier.lines is not None:
            return earlier
        warnings: list[Notice] = []
        lines, view = self._builder(raw, calibration).reference(readouts, imaging, warnings)
        reference = _Reference(lines, view, tuple(warnings), key)
        is_kept = comes_again or bool(raw.position)
        self._references[raw.key.slice] = reference if is_kept else _Reference(None, view, key=key)
        return reference

    def subset(
        self,
        raw: RawFrame,
        calibration: Calibration,
        choose: Callable[[list[Readout]], list[Readout]],
    ) -> KSpace:
        readouts = choose(self._imaging_readouts(raw))
        return self._builder(raw, calibration).imaging(readouts, []).kspace

    def adc_seconds(self, raw: RawFrame) -> float:
        readouts = imaging_readouts(raw, self._header, self._settings)
        return 1e-6 * sum(one.dwell * one.data[:, one.kept].shape[1] for one in readouts)

    def _builder(self, raw: RawFrame, calibration: Calibration) -> Builder:
        units = self._settings.input.trajectory_units
        return Builder(
            raw.key, calibration, self._header, units, self._ghosts, self._delays, raw.position
        )

    def _imaging_readouts(self, raw: RawFrame) -> list[Readout]:
        readouts = imaging_readouts(raw, self._header, self._settings)
        space = self._header.encoding(raw.key.encoding)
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
        space, even = self._header.encoding(key.encoding), with_even_noise(readouts)
        noise, variance = self._noise.for_frame(self._ghosts.for_noise(key, even))
        names = self._header.channel_names(len(even[0].data))
        faults = data_faults(from_readouts(even, space, names), noise, variance)
        repeats_lines = len({readout.line for readout in readouts}) < len(readouts)
        if repeats_lines and (is_raw(readouts, space) or is_unnamed(readouts, space)):
            # Shots differ until they are corrected.
            ghost = functools.partial(self._ghosts.of_frame, key, None)
            even = with_even_noise(regridded(readouts, space, self._header.vendor, [], ghost)[0])
        warnings += (*self._faults.abridged(faults), *differing_repeats(even, noise, variance))
        return noise, variance
