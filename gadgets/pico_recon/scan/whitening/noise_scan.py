"""Whitening from noise readouts.

As in Gadgetron's NoiseAdjustGadget, the covariance of the imaging data's noise is

    Ψ = E[n nᴴ] · (noise dwell time / imaging dwell time) / relative receiver noise bandwidth.
"""

from dataclasses import dataclass, field

import numpy as np

from ...base.arrays import Array
from ...base.errors import InputError
from ...base.notices import Code, Notice
from ...calibration.whitening import sample_covariance, whitening
from ...encoding.noise import Whitening
from ..header import Header
from ..readout import Readout
from .bursts import without_bursts

_MAX_SAMPLES = 1 << 17  # per channel; more would not change a map
_TOLERATED_BIAS = 0.06  # empirical: a larger bias from a short noise scan earns a warning
_CENTRAL_BAND = 0.25  # cycles per sample: the half of the band that twofold oversampling keeps
_STANDARD_ERRORS = 4  # a smaller dip of the noise spectrum is taken for chance
_NAMED = 8  # readouts in a warning


@dataclass
class NoiseScan:
    """Noise readouts, and the header of the measurement that they came in."""

    header: Header
    readouts: list[Readout] = field(default_factory=list)
    samples: int = 0  # in each channel
    numbers: dict[Readout, int] = field(default_factory=dict)  # among all that came, from 0
    received: int = 0

    def add(self, readout: Readout) -> None:
        samples = readout.data[:, readout.kept]
        if self.samples < _MAX_SAMPLES and samples.any():
            self.readouts.append(readout)
            self.numbers[readout] = self.received
            self.samples += samples.shape[1]
        self.received += 1


def whitening_from(scan: NoiseScan, header: Header, channels: int, dwell: float) -> Whitening:
    """The whitening for data with this `header`, number of `channels` and `dwell` time (µs)."""
    warnings = []
    readouts = [r for r in scan.readouts if np.isfinite(r.data).all()]
    if len(readouts) < len(scan.readouts):
        text = f"{len(scan.readouts) - len(readouts)} noise readouts hold NaN and are left out"
        warnings.append(Notice(Code.NOISE_NOT_FINITE, text))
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
        text = "a dwell time is 0, so noise and imaging dwell times are taken as equal"
        warnings.append(Notice(Code.DWELL_TIME_ZERO, text))
    parts = [
        r.data[:, r.kept] * np.sqrt(r.dwell / dwell if r.dwell and dwell else 1) for r in matching
    ]
    parts, bursts = without_bursts(parts if order is None else [part[order] for part in parts])
    if bursts:
        warnings.append(_burst_warning([scan.numbers[matching[n]] for n in bursts]))
    noise = np.concatenate(parts, axis=1)
    bandwidth = header.noise_bandwidth or scan.header.noise_bandwidth or _measured_bandwidth(parts)
    covariance = sample_covariance(noise) / bandwidth
    # With a sample covariance, the coils' combination has n / (n - channels) times the least
    # variance, and claims as many times less than the least. So that is the factor on the SNR.
    bias = channels / (noise.shape[1] - channels)
    if bias > _TOLERATED_BIAS:
        text = (
            f"the noise scan has only {noise.shape[1]} samples for {channels} channels, so SNR "
            f"is overstated by about {bias:.0%}"
        )
        warnings.append(Notice(Code.NOISE_SCAN_SHORT, text))
    return whitening(covariance, "scan", warnings)


def _burst_warning(numbers: list[int]) -> Notice:
    listed = ", ".join(map(str, numbers[:_NAMED])) + (" and more" if numbers[_NAMED:] else "")
    text = (
        f"a burst of interference in noise readout{'s' * (len(numbers) > 1)} {listed} is left "
        "out; if the imaging readouts have such bursts too, SNR is overstated"
    )
    return Notice(Code.NOISE_BURST, text)


def _matching_channels(noise: Header, scan: Header, channels: int) -> list[int] | None:
    """For each channel of the scan, the noise scan's channel with the same label."""
    have, want = noise.coil_names, scan.coil_names
    if have == want or not have or len(set(want)) != channels or len(want) != channels:
        return None
    if missing := [name for name in want if name not in have]:
        raise InputError(f"the noise scan has no channel labelled {', '.join(missing[:4])}")
    return [have.index(name) for name in want]


def _measured_bandwidth(parts: list[Array]) -> float:
    """The relative noise bandwidth: the mean noise power over that in the central band."""
    spectra = [
        np.abs(np.fft.fft(part.astype(np.complex128))) ** 2 / part.shape[1] for part in parts
    ]
    passband = [s[:, np.abs(np.fft.fftfreq(s.shape[1])) <= _CENTRAL_BAND] for s in spectra]
    whole, centre = (np.concatenate(group, axis=1) for group in (spectra, passband))
    alive = centre.any(axis=1)
    ratio = float(np.mean(whole.mean(axis=1)[alive] / centre.mean(axis=1)[alive]))
    return ratio if ratio < 1 - _STANDARD_ERRORS / np.sqrt(whole.size) else 1.0
