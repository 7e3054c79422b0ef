"""The delays of one scan's frames, and the trajectories that follow from them.

The samples stay as they were measured, but for a phase that all channels share. So their noise does
not change, and the maps are those of the image along the moved trajectory.
"""

import dataclasses
from collections.abc import Hashable

import numpy as np

from ...base.arrays import Array
from ...base.notices import Code, Notice
from ..readout import Readout
from .consistency import Delay, most_consistent
from .spokes import Line, centre_of

_PRECISE = 0.2  # samples; a fit with a larger standard error could do more harm than good
_STANDARD_ERRORS = 3.0
_FLAT = 1e-4  # kz that changes by less than this share of kx and ky along a readout is constant

_UNKNOWN = Notice(
    Code.DELAY_UNKNOWN,
    "the spokes are too few or too faint to show the gradient delay, so it is not corrected and "
    "the image may have streaks or shading",
)


class Delays:
    """The first frame that shows the delay decides it for its echo in all parallel slices.

    Frames with one trajectory then still have one, and share their coil maps and their noise map.
    """

    def __init__(self) -> None:
        self._known: dict[Hashable, Delay] = {}

    def applied_to(self, readout: Readout) -> tuple[float, ...]:
        """In the frame of this readout: S in samples, as xx, yy, xy, and in 3D zz, xz, yz."""
        delay = self._known.get(_series(readout))
        if delay is None:
            return ()
        places = [(0, 0), (1, 1), (0, 1), (2, 2), (0, 2), (1, 2)]
        return tuple(float(delay.matrix[p]) for p in places if max(p) < len(delay.matrix))

    def corrected(
        self, readout: Readout, lines: list[Line], warnings: list[Notice]
    ) -> list[Line] | None:
        """The `lines` of this readout's frame, whose k is (sample, x y z), or None to keep them."""
        series = _series(readout)
        if series not in self._known and (centre := centre_of(_to_judge(lines))):
            delay = most_consistent(centre)
            if delay is None or delay.error > _PRECISE:
                warnings.append(_UNKNOWN)
            else:
                self._known[series] = self._plainest(delay)
        delay = self._known.get(series)
        if delay is None or not delay.matrix.any():
            return None
        return _moved(lines, delay)

    def _plainest(self, delay: Delay) -> Delay:
        """No delay, or that of another echo, unless the data tell it from this one."""
        none = Delay(np.zeros_like(delay.matrix), np.zeros_like(delay.phase), 0.0)
        for other in (none, *self._known.values()):
            chance = _STANDARD_ERRORS * np.hypot(delay.error, other.error)
            if other.matrix.shape == delay.matrix.shape and delay.distance(other.matrix) <= chance:
                return other
        return delay


def _series(readout: Readout) -> Hashable:
    """Eddy currents differ between the echoes, and delays between the gradient coils."""
    counters, stamp = readout.counters, readout.stamp
    return counters.encoding, counters.contrast, stamp.read_dir, stamp.phase_dir


def _to_judge(lines: list[Line]) -> list[Line]:
    """All of them in 3D, and else those of the strongest plane of a stack, with k in that plane."""
    spans = np.max([np.ptp(line.k, axis=0) for line in lines], axis=0)
    flat = _FLAT * spans[:2].max()
    if spans[2] > flat:
        return lines
    kz = max(lines, key=lambda line: np.abs(line.data).max()).k[0, 2]
    in_plane = [line for line in lines if abs(line.k[0, 2] - kz) <= flat]
    return [dataclasses.replace(line, k=line.k[:, :2]) for line in in_plane]


def _moved(lines: list[Line], delay: Delay) -> list[Line]:
    """k − S k̇, which on the ramps of a gradient is less than on its flat top."""
    axes = len(delay.matrix)
    velocities = [_velocity(line.k[:, :axes]) for line in lines]
    flat_top = np.median([np.linalg.norm(velocity, axis=1).max() for velocity in velocities]) or 1
    moved = []
    for line, velocity in zip(lines, velocities, strict=True):
        k = line.k.copy()
        k[:, :axes] -= velocity @ delay.matrix
        turns = np.exp(-1j * velocity @ delay.phase / flat_top).astype(np.complex64)
        moved.append(Line(line.data * turns, k))
    return moved


def _velocity(k: Array) -> Array:
    return np.asarray(np.gradient(k, axis=0)) if len(k) > 1 else np.zeros_like(k)
