"""One acquisition, and what its flags mean."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import ismrmrd
from ismrmrd.hdf5 import acquisition_header_dtype

from ..base import limits
from ..base.arrays import Array

HEAD = acquisition_header_dtype


def flag_mask(*flags: int) -> int:
    return sum(1 << (flag - 1) for flag in flags)


NOISE = flag_mask(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
CALIBRATION = flag_mask(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION)
CALIBRATION_AND_IMAGING = flag_mask(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING)
REVERSED = flag_mask(ismrmrd.ACQ_IS_REVERSE)
FIRST = flag_mask(ismrmrd.ACQ_FIRST_IN_SLICE, ismrmrd.ACQ_FIRST_IN_REPETITION)
LAST = flag_mask(
    ismrmrd.ACQ_LAST_IN_SLICE, ismrmrd.ACQ_LAST_IN_REPETITION, ismrmrd.ACQ_LAST_IN_MEASUREMENT
)
IN_SLICE = flag_mask(ismrmrd.ACQ_FIRST_IN_SLICE, ismrmrd.ACQ_LAST_IN_SLICE)
SURFACE_COIL = flag_mask(ismrmrd.ACQ_IS_SURFACECOILCORRECTIONSCAN_DATA)
AUXILIARY = flag_mask(
    ismrmrd.ACQ_IS_NAVIGATION_DATA,
    ismrmrd.ACQ_IS_PHASECORR_DATA,
    ismrmrd.ACQ_IS_HPFEEDBACK_DATA,
    ismrmrd.ACQ_IS_DUMMYSCAN_DATA,
    ismrmrd.ACQ_IS_RTFEEDBACK_DATA,
    30,  # phase stabilisation and its reference, which older versions of ismrmrd do not name
    31,
)


# The counters that always tell frames apart, the slowest first. An image's header has them too.
FRAME_COUNTERS = ("repetition", "set", "phase", "contrast", "slice")
USER_COUNTERS = tuple(f"user_{index}" for index in range(8))
OTHER_COUNTERS = ("average", "segment", *USER_COUNTERS)


def counter_of(head: Any, name: str) -> int:
    """`name` is that of the header's encodingLimits, such as `slice` or `user_0`."""
    if name in USER_COUNTERS:
        return int(head["idx"]["user"][USER_COUNTERS.index(name)])
    return int(head["idx"][name])


class FrameKey(NamedTuple):
    """The counters that tell frames apart."""

    repetition: int
    set: int
    phase: int
    contrast: int
    slice: int
    encoding: int
    others: tuple[tuple[str, int], ...] = ()  # such as the segment, where it counts images

    @classmethod
    def of(cls, head: Any, others: tuple[str, ...] = ()) -> "FrameKey":
        counters = head["idx"]
        usual = [int(counters[name]) for name in FRAME_COUNTERS]
        further = tuple((name, counter_of(head, name)) for name in others)
        return cls._make([*usual, int(head["encoding_space_ref"]), further])

    @property
    def counters(self) -> dict[str, int]:
        return {name: getattr(self, name) for name in FRAME_COUNTERS} | dict(self.others)

    def __str__(self) -> str:
        usual = [(name, getattr(self, name)) for name in ("encoding", *reversed(FRAME_COUNTERS))]
        shown = [(name, n) for name, n in usual if n or name in ("slice", "repetition")]
        return ", ".join(f"{name} {n}" for name, n in (*shown, *self.others))


@dataclass(frozen=True, slots=True, eq=False)
class Readout:
    head: Any  # a record of dtype HEAD
    data: Array  # complex64 (channel, sample)
    trajectory: Array  # float32 (sample, column), with no columns if there is none

    def has(self, mask: int) -> bool:
        return bool(int(self.head["flags"]) & mask)

    def counter(self, name: str) -> int:
        return counter_of(self.head, name)

    @property
    def line(self) -> tuple[int, int]:
        """The encoding steps along (z, y)."""
        return self.counter("kspace_encode_step_2"), self.counter("kspace_encode_step_1")

    @property
    def is_calibration(self) -> bool:
        return self.has(CALIBRATION | CALIBRATION_AND_IMAGING)

    @property
    def is_imaging(self) -> bool:
        return self.has(CALIBRATION_AND_IMAGING) or not self.has(CALIBRATION)

    @property
    def dwell(self) -> float:
        """Microseconds per sample; 0 if not given."""
        dwell = float(self.head["sample_time_us"])
        return dwell if 0 < dwell < 1e9 else 0.0

    @property
    def kept(self) -> slice:
        """The samples that are not to be discarded."""
        stop = self.data.shape[1] - int(self.head["discard_post"])
        return slice(int(self.head["discard_pre"]), max(0, stop))


def readout_shape(head: Any) -> tuple[int, int, int]:
    """(channels, samples, trajectory columns), checked against the limits."""
    channels, columns = int(head["active_channels"]), int(head["trajectory_dimensions"])
    limits.check("the number of channels", channels, limits.CHANNELS)
    limits.check("the number of trajectory columns", columns, limits.TRAJECTORY_COLUMNS)
    return channels, int(head["number_of_samples"]), columns
