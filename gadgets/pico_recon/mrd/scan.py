"""A scan as every source hands it over."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from .header import Header
from .noise_scan import NoiseScan
from .readout import FrameKey, Readout


@dataclass(frozen=True)
class Scan:
    header: Header
    readouts: Iterable[Readout | None]  # None marks a pause in their arrival
    counts: Mapping[FrameKey, int] | None = None  # readouts in each frame, where known ahead
    after_noise_adjust: bool = False  # it may have been whitened upstream
    earlier_noise: NoiseScan | None = None  # serves if the scan has none of its own
