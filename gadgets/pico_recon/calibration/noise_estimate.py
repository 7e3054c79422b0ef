"""The noise covariance from imaging readouts, for scans that have no noise data.

A readout's spectrum is a projection of the object. Frequencies beyond the object hold noise
alone, and show it by being as strong at the centre of k-space as far out, which signal never is.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.signal.windows import kaiser

from ..arrays import Array
from ..errors import InputError
from .whitening import Whitening, whitening

_SEGMENT = 64
_MAX_SEGMENTS = 3000
# Cycles per sample. A receiver's filter rolls off beyond the first, so the others come last.
_BANDS = (0.3, 0.36, 0.42, 0.5)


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
    spectra = _spectra(readouts)
    count, channels, length = spectra.shape
    power = np.abs(spectra) ** 2
    # No channel may outvote the others by its gain.
    gain = np.quantile(power, 0.25, axis=(0, 2))
    power = (power / np.where(gain > 0, gain, np.inf)[:, None]).sum(1)
    order = np.argsort(power.sum(1))
    half = max(1, count // 2)
    weak, strong = (
        uniform_filter1d(np.median(power[part], axis=0), 3, mode="wrap")
        for part in (order[:half], order[-max(1, count // 4) :])
    )
    scatter = 1 / np.sqrt(channels * half)
    frequency = np.abs(np.fft.fftfreq(length))
    for band in _BANDS:
        inside = frequency <= band
        quiet = inside & (weak <= weak[inside].min() * (1.15 + 4 * scatter))
        # Sorting by power parts the two groups a little even in pure noise.
        chance = 4 / np.sqrt(channels * length) + 3 * scatter / np.sqrt(quiet.sum())
        clean = bool(strong[quiet].mean() <= weak[quiet].mean() * (1.15 + chance))
        if clean:
            break
    segments = order[: max(1, 9 * count // 10 if clean else count // 4)]
    vectors = spectra[segments][:, :, quiet].transpose(1, 0, 2).reshape(channels, -1)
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


def _spectra(readouts: Sequence[Array]) -> Array:
    """(segment, channel, frequency), scaled so that white noise keeps its variance."""
    stride = max(1, sum(r.shape[1] for r in readouts) // (_SEGMENT * _MAX_SEGMENTS))
    runs = [readout[:, readout.any(axis=0)] for readout in readouts[:: min(stride, len(readouts))]]
    if np.median([run.shape[1] for run in runs]) < 16:
        runs = [np.concatenate(runs, axis=1)]
    length = min(_SEGMENT, int(np.median([run.shape[1] for run in runs])))
    if length < 8:
        raise InputError("there are no noise data, and too few samples to estimate the noise from")
    segments = [
        run[:, start : start + length]
        for run in runs
        if run.shape[1] >= length
        for start in np.linspace(0, run.shape[1] - length, round(run.shape[1] / length), dtype=int)
    ]
    window = kaiser(length, 7.0)
    return np.fft.fft(np.stack(segments) * (window / np.linalg.norm(window)))
