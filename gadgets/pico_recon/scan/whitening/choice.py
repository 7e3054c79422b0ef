"""A scan's noise: from noise readouts, from upstream whitening, or estimated."""

import numpy as np

from ...base.errors import InputError
from ...base.notices import Code, Notice
from ...calibration.estimated_noise import NoiseEstimate
from ...calibration.noise_check import settled_whitening
from ...calibration.whitening import correlation_of
from ...encoding.noise import WHITE_VARIANCE, Whitening
from ..header import Header
from ..readout import NOISE, Readout
from .check import imaging_data
from .echo_noise import EchoNoise
from .noise_scan import NoiseScan, whitening_from

_GADGETRON_BANDWIDTH = 0.793  # NoiseAdjustGadget's default for relativeReceiverNoiseBandwidth
_SAME_DWELL = 0.99  # dwell times within 1% give noise levels within 0.5%

# Empirical limits within which data count as whitened. Variances are relative to the one that
# whitening would give. Where noise could be told from signal, they apply to the channels:
_LOWEST_MEAN_VARIANCE, _HIGHEST_MEAN_VARIANCE = 0.7, 1.3
_VARIANCE_SPREAD = 1.6  # the noisiest channel over the quietest
_RMS_CORRELATION = 0.1
# Those limits are widened by this many standard errors, each of 1 / √samples.
_VARIANCE_ERRORS = 4
_CORRELATION_ERRORS = 2
# Where signal may be in the estimate, they apply to the eigenvalues of the covariance:
_LOWEST_STRONGEST = 0.6
_LOWEST_WEAKEST, _HIGHEST_WEAKEST = 0.2, 4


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
        """Call this with each readout of the scan, in order."""
        if readout.has(NOISE):
            self._own.add(readout)
        elif self._first_dwell is None:
            self._first_dwell = readout.dwell

    @property
    def has_noise_readouts(self) -> bool:
        return bool(self._own.readouts)

    def for_frame(self, readouts: list[Readout]) -> tuple[Whitening, float]:
        """The whitening, and the frame's noise variance relative to the whitened one."""
        dwells = {readout.dwell for readout in readouts}
        dwell = max(dwells)
        if min(dwells) < _SAME_DWELL * dwell:
            raise InputError("the readouts of one frame differ in dwell time, and so in noise")
        if self._settled is None:
            self._settled = self._settle(readouts, dwell)
        result, whitened_dwell = self._settled
        variance = whitened_dwell / dwell if whitened_dwell and dwell else 1.0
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
        if not self._own.readouts:
            return None
        return whitening_from(self._own, self._header, channels, dwell)

    def _settle(self, readouts: list[Readout], dwell: float) -> tuple[Whitening, float]:
        """The whitening, and the dwell time of the readouts whose noise it makes white."""
        channels = len(readouts[0].data)
        measured = self._measured(channels, dwell)
        # NoiseAdjustGadget scales once, for the first readout that it sees.
        first = self._first_dwell or dwell
        upstream = _upstream(self._header, channels, dwell)
        if measured is None and self._prewhitened:
            return upstream, first
        data = imaging_data(readouts, self._header)
        if measured is None and self._prewhitened is None:
            dwell_ratio = first / dwell if dwell else 1
            expected = WHITE_VARIANCE / abs(upstream.matrix[0, 0]) ** 2 * dwell_ratio
            if _could_be_white(data.noise, expected):
                return upstream, first
        names = self._header.channel_names(channels)
        return settled_whitening(measured, data, self._check, names), dwell


def _upstream(header: Header, channels: int, dwell: float) -> Whitening:
    """The scaling that is left to do for data which NoiseAdjustGadget has whitened."""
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
    """Whether the estimate fits uncorrelated noise of `variance` in every live channel.

    Without a noise scan, NoiseAdjustGadget passes the data on unwhitened and does not say so.
    """
    relative = np.abs(np.diag(estimate.covariance)) / variance
    alive = relative > 0
    if not estimate.clean:
        # Signal raises the eigenvalues, and the weakest one least, so only that has an upper limit.
        values = np.linalg.eigvalsh(estimate.covariance[np.ix_(alive, alive)]) / variance
        weakest, strongest = values[0], values[-1]
        return bool(strongest > _LOWEST_STRONGEST and _LOWEST_WEAKEST < weakest < _HIGHEST_WEAKEST)
    live = relative[alive]
    slack = 1 + _VARIANCE_ERRORS / np.sqrt(estimate.samples)
    is_even = live.max() < _VARIANCE_SPREAD * slack**2 * live.min()
    has_the_level = _LOWEST_MEAN_VARIANCE / slack < live.mean() < _HIGHEST_MEAN_VARIANCE * slack
    return bool(has_the_level and is_even and _is_uncorrelated(estimate))


def _is_uncorrelated(estimate: NoiseEstimate) -> bool:
    pairs = correlation_of(estimate.covariance)[np.triu_indices(len(estimate.covariance), 1)]
    if pairs.size == 0:
        return True
    limit = _RMS_CORRELATION + _CORRELATION_ERRORS / np.sqrt(estimate.samples)
    return bool(np.sqrt(np.mean(pairs**2)) < limit)
