"""Channels that have noise in the noise scan, and fall silent or lose their signal in a frame."""

import numpy as np

from ...base.arrays import Array
from ...base.notices import Code, Notice
from .survey import SOME_NOISE, Survey

# A readout with under this share of the noise power is silent. For n samples of noise, the chance
# of that is below (0.01 e)ⁿ: 1e-12 for the fewest that are judged.
_SILENT = 0.01
_FEWEST_SAMPLES = 8
_FADING = 0.2  # of the noise power: so many samples of noise have less with the chance 3e-4
_MOSTLY = (
    0.75  # of the readouts: a channel that is silent in more may have faint signal in the rest
)
# Noise alone gives a mean power above this in 5e-5 of the sets of _FEWEST_SAMPLES samples.
_ONLY_NOISE = 3.0
# Elements of one array couple by -30 dB or more, so even a distant one has this share of the power.
_FAINTEST_ELEMENT = 1e-4
# A signal is lost if it should be this far above the noise, in as many readouts. Empirical.
_EXPECTED_POWER = 20.0
_FEWEST_READOUTS = 4


def dead_channels(survey: Survey) -> list[Notice]:
    silent, without_signal = _silent(survey), _without_signal(survey)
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
        elif (lost := _loss_of_signal(survey, channel)) is not None:
            finding = f"holds no signal from {survey.readout_name(lost)} on"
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
    usual = np.sort(survey.power, axis=1)[:, survey.power.shape[1] // 2]
    least = np.where(usual > 0, usual, survey.power.max(axis=1)).min(initial=1)
    if least < SOME_NOISE or not survey.has_noise:
        return np.broadcast_to(~survey.power.any(axis=0), survey.power.shape)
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


def _loss_of_signal(survey: Survey, channel: int) -> int | None:
    """The readout from which a channel has only noise, while the other channels' signal goes on."""
    readouts = np.flatnonzero(survey.lengths >= _FEWEST_SAMPLES)
    own = survey.power[readouts, channel]
    last = np.flatnonzero(own > _ONLY_NOISE)[-_FEWEST_READOUTS:]
    if len(last) < _FEWEST_READOUTS or len(own) - last[-1] <= _FEWEST_READOUTS:
        return None
    total = survey.power.sum(axis=1, dtype=np.float64)[readouts]
    others = (total - own) / max(1, len(survey.channels) - 1)
    share, after = np.min((own[last] - 1) / np.maximum(others[last], 1)), last[-1] + 1
    missed = np.count_nonzero(share * (others[after:] - 1) > _EXPECTED_POWER)
    return int(readouts[after]) if missed >= _FEWEST_READOUTS and survey.has_noise else None
