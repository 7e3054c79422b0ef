"""The numbers and series of a scan's images."""

from ..base.arrays import Shape
from ..scan.header import Header, Limit
from ..scan.readout import FRAME_COUNTERS, FrameKey

_LARGEST_NUMBER = 0xFFFF  # of an image, in ISMRMRD's header


class Numbering:
    """For the frames of one scan, in their order."""

    def __init__(self, header: Header) -> None:
        self._header = header
        self._shapes: list[Shape] = []
        self._numbers: set[int] = set()

    def series_offset(self, shape: Shape) -> int:
        """Images of another size go to the next series: a file cannot hold both in one."""
        if shape not in self._shapes:
            self._shapes.append(shape)
        return self._shapes.index(shape)

    def number(self, key: FrameKey, slices: Limit | None) -> int:
        """From the counters, so that workers that each see some slices agree."""
        limits = self._header.encoding(key.encoding).limits | ({"slice": slices} if slices else {})
        number = key.repetition
        for name in (*dict(key.others), *FRAME_COUNTERS[1:]):
            count = limits[name].last + 1 if name in limits else 1
            number = number * count + key.counters[name]
        if number in self._numbers:
            number = max(self._numbers) + 1
        self._numbers.add(number)
        return number % _LARGEST_NUMBER + 1
