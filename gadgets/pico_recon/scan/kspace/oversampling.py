"""The matrix and the readout oversampling, where the header does not describe the data.

Fewer lines than the header's matrix, with readouts of its length, are a reduced phase resolution. A
Pulseq scan without its sequence can look the same, and then has half its width.
"""

import dataclasses
import math

import numpy as np

from ...base.notices import Code, Notice
from ..echoes import Echo
from ..header import STEPS, EncodingSpace, Space
from ..readout import Readout
from ..vendors import Vendor
from .cartesian import seen_matrix
from .geometry import Geometry

# These values are empirical.
_SAME_SIZE = 0.1  # sequences round a matrix to their own steps, by up to this share
_STRAY_LINES = 0.1  # of the lines; more beyond the header's matrix mean that the matrix is wrong
_EMPTY = 0.02  # of the signal's energy, which ringing and ghosts may leave beside the object
_CENTRAL_LINES = 4  # the strongest, whose profiles show the object
_ROUNDING = 2  # samples, by which the centre of an echo may be off
_FEW_LINES = 2  # this many beyond the header's matrix are always taken as strays
_NOISE_PERCENTILE = 10  # of a profile's power, which is taken as its noise floor


def with_matrix_of(
    readouts: list[Readout], space: EncodingSpace, vendor: Vendor, warnings: list[Notice]
) -> EncodingSpace:
    """The space with the data's own matrix, if they overflow the header's.

    Pulseq's interpreter leaves the matrix of its protocol in the header, whatever it plays out.
    The field of view is kept, and readouts count as oversampled if that makes the voxels square.
    """
    encoded, image = space.encoded, space.recon or space.encoded
    if encoded is None or image is None or not all((*encoded.fov[1:], *image.fov[1:])):
        return space
    overflows = [_overflows(readouts, axis, encoded.matrix[axis]) for axis in (0, 1)]
    samples, seen = _span(readouts), seen_matrix(readouts)
    nz, ny = (seen[axis] if overflows[axis] else encoded.matrix[axis] for axis in (0, 1))
    square = ny * image.fov[2] / encoded.fov[1]
    # √2 lies midway, as a ratio, between no oversampling and twofold oversampling.
    oversampling = 2 if samples > math.sqrt(2) * square else 1
    is_doubled = abs(samples - 2 * encoded.matrix[2]) <= _ROUNDING
    too_long = is_doubled and oversampling == 1 and vendor.may_state_another_matrix
    if min(encoded.matrix[1:]) <= 2 or not (any(overflows) or too_long):
        return space
    text = (
        f"the data hold a matrix of {samples}×{ny}×{nz}, which is taken in place of the "
        f"header's {'×'.join(map(str, encoded.matrix[::-1]))}; check the field of view"
    )
    warnings.append(Notice(Code.HEADER_OVERRULED, text))
    depth = image.matrix[0]
    if overflows[0]:
        depth = round(nz * image.fov[0] / encoded.fov[0]) if encoded.fov[0] * image.fov[0] else nz
    height = round(ny * image.fov[1] / encoded.fov[1])
    stale = [name for name, overflow in zip(STEPS, overflows, strict=True) if overflow]
    return dataclasses.replace(
        space,
        encoded=Space((nz, ny, samples), (*encoded.fov[:2], image.fov[2] * oversampling)),
        recon=Space((max(1, depth), max(1, height), samples // oversampling), image.fov),
        limits={
            name: limit
            for name, limit in space.limits.items()
            if name not in stale or limit.last >= encoded.matrix[STEPS.index(name)]
        },
    )


def _overflows(readouts: list[Readout], axis: int, size: int) -> bool:
    """Whether more than a few stray lines lie beyond a matrix of `size` along `axis`."""
    steps = np.unique([readout.line[axis] for readout in readouts])
    beyond = int(np.count_nonzero(steps >= steps[0] + size))
    return size > 1 and beyond > max(_FEW_LINES, _STRAY_LINES * len(steps))


def _span(readouts: list[Readout]) -> int:
    """The samples of a symmetric echo that reaches as far as the readouts do."""
    return max(2 * max(-echo.start, echo.stop) for echo in map(Echo.of, readouts))


def line_resolution(readouts: list[Readout], space: EncodingSpace, geometry: Geometry) -> float:
    """How far the lines reach along y, as a share of the encoded matrix."""
    steps = [readout.line[1] for readout in readouts]
    first, last = min(steps), max(steps)
    limit = space.limits.get(STEPS[1])
    centre = limit.centre if limit and limit.centre and first < limit.centre <= last else None
    span = last + 1 - first if centre is None else 2 * max(centre - first, last + 1 - centre)
    return min(1.0, span / geometry.encoded.matrix[1])


def readout_stretch(
    readouts: list[Readout], geometry: Geometry, resolution: float, warnings: list[Notice]
) -> float:
    """The field of view that the readouts encode, over the header's.

    It is 1/2 after RemoveROOversamplingGadget, which leaves the header as it was. Short readouts
    may also be those of a coarse scan, if its lines show the same `resolution`.
    """
    span, length = _span(readouts), max(readout.data.shape[1] for readout in readouts)
    encoded = geometry.encoded.matrix[2]
    image_share = geometry.image.fov[2] / geometry.encoded.fov[2]
    cropped = encoded * image_share
    if abs(span - 2 * encoded) <= _ROUNDING < span - encoded:
        text = "the readouts are twice as long as the header says; taken as oversampled"
        warnings.append(Notice(Code.OVERSAMPLING_GUESSED, text))
        return 2.0
    if image_share > 1 - _SAME_SIZE or length >= encoded or span >= (cropped + encoded) / 2:
        return 1.0

    oversampled, certain = _judge_short_readouts(readouts, encoded, image_share, resolution)
    if not certain:
        text = (
            f"readouts of {length} samples do not show whether they are the header's {encoded} cut "
            f"short, or its {cropped:.0f} without oversampling; they are taken as "
            f"{'oversampled' if oversampled else 'not oversampled'}, so check the image's width"
        )
        warnings.append(Notice(Code.OVERSAMPLING_GUESSED, text))
    return 1.0 if oversampled else image_share


def _judge_short_readouts(
    readouts: list[Readout], encoded: int, image_share: float, resolution: float
) -> tuple[bool, bool]:
    """Whether readouts shorter than `encoded` are still oversampled, and whether that is certain.

    `image_share` is the image's field of view over the encoded one, along x.
    """
    span, length = _span(readouts), max(readout.data.shape[1] for readout in readouts)
    cropped = encoded * image_share
    longest = max(Echo.of(readout).data.shape[1] for readout in readouts)
    off_cropped = min(abs(n - cropped) for n in (span, length))
    is_halved = off_cropped <= 1  # exactly, as the gadget leaves it
    fits_cropped = off_cropped < _SAME_SIZE * cropped
    fits_coarse = abs(span / (resolution * encoded) - 1) < _SAME_SIZE
    if longest >= (1 + _SAME_SIZE) * cropped:
        oversampled, certain = True, fits_coarse or fits_cropped
    elif is_halved:
        oversampled = fits_coarse and _ends_are_empty(readouts, image_share)
        certain = not oversampled
    elif fits_cropped:
        oversampled = _ends_are_empty(readouts, image_share)
        certain = oversampled == fits_coarse
    else:
        # The resolution along x that is nearer to that along y decides.
        oversampled, certain = span > resolution * math.sqrt(encoded * cropped), fits_coarse
    return oversampled, certain


def _ends_are_empty(readouts: list[Readout], share: float) -> bool:
    """Whether the object lies within the central `share` of the readouts' field of view."""
    strongest = sorted(readouts, key=lambda r: np.abs(r.data[:, r.kept]).max())[-_CENTRAL_LINES:]
    inside = outside = 0.0
    for readout in strongest:
        samples = readout.data[:, readout.kept].astype(np.complex128)
        profile = np.sum(np.abs(np.fft.fft(samples)) ** 2, axis=0)
        beyond = np.abs(np.fft.fftfreq(len(profile))) > share / 2
        profile -= np.percentile(profile, _NOISE_PERCENTILE)
        inside += profile[~beyond].sum()
        outside += profile[beyond].sum()
    return outside < _EMPTY * inside
