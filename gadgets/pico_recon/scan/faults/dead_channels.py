"""Channels that have noise in the noise scan, and fall silent or lose their signal in a frame."""

import numpy as np
from scipy.ndimage import binary_opening, minimum_filter1d

from ...base.arrays import Array
from ...base.notices import Code, Notice
from .survey import SOME_NOISE, Survey

# A readout with under this share of the noise power is silent. For n samples of noise, the chance
# of that is below (0.01 e)ⁿ: 1e-12 for the fewest that are judged.
_SILENT = 0.01
_FEWEST_SAMPLES = 8
_FADING = 0.2  # of the noise power: so many samples of noise have less with the chance 3e-4
# A channel that is silent in a larger share of the readouts may have faint signal in the rest.
_MOSTLY = 0.75
# Noise alone gives a mean power above this in 5e-5 of the sets of _FEWEST_SAMPLES samples.
_ONLY_NOISE = 3.0
# Elements of one array couple by -30 dB or more, so even a distant one has this share of the power.
_FAINTEST_ELEMENT = 1e-4
_STRETCH = 4  # readouts in a row: an object's signal may vanish in a single one
_STANDARD_ERRORS = 3.0  # of a readout's power; twice as many show that it has signal
# Empirical: a sound channel of a real scan falls short of the signal that is due by up to 4 times.
_SHORTFALL = 10.0
_FEWEST_READOUTS = 2  # that show a channel's share of the signal, and as many that lack it
_NEAREST = 4  # readouts with signal, before and after, that give that share
_WEAKEST = 8  # readouts, which show the noise floor


def dead_channels(survey: Survey) -> list[Notice]:
    silent, without_signal = _silent(survey), _without_signal(survey)
    lost = _shortfall(survey) > _SHORTFALL
    faults = []
    for channel in np.flatnonzero(survey.resolves_noise).tolist():
        where = silent[:, channel]
        first = int(np.argmax(where))
        if where.all():
            finding = "is dead in the imaging readouts"
        elif where[first:].all():
            finding = f"is dead from {survey.readout_name(first)} on"
        elif where.any():
            finding = f"is dead in some readouts, first in {survey.readout_name(first)}"
        elif lost[:, channel].sum() >= _FEWEST_READOUTS:
            start = survey.readout_name(int(np.argmax(lost[:, channel])))
            finding = f"holds no signal in some readouts, first in {start}"
        elif without_signal[channel]:
            finding = "holds no signal, though the others hold much"
        else:
            continue
        text = (
            f"channel {survey.channel_name(channel)} {finding}; it is used all the same, so the "
            "image and the maps may be wrong near its coil"
        )
        faults.append(Notice(Code.CHANNEL_DEAD, text))
    return faults


def _silent(survey: Survey) -> Array:
    """(readout, channel): far less power than the noise alone would give."""
    usual = _usual(survey.power)
    least = np.where(usual > 0, usual, survey.power.max(axis=1)).min(initial=1)
    if least < SOME_NOISE or not survey.has_noise:
        return _in_stretches(survey.power == 0) | ~survey.power.any(axis=0)
    can_tell = survey.lengths >= _FEWEST_SAMPLES
    silent = survey.power < _SILENT * least
    mostly = silent.mean(axis=0) > _MOSTLY
    # A channel dies at once, within one readout. One that fades out had only signal, and no noise.
    fading = (~silent & (survey.power < _FADING))[can_tell].sum(axis=0)
    is_sudden = fading[~mostly].sum() <= 1
    result: Array = silent & ((can_tell[:, None] & is_sudden) | mostly)
    return result


def _without_signal(survey: Survey) -> Array:
    """(channel,): only noise at the peak of k-space, where the others have far more."""
    readout = int(np.argmax(np.median(survey.peak, axis=1)))
    power = np.abs(survey.samples(readout)) ** 2
    peak = np.argsort(np.median(power, axis=0), kind="stable")[-_FEWEST_SAMPLES:]
    at_peak = power[:, peak].mean(axis=1)
    result: Array = (at_peak < _ONLY_NOISE) & (_FAINTEST_ELEMENT * np.median(at_peak) > _ONLY_NOISE)
    return result


def _shortfall(survey: Survey) -> Array:
    """(readout, channel): the signal's power that is due, over the most that the readout holds.

    What is due is the median channel's signal, times this channel's least share of it in the
    nearest readouts where it has any: the share drifts over k-space, but a channel dies at once.
    The result is 0 except in stretches of only noise, in readouts that are long enough to tell.
    """
    shortfall: Array = np.zeros(survey.power.shape)
    if not survey.has_noise:
        return shortfall
    signal = survey.power / _noise_floor(survey) - 1
    error = _STANDARD_ERRORS / np.sqrt(survey.lengths)[:, None]
    usual = _usual(signal)
    quiet = _in_stretches(signal < 2 * error)
    most = np.maximum(signal, 0) + error
    for channel in np.flatnonzero(quiet.any(axis=0)):
        live = np.flatnonzero(~quiet[:, channel] & (usual > 2 * error[:, 0]))
        if len(live) >= _FEWEST_READOUTS:
            shares = np.pad(signal[live, channel] / usual[live], (0, 1), "edge")
            least = minimum_filter1d(shares, 2 * _NEAREST, mode="nearest")
            share = least[np.searchsorted(live, np.arange(len(usual)))]
            shortfall[:, channel] = share * usual / most[:, channel]
    return np.where(quiet & (survey.lengths >= _FEWEST_SAMPLES)[:, None], shortfall, 0)


def _noise_floor(survey: Survey) -> Array:
    """(channel,): the stated noise power, or what the weakest readouts show if that is more."""
    weakest = np.argsort(survey.power.sum(axis=1), kind="stable")[:_WEAKEST]
    samples = np.concatenate([survey.samples(readout) for readout in weakest], axis=1)
    median = np.median(np.abs(samples[:, samples.any(axis=0)]) ** 2, axis=1)
    floor: Array = np.maximum(1, median / np.log(2))  # the power of noise is exponential
    return floor


def _usual(values: Array) -> Array:
    """(readout,): the median over the channels. Of two, it is the higher."""
    return np.sort(values, axis=1)[:, values.shape[1] // 2]


def _in_stretches(marked: Array) -> Array:
    """(readout, channel): those of `marked` that are among _STRETCH or more in a row."""
    stretches: Array = binary_opening(marked, np.ones((_STRETCH, 1), bool))
    return stretches
