"""Whitening from noise readouts."""

import dataclasses
from dataclasses import dataclass, field

import numpy as np

from ..arrays import Array
from ..calibration.noise_estimate import estimate_noise
from ..calibration.whitening import (
    WHITE_VARIANCE,
    Whitening,
    sample_covariance,
    whitening,
)
from ..errors import InputError
from .header import Header
from .readout import Readout
from .trajectory import is_cartesian

_MISMATCH = 1.5
_MAX_SAMPLES = 1 << 17  # per channel; more would not change a map


@dataclass
class NoiseScan:
    """Noise readouts, and the header of the measurement that they came in."""

    header: Header
    readouts: list[Readout] = field(default_factory=list)
    _samples: int = 0

    def add(self, readout: Readout) -> None:
        samples = readout.data[:, readout.kept]
        if self._samples < _MAX_SAMPLES and samples.any():
            self.readouts.append(readout)
            self._samples += samples.shape[1]


def whitening_from(scan: NoiseScan, header: Header, channels: int, dwell: float) -> Whitening:
    warnings = []
    readouts = [r for r in scan.readouts if np.isfinite(r.data).all()]
    if len(readouts) < len(scan.readouts):
        warnings.append(
            f"{len(scan.readouts) - len(readouts)} noise readouts hold NaN and are left out"
        )
    if not readouts:
        raise InputError("every noise readout holds NaN or infinite samples")
    order = _matching_channels(scan.header, header, channels)
    wanted = channels if order is None else len(scan.header.coil_names)
    matching = [readout for readout in readouts if len(readout.data) == wanted]
    if not matching:
        raise InputError(
            f"the noise has {len(readouts[0].data)} channels, but the data have {channels}"
        )
    if not dwell or not all(readout.dwell for readout in matching):
        warnings.append("a dwell time is 0, so noise and imaging dwell times are taken as equal")
    parts = [
        r.data[:, r.kept] * np.sqrt(r.dwell / dwell if r.dwell and dwell else 1) for r in matching
    ]
    noise = np.concatenate(parts, axis=1)
    noise = noise if order is None else noise[order]
    bandwidth = header.noise_bandwidth or scan.header.noise_bandwidth or _measured_bandwidth(parts)
    covariance = sample_covariance(noise) / bandwidth
    # Whitening with a sample covariance leaves n / (n - channels) times the variance assumed.
    bias = channels / (noise.shape[1] - channels)
    if bias > 0.06:
        warnings.append(
            f"the noise scan has only {noise.shape[1]} samples for {channels} channels, so SNR "
            f"is overstated by about {bias:.0%}"
        )
    return whitening(covariance, "scan", warnings)


def checked_against_data(measured: Whitening, readouts: list[Readout], header: Header) -> Whitening:
    """A converter may scale the noise scan unlike the data, which only the data can show."""
    try:
        floor = estimate_noise([readout.data[:, readout.kept] for readout in readouts])
    except InputError:
        return measured
    seen = np.linalg.eigvalsh(measured.matrix @ floor.covariance @ measured.matrix.conj().T)
    seen = np.sqrt(seen.clip(0) / WHITE_VARIANCE)
    ratio = float(np.median(seen))
    # Signal only adds, and it favours some combinations of channels.
    even = seen[0] > 0.7 * ratio and seen[-1] < 1.4 * ratio and floor.samples > 10 * len(seen)
    like_noise = even and (floor.clean or len(seen) > 2)
    if ratio > 0.5 and (ratio < _MISMATCH or not like_noise):
        return measured
    warning = f"the data show {ratio:.3g} times the noise level of the noise scan"
    # Only readouts that reach well beyond the object can overrule the noise scan.
    image = header.encoding(int(readouts[0].head["encoding_space_ref"])).recon
    spare = image is not None and readouts[0].data.shape[1] >= 1.5 * image.matrix[2]
    if ratio < 2 * _MISMATCH or not (spare and is_cartesian(readouts)):
        warning += "; if the two are scaled differently, SNR is wrong by that factor"
        return dataclasses.replace(measured, warnings=(*measured.warnings, warning))
    assert measured.covariance is not None
    warnings = [*measured.warnings, warning + ", so the level is taken from the data"]
    return whitening(measured.covariance * ratio**2, "estimated", warnings)


def _matching_channels(noise: Header, scan: Header, channels: int) -> list[int] | None:
    """For each channel of the scan, the noise scan's channel with the same label."""
    have, want = noise.coil_names, scan.coil_names
    if have == want or not have or len(set(want)) != channels or len(want) != channels:
        return None
    if missing := [name for name in want if name not in have]:
        raise InputError(f"the noise scan has no channel labelled {', '.join(missing[:4])}")
    return [have.index(name) for name in want]


def _measured_bandwidth(parts: list[Array]) -> float:
    """The mean of the noise spectrum over its passband, for a header that does not give it."""
    spectra = [
        np.abs(np.fft.fft(part.astype(np.complex128))) ** 2 / part.shape[1] for part in parts
    ]
    passband = [s[:, np.abs(np.fft.fftfreq(s.shape[1])) <= 0.25] for s in spectra]
    whole, centre = (np.concatenate(group, axis=1) for group in (spectra, passband))
    alive = centre.any(axis=1)
    ratio = float(np.mean(whole.mean(axis=1)[alive] / centre.mean(axis=1)[alive]))
    return ratio if ratio < 1 - 4 / np.sqrt(whole.size) else 1.0
