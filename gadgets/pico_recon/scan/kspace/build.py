"""A frame's readouts to the clean form that the numerics take."""

import dataclasses
from collections import Counter

import numpy as np

from ...base.errors import InputError
from ...base.notices import Code, Notice
from ...encoding.frame import check_samples
from ...encoding.interface import KSpace
from ...encoding.view import View
from ...settings import Settings
from ..assembly.calibration import Calibration
from ..assembly.frames import RawFrame
from ..delays.correction import Delays
from ..echoes import with_exact_filling
from ..epi.estimated_ghost import Ghost, Ghosts
from ..epi.folded import Reference
from ..epi.lines import is_raw, is_unnamed, regridded
from ..epi.ramps import Gradient
from ..epi.reference import reference_of_epi, regridded_once
from ..epi.shots import echo_times
from ..grid_check import counts_shots, is_cartesian
from ..header import EncodingSpace, Header
from ..placement import calibration_view, central_stamp, lies_alike
from ..readout import REVERSED, SURFACE_COIL, FrameKey, Readout, Stamp, Vector
from .calibration_lines import calibration_grid
from .cartesian import grid_readouts, seen_matrix
from .geometry import Geometry, geometry_of
from .oversampling import line_resolution, readout_stretch, with_matrix_of
from .trajectory import trajectory_kspace

_STRAY = 0.2  # empirical: up to this many lines with another z, for each line of a 2D scan


@dataclasses.dataclass(frozen=True)
class Imaging:
    """A frame's imaging data, and what its calibration lines are placed against."""

    kspace: KSpace
    geometry: Geometry
    readouts: list[Readout]  # without stray partitions
    space: EncodingSpace  # with the data's own matrix, where the header's is wrong
    stretch: float = 1.0  # the field of view of the readouts over the header's
    delay: tuple[float, ...] = ()  # that was corrected, as `Delay.terms` gives it

    @property
    def readout_width(self) -> float:
        """The field of view of the readouts over that of the grid."""
        grid = self.kspace.sampling.shape[2] * self.geometry.voxel[2]
        return self.geometry.encoded.fov[2] * self.stretch / grid


def imaging_readouts(raw: RawFrame, header: Header, settings: Settings) -> list[Readout]:
    """The readouts that make the image, checked."""
    if raw.fault:
        raise InputError(raw.fault)
    embedded = header.encoding(raw.key.encoding).calibration_mode not in ("separate", "external")
    everything = settings.recon.use_calibration_lines and embedded
    readouts = [r for r in raw.readouts if (everything or r.is_imaging) and r.data[:, r.kept].size]
    if not readouts:
        raise InputError("the readouts hold no samples")
    readouts = _without_surface_coil_scan(readouts)
    channels = {len(readout.data) for readout in readouts}
    if len(channels) > 1:
        raise InputError(f"the readouts differ in their number of channels: {sorted(channels)}")
    for readout in readouts:
        check_samples(readout.data[:, readout.kept])
    if is_raw(readouts, header.encoding(raw.key.encoding)) or not is_cartesian(readouts):
        return readouts
    return with_exact_filling(readouts)


def _without_surface_coil_scan(readouts: list[Readout]) -> list[Readout]:
    """Flagged readouts that are unlike the other lines cannot be part of the same image."""
    shapes = {readout.data.shape for readout in readouts if not readout.has(SURFACE_COIL)}
    return [readout for readout in readouts if not shapes or readout.data.shape in shapes]


@dataclasses.dataclass(frozen=True)
class Builder:
    """The k-space of one frame. Each `readouts` are its `imaging_readouts`, or some of them."""

    key: FrameKey
    calibration: Calibration
    header: Header
    units: str  # the setting input.trajectory_units
    ghosts: Ghosts
    delays: Delays | None  # None where the trajectory is followed as it is
    position: Vector | None = None  # of one among simultaneous slices

    def imaging(self, readouts: list[Readout], warnings: list[Notice]) -> Imaging:
        header, space = self.header, self.header.encoding(self.key.encoding)
        _warn_of_unknown_gain(readouts, warnings)

        def ghost(lines: list[Readout], gradient: Gradient) -> Ghost | None:
            if header.multiband.factor > 1:  # CAIPI's phases would pass for a ghost
                if self.calibration.readouts:
                    reference_of_epi(self.calibration, readouts, header, self.ghosts, [])
                return self.ghosts.from_calibration(self.key, gradient)
            reference = None
            if self.calibration.readouts:  # they are placed against the grid, which needs no ghost
                rough = cartesian_imaging(*regridded(lines, space, header.vendor, []), header, [])
                reference = Reference(*self.reference(readouts, rough, []), rough.readout_width)
            return self.ghosts.of_frame(self.key, reference, lines, gradient)

        if is_raw(readouts, space) or is_unnamed(readouts, space):
            lines, plain = regridded(readouts, space, header.vendor, warnings, ghost)
            return cartesian_imaging(lines, plain, header, warnings)
        if is_cartesian(readouts) and not counts_shots(readouts, space):
            return cartesian_imaging(readouts, space, header, warnings)
        kspace, geometry = trajectory_kspace(readouts, space, self.units, self.delays, warnings)
        delay = self.delays.known(readouts[0]) if self.delays else None
        return Imaging(kspace, geometry, readouts, space, delay=delay.terms if delay else ())

    def reference(
        self, readouts: list[Readout], imaging: Imaging, warnings: list[Notice]
    ) -> tuple[KSpace, View]:
        """The calibration lines, which must exist, and the image's grid in their view."""
        calibration, header, ghosts = self.calibration, self.header, self.ghosts
        lines, encoding = calibration.readouts, calibration.readouts[0].counters.encoding
        space = imaging.space if encoding == self.key.encoding else header.encoding(encoding)
        is_epi = header.encoding(self.key.encoding).is_epi
        if is_epi and imaging.stretch == 1 and is_cartesian(lines):
            lines, space = reference_of_epi(calibration, readouts, header, ghosts, warnings)
        elif is_unnamed(lines, space):
            lines = regridded_once(calibration, space, header, ghosts, warnings)[0]
        stamp = central_stamp(imaging.readouts)
        stamp = stamp._replace(position=self.position or stamp.position)
        return _calibration_lines(lines, space, imaging, stamp, self, warnings)


