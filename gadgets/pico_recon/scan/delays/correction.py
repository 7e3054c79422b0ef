"""Which delay each frame of a scan gets.

Spokes are not pooled across frames. A delay within three standard errors of 0 is left as 0. With
about ten spokes the fit can settle on a wrong delay, most of all with one coil, a small object or a
delay of several samples.
"""

import dataclasses
from collections.abc import Hashable

import numpy as np

from ...base.notices import Code, Notice
from ..header import Space
from ..readout import Readout
from .consistency import most_consistent
from .delay import Delay, Line
from .echo_train import EchoTrain
from .spokes import centre_of

_PRECISE = 0.2  # samples; a fit with a larger standard error could do more harm than good
_STANDARD_ERRORS = 3.0
_FLAT = 1e-4  # kz that changes by less than this share of kx and ky along a readout is constant

_OF_SPOKES = Notice(
    Code.DELAY_UNKNOWN,
    "the spokes are too few or too faint to show the gradient delay, so it is not corrected and "
    "the image may have streaks or shading",
)
_OF_EPI = Notice(
    Code.DELAY_UNKNOWN,
    "the EPI lines do not show the gradient delay, so the image may have a ghost",
)


class Delays:
    """The first frame that shows a delay decides it for its series.

    Frames with one trajectory then still have one, and share their coil maps and their noise map.
    Parallel slices of spokes are one series. Each slice of EPI has a ghost of its own.
    """

    def __init__(self) -> None:
        self._of_spokes: dict[Hashable, Delay] = {}
        self._of_epi: dict[Hashable, Delay] = {}

    def known(self, readout: Readout) -> Delay | None:
        """That of the readout's series, once it has been found."""
        return self._of_spokes.get(_echo(readout)) or self._of_epi.get(_slice(readout))

    def of_frame(
        self, readout: Readout, lines: list[Line], grid: Space, warnings: list[Notice]
    ) -> Delay | None:
        """`readout` is one of the frame's, and `lines` are all of them."""
        if self.known(readout) is None:
            self._estimate(readout, _to_judge(lines), grid, warnings)
        delay = self.known(readout)
        warnings.extend(delay.warnings if delay else ())
        return delay

    def _estimate(
        self, readout: Readout, lines: list[Line], grid: Space, warnings: list[Notice]
    ) -> None:
        """Spirals and spokes from the centre outwards cannot show a delay, and get no warning."""
        if lines[0].k.shape[1] == 2 and (train := EchoTrain(lines, grid)).runs_both_ways:
            if delay := train.delay():
                self._of_epi[_slice(readout)] = delay
            else:
                warnings.append(_OF_EPI)
        elif centre := centre_of(lines):
            if (delay := most_consistent(centre)) and delay.error <= _PRECISE:
                self._of_spokes[_echo(readout)] = self._plainest(delay)
            else:
                warnings.append(_OF_SPOKES)

    def _plainest(self, delay: Delay) -> Delay:
        """No delay, or that of another echo, unless the data tell it from this one."""
        none = Delay(np.zeros_like(delay.matrix), np.zeros_like(delay.phase))
        for other in (none, *self._of_spokes.values()):
            chance = _STANDARD_ERRORS * np.hypot(delay.error, other.error)
            if other.matrix.shape == delay.matrix.shape and delay.distance(other) <= chance:
                return other
        return delay


def _echo(readout: Readout) -> Hashable:
    """Eddy currents differ between the echoes, and delays between the gradient coils."""
    counters, stamp = readout.counters, readout.stamp
    return counters.encoding, counters.contrast, stamp.read_dir, stamp.phase_dir


def _slice(readout: Readout) -> Hashable:
    return _echo(readout), readout.counters.slice


def _to_judge(lines: list[Line]) -> list[Line]:
    """All of them in 3D, and else those of the strongest plane of a stack, with k in that plane."""
    spans = np.max([np.ptp(line.k, axis=0) for line in lines], axis=0)
    flat = _FLAT * spans[:2].max()
    if spans[2] > flat:
        return lines
    kz = max(lines, key=lambda line: np.abs(line.data).max()).k[0, 2]
    in_plane = [line for line in lines if abs(line.k[0, 2] - kz) <= flat]
    return [dataclasses.replace(line, k=line.k[:, :2]) for line in in_plane]
