"""Warnings, each with a code that programs can rely on. The text may change between releases."""

import enum
from collections.abc import Iterable
from dataclasses import dataclass


class Code(enum.Enum):
    """A code is published as its name in lower case, and docs/warnings.md explains each."""

    # Noise
    NOISE_ESTIMATED = enum.auto()
    NOISE_HOLDS_SIGNAL = enum.auto()
    NOISE_ABSENT = enum.auto()
    NOISE_RESCALED = enum.auto()
    NOISE_MISMATCH = enum.auto()
    NOISE_SCAN_SHORT = enum.auto()
    NOISE_NOT_FINITE = enum.auto()
    NOISE_BURST = enum.auto()
    NOISE_BANDWIDTH_ASSUMED = enum.auto()
    DWELL_TIME_ZERO = enum.auto()
    ECHO_NOISE_RESCALED = enum.auto()
    ECHO_NOISE_UNCHECKED = enum.auto()
    CHANNEL_DEAD = enum.auto()
    CHANNEL_NOISE_LEVEL = enum.auto()
    CHANNEL_DUPLICATED = enum.auto()
    # The samples
    SAMPLES_CLIPPED = enum.auto()
    SPIKE = enum.auto()
    # The header and the sampling
    HEADER_INCOMPLETE = enum.auto()
    HEADER_OVERRULED = enum.auto()
    GEOMETRY_UNKNOWN = enum.auto()
    OVERSAMPLING_GUESSED = enum.auto()
    SAMPLES_LEFT_OUT = enum.auto()
    KSPACE_MOVED = enum.auto()
    TRAJECTORY_UNEVEN = enum.auto()
    TRAJECTORY_MISSING = enum.auto()
    SEQUENCE_UNCERTAIN = enum.auto()
    WEIGHTS_EQUAL = enum.auto()
    DELAY_UNKNOWN = enum.auto()
    BIPOLAR_LINES = enum.auto()
    GAIN_UNKNOWN = enum.auto()
    RAMP_TIMES_MISSING = enum.auto()
    PHASE_CORRECTION_MISSING = enum.auto()
    GHOST_UNCERTAIN = enum.auto()
    FIELD_MAP_UNUSED = enum.auto()
    FIELD_MAP_WORSE = enum.auto()
    # Frames
    LINES_MISSING = enum.auto()
    LATE_READOUTS = enum.auto()
    FRAMES_SPLIT = enum.auto()
    REPEATS_DIFFER = enum.auto()
    # Coil maps
    CALIBRATION_NOT_FINITE = enum.auto()
    CALIBRATION_UNDERSAMPLED = enum.auto()
    CALIBRATION_EMPTY = enum.auto()
    CALIBRATION_ELSEWHERE = enum.auto()
    COIL_MAPS_SHARED = enum.auto()
    # Simultaneous slices
    SHIFT_UNCERTAIN = enum.auto()
    SLICE_LEAKAGE = enum.auto()
    # The image and its maps
    LAMBDA_RAISED = enum.auto()
    UNDERDETERMINED = enum.auto()
    UNFOLDING_POOR = enum.auto()
    NOT_CONVERGED = enum.auto()
    SIGNAL_UNEXPLAINED = enum.auto()
    CENTRAL_GAP = enum.auto()
    RESPONSE_LOW = enum.auto()
    NO_RESPONSE = enum.auto()
    NO_REGIONS = enum.auto()
    REGION_FAINT = enum.auto()
    GRADIENT_WRONG = enum.auto()
    METHOD_SCALE = enum.auto()
    METHOD_RANDOM = enum.auto()
    TIME_BUDGET = enum.auto()
    SAMPLE_BUDGET = enum.auto()
    PROBING_STALLED = enum.auto()
    GPU_OUT_OF_MEMORY = enum.auto()
    GPU_FAILED = enum.auto()
    # Fitted values
    FIT_SPARSE = enum.auto()
    FIT_POOR = enum.auto()
    FIT_BIPOLAR = enum.auto()
    FIT_WRAPPED = enum.auto()
    FIT_APPROXIMATE = enum.auto()
    # Output
    ROUNDED = enum.auto()
    WINDOW_COARSE = enum.auto()
    NO_MAPS = enum.auto()
    ALREADY_ACCELERATED = enum.auto()
    REFERENCE_POOR = enum.auto()
    CONTRAST_NOT_MODELLED = enum.auto()

    @property
    def published(self) -> str:
        return self.name.lower()


@dataclass(frozen=True)
class Notice:
    """A warning. The name `Warning` is Python's own."""

    code: Code
    text: str


Notices = tuple[Notice, ...]


def distinct(notices: Iterable[Notice]) -> Notices:
    return tuple(dict.fromkeys(notices))


def texts(notices: Iterable[Notice]) -> tuple[str, ...]:
    return tuple(notice.text for notice in notices)


def codes(notices: Iterable[Notice]) -> tuple[str, ...]:
    return tuple(notice.code.published for notice in notices)
