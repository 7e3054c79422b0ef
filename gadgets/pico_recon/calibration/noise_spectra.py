"""The noise along any trajectory, from the frequencies of its readouts that lie beyond the object.

The spectrum of a piece of a readout is a projection of the object. Pieces are grouped by
brightness, and the floor of the groups' spectra is noise if it is the same in bright and faint
ones. Half of the pieces find the floor and the other half measure it, so that choosing the lowest
values does not bias it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft
from scipy.ndimage import uniform_filter1d
from scipy.signal.windows import kaiser

from ..base.arrays import Array
from ..base.errors import InputError
from .whitening import PASSBAND, NoiseEstimate

_LENGTHS = (128, 64, 32, 16)  # long pieces part frequencies better, and short ones parts of k-space
_GROUPS = 6
_OVERLAP = 2.5  # values for each independent one, through the window
_SAMPLES_PER_CHANNEL = 512  # of the covariance, and at least 32 channels' worth
# A receiver's filter rolls off beyond the passband. Wider bands are searched only if no noise is
# found within it, and their floor must be lower by more than a filter would make it.
_BANDS = {PASSBAND: 1.0, 0.38: 2.2, 0.5: 15.0}
_PLATEAU = 0.1  # cycles per sample; a floor this wide is not the dip of a filter
_PLATEAU_DOUBT = 2.2
_ALIKE = 1.25  # the ratio of two levels that count as one
_TOO_FEW = "there are no noise data, and too few samples to estimate the noise from"


@dataclass(frozen=True)
class _Floor:
    values: Array  # (channel, sample)
    level: float  # of the weighted power
    doubt: float  # a factor on the level
    shared: bool  # by bright and faint pieces
    flat: bool  # over most of k-space and most frequencies


@dataclass(frozen=True)
class _Groups:
    spectra: Array  # (piece, channel, frequency)
    power: Array  # weighted over the channels: (piece, frequency)
    halves: list[list[Array]]  # the pieces of each half of each group, the faintest group first

    @classmethod
    def of(cls, spectra: Array, weighting: Array) -> "_Groups":
        power = (np.abs(weighting @ spectra).astype(np.float64) ** 2).sum(1)
        energy = power.sum(1)
        # Mostly by the neighbours, or the faintest group would be the one with the least noise.
        order = np.argsort(np.max([np.roll(energy, 1), np.roll(energy, -1), energy / 2], axis=0))
        groups = np.array_split(order, min(_GROUPS, len(order) // 4))
        return cls(spectra, power, [[group[half::2] for group in groups] for half in (0, 1)])


def noise_from_spectra(readouts: Sequence[Array], passband_only: bool = False) -> NoiseEstimate:
    """`readouts` are (channel, sample)."""
    runs = _runs(readouts)
    usual = int(np.median([run.shape[1] for run in runs]))
    if usual < 8:
        raise InputError(_TOO_FEW)
    weighting, freedom = _weighting(np.hstack(runs))
    lengths = sorted({min(length, usual) for length in _LENGTHS}, reverse=True)
    groupings = [_Groups.of(s, weighting) for n in lengths if len(s := _spectra(runs, n)) >= 4]
    floors: list[_Floor] = []
    for band in [PASSBAND] if passband_only else _BANDS:
        floors += filter(None, (_floor(groups, band, freedom) for groups in groupings))
        # Signal only adds, so the lowest floor is the best.
        best = min(floors, key=lambda floor: floor.level * floor.doubt, default=None)
        lowest = [floor for floor in floors if best and floor.level < _ALIKE * best.level]
        if any(floor.shared for floor in lowest):
            break
    if best is None:
        raise InputError(_TOO_FEW)
    clean = any(floor.shared or floor.flat for floor in lowest)
    values = best.values.astype(np.complex128)
    channels, samples = len(values), values.shape[1] / _OVERLAP
    covariance = values @ values.conj().T / values.shape[1]
    # Few samples overstate the correlations; pull them in by as much.
    shrinkage = channels / (channels + samples) if samples < 10 * channels else 0.0
    covariance = (1 - shrinkage) * covariance + shrinkage * np.diag(np.diag(covariance))
    if not clean:
        # Signal fills the strong directions. Whitening with them would undo the coils' gain.
        strengths, directions = np.linalg.eigh(covariance)
        strengths = np.minimum(strengths, 2 * np.median(strengths))
        covariance = (directions * strengths) @ directions.conj().T
    return NoiseEstimate(covariance, samples, clean)


def _weighting(samples: Array) -> tuple[Array, float]:
    """A matrix that favours the channel combinations with signal, and how many of them count."""
    level = np.median(np.abs(samples), axis=1)
    gain = 1 / np.where(level > 0, level, np.inf if level.any() else np.abs(samples).max())
    scaled = samples * gain[:, None].astype(np.float64)
    strengths, directions = np.linalg.eigh(scaled @ scaled.conj().T)
    weights = np.sqrt(strengths.clip(0))
    weights /= weights.sum()
    matrix = (directions * np.sqrt(weights)).conj().T * gain
    return matrix.astype(np.complex64), 1 / float(weights @ weights)


def _floor(groups: _Groups, band: float, freedom: float) -> _Floor | None:
    """The floor at frequencies up to `band`, if there is one."""
    _, channels, length = groups.spectra.shape
    inside = np.abs(np.fft.fftfreq(length)) <= band
    spread = 1 + 1.75 / math.sqrt(len(groups.halves[1][-1]) * freedom)
    values, powers = [], []
    shared = flat = plateau = True
    for finding, measuring in zip(groups.halves, groups.halves[::-1], strict=True):
        mean = np.stack([groups.power[group].mean(0) for group in finding])
        levels = np.where(inside, uniform_filter1d(mean, 3, mode="wrap"), np.inf)
        floor = levels.min()
        for _ in range(8):
            floor = levels[levels <= floor * spread].mean()
        quiet = levels <= floor * spread
        width = quiet.sum(1)
        plateau &= bool(width.max() >= max(3, _PLATEAU * length))
        level_with = levels <= floor * max(spread, _ALIKE)
        flat &= int(np.sum(level_with.sum(1) > 0.7 * inside.sum())) >= max(2, len(width) / 2)
        reached = mean.sum(1)[level_with.sum(1) >= max(4, _PLATEAU / 2 * length)]
        shared &= bool(
            len(reached) >= min(4, len(width)) and reached.max() > max(3, spread**3) * reached.min()
        )
        for group, bins in zip(measuring, quiet, strict=True):
            # A bright piece may have strayed into the group.
            kept = group[groups.power[group] @ bins <= bins.sum() * floor * (3 + 6 / freedom)]
            values.append(groups.spectra[kept][..., bins].transpose(1, 0, 2).reshape(channels, -1))
            powers.append(groups.power[kept][:, bins].ravel())
    measured = np.concatenate(powers)
    if len(measured) < 4:
        return None
    chance = 1 + 3 / math.sqrt(len(measured) / _OVERLAP * freedom)
    doubt = min(_BANDS[band], _PLATEAU_DOUBT) if plateau else _BANDS[band]
    return _Floor(np.hstack(values), float(measured.mean()), doubt * chance, shared, flat)


def _runs(readouts: Sequence[Array]) -> list[Array]:
    """Enough of the readouts, without their zero filling."""
    enough = _SAMPLES_PER_CHANNEL * max(32, len(readouts[0]))
    stride = max(1, min(sum(r.shape[1] for r in readouts) // enough, len(readouts) // 8))
    runs = [readout[:, readout.any(axis=0)] for readout in readouts[::stride]]
    short = np.median([run.shape[1] for run in runs]) < min(_LENGTHS)
    return [np.hstack(runs)] if short else runs


def _spectra(runs: list[Array], length: int) -> Array:
    """(piece, channel, frequency), scaled so that white noise keeps its variance.

    Pieces overlap by half, and those from one place in successive readouts are neighbours.
    """
    places = sorted(
        (place, index, start)
        for index, run in enumerate(runs)
        if (size := run.shape[1]) >= length
        for place, start in enumerate(
            np.linspace(0, size - length, round(2 * size / length) - 1, dtype=int)
        )
    )
    pieces = np.stack([runs[index][:, start : start + length] for _, index, start in places])
    window = kaiser(length, 8.0).astype(np.float32)
    spectra: Array = scipy.fft.fft(pieces * (window / np.linalg.norm(window)))
    return spectra
