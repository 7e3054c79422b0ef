"""A scan as every reader hands it over."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from ..base.arrays import Array
from ..base.notices import Notices
from .header import Header
from .readout import Counters, Readout


@dataclass(frozen=True)
class Scan:
    header: Header
    readouts: Iterable[Readout | None]  # None marks a pause in their arrival
    # The flags and counters of all the readouts, where a file shows them ahead. Then a frame is
    # known to be whole without trusting its flags.
    contents: Iterable[tuple[int, Counters]] | None = None
    after_noise_adjust: bool = False  # it may have been whitened upstream
    # The whole ISMRMRD header, with whatever patient details it has. It is for writers only.
    document: bytes = b""
    warnings: Notices = ()  # the reader's, which hold for every frame
    # The same readouts, in the order of these indices into `contents`, where the file can seek.
    reordered: Callable[[Array], Iterable[Readout]] | None = None
