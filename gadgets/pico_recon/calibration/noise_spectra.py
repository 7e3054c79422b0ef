"""The noise along any trajectory, from the frequencies of its readouts that lie beyond the object.

The spectrum of a piece of a readout is a projection of the object. Pieces are grouped by
brightness, and the floor of the groups' spectra is noise if it is the same in bright and faint
ones. Half of the pieces find the floor and the other half measure it, so that choosing the lowest
values does not bias it. Over the floor's spectral values v (channel,), the noise covariance is
Ψ = mean(v vᴴ).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import uniform_filter1d

from ..base.arrays import Array
from ..base.errors import InputError
from ..base.threads import parallel_map
from ..encoding.noise import WHITE_VARIANCE
from .estimated_noise import NoiseEstimate
from .whitening import PASSBAND, whitening

_STANDARD_ERRORS = 3

# The values below are empirical. First, how the readouts are cut into pieces and grouped.
_LENGTHS = (128, 64, 32, 16)  # long pieces resolve frequencies, and short ones regions of k-space
_SHORTEST_READOUT = 8  # samples
_KAISER_BETA = 8.0  # low side lobes keep the object out of the floor
_OVERLAP = 2.5  # spectral values for each independent one, because of the window
_GROUPS = 6
_FEWEST_PIECES = 4  # in a group
_SAMPLES_PER_CHANNEL = 512  # that are used, for at least `_FEWEST_CHANNELS`
_FEWEST_CHANNELS = 32
# How the floor is found.
_SMOOTHING_BINS = 3
_FLOOR_STEPS = 8
_SPREAD = 1.75  # standard errors above the floor within which a bin belongs to it
_FEWEST_VALUES = 4
# The bands that are searched in turn, in cycles per sample, each with a penalty on its floor's
# power. A receiver's filter rolls off beyond the passband, so a floor there wins only if it is
# lower by more than the filter could make it.
_PENALTY_BY_BAND = {PASSBAND: 1.0, 0.38: 2.2, 0.5: 15.0}
_PLATEAU = 0.1  # cycles per sample; a floor this wide is not the dip of a filter
_FEWEST_PLATEAU_BINS = 3
_PLATEAU_PENALTY = 2.2  # the most that such a floor is penalised
# When the floor counts as noise.
_ALIKE = 1.25  # the ratio of two levels that count as one
_FLAT_SHARE = 0.7  # of the band, which a flat floor covers
_SHARED_BINS = 4  # a group reaches the floor if at least this many of its bins do
_SHARED_GROUPS = 4  # this many groups must reach a shared floor
_SHARED_CONTRAST = 3  # and their total power must span at least this factor
# The factor by which signal may have raised the level of such a floor. Fine detail can be flat.
_SHARED_EXCESS, _FLAT_EXCESS = 1.2, 1.5
# Corrections of the covariance.
_AMPLE_SAMPLES_PER_CHANNEL = 10  # with fewer, the correlations are shrunk
_LARGEST_EIGENVALUE = 2  # times the median, if signal could not be kept out

_TOO_FEW = "there are no noise data, and too few samples to estimate the noise from"


@dataclass(frozen=True)
class _Floor:
    values: Array  # (channel, sample)
    level: float  # the mean power of the mixed channels
    band: float  # the highest frequency that it may lie at
    penalty: float  # multiplies the level when floors are compared
    shared: bool  # bright and faint pieces have the same floor
    flat: bool  # the floor covers most of k-space and most frequencies

    @property
    def samples(self) -> float:
        """Roughly the number of independent ones."""
        return float(self.values.shape[1] / _OVERLAP)


@dataclass(frozen=True)
class _Groups:
    spectra: Array  # (piece, channel, frequency)
    power: Array  # summed over the mixed channels: (piece, frequency)
    halves: list[list[Array]]  # the pieces of each half of each group, the faintest group first

    @classmethod
    def of(cls, spectra: Array, mixing: Array) -> "_Groups":
        power = np.square(np.abs(mixing @ spectra), dtype=np.float64).sum(1)
        energy = power.sum(1)
        # A piece is ranked mostly by its neighbours' energy. By its own, the faintest group would
        # collect the pieces whose noise happens to be low.
        brightness = np.max([np.roll(energy, 1), np.roll(energy, -1), energy / 2], axis=0)
        order = np.argsort(brightness, kind="stable")  # a bright piece's two neighbours tie
        groups = np.array_split(order, min(_GROUPS, len(order) // _FEWEST_PIECES))
        return cls(spectra, power, [[group[half::2] for group in groups] for half in (0, 1)])


def noise_from_spectra(readouts: Sequence[Array], passband_only: bool = False) -> NoiseEstimate:
    """`readouts` are (channel, sample)."""
    runs = _runs(readouts)
    usual = int(np.median([run.shape[1] for run in runs]))
    if usual < _SHORTEST_READOUT:
        raise InputError(_TOO_FEW)
    mixing, effective_channels = _channel_mixing(np.hstack(runs))
    lengths = sorted({min(length, usual) for length in _LENGTHS}, reverse=True)

    def grouped(length: int) -> _Groups | None:
        pieces = _spectra(runs, length)
        return _Groups.of(pieces, mixing) if len(pieces) >= _FEWEST_PIECES else None

    groupings = [groups for groups in parallel_map(grouped, lengths) if groups]
    floors: list[_Floor] = []
    for band in [PASSBAND] if passband_only else _PENALTY_BY_BAND:
        floors += filter(None, (_floor(groups, band, effective_channels) for groups in groupings))
        # Signal can only raise a floor, so the lowest floor is the best.
        best = min(floors, key=lambda floor: floor.level * floor.penalty, default=None)
        lowest = [floor for floor in floors if best and floor.level < _ALIKE * best.level]
        shared, flat = any(floor.shared for floor in lowest), any(floor.flat for floor in lowest)
        if shared or flat:  # this is noise, and anything lower further out is the filter's doing
            break
    if best is None:
        raise InputError(_TOO_FEW)
    excess = _SHARED_EXCESS if shared else _FLAT_EXCESS if flat else math.inf
    covariance = _covariance(best, clean=shared or flat)
    return NoiseEstimate(covariance, best.samples, excess, _shortfall(best, floors))


def _shortfall(floor: _Floor, floors: list[_Floor]) -> float:
    """The most by which the receiver's filter may have lowered the floor's standard deviation.

    A filter lowers all combinations of channels alike, so those that differ least from the
    passband limit it. Their lower quartile is taken, since the very least is low by chance.
    """
    inside = min((f for f in floors if f.band == PASSBAND), key=lambda f: f.level, default=None)
    if floor.band == PASSBAND or not floor.values.any():
        return 1.0
    ratio = _PENALTY_BY_BAND[floor.band]
    if inside is not None:
        whiten = whitening(_covariance(floor, clean=True), "estimated").matrix
        ratios = np.linalg.eigvalsh(whiten @ _covariance(inside, clean=True) @ whiten.conj().T)
        ratio = min(ratio, float(ratios[len(ratios) // 4]) / WHITE_VARIANCE)
    return math.sqrt(max(1.0, ratio))


def _covariance(floor: _Floor, clean: bool) -> Array:
    """That of the floor's values. `clean` says that they hold little or no signal."""
    values = floor.values.astype(np.complex128)
    channels, samples = len(values), floor.samples
    covariance = values @ values.conj().T / values.shape[1]
    # Few samples overstate the correlations, so those are shrunk towards 0.
    is_scarce = samples < _AMPLE_SAMPLES_PER_CHANNEL * channels
    shrinkage = channels / (channels + samples) if is_scarce else 0.0
    covariance = (1 - shrinkage) * covariance + shrinkage * np.diag(np.diag(covariance))
    if not clean:
        # Signal fills the strong directions. Whitening with them would undo the coils' gain.
        strengths, directions = np.linalg.eigh(covariance)
        strengths = np.minimum(strengths, _LARGEST_EIGENVALUE * np.median(strengths))
        covariance = (directions * strengths) @ directions.conj().T
    return np.asarray(covariance)


