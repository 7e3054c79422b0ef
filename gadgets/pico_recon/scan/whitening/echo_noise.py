"""The noise of echoes that were read with another bandwidth than their header states."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from ...base.errors import InputError
from ...base.notices import Code, Notice, Notices
from ...encoding.noise import Whitening
from ..header import Header
from ..readout import Readout
from .check import has_long_readouts, imaging_data

# Ratios of standard deviations within which two echoes count as equal. Between simulated echoes of
# one bandwidth, the estimates differed by up to 3% where they are precise, by up to 10% where
# oversampled readouts leave room for the noise, and by up to 23% elsewhere.
_SAME_IF_PRECISE = 1.05
_SAME_IF_OVERSAMPLED = 1.15
_SAME_OTHERWISE = 1.3
_STANDARD_ERRORS = 3.0


@dataclass(frozen=True)
class _Level:
    """The noise that an echo's data show."""

    variance: float  # relative to the variance that the echo's dwell time implies
    tolerance: float  # a factor on the standard deviation


class EchoNoise:
    """Compares the first frame of each echo with the scan's first frame.

    The same estimator measures both, so that its bias cancels.
    """

    def __init__(self, header: Header) -> None:
        self._header = header
        self._first_frame: tuple[list[Readout], float] | None = None  # until it is measured
        self._first_level: _Level | None = None
        self._found: dict[tuple[int, int], tuple[float, Notices]] = {}

    def corrected(
        self, readouts: list[Readout], noise: Whitening, variance: float
    ) -> tuple[Whitening, float]:
        """The frame's whitening and relative `variance`, as its echo's own data show them."""
        contrast, encoding = readouts[0].counters.contrast, readouts[0].counters.encoding
        echo = (contrast, encoding)
        if not self._found:
            contrasts = self._header.encoding(encoding).limits.get("contrast")
            if contrasts is None or contrasts.last > 0:
                self._first_frame = readouts, variance
            self._found[echo] = 1.0, ()
        elif echo not in self._found:
            self._found[echo] = self._compare(readouts, noise, variance, contrast)
        factor, warnings = self._found[echo]
        source = noise.source if factor == 1 else "estimated"
        noise = dataclasses.replace(noise, source=source, warnings=noise.warnings + warnings)
        return noise, variance * factor

    def _compare(
        self, readouts: list[Readout], noise: Whitening, variance: float, contrast: int
    ) -> tuple[float, Notices]:
        """The factor on this echo's noise variance, and the warnings that go with it."""
        if self._first_frame:
            self._first_level = _level(*self._first_frame, noise, self._header)
            self._first_frame = None
        first, own = self._first_level, _level(readouts, variance, noise, self._header)
        # Signal cannot lower an estimate, so one below the noise scan's level stands by itself.
        if first is None and own and own.variance < 1 and noise.source != "estimated":
            first = _Level(1.0, _SAME_IF_OVERSAMPLED)
        if first is None or own is None:
            is_suspect = own is not None and own.variance > _SAME_OTHERWISE**2
            if not (is_suspect or self._header.vendor.repeats_first_dwell_time):
                return 1.0, ()
            text = (
                f"the noise of contrast {contrast} cannot be told from its signal, so it is taken "
                "to have the bandwidth of the first; if it has not, its SNR is wrong"
            )
            return 1.0, (Notice(Code.ECHO_NOISE_UNCHECKED, text),)
        factor = own.variance / first.variance
        if abs(math.log(factor)) / 2 < math.log(max(first.tolerance, own.tolerance)):
            return 1.0, ()
        text = (
            f"contrast {contrast} shows {math.sqrt(factor):.3g} times the noise level that its "
            "dwell time implies, as with another bandwidth, so the level is taken from its data"
        )
        return factor, (Notice(Code.ECHO_NOISE_RESCALED, text),)


def _level(
    readouts: list[Readout], variance: float, noise: Whitening, header: Header
) -> _Level | None:
    """The frame's noise level, or None if the noise cannot be told from the signal."""
    channels = len(readouts[0].data)
    if noise.matrix.shape[1] != channels:
        return None
    stated = noise.assumed_covariance()
    try:
        seen = imaging_data(readouts, header).noise_near(stated * variance)
    except InputError:
        return None
    alive = (np.diag(seen.covariance).real > 0) & noise.matrix.any(axis=0)
    if not (seen.clean and alive.any()):
        return None
    ratios = np.diag(seen.covariance).real[alive] / np.diag(stated).real[alive] / variance
    chance = 1 + _STANDARD_ERRORS / math.sqrt(2 * seen.samples * channels)
    if seen.precise:
        tolerance = _SAME_IF_PRECISE
    else:
        tolerance = _SAME_IF_OVERSAMPLED if has_long_readouts(readouts, header) else _SAME_OTHERWISE
    return _Level(float(np.mean(ratios)), max(chance, tolerance))
