"""What every writer takes: plain images in their series, and where to put them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..base.arrays import Array
from ..base.notices import Notices, codes, distinct, texts
from ..base.safe_files import Moves, check_target, publish
from ..base.text import printable
from ..scan.placement import Placement
from ..scan.readout import FrameKey, Stamp
from .completeness import Completeness

SAME_PLACE = 0.05  # mm: far below a voxel, and far above the rounding of a float32 position
SAME_DIRECTION = 1e-3  # of the cosines of an axis

Time = tuple[tuple[str, int], ...]  # the counters that tell a slice's frames apart


@dataclass(frozen=True)
class Series:
    """The series of a fit are the same two, in whatever words describe its quantity."""

    index: int
    role: str = field(compare=False)  # GADGETRON_DataRole
    label: str = field(compare=False)  # on the scanner's console
    name: str  # in file names and JSON
    title: str = field(compare=False)
    is_signed: bool = field(default=False, compare=False)


IMAGE = Series(1, "Image", "PICO", "image", "Image")
"""The reconstruction: its magnitude, unless `output.complex` is set."""
G_FACTOR = Series(20, "Gfactor", "PICO_Gfactor", "g", "g-factor")
"""The g-factor."""
SNR = Series(300, "SNR_MAP", "PICO_SNR", "snr", "SNR")
"""The image's magnitude over the noise map."""
NOISE = Series(3000, "STD_MAP", "PICO_Noise", "noise", "Noise")
"""The noise map, in the image's units."""
RESPONSE = Series(4000, "RESPONSE_MAP", "PICO_Response", "response", "Response")
"""The response map, with `output.response`."""
NOISE_UNITS = Series(5000, "NOISE_UNITS", "PICO_NoiseUnits", "noise_units", "Image in noise units")
"""The complex image over the noise map, with `output.noise_units`."""
FIT = Series(6000, "FIT", "PICO", "fit", "Fitted value")
"""With `fit.model`, the value for each group of contrasts, with its first frame's counters."""
FIT_ERROR = Series(7000, "FITSD", "PICO", "fit_error", "Error bar")
"""That value's error bar."""
OF_A_FIT = (FIT, FIT_ERROR)
SERIES = (IMAGE, G_FACTOR, SNR, NOISE, RESPONSE, NOISE_UNITS, *OF_A_FIT)


@dataclass(frozen=True)
class Quantity:
    """What a fit gives."""

    role: str  # Gadgetron adds SD to it for a standard deviation
    title: str
    unit: str
    is_signed: bool = False

    @property
    def value(self) -> Series:
        return replace(self._named(FIT, self.role, self.title), is_signed=self.is_signed)

    @property
    def error_bar(self) -> Series:
        return self._named(FIT_ERROR, f"{self.role}SD", f"{self.title} error bar")

    def _named(self, series: Series, role: str, title: str) -> Series:
        return replace(series, role=role, label=f"PICO_{role}", title=f"{title} ({self.unit})")


T1 = Quantity("T1", "T1", "ms")
T2 = Quantity("T2", "T2", "ms")
T2_STAR = Quantity("T2STAR", "T2*", "ms")
FIELD_MAP = Quantity("FREQMAP", "Field", "Hz", is_signed=True)
_BY_ROLE = {s.role: s for q in (T1, T2, T2_STAR, FIELD_MAP) for s in (q.value, q.error_bar)}


def series_of(index: int, role: str = "") -> Series:
    """The series of an ISMRMRD series index. Frames of further sizes have index + 1, + 2, ...

    The `role` tells the quantity of a fit.
    """
    series = [series for series in SERIES if series.index <= index][-1]
    return _BY_ROLE[role] if _BY_ROLE.get(role) == series else series


@dataclass(frozen=True)
class FrameLabel:
    """What the images of a frame have in common."""

    key: FrameKey
    number: int  # from 1
    series_offset: int  # 0 unless the scan has frames of several sizes
    fov: tuple[float, ...]  # (z, y, x) in mm
    placement: Placement
    stamp: Stamp
    is_reversed: bool = False  # all its readouts ran backwards, as every second bipolar echo does
    delay: tuple[
        float, ...
    ] = ()  # the gradient delay by which its trajectory was moved, in samples

    def lies_on(self, other: "FrameLabel") -> bool:
        """Whether the two have the same voxels."""
        here, there = self.placement, other.placement
        return bool(
            self.series_offset == other.series_offset
            and np.allclose(self.fov, other.fov, rtol=0, atol=SAME_PLACE)
            and np.allclose(here.position, there.position, rtol=0, atol=SAME_PLACE)
            and np.allclose(here.axes, there.axes, rtol=0, atol=SAME_DIRECTION)
        )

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
