"""The noise that imaging readouts show, and whether a noise scan agrees with it."""

import dataclasses

import numpy as np

from ...base.arrays import Array
from ...base.errors import InputError
from ...base.notices import Code, Notice
from ...calibration.noise_estimate import estimate_noise
from ...calibration.whitening import NoiseEstimate, Whitening, whitening
from ..echoes import aligned_lines
from ..grid_check import is_cartesian
from ..header import Header
from ..readout import Readout

# Ratios of standard deviations. The first lies below √2, the commonest fault of converters.
_MISMATCH = 1.3
_ROUGH_MISMATCH = 1.5
_FEWEST_STRONG_SAMPLES = 16  # an object in view has a peak at least 4 samples wide in k-space
_OVERSAMPLED = 1.5  # between the factors 1 and 2 that scanners use


def data_noise(readouts: list[Readout], guess: Array | None = None) -> NoiseEstimate:
    readouts = [readout for readout in readouts if readout.data[:, readout.kept].any()]
    if is_cartesian(readouts):
        return estimate_noise(*aligned_lines(readouts), guess)
    return estimate_noise([readout.data[:, readout.kept] for readout in readouts], None, guess)


def has_long_readouts(readouts: list[Readout], header: Header) -> bool:
    """They have more samples than the image needs, as oversampled ones do."""
    image = header.encoding(readouts[0].counters.encoding).recon
    return image is not None and readouts[0].data.shape[1] >= _OVERSAMPLED * image.matrix[2]


def checked_against_data(measured: Whitening, readouts: list[Readout], header: Header) -> Whitening:
    """A converter may scale the noise scan unlike the data, which only the data can show."""
    assert measured.covariance is not None
    try:
        floor = data_noise(readouts, measured.covariance)
    except InputError:
        return measured
    alive = (np.diag(floor.covariance).real > 0) & measured.matrix.any(axis=0)
    if not alive.any():
        return measured
    seen, stated = (c[np.ix_(alive, alive)] for c in (floor.covariance, measured.covariance))
    ratio = float(np.median(np.sqrt(np.diag(seen).real / np.diag(stated).real)))
    mismatch = _MISMATCH if floor.precise else _ROUGH_MISMATCH
    # Signal only adds, and it has a covariance of its own.
    alike = _alike(seen / ratio**2, stated, floor.samples)
    higher = ratio > mismatch and (floor.precise or (alike and (floor.clean or len(seen) > 2)))
    if not higher and ratio > 1 / mismatch:
        return measured
    finding = f"the data show {ratio:.3g} times the noise level of the noise scan"
    caveat = "; if k-space was filtered upstream, the maps are only rough" if ratio < 1 else ""
    if alike and _is_decisive(floor, ratio, readouts, header):
        text = f"{finding}, so the level is taken from the data{caveat}"
        warnings = (*measured.warnings, Notice(Code.NOISE_RESCALED, text))
        return whitening(measured.covariance * ratio**2, "estimated", warnings)
    text = f"{finding}; if the two are scaled differently, SNR is wrong by that factor{caveat}"
    warnings = (*measured.warnings, Notice(Code.NOISE_MISMATCH, text))
    return dataclasses.replace(measured, warnings=warnings)


def _alike(seen: Array, stated: Array, samples: float) -> bool:
    """Two covariances have the same level in each channel, and the same correlations."""
    level = np.sqrt(np.diag(stated).real)
    difference = (seen - stated) / np.outer(level, level)
    typical = np.sqrt(np.mean(np.abs(difference) ** 2))
    return bool(samples > 10 * len(seen) and typical < 0.15 and np.abs(difference).max() < 0.7)


def _is_decisive(
    floor: NoiseEstimate, ratio: float, readouts: list[Readout], header: Header
) -> bool:
    """The floor is neither an object that looks like noise, nor rounding."""
    if floor.is_rounding:
        return False
    beyond_the_object = has_long_readouts(readouts, header) and is_cartesian(readouts)
    if not floor.precise:
        return beyond_the_object and ratio > 2 * _ROUGH_MISMATCH
    object_stands_out = floor.strong_samples >= _FEWEST_STRONG_SAMPLES
    return ratio < 1 or beyond_the_object or (len(floor.covariance) > 2 and object_stands_out)
