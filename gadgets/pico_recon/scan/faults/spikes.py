"""Samples that stand far above all their neighbours in k-space, as after a spark.

A spike lays stripes over the image. An object cannot make one, except for the echo itself: its
other peaks span several readouts, and have a partner at -k. A spark may last many samples, so
each readout is searched for spikes of several lengths.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from ...base.arrays import Array
from ...base.lazy import lazy_property
from ...base.notices import Code, Notice
from .survey import Survey

# A ratio of amplitudes. Noise and the speckle of an object are Gaussian, and then a sample exceeds
# the largest of 30 independent others by this factor with a chance of about 30! 12! / 42! = 1e-10.
_ABOVE = 3.5
_NEIGHBOURS = 24
# Among n samples, a spike of height h gives stripes of h / √n times the noise of its channel's
# image. Fainter ones than this change the noise by under 2%, and real scans have them.
_FAINTEST_STRIPES = 0.2
_RINGING = 2  # samples to each side, over which a receiver's filter spreads a spike
_REACHES = (_RINGING, 8, 32)  # samples to each side of its peak, within which a spike ends
_BESIDE = 5  # samples to each side, beyond those, that a spike must exceed
# A piece of a readout gives only a few neighbours, so that these lie in all directions.
_PIECE, _FROM_A_PIECE = 32, 3  # samples
_PIECES_SEARCHED = 48
# The centre of k-space reaches to this share of its extent, or to this many samples.
_CENTRE, _CENTRAL_SAMPLES = 0.05, 3
_MOST_EXAMINED = 8  # peaks for each reach
_NAMED = 3


class _Peak(NamedTuple):
    readout: int
    sample: int
    reach: int


def spikes(survey: Survey) -> list[Notice]:
    pieces = _Pieces(survey)
    peaks = (peak for reach in _REACHES for peak in _candidates(survey, reach))
    readouts = sorted({peak.readout for peak in peaks if _is_spike(survey, pieces, peak)})
    if not readouts:
        return []
    listed = "; ".join(map(survey.readout_name, readouts[:_NAMED]))
    text = (
        f"there is a spike in {listed}{' and more' if readouts[_NAMED:] else ''}, which lays "
        "stripes over the image that the maps do not show"
    )
    return [Notice(Code.SPIKE, text)]


def _candidates(survey: Survey, reach: int) -> list[_Peak]:
    """The peaks that stand out most from their own readout and the next."""
    envelope, floor = survey.envelope, _floor(survey)
    faintest = _FAINTEST_STRIPES * survey.lengths.sum() ** 0.5
    lowest = max(_ABOVE * floor, faintest / (2 * reach + 1) ** 0.5)
    rows = np.flatnonzero(survey.peak.max(axis=1) > lowest)
    heights = envelope[rows]
    beside = np.maximum(floor, _highest_beside(heights, reach))
    is_peak = heights == maximum_filter1d(heights, 2 * reach + 1)
    row, sample = np.nonzero(is_peak & (heights > np.maximum(_ABOVE * beside, lowest)))
    readout, height = rows[row], heights[row, sample]
    near = sample[:, None] + np.arange(-reach, reach + 1)
    own, before, after = (_amplitudes(envelope, readout + step, near) for step in (0, -1, 1))
    duration = np.count_nonzero(2 * own > height[:, None], axis=1)
    stands_out = height * duration**0.5 > faintest
    if len(envelope) > 1:
        before[readout == 0], after[readout == len(envelope) - 1] = np.inf, np.inf
        stands_out &= height > _ABOVE * np.minimum(before.max(axis=1), after.max(axis=1))
    order = np.argsort(height / beside[row, sample], kind="stable")
    chosen = order[stands_out[order]][-_MOST_EXAMINED:]
    return [_Peak(int(readout[n]), int(sample[n]), reach) for n in chosen]


def _highest_beside(heights: Array, reach: int) -> Array:
    """(readout, sample): the largest of the _BESIDE samples beyond `reach`, on either side."""
    distance = reach + 1 + _BESIDE // 2
    highest = maximum_filter1d(np.pad(heights, [(0, 0), (distance, distance)]), _BESIDE)
    result: Array = np.maximum(highest[:, : -2 * distance], highest[:, 2 * distance :])
    return result


def _amplitudes(envelope: Array, readouts: Array, samples: Array) -> Array:
    """(peak, sample) for `readouts` (peak,) and `samples` (peak, sample); 0 beyond their ends."""
    is_inside = (samples >= 0) & (samples < envelope.shape[1])
    result: Array = envelope[readouts[:, None] % len(envelope), samples * is_inside] * is_inside
    return result


class _Pieces:
    """The readouts in short pieces, to find the neighbours of a point of any trajectory."""

    def __init__(self, survey: Survey) -> None:
        self._survey = survey

    @lazy_property
    def _starts(self) -> tuple[Array, Array, Array]:
        """The k, the readout and the sample of each. Most frames never need them."""
        paths = [_k(self._survey, n)[::_PIECE].copy() for n in range(len(self._survey.envelope))]
        readouts = np.repeat(np.arange(len(paths)), [len(path) for path in paths])
        samples = np.concatenate([_PIECE * np.arange(len(path)) for path in paths])
        return np.concatenate(paths), readouts, samples

    @lazy_property
    def extent(self) -> float:
        return float(np.abs(self._starts[0]).max())

    def near(self, point: Array) -> Iterator[tuple[int, int]]:
        """(readout, sample) at which the pieces start that are nearest."""
        k, readouts, samples = self._starts
        for n in np.argsort(np.linalg.norm(k - point, axis=1), kind="stable")[:_PIECES_SEARCHED]:
            yield int(readouts[n]), int(samples[n])


def _is_spike(survey: Survey, pieces: _Pieces, peak: _Peak) -> bool:
    path = _k(survey, peak.readout)
    point = path[peak.sample]
    spacing = np.linalg.norm(np.diff(path, axis=0), axis=1).max(initial=0)
    radius = np.linalg.norm(point)
    if radius <= _CENTRAL_SAMPLES * spacing or radius <= _CENTRE * pieces.extent:
        return False
    limit = survey.envelope[peak.readout, peak.sample] / _ABOVE
    around = _highest_near(survey, pieces, point, peak)
    # On a readout through the centre, the partner at -k may lie within the peak's reach.
    if max(around, _highest_near(survey, pieces, -point, peak._replace(reach=_RINGING))) >= limit:
        return False
    # A phase ramp moves the echo off the centre. It still lies amid the frame's strongest signal.
    return around < max(_highest_elsewhere(survey, peak) / _ABOVE, _ABOVE * _floor(survey))


def _highest_elsewhere(survey: Survey, peak: _Peak) -> float:
    own = survey.envelope[peak.readout]
    beyond = own[np.abs(np.arange(len(own)) - peak.sample) > peak.reach]
    others = np.delete(survey.peak, peak.readout, axis=0)
    return float(max(beyond.max(initial=0), others.max(initial=0)))


def _floor(survey: Survey) -> float:
    """The noise level, or the step of quantised data if that is more."""
    return max(1.0, float(survey.step.max()))


def _highest_near(survey: Survey, pieces: _Pieces, point: Array, peak: _Peak) -> float:
    """The largest amplitude among the neighbours of `point`, other than `peak` itself."""
    neighbours = set()
    for other, start in pieces.near(point):
        envelope, k = survey.envelope[other], _k(survey, other)
        samples = np.arange(max(0, start - _PIECE), min(len(k), start + _PIECE))
        is_itself = (other == peak.readout) & (np.abs(samples - peak.sample) <= peak.reach)
        samples = samples[(envelope[samples] > 0) & ~is_itself]
        distances = np.linalg.norm(k[samples] - point, axis=1)
        for n in np.argsort(distances, kind="stable")[:_FROM_A_PIECE]:
            neighbours.add((distances[n], envelope[samples[n]], other, samples[n]))
    nearest = sorted(neighbours)[:_NEIGHBOURS]
    return max((float(height) for _, height, _, _ in nearest), default=np.inf)


def _k(survey: Survey, readout: int) -> Array:
    return survey.raw.k(int(survey.acquired[readout]))
