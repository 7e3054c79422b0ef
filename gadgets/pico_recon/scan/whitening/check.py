"""The noise that imaging readouts show, and whether a noise scan agrees with it."""

import dataclasses

import numpy as np

from ...base.arrays import Array
from ...base.errors import InputError
from ...base.notices import Code, Notice
from ...calibration.estimated_noise import NoiseEstimate
from ...calibration.noise_estimate import estimate_noise
from ...calibration.noise_patches import shows_about
from ...calibration.whitening import Whitening, whitening
from ..echoes import aligned_lines
from ..grid_check import is_cartesian
from ..header import Header
from ..readout import Readout

# Ratios of standard deviations beyond which the data contradict the noise scan. The first lies
# below √2, the commonest fault of converters. The others are empirical, for a rough estimate.
_MISMATCH = 1.3
_ROUGH_MISMATCH = 1.5
_ROUGH_DECISIVE = 2 * _ROUGH_MISMATCH  # from here on, a rough estimate may overrule the noise scan
# Empirical limits within which two covariances are alike. Differences are in units of correlation.
_FEWEST_SAMPLES_PER_CHANNEL = 10
_RMS_DIFFERENCE = 0.15
_LARGEST_DIFFERENCE = 0.7
_FEWEST_CHANNELS = 3  # with fewer, signal can have the same correlations as the noise by chance
_FEWEST_STRONG_SAMPLES = 16  # an object in view has a peak at least 4 samples wide in k-space
_OVERSAMPLED = 1.5  # between the factors 1 and 2 that scanners use


def data_noise(readouts: list[Readout], guess: Array | None = None) -> NoiseEstimate:
    """The noise that imaging readouts show. A `guess` of its covariance saves time."""
    readouts = _with_data(readouts)
    if is_cartesian(readouts):
        return estimate_noise(*aligned_lines(readouts), guess)
    return estimate_noise([readout.data[:, readout.kept] for readout in readouts], None, guess)


def has_long_readouts(readouts: list[Readout], header: Header) -> bool:
    """Whether the readouts have more samples than the image needs, as oversampled ones do."""
    image = header.encoding(readouts[0].counters.encoding).recon
    return image is not None and readouts[0].data.shape[1] >= _OVERSAMPLED * image.matrix[2]


def checked_against_data(measured: Whitening, readouts: list[Readout], header: Header) -> Whitening:
    """`measured`, rescaled or with a warning if the data show another noise level.

    A converter may scale the noise scan and the data differently, which only the data can show.
    """
    assert measured.covariance is not None
    try:
        if _is_soon_confirmed(measured.covariance, _with_data(readouts)):
            return measured
        estimate = data_noise(readouts, measured.covariance)
    except InputError:
        return measured
    alive = (np.diag(estimate.covariance).real > 0) & measured.matrix.any(axis=0)
    if not alive.any():
        return measured
    seen, stated = (c[np.ix_(alive, alive)] for c in (estimate.covariance, measured.covariance))
    ratio = float(np.median(np.sqrt(np.diag(seen).real / np.diag(stated).real)))
    mismatch = _MISMATCH if estimate.precise else _ROUGH_MISMATCH
    alike = _alike(seen / ratio**2, stated, estimate.samples)
    # Signal can raise an estimate but not lower it, so a higher level must be shown to be noise.
    # Signal would have other correlations between the channels than the noise scan has.
    is_noise = estimate.precise or (alike and (estimate.clean or len(seen) >= _FEWEST_CHANNELS))
    higher = ratio > mismatch and is_noise
    if not higher and ratio > 1 / mismatch:
        return measured
    finding = f"the data show {ratio:.3g} times the noise level of the noise scan"
    caveat = "; if k-space was filtered upstream, the maps are only rough" if ratio < 1 else ""
    if alike and _is_decisive(estimate, ratio, readouts, header):
        text = f"{finding}, so the level is taken from the data{caveat}"
        warnings = (*measured.warnings, Notice(Code.NOISE_RESCALED, text))
        return whitening(measured.covariance * ratio**2, "estimated", warnings)
    text = f"{finding}; if the two are scaled differently, SNR is wrong by that factor{caveat}"
    warnings = (*measured.warnings, Notice(Code.NOISE_MISMATCH, text))
    return dataclasses.replace(measured, warnings=warnings)


def _with_data(readouts: list[Readout]) -> list[Readout]:
    return [readout for readout in readouts if readout.data[:, readout.kept].any()]


def _is_soon_confirmed(covariance: Array, readouts: list[Readout]) -> bool:
    """Most noise scans are right, which a rough look at Cartesian data can show."""
    if len(covariance) < _FEWEST_CHANNELS or not is_cartesian(readouts):
        return False
    return shows_about(covariance, *aligned_lines(readouts))


def _alike(seen: Array, stated: Array, samples: float) -> bool:
    """Whether two covariances have the same level in each channel, and the same correlations."""
    level = np.sqrt(np.diag(stated).real)
    difference = (seen - stated) / np.outer(level, level)
    typical = np.sqrt(np.mean(np.abs(difference) ** 2))
    has_enough_samples = samples > _FEWEST_SAMPLES_PER_CHANNEL * len(seen)
    is_close = typical < _RMS_DIFFERENCE and np.abs(difference).max() < _LARGEST_DIFFERENCE
    return bool(has_enough_samples and is_close)


def _is_decisive(
    estimate: NoiseEstimate, ratio: float, readouts: list[Readout], header: Header
) -> bool:
    """Whether the estimate may overrule the noise scan: it is neither signal nor rounding error."""
    if estimate.is_rounding:
        return False
    sees_beyond_the_object = has_long_readouts(readouts, header) and is_cartesian(readouts)
    if not estimate.precise:
        return sees_beyond_the_object and ratio > _ROUGH_DECISIVE
    object_stands_out = estimate.strong_samples >= _FEWEST_STRONG_SAMPLES
    has_enough_channels = len(estimate.covariance) >= _FEWEST_CHANNELS
    return ratio < 1 or sees_beyond_the_object or (has_enough_channels and object_stands_out)
