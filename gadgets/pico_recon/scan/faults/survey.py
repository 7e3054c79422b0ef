"""One pass over a frame's samples. The checks then return to a few readouts only."""

from dataclasses import dataclass

import numpy as np

from ...base.arrays import Array
from ...base.lazy import lazy_property
from .raw import RawData

SOME_NOISE = 0.25  # of the stated variance: a readout with noise all but always has more power
# One sample in 100 of one channel's noise is this faint. If far more are, the noise is absent.
_FAINT, _MOST_FAINT = 0.1, 0.05
_BLOCK = 1 << 16  # samples of all channels that are handled at once, so that they stay in cache
_STEP_SAMPLES = 256  # in each channel, from which the step of quantised data is found
_ON_A_STEP = 0.01  # of a step: the rounding error of integers that were scaled in float32
_REPEATED = 0.01  # the least share of equal values in quantised data; floats have next to none
_COARSEST_STEP = 0.7  # of the noise level: 8 samples are then all rounded to 0 with the chance 2e-7


@dataclass(frozen=True)
class Survey:
    """Amplitudes are in units of each channel's noise, whose power is then 1."""

    raw: RawData
    channels: Array  # those of `raw` that have noise of their own; all that follows is for them
    covariance: Array  # (channel, channel): the noise that the maps assume, in the data's units
    noise: Array  # (channel,): the standard deviation of a complex sample, in the data's units
    acquired: Array  # the readouts of `raw` that hold samples; all that follows is for them
    lengths: Array  # (readout,): how many samples were acquired
    power: Array  # (readout, channel): the mean over the acquired samples
    peak: Array  # (readout, channel): the largest amplitude
    envelope: Array  # (readout, sample): the largest amplitude of any channel; 0 if not acquired
    step: Array  # (channel,): the step of quantised data, and else 0

    @property
    def resolves_noise(self) -> Array:
        """(channel,): whether quantising leaves the noise. A dead channel shows no step itself."""
        fine: Array = np.max(self.step * self.noise) < _COARSEST_STEP * self.noise
        return fine

    @lazy_property
    def has_noise(self) -> bool:
        """A simulation may have none, and its symmetries then look like faults."""
        above = np.count_nonzero(self.envelope > _FAINT)
        return bool(above > (1 - _MOST_FAINT) * self.lengths.sum())

    def samples(self, readout: int) -> Array:
        """(channel, sample)."""
        data = self.raw.readouts[self.acquired[readout]]
        scaled: Array = data[self.channels] * (1 / self.noise[:, None])
        return scaled

    def readout_name(self, readout: int) -> str:
        return self.raw.name(int(self.acquired[readout]))

    def channel_name(self, channel: int) -> str:
        return self.raw.channel_names[int(self.channels[channel])]


def survey_of(raw: RawData, covariance: Array, channels: Array) -> Survey:
    """`covariance` is that of all the channels, of which `channels` are to be checked."""
    count, total = len(raw.readouts), len(covariance)
    width = max(readout.shape[1] for readout in raw.readouts)
    gain = np.zeros((total, 1), np.float32)
    noise = np.sqrt(np.diag(covariance).real[channels])
    gain[channels, 0] = 1 / noise
    energy, peak = np.zeros((2, count, total), np.float32)
    envelope = np.zeros((count, width), np.float32)
    at_once = max(1, _BLOCK // (total * width))
    for first in range(0, count, at_once):
        some = slice(first, first + at_once)
        block = np.zeros((len(raw.readouts[some]), total, width), np.float32)
        for amplitudes, readout in zip(block, raw.readouts[some], strict=True):
            np.abs(readout, out=amplitudes[:, : readout.shape[1]])
        block *= gain
        energy[some] = np.einsum("rcs,rcs->rc", block, block)
        peak[some], envelope[some] = block.max(axis=2), block.max(axis=1)
    lengths = np.count_nonzero(envelope, axis=1)
    acquired = np.flatnonzero(lengths)
    chosen = np.ix_(acquired, channels)
    return Survey(
        raw,
        channels,
        covariance[np.ix_(channels, channels)],
        noise,
        acquired,
        lengths[acquired],
        power=energy[chosen] / lengths[acquired, None],
        peak=peak[chosen],
        envelope=envelope if len(acquired) == count else envelope[acquired],
        step=(_step(raw, acquired, lengths) * gain[:, 0])[channels],
    )


def _step(raw: RawData, acquired: Array, lengths: Array) -> Array:
    """(channel,): the least gap between values, if all the gaps are multiples of it."""
    if not len(acquired):
        return np.zeros(len(raw.channel_names))
    order = acquired[np.argsort(-lengths[acquired], kind="stable")]
    enough = int(np.searchsorted(np.cumsum(lengths[order]), _STEP_SAMPLES)) + 1
    spread = order[np.linspace(0, len(order) - 1, max(enough, 3)).astype(int)]
    data = np.concatenate([raw.readouts[n][:, :_STEP_SAMPLES] for n in spread], axis=1)
    parts = np.abs(np.concatenate([data.real, data.imag], axis=1))
    gaps = np.diff(np.sort(parts, axis=1), prepend=0).astype(np.float64)
    least = np.where(gaps > 0, gaps, np.inf).min(axis=1)
    multiples = gaps / least[:, None]
    is_quantised = np.mean(gaps == 0, axis=1) > _REPEATED
    is_quantised &= (np.abs(multiples - np.round(multiples)) < _ON_A_STEP * (1 + multiples)).all(1)
    return np.where(is_quantised & np.isfinite(least), least, 0)
