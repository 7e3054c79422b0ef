"""One readout, whatever the file format, and what its flags mean."""

from dataclasses import dataclass
from typing import NamedTuple

from ..base.arrays import Array


def flag_mask(*numbers: int) -> int:
    """Flags have ISMRMRD's numbers, which count from 1."""
    return sum(1 << (number - 1) for number in numbers)


_FIRST_IN_SLICE, LAST_IN_SLICE = flag_mask(7), flag_mask(8)
_FIRST_IN_REPETITION, _LAST_IN_REPETITION = flag_mask(13), flag_mask(14)
LAST_IN_MEASUREMENT = flag_mask(25)

FIRST = _FIRST_IN_SLICE | _FIRST_IN_REPETITION
LAST = LAST_IN_SLICE | _LAST_IN_REPETITION | LAST_IN_MEASUREMENT
IN_SLICE = _FIRST_IN_SLICE | LAST_IN_SLICE
NOISE = flag_mask(19)
CALIBRATION = flag_mask(20)
CALIBRATION_AND_IMAGING = flag_mask(21)
REVERSED = flag_mask(22)
NAVIGATOR = flag_mask(23)
PHASE_CORRECTION = flag_mask(24)
SURFACE_COIL = flag_mask(29)
AUXILIARY = flag_mask(
    23,  # navigator
    24,  # phase correction
    26,  # high-priority feedback
    27,  # dummy scan
    28,  # real-time feedback
    30,  # reference for phase stabilisation
    31,  # phase stabilisation
)

# The counters that always tell frames apart, the slowest first. An image's header has them too.
FRAME_COUNTERS = ("repetition", "set", "phase", "contrast", "slice")
USER_COUNTERS = tuple(f"user_{index}" for index in range(8))
OTHER_COUNTERS = ("average", "segment", *USER_COUNTERS)


def is_imaging(flags: int) -> bool:
    return bool(flags & CALIBRATION_AND_IMAGING or not flags & CALIBRATION)


class Counters(NamedTuple):
    """Where a readout lies in the loops of its sequence."""

    step_1: int = 0  # the line, along y
    step_2: int = 0  # the partition, along z
    average: int = 0
    slice: int = 0
    contrast: int = 0
    phase: int = 0
    repetition: int = 0
    set: int = 0
    segment: int = 0
    user: tuple[int, ...] = (0,) * len(USER_COUNTERS)
    encoding: int = 0  # which of the header's encoding spaces

    def named(self, name: str) -> int:
        """A counter by its name in the header's limits, such as `slice` or `user_0`."""
        if name in USER_COUNTERS:
            return self.user[USER_COUNTERS.index(name)]
        return int(getattr(self, name))


class FrameKey(NamedTuple):
    """The counters that tell frames apart."""

    repetition: int
    set: int
    phase: int
    contrast: int
    slice: int
    encoding: int = 0
    others: tuple[tuple[str, int], ...] = ()  # such as the segment, where it counts images

    @classmethod
    def of(cls, counters: Counters, others: tuple[str, ...] = ()) -> "FrameKey":
        return cls(
            counters.repetition,
            counters.set,
            counters.phase,
            counters.contrast,
            counters.slice,
            counters.encoding,
            tuple((name, counters.named(name)) for name in others),
        )

    @property
    def counters(self) -> dict[str, int]:
        return {name: getattr(self, name) for name in FRAME_COUNTERS} | dict(self.others)

    def __str__(self) -> str:
        usual = [(name, getattr(self, name)) for name in ("encoding", *reversed(FRAME_COUNTERS))]
        shown = [(name, n) for name, n in usual if n or name in ("slice", "repetition")]
        return ", ".join(f"{name} {n}" for name, n in (*shown, *self.others))


Vector = tuple[float, ...]
_ZERO = (0.0, 0.0, 0.0)


class Stamp(NamedTuple):
    """Where and when a readout was acquired. An image takes that of its middle readout.

    Vectors are in the patient's coordinates (LPS), in mm, and 0 where they are not known.
    """

    position: Vector = _ZERO
    read_dir: Vector = _ZERO
    phase_dir: Vector = _ZERO
    slice_dir: Vector = _ZERO
    table_position: Vector = _ZERO
    time: int = 0  # in the scanner's ticks
    physiology_times: tuple[int, ...] = (0, 0, 0)
    measurement: int = 0
    user_int: tuple[int, ...] = (0,) * 8
    user_float: Vector = (0.0,) * 8


@dataclass(frozen=True, slots=True, eq=False)
class Readout:
    data: Array  # complex64 (channel, sample)
    trajectory: Array  # float32 (sample, column), with no columns if there is none
    counters: Counters
    flags: int
    kept: slice  # the samples that are not to be discarded
    centre_sample: int  # at kx = 0; 0 if it is not known
    dwell: float  # µs for each sample; 0 if it is not known
    stamp: Stamp
    phase_correction: tuple["Readout", ...] = ()  # for EPI: the lines that came before its shot
    variance: Array | None = None  # (sample,): the noise after regridding, over the receiver's
    start: float | None = None  # s of free precession before the first sample, if a sequence says

    def has(self, mask: int) -> bool:
        """Whether any of these flags is set."""
        return bool(self.flags & mask)

    @property
    def line(self) -> tuple[int, int]:
        """The encoding steps along (z, y)."""
        return self.counters.step_2, self.counters.step_1

    @property
    def is_calibration(self) -> bool:
        return self.has(CALIBRATION | CALIBRATION_AND_IMAGING)

    @property
    def is_imaging(self) -> bool:
        return is_imaging(self.flags)
