"""What every writer takes: plain images in their series, and where to put them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

from ..base.arrays import Array
from ..base.notices import Notices, codes, distinct, texts
from ..base.safe_files import Moves, check_target, publish
from ..base.text import printable
from ..scan.placement import Placement
from ..scan.readout import FrameKey, Stamp
from .completeness import Completeness

SAME_PLACE = 0.05  # mm: far below a voxel, and far above the rounding of a float32 position

Time = tuple[tuple[str, int], ...]  # the counters that tell a slice's frames apart


@dataclass(frozen=True)
class Series:
    index: int
    role: str  # GADGETRON_DataRole
    label: str  # on the scanner's console
    name: str  # in file names and JSON
    title: str


IMAGE = Series(1, "Image", "PICO", "image", "Image")
G_FACTOR = Series(20, "Gfactor", "PICO_Gfactor", "g", "g-factor")
SNR = Series(300, "SNR_MAP", "PICO_SNR", "snr", "SNR")
NOISE = Series(3000, "STD_MAP", "PICO_Noise", "noise", "Noise")
# These two are made on request only.
RESPONSE = Series(4000, "RESPONSE_MAP", "PICO_Response", "response", "Response")
NOISE_UNITS = Series(5000, "NOISE_UNITS", "PICO_NoiseUnits", "noise_units", "Image in noise units")
SERIES = (IMAGE, G_FACTOR, SNR, NOISE, RESPONSE, NOISE_UNITS)


def series_of(index: int) -> Series:
    """The series of an ISMRMRD series index. Frames of further sizes have index + 1, + 2, ..."""
    return [series for series in SERIES if series.index <= index][-1]


@dataclass(frozen=True)
class FrameLabel:
    """What the images of a frame have in common."""

    key: FrameKey
    number: int  # from 1
    series_offset: int  # 0 unless the scan has frames of several sizes
    fov: tuple[float, ...]  # (z, y, x) in mm
    placement: Placement
    stamp: Stamp

    @property
    def time(self) -> Time:
        return time_of(self.key)


def time_of(key: FrameKey) -> Time:
    return tuple((name, n) for name, n in key.counters.items() if name != "slice")


@dataclass(frozen=True)
class OutputImage:
    series: Series
    pixels: Array  # (z, y, x)
    frame: FrameLabel
    attributes: dict[str, object]
    warnings: Notices

    @property
    def meta(self) -> dict[str, object]:
        """The attributes, with the further counters and the warnings among them."""
        meta = dict(self.attributes)
        if others := self.frame.key.others:
            meta["PICO_Counters"] = [f"{name} {value}" for name, value in others]
        if warnings := distinct(self.warnings):
            meta["PICO_Warning"] = [printable(text) for text in texts(warnings)]
            meta["PICO_WarningCode"] = list(codes(warnings))
        return meta


Sink = Callable[[OutputImage], object]


@dataclass(frozen=True)
class Destination:
    path: Path  # `-` for standard output
    overwrite: bool = True
    inputs: list[Path] = field(default_factory=list)  # which are never replaced
    patient_details: bool = True  # whether DICOM has them; no other format ever does
    neighbours: frozenset[str] = frozenset()  # all the inputs' outputs in its folder, case-folded
    completeness: Completeness = field(default_factory=Completeness)  # final once the images end
    standard_output: BinaryIO | None = None  # in place of sys.stdout

    @property
    def is_pipe(self) -> bool:
        return str(self.path) == "-" or self.path.is_fifo()

    @property
    def may_replace(self) -> bool:
        """A run that was stopped replaces nothing, since the earlier output may hold more."""
        return self.overwrite and not self.completeness.stopped

    def publish(self, moves: Moves, earlier: Sequence[Path] = ()) -> None:
        """See `safe_files.publish`. The file with the mark must be the last."""
        publish(moves, self.may_replace, self.inputs, earlier)

    def check(self) -> None:
        if not self.is_pipe:
            check_target(self.path, self.overwrite, self.inputs)
