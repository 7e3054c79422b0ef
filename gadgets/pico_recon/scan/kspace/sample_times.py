"""When each sample of a trajectory was taken, for the correction of off-resonance.

The time follows from the dwell time, and is 0 at the centre of k-space.
"""

import itertools

import numpy as np

from ...base.arrays import Array
from ..header import EncodingSpace
from ..readout import Readout

_NEXT_SAMPLE = 2.5  # steps of the trajectory, within which a readout takes up the one before it


def start_times(readouts: list[Readout], space: EncodingSpace) -> dict[Readout, float]:
    """Seconds from the start of its shot to each readout's first sample.

    `readouts` are in the order of acquisition. A long readout may be cut into several, and the
    lines of EPI follow each other too.
    """
    if readouts[0].start is not None:
        return {readout: readout.start or 0.0 for readout in readouts}
    starts = {readouts[0]: 0.0}
    for previous, readout in itertools.pairwise(readouts):
        before, path = previous.trajectory[previous.kept, :2], readout.trajectory[readout.kept, :2]
        duration = previous.data.shape[1] * previous.dwell
        if min(len(before), len(path)) < 2 or previous.line[0] != readout.line[0]:
            starts[readout] = 0.0
        elif _continues(before, path):
            starts[readout] = starts[previous] + duration * 1e-6
        elif space.is_epi and _turns_back(before, path):
            starts[readout] = starts[previous] + (space.echo_spacing or duration) * 1e-6
        else:
            starts[readout] = 0.0
    return starts


def from_the_centre(times: Array, k: Array) -> Array:
    """The `times` (sample,), counted from the sample that is nearest to k = 0."""
    centred: Array = times - times[np.linalg.norm(k, axis=1).argmin()]
    return centred


def _continues(before: Array, path: Array) -> bool:
    last_step, first_step = before[-1] - before[-2], path[1] - path[0]
    gap = np.linalg.norm(path[0] - before[-1])
    return bool(gap < _NEXT_SAMPLE * np.linalg.norm(last_step) and last_step @ first_step > 0)


def _turns_back(before: Array, path: Array) -> bool:
    """Whether it runs the other way, and starts nearer to the end than half a line is long."""
    line = before[-1] - before[0]
    gap = np.linalg.norm(path[0] - before[-1])
    return bool(gap < np.linalg.norm(line) / 2 and line @ (path[-1] - path[0]) < 0)
