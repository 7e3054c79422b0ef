"""The whitening for a frame: from a stated covariance that its data bear out, or from the data.

Files, streams and the Python API all come here, so the same data get the same noise and warnings.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError
from ..base.lazy import lazy_property
from ..base.notices import Code, Notice
from ..encoding.noise import Whitening
from .estimated_noise import NoiseEstimate
from .noise_estimate import estimate_noise
from .noise_patches import shows_about
from .whitening import channel_faults, correlation_of, whitening

# Ratios of standard deviations beyond which the data contradict the noise scan. The first lies
# below √2, the commonest fault of converters. The others are empirical, for a rough estimate.
_MISMATCH = 1.3
_ROUGH_MISMATCH = 1.5
_ROUGH_DECISIVE = 2 * _ROUGH_MISMATCH  # from here on, a rough estimate may overrule the noise scan
# A precise estimate contradicts it sooner: beyond its own range, and this error of a sound noise
# scan, which is three standard errors of a single readout of 256 samples.
_STATED_ERROR = 1.1
# Empirical limits within which two covariances are alike. Differences are in units of correlation.
_FEWEST_SAMPLES_PER_CHANNEL = 10
_RMS_DIFFERENCE = 0.15
_LARGEST_DIFFERENCE = 0.7
_FEWEST_CHANNELS = 3  # with fewer, signal can have the same correlations as the noise by chance
_FEWEST_STRONG_SAMPLES = 16  # an object in view has a peak at least 4 samples wide in k-space
_FEWEST_SAMPLES_TO_OVERRULE = 100  # the level then has a standard error of 5%


@dataclass(frozen=True)
class ImagingData:
    """A frame's acquired readouts, each (channel, sample)."""

    readouts: Sequence[Array]
    lines: Array | None = None  # (readout, z y), if they are Cartesian and aligned in kx
    sees_beyond_the_object: bool = False  # as oversampled Cartesian readouts do

    @classmethod
    def on_grid(
        cls, readouts: Sequence[Array], lines: Array, oversampled: bool = False
    ) -> "ImagingData":
        """In one form, whatever the order of the lines and however a partial echo is filled up."""
        order = np.lexsort(lines.T[::-1])
        columns = np.flatnonzero(np.any([readout.any(axis=0) for readout in readouts], axis=0))
        echo = slice(columns[0], columns[-1] + 1)
        return cls([readouts[n][:, echo] for n in order], lines[order], oversampled)

    @lazy_property
    def noise(self) -> NoiseEstimate:
        return estimate_noise(self.readouts, self.lines)

    def noise_near(self, guess: Array) -> NoiseEstimate:
        """Where only the level is in question, a `guess` of the covariance saves time."""
        return estimate_noise(self.readouts, self.lines, guess)


def settled_whitening(
    stated: Whitening | None,
    data: ImagingData,
    check: bool,
    channel_names: Sequence[str],
    origin: str = "the noise scan",
) -> Whitening:
    """`stated`, compared with the data if `check`; or without it, the noise that the data show.

    Faulty channels are named in the warnings. `origin` is what those call the stated noise.
    """
    if stated is None:
        result = data.noise.whitening()
    else:
        result = _checked(stated, data, origin) if check else stated
    assert result.covariance is not None
    level = np.sqrt(np.abs(np.diag(result.covariance)))
    faults = channel_faults(level, correlation_of(result.covariance), channel_names)
    return dataclasses.replace(result, warnings=(*result.warnings, *faults))