def _channel_mixing(samples: Array) -> tuple[Array, float]:
    """A matrix that favours the channel combinations with signal, and their effective number."""
    level = np.median(np.abs(samples), axis=1)
    gain = 1 / np.where(level > 0, level, np.inf if level.any() else np.abs(samples).max())
    scaled = samples * gain[:, None].astype(np.float64)
    strengths, directions = np.linalg.eigh(scaled @ scaled.conj().T)
    shares = np.sqrt(strengths.clip(0))
    shares /= shares.sum()
    matrix = (directions * np.sqrt(shares)).conj().T * gain
    return matrix.astype(np.complex64), 1 / float(shares @ shares)


def _floor(groups: _Groups, band: float, effective_channels: float) -> _Floor | None:
    """The floor at frequencies up to `band`, if there is one."""
    _, channels, length = groups.spectra.shape
    inside = np.abs(np.fft.fftfreq(length)) <= band
    spread = 1 + _SPREAD / math.sqrt(len(groups.halves[1][-1]) * effective_channels)
    values, powers = [], []
    shared = flat = plateau = True
    for finding, measuring in zip(groups.halves, groups.halves[::-1], strict=True):
        mean = np.stack([groups.power[group].mean(0) for group in finding])
        # A running sum can round to below 0 where there is no noise.
        smooth = uniform_filter1d(mean, _SMOOTHING_BINS, mode="wrap").clip(0)
        levels = np.where(inside, smooth, np.inf)
        floor = _lowest_level(levels, spread)
        quiet = levels <= floor * spread
        plateau &= bool(quiet.sum(1).max() >= max(_FEWEST_PLATEAU_BINS, _PLATEAU * length))
        bins_at_floor = (levels <= floor * max(spread, _ALIKE)).sum(1)
        flat &= _is_flat(bins_at_floor, int(inside.sum()))
        shared &= _is_shared(bins_at_floor, mean, spread)
        # A bright piece may have strayed into a group. The empirical limit is wider for few
        # channels, whose noise power scatters more.
        stray_factor = 3 + 6 / effective_channels
        for group, bins in zip(measuring, quiet, strict=True):
            kept = group[groups.power[group] @ bins <= bins.sum() * floor * stray_factor]
            values.append(groups.spectra[kept][..., bins].transpose(1, 0, 2).reshape(channels, -1))
            powers.append(groups.power[kept][:, bins].ravel())
    measured = np.concatenate(powers)
    if len(measured) < _FEWEST_VALUES:
        return None
    chance = 1 + _STANDARD_ERRORS / math.sqrt(len(measured) / _OVERLAP * effective_channels)
    penalty = min(_PENALTY_BY_BAND[band], _PLATEAU_PENALTY) if plateau else _PENALTY_BY_BAND[band]
    return _Floor(np.hstack(values), float(measured.mean()), band, penalty * chance, shared, flat)


