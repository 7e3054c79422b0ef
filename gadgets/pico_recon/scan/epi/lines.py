"""EPI readouts to forward lines on the image's grid along x, each with its noise variance.

Every step is linear. The phases that remove the ghost have a modulus of 1, and leave the noise of
each profile as it is.

Echoes in both directions that make separate images are only turned round, which leaves each a phase
ramp. So are asymmetric ones within one image, which keep their ghost.
"""

import dataclasses
import itertools
from collections.abc import Callable

import numpy as np

from ...base.arrays import Array
from ...base.errors import InputError
from ...base.limits import MATRIX, check
from ...base.notices import Code, Notice
from ..header import EncodingSpace, Space
from ..readout import REVERSED, Readout
from ..vendors import Vendor
from .estimated_ghost import Ghost
from .ghost import Correction, measured_correction
from .ramps import Gradient, to_kspace

Estimate = Callable[[list[Readout], Gradient], Ghost | None]

_LONGEST_UNNAMED = 1024  # samples; no echo train has longer readouts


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


def is_unnamed(readouts: list[Readout], space: EncodingSpace) -> bool:
    """Whether these are whole, centred echoes in both directions, under a Cartesian header.

    That is how EPI from Pulseq or from a research sequence comes.
    """
    if space.is_epi or not _run_both_ways(readouts):
        return False
    shape = readouts[0].data.shape
    return (
        shape[1] <= _LONGEST_UNNAMED
        and all(
            readout.data.shape == readout.data[:, readout.kept].shape == shape
            and readout.centre_sample in (0, shape[1] // 2)
            and not readout.trajectory.any()
            for readout in readouts
        )
        and not _is_zero_filled(readouts)
    )


def regridded(
    readouts: list[Readout],
    space: EncodingSpace,
    vendor: Vendor,
    warnings: list[Notice],
    estimate: Estimate | None = None,
) -> tuple[list[Readout], EncodingSpace]:
    """The lines of raw EPI in their order, and the space that describes them.

    `estimate` is asked for the ghost if no shot has phase-correction lines.
    """
    if space.is_epi:
        _check(readouts, space)
    gradient, plain = _gradient(readouts[0], space, vendor)
    shots = [
        list(shot) for _, shot in itertools.groupby(readouts, lambda r: id(r.phase_correction))
    ]
    matrices = _measured(shots, gradient)
    lacks_lines = all(matrix is None for matrix in matrices) and _run_both_ways(readouts)
    if lacks_lines and estimate and (ghost := estimate(readouts, gradient)):
        shots, matrices = [readouts], [ghost.to_profiles(gradient)]
        warnings.extend(ghost.warnings)
    uncorrected = sum(len(shot) for shot, m in zip(shots, matrices, strict=True) if m is None)
    if not space.is_epi and uncorrected == len(readouts):
        return readouts, space  # nothing shows that this is EPI
    if not gradient.has_ramps:
        text = (
            "the header has no ramp times for this EPI scan, so its samples are taken as evenly "
            "spaced; if it sampled on the ramps, the image is blurred and too narrow"
        )
        warnings.append(Notice(Code.RAMP_TIMES_MISSING, text))
    if uncorrected:
        text = (
            f"{uncorrected} of {len(readouts)} EPI lines follow no phase-correction lines in both "
            "directions, and the data do not show the correction, so the image may have a ghost"
        )
        warnings.append(Notice(Code.PHASE_CORRECTION_MISSING, text))
    lines: list[Readout] = []
    for shot, matrix in zip(shots, matrices, strict=True):
        lines += _lines(shot, gradient.to_profiles(0.0) if matrix is None else matrix, gradient)
    return lines, plain


def _gradient(
    first: Readout, space: EncodingSpace, vendor: Vendor
) -> tuple[Gradient, EncodingSpace]:
    """The gradient of a frame that begins with this readout, and the space of its lines."""
    samples = first.data.shape[1]
    if not space.is_epi:  # the lines keep their samples, and are placed as any Cartesian ones
        return Gradient(None, samples, first.dwell, samples), space
    plain = without_oversampling(space)
    assert plain.encoded is not None
    off_centre = 0.0
    if vendor.shifts_epi_by_frequency and plain.encoded.fov[2]:
        off_centre = float(np.nan_to_num(np.dot(first.stamp.position, first.stamp.read_dir)))
        off_centre /= plain.encoded.fov[2]
    return Gradient(space.epi, samples, first.dwell, plain.encoded.matrix[2], off_centre), plain


def _measured(shots: list[list[Readout]], gradient: Gradient) -> list[Array | None]:
    """Each shot's matrices (direction, sample, x), if it has phase-correction lines."""
    first_shots: dict[int, Correction] = {}  # by partition
    matrices: list[Array | None] = []
    for shot in shots:
        if correction := measured_correction(shot[0], gradient):
            first_shot = first_shots.setdefault(shot[0].line[0], correction)
            matrices.append(correction.in_phase_with(first_shot))
        else:
            matrices.append(None)
    return matrices


def _run_both_ways(readouts: list[Readout]) -> bool:
    return len({readout.has(REVERSED) for readout in readouts}) > 1


def _is_zero_filled(readouts: list[Readout]) -> bool:
    """Whether the forward lines all begin, or all end, with an exact zero."""
    ends = [r.data[:, [0, -1]] for r in readouts if not r.has(REVERSED) and r.data.size]
    return not (ends and np.any(ends, axis=(0, 1)).all())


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


def _check(readouts: list[Readout], space: EncodingSpace) -> None:
    if space.epi is None and not any(readout.phase_correction for readout in readouts):
        raise InputError(
            "this is an EPI scan with neither a trajectory, nor ramp times in the header's "
            "trajectoryDescription, nor phase-correction lines; convert it with those, or attach "
            "the trajectory to each acquisition"
        )
    if len({readout.data.shape for readout in readouts}) > 1:
        raise InputError("the EPI readouts of one frame differ in length")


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
