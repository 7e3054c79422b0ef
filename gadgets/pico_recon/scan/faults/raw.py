"""A frame's samples as the receiver gave them, from a scan's readouts or from arrays.

Averaging, regridding and the removal of oversampling all blur a fault, so they come later.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...base.arrays import Array
from ..echoes import Echo
from ..header import STEPS, EncodingSpace
from ..readout import Readout


@dataclass(frozen=True)
class RawData:
    """The readouts in the order of acquisition. A sample is 0 in all channels if not acquired."""

    readouts: Sequence[Array]  # each complex64 (channel, sample)
    k: Callable[[int], Array]  # a readout's (sample, axis), in any one unit, with 0 at the centre
    name: Callable[[int], str]  # a readout's, for the user
    channel_names: Sequence[str]


def from_readouts(readouts: list[Readout], space: EncodingSpace, names: Sequence[str]) -> RawData:
    """`names` are the channels'."""
    lines = np.array([readout.line for readout in readouts])
    centre = (lines.min(axis=0) + lines.max(axis=0) + 1) // 2
    for axis, counter in enumerate(STEPS):
        limit = space.limits.get(counter)
        if limit and limit.centre is not None:
            centre[axis] = limit.centre
    # Where the trajectory stands still, as in radial phase encoding, the counters give the place.
    has_path = all(r.trajectory.shape[1] > 1 for r in readouts)
    has_path = has_path and bool(np.ptp(readouts[0].trajectory[:, :2], axis=0).any())
    # A third column that is never negative holds density weights, or repeats the partition.
    has_kz = has_path and all(r.trajectory.shape[1] > 2 for r in readouts)
    has_kz = has_kz and any(r.trajectory[:, 2].min() < 0 for r in readouts)

    def k(index: int) -> Array:
        readout, (z, y) = readouts[index], lines[index] - centre
        if not has_path:
            echo = Echo.of(readout)
            return _along_line(z, y, np.arange(echo.start, echo.stop))
        path = readout.trajectory[readout.kept]
        if has_kz:
            return path[:, :3]
        step = np.ptp(path[:, :2], axis=0).max() / len(path)
        return np.column_stack([path[:, :2], np.full(len(path), z * step)])

    def name(index: int) -> str:
        z, y = lines[index]
        partition = f", partition {z}" if lines[:, 0].any() else ""
        return f"readout {index} of the frame (line {y}{partition})"

    samples = [r.data[:, r.kept] if has_path else Echo.of(r).data for r in readouts]
    return RawData(samples, k, name, names)


def from_arrays(kspace: Array, trajectory: Array | None) -> RawData:
    """The arrays as `reconstruct` takes them. Their order stands for that of acquisition."""
    rows = kspace.reshape(len(kspace), -1, kspace.shape[-1])
    acquired = np.flatnonzero(rows.any(axis=(0, 2)))
    paths = None if trajectory is None else trajectory.reshape(*rows.shape[1:], -1)

    def k(index: int) -> Array:
        if paths is not None:
            path: Array = paths[acquired[index]]
            return path
        nz, ny, nx = (1, *kspace.shape[1:])[-3:]
        z, y = divmod(int(acquired[index]), ny)
        return _along_line(z - nz // 2, y - ny // 2, np.arange(nx) - nx // 2)

    def name(index: int) -> str:
        place = np.unravel_index(acquired[index], kspace.shape[1:-1] or 1)
        return f"readout {', '.join(map(str, place))}"

    return RawData([rows[:, n] for n in acquired], k, name, list(map(str, range(len(kspace)))))


def _along_line(z: int, y: int, x: Array) -> Array:
    k = np.empty((len(x), 3), np.float32)
    k[:, 0], k[:, 1], k[:, 2] = x, y, z
    return k
