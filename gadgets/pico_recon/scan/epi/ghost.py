"""The mismatch between EPI lines of opposite direction, which makes a ghost half a view away.

It gives the profiles of reversed lines the extra phase a + b x, which is measured on
phase-correction lines, since those have no phase encoding (Bruder et al., 1992).

The slope b has two causes. An extra gradient area shifts all of a line along kx, which that phase
undoes. A late gradient shifts the ramps less than the flat top, which only regridding with the lag
undoes. Both are tried, and the one under which the phase-correction lines agree better is taken.
"""

from dataclasses import dataclass

import numpy as np

from ...base.arrays import Array, centred_range
from ..readout import REVERSED, Readout
from .ramps import Gradient

_SEARCH_STEPS = 16  # to each cell of k-space, in the search for the slope
_LAG_STEP = 0.05  # samples. Shots then share their matrices, and the phase undoes the rest
# The correlation between two shots' phase-correction lines, from which they show the same object.
# With less, as in an empty slice, the phase between them would be noise.
_SAME_OBJECT = 0.9


@dataclass(frozen=True)
class Correction:
    """For one shot."""

    to_profiles: Array  # (direction, sample, x), with the phase that removes the ghost
    profiles: Array  # (line, channel, x): those of its phase-correction lines
    slope: float  # b, in radians for each voxel
    mismatch: float  # the norm of the difference between the two directions that is left

    def in_phase_with(self, other: "Correction") -> Array:
        """`to_profiles`, without the phase by which this shot differs from the `other`."""
        if other.profiles.shape != self.profiles.shape:
            return self.to_profiles
        overlap = np.vdot(self.profiles, other.profiles)
        most = np.linalg.norm(self.profiles) * np.linalg.norm(other.profiles)
        if abs(overlap) <= _SAME_OBJECT * most:
            return self.to_profiles
        turned: Array = self.to_profiles * (overlap / abs(overlap))
        return turned


def measured_correction(line: Readout, gradient: Gradient) -> Correction | None:
    """For the shot of `line`, or None without phase-correction lines in both directions."""
    usable = [
        readout
        for readout in line.phase_correction
        if readout.data.shape == line.data.shape and np.isfinite(readout.data).all()
    ]
    is_reversed = np.array([readout.has(REVERSED) for readout in usable], bool)
    if is_reversed.all() or not is_reversed.any():
        return None
    data = np.stack([readout.data for readout in usable]).astype(np.complex128)
    shifted = _correction(data, is_reversed, gradient.to_profiles(0.0))
    if not gradient.has_ramps:
        return shifted
    lag = rounded_lag(lag_of(shifted.slope, gradient))
    late = _correction(data, is_reversed, gradient.to_profiles(lag))
    return min(late, shifted, key=lambda correction: correction.mismatch)


def lag_of(slope: float, gradient: Gradient) -> float:
    """The lag of the gradient, in samples, that would cause this slope b."""
    # A lag moves the two directions by as many steps of the flat top, in opposite ways.
    cells = -slope * gradient.cells / (2 * np.pi)
    return float(cells / 2 / gradient.trajectories()[0].steps.max())


def rounded_lag(lag: float) -> float:
    return _LAG_STEP * round(lag / _LAG_STEP)


def turns_of(phase: Array) -> Array:
    """The factors (direction, 1, x) that remove the extra `phase` (x,) of the reversed lines."""
    return np.asarray(np.exp(0.5j * np.stack([phase, -phase]))[:, None])


def _correction(data: Array, is_reversed: Array, to_profiles: Array) -> Correction:
    directions = is_reversed.astype(int)
    profiles = data @ to_profiles[directions]
    phase = _reversal_phase(profiles, is_reversed)
    turns = turns_of(phase)
    profiles *= turns[directions]
    mismatch = np.linalg.norm(profiles[is_reversed].mean(0) - profiles[~is_reversed].mean(0))
    slope = (phase[-1] - phase[0]) / max(1, len(phase) - 1)
    return Correction(to_profiles * turns.astype(np.complex64), profiles, slope, float(mismatch))


def _reversal_phase(profiles: Array, is_reversed: Array) -> Array:
    """a + b x, (x,), from the `profiles` (line, channel, x) of lines in both directions.

    Off-resonance adds phase from one line to the next. It cancels if a line is compared with the
    mean of its two neighbours, so that is done where they run the other way.
    """
    turns = is_reversed[1:] != is_reversed[:-1]
    middles = np.flatnonzero(turns[1:] & turns[:-1]) + 1
    if len(middles):
        lines, others = profiles[middles], profiles[middles - 1] + profiles[middles + 1]
        products = np.sum(lines * others.conj(), axis=1)
        product = np.where(is_reversed[middles, None], products, products.conj()).sum(0)
    else:
        backward, forward = profiles[is_reversed].mean(0), profiles[~is_reversed].mean(0)
        product = np.sum(backward * forward.conj(), axis=0)
    return _linear_phase(product)


def _linear_phase(values: Array) -> Array:
    """The line that fits the phase of `values`, weighted by their magnitude."""
    x = centred_range(len(values))
    spectrum = np.abs(np.fft.fft(values, _SEARCH_STEPS * len(values)))
    rough = 2 * np.pi * np.fft.fftfreq(len(spectrum))[spectrum.argmax()] * x
    rough += np.angle(np.sum(values * np.exp(-1j * rough)))
    rest, weight = np.angle(values * np.exp(-1j * rough)), np.sqrt(np.abs(values))
    columns = np.stack([np.ones(len(x)), x], axis=1)
    fit = np.linalg.lstsq(columns * weight[:, None], rest * weight, rcond=None)[0]
    phase: Array = rough + columns @ fit
    return phase
