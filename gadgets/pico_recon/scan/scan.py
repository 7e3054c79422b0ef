"""A scan as every source hands it over."""

from collections.abc import Iterable
from dataclasses import dataclass

from ..base.arrays import Array
from .header import Header
from .readout import Readout
from .whitening.noise_scan import NoiseScan


@dataclass(frozen=True)
class Scan:
    header: Header
    readouts: Iterable[Readout | None]  # None marks a pause in their arrival
    heads: Array | None = None  # of all its readouts, where they are known ahead
    after_noise_adjust: bool = False  # it may have been whitened upstream
    earlier_noise: NoiseScan | None = None  # the noise measurement that it depends on
