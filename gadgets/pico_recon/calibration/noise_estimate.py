"""The noise covariance from imaging readouts, for scans that have no noise data.

The spectrum of a piece of a readout is a projection of the object. Frequencies beyond the object
hold noise alone, and show it by being as strong in bright pieces as in faint ones, or by being
flat. Signal only adds, so of several attempts the lowest is the best.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal.windows import kaiser

from ..arrays import Array
from ..errors import InputError
from .whitening import Whitening, whitening

_LENGTHS = (64, 32, 16)  # long pieces part frequencies better, and short ones parts of k-space
_GROUPS = 4
_MAX_SAMPLES = 100_000
# Cycles per sample. A receiver's filter rolls off beyond the first, so a floor found further out
# must be lower by these factors to be believed.
_BANDS = {0.3: 1.0, 0.36: 2.0, 0.42: 3.0, 0.5: 5.0}


@dataclass(frozen=True)
class NoiseEstimate:
    covariance: Array  # (channel, channel)
    clean: bool  # False: signal could not be kept out, and this is an upper bound
    samples: float  # roughly how many independent ones it rests on

    def whitening(self) -> Whitening:
        warning = "there are no noise data, so the noise is estimated from the scan itself"
        if not self.clean:
            warning += "; signal could not be kept out, and SNR may be too low"
        return whitening(self.covariance, "estimated", [warning])


def estimate_noise(readouts: Sequence[Array]) -> NoiseEstimate:
    """`readouts` are (channel, sample), along any trajectory."""
    runs = _runs(readouts)
    usual = int(np.median([run.shape[1] for run in runs]))
    if usual < 8:
        raise InputError("there are no noise data, and too few samples to estimate the noise from")
    lengths = sorted({min(length, usual) for length in _LENGTHS}, reverse=True)
    attempts = [_quiet_samples(_spectra(runs, length)) for length in lengths]
    levels = [np.mean(np.abs(vectors) ** 2) * doubt for vectors, _, doubt in attempts]
    lowest = [a for a, level in zip(attempts, levels, strict=True) if level <= 1.3 * min(levels)]
    vectors, clean, _ = max(lowest, key=lambda attempt: attempt[0].shape[1])
    channels = len(vectors)
    covariance = vectors @ vectors.conj().T / vectors.shape[1]
    if not clean:
        # Signal fills the strong directions. Whitening with them would undo the coils' gain.
        values, directions = np.linalg.eigh(covariance)
        values = np.minimum(values, 2 * np.median(values))
        covariance = (directions * values) @ directions.conj().T
    # Few samples overstate the correlations; pull them in by as much.
    samples = vectors.shape[1] / 2
    shrinkage = channels / (channels + samples) if samples < 10 * channels else 0.0
    covariance = (1 - shrinkage) * covariance + shrinkage * np.diag(np.diag(covariance))
    return NoiseEstimate(covariance, clean, samples)


def _quiet_samples(spectra: Array) -> tuple[Array, bool, float]:
    """The values (channel, sample) at the floor of the spectra, if that is noise, and the doubt."""
    count, channels, length = spectra.shape
    power = np.abs(spectra) ** 2
    # No channel may outvote the others by its gain.
    gain = np.quantile(power, 0.25, axis=(0, 2))
    power = (power / np.where(gain > 0, gain, np.inf)[:, None]).sum(1)
    groups = np.array_split(np.argsort(power.sum(1)), min(_GROUPS, count))
    levels = np.stack([np.median(power[group], axis=0) for group in groups])
    levels = uniform_filter1d(levels, 3, mode="wrap")
    brightness = levels.sum(1)
    for band in _BANDS:
        inside = np.abs(np.fft.fftfreq(length)) <= band
        floor = levels[:, inside].min()
        quiet = inside & (levels <= floor * (1.15 + 4 / np.sqrt(channels * len(groups[-1]))))
        reached = brightness[quiet.any(axis=1)]
        flat = quiet.mean() > 0.8 * inside.mean()
        if clean := bool(reached.max() > 3 * reached.min() or flat):
            break
    # The median hides a few bright pieces in a group, and the mean would not.
    parts = [
        spectra[group[power[group][:, bins].mean(1) < 2 * floor + 4 * floor / channels]][..., bins]
        for group, bins in zip(groups, quiet, strict=True)
        if bins.any()
    ]
    vectors = np.hstack([part.transpose(1, 0, 2).reshape(channels, -1) for part in parts])
    return vectors, clean, _BANDS[band]


def _runs(readouts: Sequence[Array]) -> list[Array]:
    """Enough of the readouts, without their zero filling."""
    stride = max(1, sum(r.shape[1] for r in readouts) // _MAX_SAMPLES)
    runs = [readout[:, readout.any(axis=0)] for readout in readouts[:: min(stride, len(readouts))]]
    short = np.median([run.shape[1] for run in runs]) < min(_LENGTHS)
    return [np.concatenate(runs, axis=1)] if short else runs


def _spectra(runs: list[Array], length: int) -> Array:
    """(piece, channel, frequency), scaled so that white noise keeps its variance."""
    segments = [
        run[:, start : start + length]
        for run in runs
        if run.shape[1] >= length
        for start in np.linspace(0, run.shape[1] - length, round(run.shape[1] / length), dtype=int)
    ]
    window = kaiser(length, 7.0)
    return np.fft.fft(np.stack(segments) * (window / np.linalg.norm(window)))