def _checked(measured: Whitening, data: ImagingData, origin: str) -> Whitening:
    """`measured`, rescaled or with a warning if the data show another noise level.

    A converter may scale the noise scan and the data differently, which only the data can show.
    """
    assert measured.covariance is not None
    try:
        if _is_soon_confirmed(measured.covariance, data):
            return measured
        estimate = data.noise_near(measured.covariance)
    except InputError:
        return measured
    alive = (np.diag(estimate.covariance).real > 0) & measured.matrix.any(axis=0)
    # Data without noise are simulated, and the covariance says what noise they are meant to have.
    if not alive.any() or estimate.noiseless or estimate.is_rounding:
        return measured
    seen, stated = (c[np.ix_(alive, alive)] for c in (estimate.covariance, measured.covariance))
    ratio = float(np.median(np.sqrt(np.diag(seen).real / np.diag(stated).real)))
    least, greatest = _agreeing_ratios(estimate)
    alike = _alike(seen / ratio**2, stated, estimate.samples)
    # Signal can raise an estimate but not lower it, so a higher level must be shown to be noise.
    # Signal would have other correlations between the channels than the noise scan has.
    is_noise = estimate.precise or (alike and (estimate.clean or len(seen) >= _FEWEST_CHANNELS))
    higher = ratio > greatest and is_noise
    if not higher and ratio > least:
        return measured
    finding = f"the data show {ratio:.3g} times the noise level of {origin}"
    caveat = "; if k-space was filtered upstream, the maps are only rough" if ratio < 1 else ""
    if alike and _is_decisive(estimate, ratio, data):
        text = f"{finding}, so the level is taken from the data{caveat}"
        warnings = (*measured.warnings, Notice(Code.NOISE_RESCALED, text))
        return whitening(measured.covariance * ratio**2, "estimated", warnings)
    text = f"{finding}; if the two are scaled differently, SNR is wrong by that factor{caveat}"
    warnings = (*measured.warnings, Notice(Code.NOISE_MISMATCH, text))
    return dataclasses.replace(measured, warnings=warnings)


def _agreeing_ratios(estimate: NoiseEstimate) -> tuple[float, float]:
    """The least and the greatest estimated level, over the stated one, that raise no doubt."""
    least, greatest = estimate.snr_range  # an estimate that is too high gives too low an SNR
    if not estimate.precise:  # from a few samples, it may be far too low by chance
        return min(least, 1 / _ROUGH_MISMATCH), _ROUGH_MISMATCH
    if estimate.samples < _FEWEST_SAMPLES_TO_OVERRULE:
        return least / _STATED_ERROR, greatest * _STATED_ERROR
    return max(least / _STATED_ERROR, 1 / _MISMATCH), min(greatest * _STATED_ERROR, _MISMATCH)


def _is_soon_confirmed(covariance: Array, data: ImagingData) -> bool:
    """Most noise scans are right, which a rough look at Cartesian data can show."""
    if len(covariance) < _FEWEST_CHANNELS or data.lines is None:
        return False
    return shows_about(covariance, data.readouts, data.lines)


def _alike(seen: Array, stated: Array, samples: float) -> bool:
    """Whether two covariances have the same level in each channel, and the same correlations."""
    level = np.sqrt(np.diag(stated).real)
    difference = (seen - stated) / np.outer(level, level)
    typical = np.sqrt(np.mean(np.abs(difference) ** 2))
    has_enough_samples = samples > _FEWEST_SAMPLES_PER_CHANNEL * len(seen)
    is_close = typical < _RMS_DIFFERENCE and np.abs(difference).max() < _LARGEST_DIFFERENCE
    return bool(has_enough_samples and is_close)


def _is_decisive(estimate: NoiseEstimate, ratio: float, data: ImagingData) -> bool:
    """Whether the estimate may overrule the noise scan: it cannot be signal."""
    if estimate.strong_samples < _FEWEST_STRONG_SAMPLES:
        return False  # no object stands out, so it may be a random one that looks like noise
    if estimate.samples < _FEWEST_SAMPLES_TO_OVERRULE:
        return False
    if not estimate.precise:
        return data.sees_beyond_the_object and ratio > _ROUGH_DECISIVE
    has_enough_channels = len(estimate.covariance) >= _FEWEST_CHANNELS
    return ratio < 1 or data.sees_beyond_the_object or has_enough_channels
