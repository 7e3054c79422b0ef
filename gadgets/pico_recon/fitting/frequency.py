"""A field map: the slope of the phase over the echo times."""

import numpy as np

from ..base.arrays import Array
from .curve import LEAST_SNR, Curve, Echoes

_CLEAR_OF_A_WRAP = 3  # standard deviations; a repeat then wraps otherwise once in 700 at most
_FEWEST_TO_JUDGE = 4  # echoes; a line and an alternation pass through any three
_BETTER = 1.5  # the misfit falls by this factor, so over half of its power was the alternation
_BEYOND_CHANCE = 4  # in χ², which one more parameter gains by chance in 5% of the voxels
_HZ = -1000 / (2 * np.pi)  # for 1 rad/ms


def frequency(frames: Array, weights: Array, echoes: Echoes) -> Curve:
    """f in y = |y| exp(iφ - 2πi f t), in Hz. `weights` are 1 / noise.

    It is a straight line through the phases, weighted by SNR² less that of the faintest usable
    echo. Each direction of the readout has its own φ, since a gradient delay turns the two
    oppositely. Each echo is unwrapped against the line through those before it.
    """
    snr = np.abs(frames) * weights
    # With a sudden cut, an echo that noise has lifted over it would count in full.
    precision = np.maximum(snr**2 - LEAST_SNR**2, 0)
    phases, times, sides = np.angle(frames), echoes.times, echoes.is_reversed.astype(int)
    total, mean_time, mean_phase = np.zeros((3, 2, frames.shape[1]))  # for each direction
    spread, moment = np.zeros((2, frames.shape[1]))  # Σ w (t - mean)², Σ w (t - mean) (φ - mean)
    is_sound = precision[list(first_pair(echoes))].all(axis=0)
    for n in np.argsort(times):
        side, weight = sides[n], precision[n]
        lever = times[n] - mean_time[side]
        expected = mean_phase[side] + _ratio(moment, spread) * lever
        surprise = (phases[n] - expected + np.pi) % (2 * np.pi) - np.pi
        doubt = np.sqrt(1 / snr[n] ** 2 + 1 / total[side] + _ratio(lever**2, spread))
        is_unwrapped = (weight > 0) & (total[side] > 0)
        is_sound &= ~is_unwrapped | (np.abs(surprise) + _CLEAR_OF_A_WRAP * doubt < np.pi)
        phases[n] = expected + surprise
        share, rise = _ratio(weight, total[side] + weight), phases[n] - mean_phase[side]
        spread += share * total[side] * lever**2
        moment += share * total[side] * lever * rise
        mean_time[side] += share * lever
        mean_phase[side] += share * rise
        total[side] += weight
    slope, levers = moment / spread, times[:, None] - mean_time[sides]
    residual = phases - mean_phase[sides] - slope * levers
    by_phase = _HZ * precision * levers / spread
    return Curve(
        value=_HZ * slope,
        slopes=1j * np.exp(1j * phases) * _ratio(by_phase, np.abs(frames)),
        misfit=np.sqrt(np.sum(precision * residual**2, axis=0)),
        freedom=np.count_nonzero(precision, axis=0) - np.count_nonzero(total, axis=0) - 1,
        is_sound=is_sound,
    )


def seem_bipolar(frames: Array, weights: Array, echoes: Echoes) -> bool:
    """Whether the phase alternates in most of these voxels. Converters often drop the flags."""
    if echoes.is_reversed.any() or len(frames) < _FEWEST_TO_JUDGE or not frames.size:
        return False
    plain, bipolar = (frequency(frames, weights, e).misfit for e in (echoes, echoes.alternating()))
    is_better = (plain > _BETTER * bipolar) & (plain**2 - bipolar**2 > _BEYOND_CHANCE)
    return bool(is_better.mean() > 0.5)


def first_pair(echoes: Echoes) -> tuple[int, int]:
    """The earliest two frames that were read in one direction."""
    first: dict[bool, int] = {}
    for n in np.argsort(echoes.times).tolist():
        if (earlier := first.setdefault(bool(echoes.is_reversed[n]), n)) != n:
            return earlier, n
    raise AssertionError("of three frames, two have one direction")


def highest_frequency(echoes: Echoes) -> float:
    """In Hz. A field beyond it, of either sign, wraps round."""
    early, late = echoes.times[list(first_pair(echoes))]
    return float(500 / (late - early))


def _ratio(above: Array, below: Array) -> Array:
    return np.where(below > 0, above / below, 0)
