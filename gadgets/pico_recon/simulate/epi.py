"""Ramp-sampled EPI, with the header and the flags that siemens_to_ismrmrd writes for it."""

from dataclasses import dataclass

import ismrmrd
import numpy as np
from ismrmrd import xsd

from ..base.arrays import Array, centred_range
from .scans import DWELL, RawScan, acquisition, cartesian_scan

_FINE_STEPS = 4096  # over which the gradient is integrated


@dataclass(frozen=True)
class Gradient:
    """A trapezoid under which a twofold oversampled readout starts and ends on the ramps."""

    samples: int

    @property
    def times(self) -> dict[str, int]:
        """In µs, by their names in the header."""
        duration = round(self.samples * DWELL)
        ramp, delay = duration // 3, duration // 16
        return {
            "rampUpTime": ramp,
            "rampDownTime": ramp,
            "flatTopTime": duration + 2 * delay - 2 * ramp,
            "acqDelayTime": delay,
        }

    @property
    def length(self) -> float:
        return self.samples * DWELL + 2 * self.times["acqDelayTime"]

    def kx(self, delay: float) -> Array:
        """Cycles per voxel at each sample of a forward line, if the gradient is `delay` µs late."""
        time = np.linspace(0, self.length, _FINE_STEPS + 1)
        middle = (time[1:] + time[:-1]) / 2
        gradient = np.minimum(
            np.minimum(middle, self.length - middle) / self.times["rampUpTime"], 1
        )
        area = np.concatenate([[0], np.cumsum(gradient)])
        start = self.times["acqDelayTime"]
        span = area[-1] - 2 * np.interp(start, time, area)
        sampled = start + (np.arange(self.samples) + 0.5) * DWELL - delay
        k: Array = (np.interp(sampled, time, area) - area[-1] / 2) / span
        return k


def epi_scan(
    coil_images: Array,
    acceleration: int = 1,
    shots: int = 1,
    first_line: int = 0,
    delay: float = 0.0,
    phase_error: float = 0.0,
    field_map: Array | None = None,
    embedded: int = 0,
) -> RawScan:
    """One slice of `coil_images` (coil, y, x). Each shot begins with three phase-correction lines.

    The gradient is `delay` µs late, and reversed lines have the extra phase `phase_error`.
    `field_map` (y, x) is in Hz. A `first_line` above 0 is partial Fourier. The shots' echo
    times are shifted, so that time grows evenly along y. `embedded` central lines calibrate.
    """
    _, ny, nx = coil_images.shape
    gradient = Gradient(2 * nx)
    along_x = np.exp(-2j * np.pi * np.outer(centred_range(nx), gradient.kx(delay)))
    imaging = {y for y in range(first_line, ny) if (y - ny // 2) % acceleration == 0}
    central = {y for y in range(first_line, ny) if abs(y + 0.5 - ny // 2) < embedded / 2}
    rows = sorted(imaging | central)

    def line(row: int, echo: float, is_reversed: bool) -> ismrmrd.Acquisition:
        images, time = coil_images, echo * gradient.length * 1e-6
        if field_map is not None:
            images = images * np.exp(-2j * np.pi * field_map * time)
        profile = np.exp(-2j * np.pi * (row - ny // 2) * centred_range(ny) / ny) @ images
        data = profile @ (along_x.conj() * np.exp(1j * phase_error) if is_reversed else along_x)
        # The scanner counts the two directions as segments.
        readout = acquisition(
            data / np.sqrt(nx * ny), kspace_encode_step_1=row, segment=int(is_reversed)
        )
        if is_reversed:
            readout.set_flag(ismrmrd.ACQ_IS_REVERSE)
        return readout

    readouts = []
    for shot in range(shots):
        for echo in (-3, -2, -1):
            readouts.append(line(ny // 2, echo, echo % 2 == 1))
            readouts[-1].set_flag(ismrmrd.ACQ_IS_PHASECORR_DATA)
        for echo, row in enumerate(rows[shot::shots]):
            readouts.append(line(row, (row - ny // 2) / (acceleration * shots), echo % 2 == 1))
            if row in central & imaging:
                readouts[-1].set_flag(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING)
            elif row in central:
                readouts[-1].set_flag(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION)
    readouts[-1].set_flag(ismrmrd.ACQ_LAST_IN_SLICE)
    header = _header(coil_images, gradient, acceleration, first_line)
    if embedded:
        header.encoding[0].parallelImaging.calibrationMode = xsd.calibrationModeType.EMBEDDED
    return RawScan(header, readouts)


def as_reference(scan: RawScan, lines: int) -> list[ismrmrd.Acquisition]:
    """The central `lines` of a fully sampled scan and its phase correction, as calibration."""
    centre = scan.header.encoding[0].encodingLimits.kspace_encoding_step_1.center
    kept = [
        a for a in scan.acquisitions if abs(a.idx.kspace_encode_step_1 + 0.5 - centre) < lines / 2
    ]
    for readout in kept:
        readout.set_flag(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION)
    return kept


def _header(
    coil_images: Array, gradient: Gradient, acceleration: int, first_line: int
) -> xsd.ismrmrdHeader:
    header = cartesian_scan(coil_images, acceleration=(1, acceleration)).header
    encoding = header.encoding[0]
    encoding.trajectory = xsd.trajectoryType.EPI
    encoding.parallelImaging.calibrationMode = xsd.calibrationModeType.SEPARATE
    encoding.encodingLimits.kspace_encoding_step_1.minimum = first_line
    whole_numbers = {**gradient.times, "numSamples": gradient.samples, "numberOfNavigators": 3}
    encoding.trajectoryDescription = xsd.trajectoryDescriptionType(
        identifier="ConventionalEPI",
        userParameterLong=[
            xsd.userParameterLongType(name=name, value=value)
            for name, value in whole_numbers.items()
        ],
        userParameterDouble=[xsd.userParameterDoubleType(name="dwellTime", value=DWELL)],
    )
    header.sequenceParameters = xsd.sequenceParametersType(
        sequence_type="EPI", echo_spacing=[gradient.length / 1000]
    )
    return header