def _lowest_level(levels: Array, spread: float) -> float:
    """From the minimum up, the mean of the `levels` that lie below `spread` times that mean."""
    floor: float = levels.min()
    for _ in range(_FLOOR_STEPS):
        floor = levels[levels <= floor * spread].mean()
    return floor


def _is_flat(bins_at_floor: Array, bins_in_band: int) -> bool:
    """Half of the groups, and at least two, lie at the floor over most of the band."""
    flat_groups = np.count_nonzero(bins_at_floor > _FLAT_SHARE * bins_in_band)
    return bool(flat_groups >= max(2, len(bins_at_floor) / 2))


def _is_shared(bins_at_floor: Array, power: Array, spread: float) -> bool:
    """Groups of very different total `power` (group, frequency) all reach the floor."""
    groups, length = power.shape
    totals = power.sum(1)[bins_at_floor >= max(_SHARED_BINS, _PLATEAU / 2 * length)]
    if len(totals) < min(_SHARED_GROUPS, groups):
        return False
    return bool(totals.max() > max(_SHARED_CONTRAST, spread**3) * totals.min())


def _runs(readouts: Sequence[Array]) -> list[Array]:
    """Enough of the readouts, without their zero filling."""
    enough = _SAMPLES_PER_CHANNEL * max(_FEWEST_CHANNELS, len(readouts[0]))
    stride = max(1, min(sum(r.shape[1] for r in readouts) // enough, len(readouts) // 8))
    runs = [readout[:, readout.any(axis=0)] for readout in readouts[::stride]]
    short = np.median([run.shape[1] for run in runs]) < min(_LENGTHS)
    return [np.hstack(runs)] if short else runs


def _spectra(runs: list[Array], length: int) -> Array:
    """(piece, channel, frequency), scaled so that white noise keeps its variance.

    Pieces overlap by half, and those from one place in successive readouts are neighbours.
    """
    window = np.kaiser(length, _KAISER_BETA).astype(np.float32)
    pieces, places = [], []
    for run in runs:
        size = run.shape[1]
        if size >= length:
            starts = np.linspace(0, size - length, round(2 * size / length) - 1, dtype=int)
            pieces.append(sliding_window_view(run, length, axis=1).swapaxes(0, 1)[starts])
            places.append(np.arange(len(starts)))
    ordered = np.concatenate(pieces)[np.argsort(np.concatenate(places), kind="stable")]
    ordered *= (window / np.linalg.norm(window)).astype(ordered.dtype)
    spectra: Array = scipy.fft.fft(ordered, overwrite_x=True)
    return spectra
