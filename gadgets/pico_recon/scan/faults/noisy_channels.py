"""Channels that have far more noise in a frame than the whitening assumes.

Signal may exceed the noise all over k-space. So the readouts are split into bands of frequency,
which are strips of the object, and in each band a channel counts only with what the other channels
do not explain. Noise is then what stays high in every band.
"""

import numpy as np
import scipy.fft

from ...base.arrays import Array
from ...base.notices import Code, Notice
from .survey import Survey

# A ratio of variances, midway between a sound channel and one with three times the noise. With
# _FEWEST_DEGREES of freedom, the chance that a sound one reaches it in a band is under 1e-15.
_NOISIER = 5.0
_FEWEST_DEGREES = 16
_BANDS, _FEWEST_BANDS = 16, 8  # in fewer, signal and noise cannot be told apart
_SAMPLES_IN_BAND = 256
_INDEPENDENT = 0.5  # the share of a spectrum's values that a Hann window leaves independent
_ROUNDING_NOISE = 1 / 6  # the variance that quantising adds to a complex sample, in steps squared
# Empirical allowances for signal that is left in the bands.
_AS_STATED = 0.45  # the logarithm of a variance ratio: a noise level within 25% of the stated one
_FEWEST_WITNESSES = 2  # bands times channels at that level, which one may be by chance
_EVEN = 2.0  # the spread of a noisy channel's variance over the bands that hold only noise
_SIGNAL_MARGIN = 2.5  # a channel's share of the signal varies over k-space
_RIDGE = 1e-11  # of each channel's power, so that copies and dead channels can be inverted


def noisy_channels(survey: Survey, is_mixed: bool) -> list[Notice]:
    """`is_mixed` says that whitening upstream has spread each channel's noise to others."""
    bands = _bands(survey) if len(survey.channels) > 1 and survey.has_noise else None
    if bands is None:
        return []
    products = bands @ bands.conj().transpose(0, 2, 1) / bands.shape[2]
    stated = survey.covariance / np.outer(survey.noise, survey.noise)
    fitted = (len(stated) - 1) / bands.shape[2]  # the share of noise that the fit takes away
    unexplained = _unexplained(products) / _unexplained(stated) / (1 - fitted)
    power = np.einsum("bcc->bc", products).real
    # The others explain a channel's signal only as well as their own noise lets them.
    signal = survey.power.max(axis=0).astype(np.float64)
    noise_of_fit = signal / np.maximum(1, signal.sum() - signal)
    own = np.minimum(unexplained, power)
    # The plain power needs no allowance for the fit, so it is tried first.
    ratios = _too_noisy(survey, power)
    if not is_mixed:  # what another channel shares is then signal
        ratios = {c: ratio for c, ratio in ratios.items() if c in _too_noisy(survey, own)}
    ratios = ratios or _too_noisy(survey, own, noise_of_fit)
    return [
        Notice(
            Code.CHANNEL_NOISE_LEVEL,
            f"channel {survey.channel_name(channel)} has about {_roughly(ratio)} times the noise "
            "in the imaging readouts that the maps assume, so SNR is overstated near its coil",
        )
        for channel, ratio in ratios.items()
    ]


def _too_noisy(survey: Survey, levels: Array, excess: Array | float = 0.0) -> dict[int, float]:
    """The noise over the stated one, for each channel in which that is high and is not signal.

    `levels` (band, channel) are upper estimates of the noise variance, over the stated one.
    Signal may raise them by `excess` (channel,) without showing in the other channels.
    """
    # The receiver's filter lowers the noise of all channels in the outer bands.
    usual = np.quantile(levels, 0.5, axis=1, method="lower", keepdims=True)
    expected = np.minimum(usual, 1) * (1 + survey.step**2 * _ROUNDING_NOISE)
    is_high = (levels > _NOISIER * expected).all(axis=0)
    if not 0 < 2 * is_high.sum() <= len(is_high):
        return {}
    # How far most of the other channels are from their stated level, in each band.
    doubt = np.quantile(np.abs(np.log(levels[:, ~is_high] + _RIDGE)), 0.75, axis=1)
    if np.sum(doubt <= _AS_STATED) * np.sum(~is_high) < _FEWEST_WITNESSES:
        return {}
    level = levels[np.argmin(doubt)]
    is_even = level < _EVEN * levels[doubt <= _AS_STATED].min(axis=0)
    is_even &= level < _EVEN**2 * np.quantile(survey.power, 0.1, axis=0)  # in every readout too
    # Signal would show in the other channels too, in proportion to their share of it.
    signal = survey.power.max(axis=0)
    share = signal / max(1, np.median(signal[~is_high]))
    could_be_signal = _SIGNAL_MARGIN * np.maximum(excess, doubt.min() * share)
    is_noisy = is_high & is_even & (level > np.maximum(_NOISIER, 1 + could_be_signal))
    return {int(channel): level[channel] ** 0.5 for channel in np.flatnonzero(is_noisy)}


def _roughly(value: float) -> str:
    """One digit, so that the frames of a series give the same text."""
    return f"{float(f'{value:.1g}'):g}"


def _bands(survey: Survey) -> Array | None:
    """(band, channel, sample) in float64, or None if the frame has too few samples."""
    spectra = _spectra(survey)
    channels, lines, width = spectra.shape
    fewest = (channels + _FEWEST_DEGREES) / _INDEPENDENT
    bins = max(width // _BANDS, int(np.ceil(fewest / lines)))
    if width // bins < _FEWEST_BANDS:
        return None
    starts = np.linspace(0, width - bins, width // bins).astype(int)
    bands = [spectra[:, :, n : n + bins].reshape(channels, -1) for n in starts]
    return np.stack(bands, dtype=np.complex128)


def _spectra(survey: Survey) -> Array:
    """(channel, readout, frequency) of the weakest readouts. Noise keeps its power."""
    lengths = survey.lengths
    whole = np.flatnonzero(2 * lengths > lengths.max())
    weakest = whole[np.argsort(survey.power[whole].sum(axis=1), kind="stable")]
    wanted = _BANDS * max(_SAMPLES_IN_BAND, 4 * len(survey.channels))
    weakest = weakest[: np.searchsorted(np.cumsum(lengths[weakest]), wanted) + 1]
    acquired = survey.envelope[weakest] > 0
    first, last = np.flatnonzero(acquired.any(axis=0))[[0, -1]]
    data = np.zeros((len(survey.channels), *acquired.shape), np.complex64)
    for row, readout in enumerate(weakest):
        samples = survey.samples(readout)
        data[:, row, : samples.shape[1]] = samples
    window = np.hanning(last - first + 3)[1:-1] * acquired[:, first : last + 1]
    window /= np.linalg.norm(window, axis=1, keepdims=True)
    spectra: Array = scipy.fft.fft(data[..., first : last + 1] * window.astype(np.float32))
    return spectra


def _unexplained(covariance: Array) -> Array:
    """(..., channel): the variance that a fit by the other channels leaves, 1 / (Ψ⁻¹)_cc."""
    power = np.einsum("...cc->...c", covariance).real
    ridge = (_RIDGE * np.maximum(power, 1))[..., None] * np.eye(power.shape[-1])
    variance: Array = 1 / np.einsum("...cc->...c", np.linalg.inv(covariance + ridge)).real
    return variance
