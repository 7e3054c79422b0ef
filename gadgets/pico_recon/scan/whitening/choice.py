"""A scan's noise: from noise readouts, from upstream whitening, or estimated."""

import dataclasses

import numpy as np

from ...base.errors import InputError
from ...base.notices import Code, Notice
from ...calibration.whitening import (
    WHITE_VARIANCE,
    NoiseEstimate,
    Whitening,
    channel_faults,
    correlation_of,
)
from ..header import Header
from ..readout import NOISE, Readout
from .check import checked_against_data, data_noise
from .echo_noise import EchoNoise
from .noise_scan import NoiseScan, whitening_from

_GADGETRON_BANDWIDTH = 0.793


class ScanNoise:
    """Settles the whitening at a scan's first frame, and keeps it for the others.

    `prewhitened` is True or False if known, and None if only the data can tell. With `check`, a
    noise scan is compared with the data.
    """

    def __init__(
        self,
        header: Header,
        separate: NoiseScan | None,
        dependency: NoiseScan | None,
        prewhitened: bool | None,
        check: bool,
    ) -> None:
        self._own = NoiseScan(header)
        self._first_dwell: float | None = None
        self._header = header
        self._separate, self._dependency = separate, dependency
        self._prewhitened = prewhitened
        self._check = check
        self._echoes = EchoNoise(header)
        self._settled: tuple[Whitening, float] | None = None

    def note(self, readout: Readout) -> None:
        """Each readout of the scan, in order."""
        if readout.has(NOISE):
            self._own.add(readout)
        elif self._first_dwell is None:
            self._first_dwell = readout.dwell

    def for_frame(self, readouts: list[Readout]) -> tuple[Whitening, float]:
        """The whitening, and the frame's noise variance relative to the whitened one."""
        dwells = {readout.dwell for readout in readouts}
        dwell = max(dwells)
        if min(dwells) < 0.99 * dwell:
            raise InputError("the readouts of one frame differ in dwell time, and so in noise")
        if self._settled is None:
            result, made_for = self._settle(readouts, dwell)
            if result.covariance is not None:
                level = np.sqrt(np.abs(np.diag(result.covariance)))
                names = self._header.channel_names(len(level))
                faults = channel_faults(level, correlation_of(result.covariance), names)
                result = dataclasses.replace(result, warnings=(*result.warnings, *faults))
            self._settled = result, made_for
        result, made_for = self._settled
        variance = made_for / dwell if made_for and dwell else 1.0
        if not self._check:
            return result, variance
        return self._echoes.corrected(readouts, result, variance)

    def _measured(self, channels: int, dwell: float) -> Whitening | None:
        """From the user's noise scan; else from the longer of its own and the one it depends on."""
        if self._separate:
            return whitening_from(self._separate, self._header, channels, dwell)
        if self._dependency and self._dependency.samples > self._own.samples:
            try:
                return whitening_from(self._dependency, self._header, channels, dwell)
            except InputError:
                if not self._own.readouts:
                    raise
        return (
            whitening_from(self._own, self._header, channels, dwell) if self._own.readouts else None
        )

    def _settle(self, readouts: list[Readout], dwell: float) -> tuple[Whitening, float]:
        channels = len(readouts[0].data)
        if measured := self._measured(channels, dwell):
            if self._check:
                measured = checked_against_data(measured, readouts, self._header)
            return measured, dwell
        # NoiseAdjustGadget scales once, for the first readout that it sees.
        first = self._first_dwell or dwell
        upstream = _upstream(self._header, channels, dwell)
        if self._prewhitened:
            return upstream, first
        estimate = data_noise(readouts)
        if self._prewhitened is None:
            expected = (
                WHITE_VARIANCE / abs(upstream.matrix[0, 0]) ** 2 * (first / dwell if dwell else 1)
            )
            if _could_be_white(estimate, expected):
                return upstream, first
        return estimate.whitening(), dwell


def _upstream(header: Header, channels: int, dwell: float) -> Whitening:
    scale, warnings = 1.0, []
    if not dwell:
        # NoiseAdjustGadget then leaves out its whole factor √(2 · dwell ratio · bandwidth).
        scale = np.sqrt(WHITE_VARIANCE * (header.noise_bandwidth or 1))
        text = "a dwell time is 0, so noise and imaging dwell times are taken as equal"
        warnings.append(Notice(Code.DWELL_TIME_ZERO, text))
    elif header.noise_bandwidth is None:
        text = (
            "the header has no relativeReceiverNoiseBandwidth, so NoiseAdjustGadget assumed "
            f"{_GADGETRON_BANDWIDTH}; for unfiltered noise, SNR is 11% too low"
        )
        warnings.append(Notice(Code.NOISE_BANDWIDTH_ASSUMED, text))
    return Whitening(scale * np.eye(channels), "upstream", warnings=tuple(warnings))


def _could_be_white(estimate: NoiseEstimate, variance: float) -> bool:
    """NoiseAdjustGadget passes data on unmarked when it has no noise; only the data show it."""
    level = np.abs(np.diag(estimate.covariance)) / variance
    alive = level > 0
    if not estimate.clean:
        # Signal only adds, and least in the weakest direction.
        values = np.linalg.eigvalsh(estimate.covariance[np.ix_(alive, alive)]) / variance
        return bool(values[-1] > 0.6 and 0.2 < values[0] < 4)
    others = correlation_of(estimate.covariance)[np.triu_indices(len(level), 1)]
    slack = 1 + 4 / np.sqrt(estimate.samples)
    even = level[alive].max() < 1.6 * slack**2 * level[alive].min()
    uncorrelated = not others.size or np.sqrt(np.mean(others**2)) < 0.1 + 2 / np.sqrt(
        estimate.samples
    )
    return bool(0.7 / slack < level[alive].mean() < 1.3 * slack and even and uncorrelated)
