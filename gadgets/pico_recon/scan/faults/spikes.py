"""Samples that stand far above all their neighbours in k-space, as after a spark.

A spike lays stripes over the image. An object cannot make one, except at the centre of k-space:
its peaks span several readouts, and have a partner at -k.
"""

from collections.abc import Iterator

import numpy as np

from ...base.arrays import Array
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
_BESIDE = 5  # samples to each side, beyond those, that a spike must exceed
# A piece of a readout gives only a few neighbours, so that these lie in all directions.
_PIECE, _FROM_A_PIECE = 32, 3  # samples
_PIECES_SEARCHED = 48
# The centre of k-space reaches to this share of its extent, or to this many samples.
_CENTRE, _CENTRAL_SAMPLES = 0.05, 3
_MOST_EXAMINED = 8
_NAMED = 3
_ROWS = 256  # readouts that are screened at once


def spikes(survey: Survey) -> list[Notice]:
    candidates = _candidates(survey)
    if not candidates:
        return []
    pieces = _Pieces(survey)
    readouts = sorted({place[0] for place in candidates if _is_spike(survey, pieces, *place)})
    if not readouts:
        return []
    listed = "; ".join(map(survey.readout_name, readouts[:_NAMED]))
    text = (
        f"there is a spike in {listed}{' and more' if readouts[_NAMED:] else ''}, which lays "
        "stripes over the image that the maps do not show"
    )
    return [Notice(Code.SPIKE, text)]


def _candidates(survey: Survey) -> list[tuple[int, int]]:
    """(readout, sample) of the peaks that stand out most from their own readout and the next."""
    floor = max(1.0, float(survey.step.max()))
    faintest = _FAINTEST_STRIPES * survey.lengths.sum() ** 0.5
    reach = _RINGING + _BESIDE
    found = []
    for first in range(0, len(survey.envelope), _ROWS):
        rows = np.pad(survey.envelope[first : first + _ROWS], [(0, 0), (reach, reach)])
        heights = rows[:, reach:-reach]
        width = heights.shape[1]
        beside = np.full_like(heights, floor)
        for shift in range(_BESIDE):
            for start in (shift, 2 * reach - shift):
                np.maximum(beside, rows[:, start : start + width], out=beside)
        for row, sample in np.argwhere(heights > np.maximum(_ABOVE * beside, faintest)):
            readout, near = first + row, slice(max(0, sample - _RINGING), sample + _RINGING + 1)
            height = heights[row, sample]
            adjacent = survey.envelope[max(0, readout - 1) : readout + 2, near].max(axis=1)
            if height == heights[row, near].max() and (
                len(adjacent) == 1 or height > _ABOVE * adjacent.min()
            ):
                found.append((height / beside[row, sample], int(readout), int(sample)))
    return [(readout, sample) for _, readout, sample in sorted(found)[-_MOST_EXAMINED:]]


class _Pieces:
    """The readouts in short pieces, to find the neighbours of a point of any trajectory."""

    def __init__(self, survey: Survey) -> None:
        paths = [_k(survey, readout)[::_PIECE].copy() for readout in range(len(survey.envelope))]
        self._starts = np.concatenate(paths)
        self._readouts = np.repeat(np.arange(len(paths)), [len(path) for path in paths])
        self._samples = np.concatenate([_PIECE * np.arange(len(path)) for path in paths])
        self.extent = float(np.abs(self._starts).max())

    def near(self, point: Array) -> Iterator[tuple[int, int]]:
        """(readout, sample) at which the pieces start that are nearest."""
        distances = np.linalg.norm(self._starts - point, axis=1)
        for n in np.argsort(distances, kind="stable")[:_PIECES_SEARCHED]:
            yield int(self._readouts[n]), int(self._samples[n])


def _is_spike(survey: Survey, pieces: _Pieces, readout: int, sample: int) -> bool:
    path = _k(survey, readout)
    point = path[sample]
    spacing = np.linalg.norm(np.diff(path, axis=0), axis=1).max(initial=0)
    if np.linalg.norm(point) <= max(_CENTRE * pieces.extent, _CENTRAL_SAMPLES * spacing):
        return False
    around = max(_highest_near(survey, pieces, side, readout, sample) for side in (point, -point))
    return bool(survey.envelope[readout, sample] > _ABOVE * around)


def _highest_near(
    survey: Survey, pieces: _Pieces, point: Array, readout: int, sample: int
) -> float:
    """The largest amplitude among the neighbours of `point`, other than that sample itself."""
    neighbours = set()
    for other, start in pieces.near(point):
        envelope, k = survey.envelope[other], _k(survey, other)
        samples = np.arange(max(0, start - _PIECE), min(len(k), start + _PIECE))
        is_itself = (other == readout) & (np.abs(samples - sample) <= _RINGING)
        samples = samples[(envelope[samples] > 0) & ~is_itself]
        distances = np.linalg.norm(k[samples] - point, axis=1)
        for n in np.argsort(distances, kind="stable")[:_FROM_A_PIECE]:
            neighbours.add((distances[n], envelope[samples[n]], other, samples[n]))
    nearest = sorted(neighbours)[:_NEIGHBOURS]
    return max((float(height) for _, height, _, _ in nearest), default=np.inf)


def _k(survey: Survey, readout: int) -> Array:
    return survey.raw.k(int(survey.acquired[readout]))