def _warn_of_unknown_gain(readouts: list[Readout], warnings: list[Notice]) -> None:
    flagged = sum(1 for readout in readouts if readout.has(SURFACE_COIL))
    if 0 < flagged < len(readouts):
        text = (
            f"{flagged} of {len(readouts)} lines are flagged for raw-data correction, whose "
            "gain factors are not in the file; if the scanner read them with another gain, "
            "the image and the maps are wrong"
        )
        warnings.append(Notice(Code.GAIN_UNKNOWN, text))


def cartesian_imaging(
    readouts: list[Readout], space: EncodingSpace, header: Header, warnings: list[Notice]
) -> Imaging:
    _refuse_missing_trajectory(readouts, space)
    if len({readout.has(REVERSED) for readout in readouts}) > 1:
        text = (
            "the lines were read in both directions, and no delay or phase between the "
            "two is corrected, so the image may have a ghost"
        )
        warnings.append(Notice(Code.BIPOLAR_LINES, text))
    readouts = _without_stray_partitions(readouts, space, warnings)
    space = with_matrix_of(readouts, space, header.vendor, warnings)
    seen = seen_matrix(readouts)
    geometry = geometry_of(space, seen, seen[0] > 1, warnings)
    resolution = line_resolution(readouts, space, geometry)
    stretch = readout_stretch(readouts, geometry, resolution, warnings)
    times = echo_times(readouts, space) if space.is_epi else None
    kspace = grid_readouts(readouts, space, geometry, stretch, warnings, times)
    return Imaging(kspace, geometry, readouts, space, stretch)


def _calibration_lines(
    readouts: list[Readout],
    space: EncodingSpace,
    imaging: Imaging,
    image_stamp: Stamp,
    builder: Builder,
    warnings: list[Notice],
) -> tuple[KSpace, View]:
    """The k-space of the calibration `readouts`, and where the image's grid lies in their view."""
    if {len(readout.data) for readout in readouts} != {len(imaging.kspace.data)}:
        raise InputError("the calibration lines and the data differ in their number of channels")
    shape = imaging.kspace.sampling.shape
    image_fov = np.multiply(shape, imaging.geometry.voxel)
    stamp = central_stamp(readouts)
    if is_cartesian(readouts):
        # A scan that lies elsewhere may show the object outside the image's width.
        crop = lies_alike(image_stamp, stamp)
        lines, fov = calibration_grid(readouts, space, imaging.geometry, imaging.stretch, crop)
    else:
        lines, geometry = trajectory_kspace(readouts, space, builder.units, builder.delays, [])
        fov = geometry.encoded.fov
    is_volume = shape[0] > 1
    view = calibration_view(
        image_stamp, image_fov, stamp, np.array(fov), is_volume, builder.header.vendor, warnings
    )
    return lines, view


def _refuse_missing_trajectory(readouts: list[Readout], space: EncodingSpace) -> None:
    if any(readout.trajectory.any() for readout in readouts):
        return
    if space.trajectory in ("radial", "goldenangle", "spiral"):
        raise InputError(
            f"this is a {space.trajectory} scan, but its readouts carry no trajectory; attach kx "
            "and ky to each acquisition, in the converter or with SpiralToGenericGadget"
        )


def _without_stray_partitions(
    readouts: list[Readout], space: EncodingSpace, warnings: list[Notice]
) -> list[Readout]:
    """A few lines with another z do not make a volume of a scan whose header says 2D."""
    usual, count = Counter(readout.line[0] for readout in readouts).most_common(1)[0]
    stray = len(readouts) - count
    if not (space.encoded and space.encoded.matrix[0] == 1 and 0 < stray <= _STRAY * count):
        return readouts
    text = f"{stray} lines lie outside the matrix along z and are left out"
    warnings.append(Notice(Code.SAMPLES_LEFT_OUT, text))
    return [readout for readout in readouts if readout.line[0] == usual]
