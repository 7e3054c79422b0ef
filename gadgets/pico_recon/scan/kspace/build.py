"""A frame's readouts to the clean form that the numerics take."""

import dataclasses
from collections import Counter

import numpy as np

from ...base.errors import InputError
from ...base.notices import Code, Notice
from ...encoding.frame import Frame, check_samples
from ...encoding.interface import KSpace
from ...settings import Settings
from ..assembly.calibration import Calibration
from ..assembly.frames import RawFrame
from ..echoes import with_exact_filling
from ..grid_check import counts_shots, is_cartesian
from ..header import EncodingSpace, Header, Limit, Space
from ..placement import calibration_view, central_stamp
from ..readout import REVERSED, SURFACE_COIL, Readout
from .cartesian import grid_readouts, seen_matrix
from .geometry import Geometry, geometry
from .oversampling import line_resolution, readout_stretch, with_matrix_of
from .trajectory import trajectory_kspace

_STRAY = 0.2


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
    return with_exact_filling(readouts) if is_cartesian(readouts) else readouts


def _without_surface_coil_scan(readouts: list[Readout]) -> list[Readout]:
    """Flagged readouts that are unlike the other lines cannot be part of the same image."""
    shapes = {readout.data.shape for readout in readouts if not readout.has(SURFACE_COIL)}
    return [readout for readout in readouts if not shapes or readout.data.shape in shapes]


def build_frame(
    raw: RawFrame,
    readouts: list[Readout],
    calibration: Calibration,
    header: Header,
    settings: Settings,
) -> tuple[Frame, Geometry]:
    """`readouts` are the imaging readouts of `raw`."""
    space = header.encoding(raw.key.encoding)
    warnings = [*raw.warnings, *calibration.warnings]
    if space.multiband:
        raise InputError(
            "this is a simultaneous multi-slice scan, which is not supported; "
            "separate the slices upstream"
        )
    if 0 < (flagged := sum(r.has(SURFACE_COIL) for r in readouts)) < len(readouts):
        warnings.append(
            Notice(
                Code.GAIN_UNKNOWN,
                f"{flagged} of {len(readouts)} lines are flagged for raw-data correction, whose "
                "gain factors are not in the file; if the scanner read them with another gain, "
                "the image and the maps are wrong",
            )
        )
    stretch = 1.0
    if is_cartesian(readouts) and not counts_shots(readouts, space):
        _refuse_missing_trajectory(readouts, space)
        if len({readout.has(REVERSED) for readout in readouts}) > 1:
            warnings.append(
                Notice(
                    Code.BIPOLAR_LINES,
                    "the lines were read in both directions, and no delay or phase between the "
                    "two is corrected, so the image may have a ghost",
                )
            )
        readouts = _without_stray_partitions(readouts, space, warnings)
        space = with_matrix_of(readouts, space, warnings)
        seen = seen_matrix(readouts)
        shape = geometry(space, seen, seen[0] > 1, warnings)
        stretch = readout_stretch(
            readouts, shape, line_resolution(readouts, space, shape), warnings
        )
        kspace = grid_readouts(readouts, space, shape, stretch, warnings)
    else:
        kspace, shape = trajectory_kspace(
            readouts, space, settings.input.trajectory_units, warnings
        )
    frame = Frame(kspace, shape.image.matrix, calibration_id=calibration.identity)
    if calibration.readouts:
        if {len(readout.data) for readout in calibration.readouts} != {len(kspace.data)}:
            raise InputError(
                "the calibration lines and the data differ in their number of channels"
            )
        fov = np.multiply(kspace.sampling.shape, shape.voxel)
        lines, own_fov = _calibration_kspace(calibration.readouts, header, shape, stretch, settings)
        view = calibration_view(
            central_stamp(readouts),
            fov,
            central_stamp(calibration.readouts),
            np.array(own_fov),
            kspace.sampling.shape[0] > 1,
            header.vendor,
            warnings,
        )
        frame = dataclasses.replace(frame, calibration=lines, calibration_view=view)
    return dataclasses.replace(frame, slice=raw.key.slice, warnings=tuple(warnings)), shape


def _refuse_missing_trajectory(readouts: list[Readout], space: EncodingSpace) -> None:
    if any(readout.trajectory.any() for readout in readouts):
        return
    # Gadgetron's EPI gadgets turn the readouts round and resample them, but leave the header.
    is_raw = any(r.has(REVERSED) or r.data.shape[1] == space.ramp_samples for r in readouts)
    if space.trajectory == "epi" or (space.described_as_epi and is_raw):
        raise InputError(
            "this is an EPI scan without a trajectory; regrid and phase-correct it upstream and "
            "mark it as cartesian, or attach the trajectory to each acquisition"
        )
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
    warnings.append(
        Notice(
            Code.SAMPLES_LEFT_OUT, f"{stray} lines lie outside the matrix along z and are left out"
        )
    )
    return [readout for readout in readouts if readout.line[0] == usual]


def _calibration_kspace(
    readouts: list[Readout], header: Header, frame: Geometry, stretch: float, settings: Settings
) -> tuple[KSpace, tuple[float, ...]]:
    """Calibration k-space on a grid of its own, and that grid's field of view in mm.

    Coil maps do not depend on where in k-space the lines lie, so their limits are not needed.
    """
    space = header.encoding(readouts[0].counters.encoding)
    if not is_cartesian(readouts):
        kspace, shape = trajectory_kspace(readouts, space, settings.input.trajectory_units, [])
        return kspace, shape.encoded.fov
    stated = space.encoded.fov if space.encoded else (0.0, 0.0, 0.0)
    fov = [own or other for own, other in zip(stated, frame.encoded.fov, strict=True)]
    fov[2] *= stretch
    lines = np.array([readout.line for readout in readouts])
    first, sides = lines.min(axis=0), np.ptp(lines, axis=0) + 1
    if (sides[0] > 1) != (frame.grid[0] > 1):
        raise InputError("one of the calibration scan and the image is 2D and the other 3D")
    matrix = (*sides.tolist(), max(readout.data.shape[1] for readout in readouts))
    narrow = min(matrix[2], round(matrix[2] * frame.image.fov[2] / fov[2]) or 1)
    inner = Space((*matrix[:2], narrow), (*fov[:2], fov[2] * narrow / matrix[2]))
    limits = {
        f"kspace_encode_step_{2 - axis}": Limit(low, low + side - 1, low + side // 2)
        for axis, (low, side) in enumerate(zip(first.tolist(), matrix, strict=False))
    }
    own = Geometry(Space(matrix, tuple(fov)), inner, matrix)
    kspace = grid_readouts(readouts, EncodingSpace(limits=limits), own, 1.0, [])
    return kspace, tuple(np.multiply(kspace.sampling.shape, own.voxel))
