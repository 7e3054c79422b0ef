"""Relaxation times, by least squares with each frame weighted by its noise."""

import functools

import numpy as np
from scipy.special import gammaln, xlogy

from ..base.arrays import Array
from .curve import Curve, Echoes
from .least_squares import least_squares

# The first guess is the best of these rates, over the span of the times. Steps of 20% are close
# enough for the solver, which may also leave this range.
_RATES = np.geomspace(0.02, 200, 52)
_CLEAR_OF_THE_FLOOR = 3  # times the noise, in two echoes; else chance could pass for a decay
_TABLE_POINTS = 513
_TABLE_REACH = 8  # times the floor; beyond it, the floor's power changes by under 1% of the noise's


def decay(frames: Array, weights: Array, echoes: Echoes) -> Curve:
    """T in |y| = A exp(-t / T). `weights` are 1 / noise, and 0 for a frame that is absent.

    Noise lifts the magnitude of faint echoes. So the model is the mean of the magnitude that such
    a signal has in noise: that of Rice's distribution, or of the noncentral chi for more channels.
    """
    times, weights = echoes.unit_times, weights.T
    snr = np.abs(frames.T) * weights

    def model(parameters: Array, voxels: Array) -> tuple[Array, Array]:
        rate, amplitude = parameters.T[..., None]
        shape = weights[voxels] * np.exp(-rate * times)
        mean, slope = _mean_magnitude(amplitude * shape, echoes.channels)
        by_amplitude = slope * shape
        return mean * (shape > 0), np.stack([-times * amplitude * by_amplitude, by_amplitude], 1)

    shapes = np.exp(-np.outer(times, _RATES))
    signal = np.sqrt(np.maximum(snr**2 - 2 * echoes.channels, 0))
    overlap, power = (signal * weights) @ shapes, weights**2 @ shapes**2
    best = _best(overlap**2 / power)
    found = least_squares(model, np.stack([_RATES[best[1]], (overlap / power)[best]], 1), snr)
    # Near the floor, a magnitude varies less than the noise map says.
    spread = np.sqrt(_variance_of_magnitude(found.model, echoes.channels))
    slopes = (found.slopes * weights * spread).T * np.exp(1j * np.angle(frames))
    misfit = np.linalg.norm(snr - found.model, axis=1)
    freedom = np.count_nonzero(weights, axis=1) - 2
    floor, _ = _mean_magnitude(np.zeros(1), echoes.channels)
    is_sound = found.converged & (np.sum(found.model > floor + _CLEAR_OF_THE_FLOOR, axis=1) >= 2)
    return _as_time(Curve(found.value, slopes, misfit, freedom, is_sound), echoes)


def inversion(frames: Array, weights: Array, echoes: Echoes) -> Curve:
    """T in y = a + b exp(-t / T), with complex a and b (Barral et al., 2010).

    Complex frames keep their sign and have no noise floor, and the inversion need not be perfect.
    """
    times, weights = echoes.unit_times, weights.T
    data = frames.T * weights

    def model(parameters: Array, voxels: Array) -> tuple[Array, Array]:
        rate = parameters[:, :1]
        a, b = _complex(parameters[:, 1:]).T[..., None]
        level = weights[voxels]
        shape = level * np.exp(-rate * times)
        jacobian = np.stack([-times * b * shape, level, 1j * level, shape, 1j * shape], 1)
        return _real(a * level + b * shape), _real(jacobian)

    shapes, total = np.exp(-np.outer(times, _RATES)), np.sum(weights**2, axis=1, keepdims=True)
    mean, mean_shape = np.sum(data * weights, 1, keepdims=True) / total, weights**2 @ shapes / total
    overlap = (data * weights) @ shapes - total * mean * mean_shape
    power = weights**2 @ shapes**2 - total * mean_shape**2
    best = _best(np.abs(overlap) ** 2 / power)
    b = (overlap / power)[best]
    amplitudes = _real(np.stack([mean[:, 0] - b * mean_shape[best], b], 1))
    found = least_squares(model, np.column_stack([_RATES[best[1]], amplitudes]), _real(data))
    slopes = (_complex(found.slopes) * weights).T
    misfit = np.linalg.norm(_real(data) - found.model, axis=1)
    freedom = 2 * np.count_nonzero(weights, axis=1) - 5
    return _as_time(Curve(found.value, slopes, misfit, freedom, found.converged), echoes)


def _as_time(rate: Curve, echoes: Echoes) -> Curve:
    time = echoes.span / rate.value
    is_sound = rate.is_sound & (time > 0)
    return Curve(time, -rate.slopes * time / rate.value, rate.misfit, rate.freedom, is_sound)


def _best(scores: Array) -> tuple[Array, Array]:
    """The index of the highest finite score in each row."""
    return np.arange(len(scores)), np.where(np.isfinite(scores), scores, -1).argmax(axis=1)


def _real(values: Array) -> Array:
    """Real and imaginary parts, in turn along the last axis."""
    return np.ascontiguousarray(values, complex).view(float)


def _complex(parts: Array) -> Array:
    return np.ascontiguousarray(parts).view(complex)


def _mean_magnitude(snr: Array, channels: int) -> tuple[Array, Array]:
    """In units of the noise, and its derivative by `snr`."""
    grid, floor = _floor_power(channels)
    place = np.fmin(np.abs(snr) / grid[1], len(grid) - 1)
    index = place.astype(int)
    rise = np.diff(floor, append=floor[-1])[index]
    mean = np.sqrt(snr**2 + floor[index] + rise * (place - index))
    return mean, (snr + np.sign(snr) * rise / (2 * grid[1])) / mean


def _variance_of_magnitude(mean: Array, channels: int) -> Array:
    """In units of the noise. The mean of the squared magnitude is SNR² + 2 × channels."""
    grid, floor = _floor_power(channels)
    variance: Array = 2 * channels - np.interp(mean, np.sqrt(grid**2 + floor), floor)
    return variance


@functools.cache
def _floor_power(channels: int) -> tuple[Array, Array]:
    """Even steps of SNR, and at each the square of the mean magnitude less SNR².

    The magnitude is a Poisson mixture of central chi variables.
    """
    snr = np.linspace(0, _TABLE_REACH * np.sqrt(2 * channels), _TABLE_POINTS)
    terms = np.arange(round(snr[-1] ** 2))  # twice the largest Poisson mean
    means = np.sqrt(2) * np.exp(gammaln(channels + terms + 0.5) - gammaln(channels + terms))
    expected = snr[:, None] ** 2 / 2
    shares = np.exp(xlogy(terms, expected) - expected - gammaln(terms + 1))
    floor = (shares @ means) ** 2 - snr**2
    # Brighter signals take the table's last value, so it is led to the limit that they have.
    return snr, floor - (floor[-1] - (2 * channels - 1)) * (snr / snr[-1]) ** 4
