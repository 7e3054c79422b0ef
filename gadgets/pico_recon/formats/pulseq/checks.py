"""What the data say of their sampling: k-space is strongest at its centre.

A few undersampled or interleaved slices without labels can pass for plain Cartesian lines.
"""

from collections.abc import Iterable

import numpy as np

from ...base.arrays import Array
from ...scan.header import Header
from ...scan.readout import (
    AUXILIARY,
    CALIBRATION,
    CALIBRATION_AND_IMAGING,
    NOISE,
    REVERSED,
    Counters,
    FrameKey,
    Readout,
)
from .plan import Entry

_SIGNAL = 5.0  # the strongest sample over the median one; noise alone stays below 4.5 in 10⁶
_STRONG = 0.5  # of the strongest sample: an object has no such peak far from the centre
_FAINT = 0.1  # of the strongest sample: a readout through the centre has more
_CENTRAL = 0.75  # steps of 1 / FOV; a grid may miss k = 0 by half a step along two axes
_OUTER = 0.25  # of the way from the centre to the edge of k-space
_MOST_LINES = 1.5  # for each sample of a line; two echoes or slices that are not counted give 2
_TICK_ROUNDING = 1  # by which equal intervals differ in the scanner's ticks of 2.5 ms
_ECHO_TRAIN = 1  # ticks; lines that follow each other faster have no excitation between them


def _strengths(readouts: Iterable[Readout]) -> list[Array]:
    """(sample,) for each readout, over all channels."""
    with np.errstate(all="ignore"):  # samples that are not finite are named later
        return [np.nan_to_num(np.linalg.norm(r.data, axis=0), posinf=0) for r in readouts]


def _peaks(strengths: list[Array]) -> Array | None:
    """(readout,), with 1 for the highest. None if nothing stands out, so that nothing shows."""
    peaks = np.array([one.max(initial=0) for one in strengths])
    stands_out = peaks.max() > _SIGNAL * np.median(np.concatenate(strengths))
    return peaks / peaks.max() if stands_out else None


def contradiction(entries: list[Entry], readouts: list[Readout], fov: float) -> str:
    """Why the readouts of one image cannot be those of these ADCs; empty if they can."""
    peaks = _peaks(_strengths(readouts))
    if peaks is None:
        return ""
    radii = [np.linalg.norm(entry.adc.k, axis=1) for entry in entries]
    nearest, reach = np.array([r.min() for r in radii]), max(r.max() for r in radii)
    outer, central = peaks[nearest > _OUTER * reach], peaks[nearest * fov < _CENTRAL]
    strongest = nearest[peaks >= np.quantile(peaks, 0.9)]
    if len(outer) and (np.median(outer) > _STRONG or np.median(strongest) > 2 * _OUTER * reach):
        return "readouts far from the centre of k-space are as strong as the central ones"
    if len(central) and np.median(central) < _FAINT:
        return "most readouts that should cross the centre of k-space are faint"
    return ""


def outruns_its_header(header: Header, contents: list[tuple[int, Counters]]) -> bool:
    """Whether Siemens lines are counted as they came, far beyond the header's matrix.

    Only Pulseq does that, and the converter leaves no other mark of it.
    """
    space = header.encodings[0]
    if not (header.vendor.may_state_another_matrix and space.encoded):
        return False
    steps = [counters.step_1 for flags, counters in contents if not flags & NOISE]
    return len(steps) > _MOST_LINES * space.encoded.matrix[1] and steps == [*range(len(steps))]


def why_not_cartesian(readouts: list[Readout]) -> str:
    """Why the first image's readouts may not be lines in the order of their counters; or empty.

    `readouts` are all that came up to the image's end.
    """
    lines = [r for r in readouts if not r.has(NOISE | AUXILIARY) and r.data.size]
    if not lines or any(r.trajectory.any() for r in lines):
        return ""
    if len({r.line for r in lines}) == 1:
        return "its counters show a single line of k-space"
    key = FrameKey.of(lines[0].counters)
    image = [r for r in lines if FrameKey.of(r.counters) == key]
    peaks = _peaks(_strengths(image))
    if peaks is not None and np.median(peaks) > _STRONG:
        return "its readouts are all about as strong, as along a trajectory"
    if _is_labelled(lines):
        return ""
    intervals = np.diff([r.stamp.time for r in lines])
    if intervals.any() and (np.ptp(intervals) > _TICK_ROUNDING or intervals.min() < _ECHO_TRAIN):
        return "its lines are counted as they came, and several follow one excitation"
    if len(lines) > _MOST_LINES * lines[0].data.shape[1]:
        return "its lines are counted as they came, and outnumber the samples of each"
    if peaks is not None:
        from_middle = np.abs(np.flatnonzero(peaks > _STRONG) / (len(peaks) / 2) - 1)
        if from_middle.max() > _OUTER:
            return "its lines are counted as they came, and strong ones lie far from the middle"
    return ""


def _is_labelled(lines: list[Readout]) -> bool:
    """Without labels, the scanner counts the readouts as lines and sets nothing else."""
    return any(
        r.has(REVERSED | CALIBRATION | CALIBRATION_AND_IMAGING)
        or r.counters._replace(user=()) != Counters(step_1=number, user=())
        for number, r in enumerate(lines, start=lines[0].counters.step_1)
    )
