"""What a reconstruction needs to know about a scan. It holds no patient details."""

from dataclasses import dataclass, field, replace
from typing import Literal

from ..base.errors import InputError
from ..settings import InputSettings
from .readout import AUXILIARY, SURFACE_COIL
from .vendors import Vendor, vendor_named

STEPS = ("kspace_encode_step_2", "kspace_encode_step_1")  # the counters along z and y

Part = Literal["grid", "ramp times", "echo spacing"]  # of a header, which not every scan needs


@dataclass(frozen=True)
class Space:
    matrix: tuple[int, ...]  # (z, y, x)
    fov: tuple[float, ...]  # mm, (z, y, x)


@dataclass(frozen=True)
class Limit:
    first: int
    last: int
    centre: int | None


@dataclass(frozen=True)
class EpiTiming:
    """The trapezoidal gradient of an EPI readout. Times are in µs, and 0 if they are not known."""

    ramp_up: float
    flat_top: float
    ramp_down: float
    delay: float | None  # from the start of the ramp to that of the first sample
    samples: int
    dwell: float

    @property
    def has_ramp_times(self) -> bool:
        return self.ramp_up > 0 or self.flat_top > 0

    @property
    def samples_ramps(self) -> bool:
        return (self.delay or 0) < self.ramp_up


@dataclass(frozen=True)
class EncodingSpace:
    encoded: Space | None = None
    recon: Space | None = None
    limits: dict[str, Limit] = field(default_factory=dict)  # by the name of the readouts' counter
    trajectory: str = "cartesian"
    acceleration: tuple[int, int] = (1, 1)  # (z, y)
    calibration_mode: str = ""
    interleaved_counter: str = ""  # the counter across which frames share their calibration lines
    is_epi: bool = False  # whatever `trajectory` says
    epi: EpiTiming | None = None
    echo_spacing: float = 0.0  # µs; 0 if it is not known
    echo_time_shifting: bool = True  # the shots of segmented EPI start later by their place along y
    unreadable: dict[Part, str] = field(default_factory=dict)  # and why

    def require(self, part: Part) -> None:
        """Refuse the scan if the header states this part in a form that cannot be read."""
        if part in self.unreadable:
            raise InputError(self.unreadable[part])


@dataclass(frozen=True)
class Multiband:
    factor: int = 1  # slices that are excited together
    spacings: tuple[float, ...] = ()  # mm between them, in one of several forms
    shifts: tuple[float, ...] = ()  # what the stated CAIPI shift may mean, in fields of view
    calibration_encoding: int = 0  # the space of the single-band lines, if they have their own
    partitions: int = 0  # of a BART file: the size of the dimension that may hold them


@dataclass(frozen=True)
class Header:
    encodings: tuple[EncodingSpace, ...]
    noise_bandwidth: float | None
    coil_names: tuple[str, ...]
    measurement_id: str
    noise_id: str  # the measurement that holds this one's noise
    vendor: Vendor
    frame_counters: tuple[str, ...]  # those of OTHER_COUNTERS that tell frames apart
    echo_times: tuple[float, ...] = ()  # ms, by contrast
    inversion_times: tuple[float, ...] = ()  # likewise
    sequence_type: str = ""  # in lower case
    multiband: Multiband = field(default_factory=Multiband)
    has_nominal_trajectory: bool = False  # as it was programmed, and so without gradient delays

    @property
    def passed_over(self) -> int:
        """The flags of readouts that serve neither an image nor its calibration."""
        return AUXILIARY if self.vendor.flags_images_as_surface_coil else AUXILIARY | SURFACE_COIL

    @property
    def study(self) -> str:
        """Siemens' measurement IDs are `device_patient_study_measurement`. Empty for others."""
        return self.measurement_id.rpartition("_")[0]

    def with_factor(self, factor: int) -> "Header":
        return replace(self, multiband=replace(self.multiband, factor=factor))

    def channel_names(self, count: int) -> list[str]:
        """Each channel's index from 0, with its label if the header has one."""
        labels = self.coil_names if len(self.coil_names) == count else [""] * count
        return [f"{index} ({label})" if label else str(index) for index, label in enumerate(labels)]

    def encoding(self, index: int) -> EncodingSpace:
        """The space that a readout names."""
        space = self.encodings[index if index < len(self.encodings) else 0]
        space.require("grid")
        return space


def overruled(header: Header, settings: InputSettings) -> Header:
    """The header, with the user's settings in place of what it says about the scan."""
    is_own = settings.vendor in ("auto", header.vendor.name)  # its reader may know more of it
    vendor = header.vendor if is_own else vendor_named(settings.vendor)
    if settings.reversed_axes != "auto":
        axes = "" if settings.reversed_axes == "none" else settings.reversed_axes
        vendor = replace(vendor, reversed_axes=axes)
    counters = header.frame_counters
    if settings.frame_counter and settings.frame_counter not in counters:
        counters += (settings.frame_counter,)
    if settings.correct_delays is not None:
        header = replace(header, has_nominal_trajectory=settings.correct_delays)
    shifting = settings.echo_time_shifting
    encodings = tuple(replace(space, echo_time_shifting=shifting) for space in header.encodings)
    return replace(header, encodings=encodings, vendor=vendor, frame_counters=counters)
