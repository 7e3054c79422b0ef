"""EPI readouts to forward lines on the image's grid along x, each with its noise variance.

Every step is linear. The phases that remove the ghost have a modulus of 1, and leave the noise of
each profile as it is.
"""

import dataclasses
import itertools

import numpy as np

from ...base.arrays import Array
from ...base.errors import InputError
from ...base.limits import MATRIX, check
from ...base.notices import Code, Notice
from ..header import EncodingSpace, Space
from ..readout import REVERSED, Readout
from ..vendors import Vendor
from .ghost import Correction, measured_correction
from .ramps import Gradient, to_kspace


def is_raw(readouts: list[Readout], space: EncodingSpace) -> bool:
    """Whether these are EPI readouts as the scanner made them.

    Gadgetron's EPI gadgets turn the readouts round and resample them, but leave the header.
    """
    if not space.is_epi or any(readout.trajectory.any() for readout in readouts):
        return False
    if any(readout.has(REVERSED) for readout in readouts):
        return True
    timing, length = space.epi, readouts[0].data.shape[1]
    if timing is None:
        return space.trajectory == "epi"
    return length == timing.samples and (timing.samples_ramps or space.trajectory == "epi")


def regridded(
    readouts: list[Readout], space: EncodingSpace, vendor: Vendor, warnings: list[Notice]
) -> tuple[list[Readout], EncodingSpace]:
    """The lines of raw EPI in their order, and the space that describes them."""
    _check(readouts, space, warnings)
    plain = without_oversampling(space)
    assert plain.encoded is not None
    off_centre = 0.0
    if vendor.shifts_epi_by_frequency and plain.encoded.fov[2]:
        stamp = readouts[0].stamp
        off_centre = float(np.nan_to_num(np.dot(stamp.position, stamp.read_dir)))
        off_centre /= plain.encoded.fov[2]
    first = readouts[0]
    gradient = Gradient(
        space.epi, first.data.shape[1], first.dwell, plain.encoded.matrix[2], off_centre
    )
    lines: list[Readout] = []
    first_shots: dict[int, Correction] = {}  # by partition
    uncorrected = 0
    for _, group in itertools.groupby(readouts, lambda readout: id(readout.phase_correction)):
        shot = list(group)
        correction = measured_correction(shot[0], gradient)
        if correction is None:
            uncorrected += len(shot)
            lines += _lines(shot, gradient.to_profiles(0.0), gradient)
        else:
            first_shot = first_shots.setdefault(shot[0].line[0], correction)
            lines += _lines(shot, correction.in_phase_with(first_shot), gradient)
    if uncorrected:
        text = (
            f"{uncorrected} of {len(lines)} EPI lines follow no phase-correction lines in both "
            "directions, so the image may have a ghost"
        )
        warnings.append(Notice(Code.PHASE_CORRECTION_MISSING, text))
    return lines, plain


def without_oversampling(space: EncodingSpace) -> EncodingSpace:
    """The space with the image's field of view along x. One Siemens stylesheet doubles it."""
    encoded, image = space.encoded or space.recon, space.recon or space.encoded
    if encoded is None or image is None:
        raise InputError("the header gives no matrix size, which EPI needs")
    cells, width = min(encoded.matrix[2], image.matrix[2]), image.fov[2] or encoded.fov[2]
    if encoded.fov[2] and image.fov[2]:
        cells = max(1, round(encoded.matrix[2] * image.fov[2] / encoded.fov[2]))
    check("the matrix size", cells, MATRIX)
    plain = Space((*encoded.matrix[:2], cells), (*encoded.fov[:2], width))
    return dataclasses.replace(space, encoded=plain)


def _check(readouts: list[Readout], space: EncodingSpace, warnings: list[Notice]) -> None:
    if space.epi is None and not any(readout.phase_correction for readout in readouts):
        raise InputError(
            "this is an EPI scan with neither a trajectory, nor ramp times in the header's "
            "trajectoryDescription, nor phase-correction lines; convert it with those, or attach "
            "the trajectory to each acquisition"
        )
    if len({readout.data.shape for readout in readouts}) > 1:
        raise InputError("the EPI readouts of one frame differ in length")
    if space.epi is None or not space.epi.has_ramp_times:
        text = (
            "the header has no ramp times for this EPI scan, so its samples are taken as evenly "
            "spaced; if it sampled on the ramps, the image is blurred and too narrow"
        )
        warnings.append(Notice(Code.RAMP_TIMES_MISSING, text))


def _lines(shot: list[Readout], to_profiles: Array, gradient: Gradient) -> list[Readout]:
    """`to_profiles` is (direction, sample, x)."""
    matrices, variances = to_kspace(to_profiles).astype(np.complex64), gradient.variances()
    lines = []
    for readout in shot:
        direction, kept = int(readout.has(REVERSED)), readout.kept
        line = dataclasses.replace(
            readout,
            data=readout.data[:, kept] @ matrices[direction, kept],
            flags=readout.flags & ~REVERSED,
            kept=slice(0, gradient.cells),
            centre_sample=gradient.cells // 2,
            variance=variances[direction],
        )
        lines.append(line)
    return lines
