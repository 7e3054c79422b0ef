"""Readouts that are sampled on the ramps of a trapezoidal gradient, and their regridding.

    profile(x) = Σ_j Δk_j · sample_j · exp(2πi k_j x) / √cells

k_j follows from the area under the gradient, and Δk_j is the stretch of k-space that sample j
covers. On the ramps several samples share one cell of the grid, so that cell has less noise: its
variance is the Δk there. The profile's variance is the same at every x.
"""

import functools
from dataclasses import dataclass

import numpy as np
import scipy.fft

from ...base.arrays import Array, centred_range
from ...base.errors import InputError
from ..header import EpiTiming

_KEPT = 32  # pairs of matrices, of 1 MB for a matrix of 180; a time series uses a few lags
_ROUNDING = 2.0  # µs: the header's times are whole numbers
_LARGEST_STEP = 1.01  # cells between two samples; with more, the profile folds


@dataclass(frozen=True)
class Trajectory:
    """One readout along kx, in cells of the image's grid."""

    k: Array  # (sample,)
    steps: Array  # (sample,): Δk, which is positive
    cells: int

    def to_profile(self, off_centre: float) -> Array:
        """The matrix (sample, x) of the module's formula.

        A scanner that moves the view by `off_centre` fields of view with a constant frequency is
        right on the flat top only. The phase that this leaves on the ramps is taken out.
        """
        flat = int(self.steps.argmax())
        slope = np.sign(self.k[-1] - self.k[0]) * self.steps[flat]
        departure = self.k - (self.k[flat] + slope * (np.arange(len(self.k)) - flat))
        cycles = np.outer(self.k, centred_range(self.cells) / self.cells)
        cycles -= (off_centre * departure)[:, None]
        matrix: Array = self.steps[:, None] * np.exp(2j * np.pi * cycles) / np.sqrt(self.cells)
        return matrix

    def variance(self) -> Array:
        """Of each cell (kx,) after regridding, relative to that of a sample."""
        variance: Array = np.sum(np.abs(to_kspace(self.to_profile(0))) ** 2, axis=0)
        return variance.astype(np.float32)


@dataclass(frozen=True)
class Gradient:
    """The readouts of one frame. Arrays hold the forward and then the reversed direction."""

    timing: EpiTiming | None
    samples: int
    dwell: float  # µs
    cells: int
    off_centre: float = 0.0  # in fields of view

    @property
    def has_ramps(self) -> bool:
        return self.timing is not None and self.timing.has_ramp_times

    def trajectories(self, lag: float = 0.0) -> tuple[Trajectory, Trajectory]:
        if self.timing is not None and self.has_ramps:
            forward = _ramp_trajectory(self.timing, self.samples, self.dwell, self.cells, lag)
            return forward, Trajectory(-forward.k, forward.steps, self.cells)
        step = self.cells / self.samples
        k, steps = centred_range(self.samples) * step, np.full(self.samples, step)
        return _checked(Trajectory(k, steps, self.cells)), Trajectory(k[::-1], steps, self.cells)

    def to_profiles(self, lag: float) -> Array:
        """(direction, sample, x), for a gradient that is `lag` samples late."""
        return _to_profiles(self, lag)

    def variances(self) -> Array:
        """(direction, kx). They depend on where a cell lies on the ramp, and so not on a lag."""
        return _variances(self)


@functools.lru_cache(maxsize=_KEPT)
def _to_profiles(gradient: Gradient, lag: float) -> Array:
    matrices = [path.to_profile(gradient.off_centre) for path in gradient.trajectories(lag)]
    return np.stack(matrices).astype(np.complex64)


@functools.lru_cache(maxsize=_KEPT)
def _variances(gradient: Gradient) -> Array:
    return np.stack([path.variance() for path in gradient.trajectories()])


def to_kspace(profiles: Array) -> Array:
    """The centred unitary FFT along the last axis."""
    return np.fft.fftshift(scipy.fft.fft(np.fft.ifftshift(profiles, -1), norm="ortho"), -1)


def _ramp_trajectory(
    timing: EpiTiming, samples: int, dwell: float, cells: int, lag: float
) -> Trajectory:
    """A forward readout, whose samples span `cells`. `dwell` (µs) serves if the header has none.

    The gradient comes `lag` samples later than the header says.
    """
    duration = (timing.samples or samples) * (timing.dwell or dwell)
    length = timing.ramp_up + timing.flat_top + timing.ramp_down
    delay = (length - duration) / 2 if timing.delay is None else timing.delay
    if not (duration > 0 and -_ROUNDING <= delay <= length + _ROUNDING - duration):
        raise InputError(
            f"the EPI readout of {duration:g} µs, from {delay:g} µs on, does not fit under a "
            f"gradient of {length:g} µs; check rampUpTime, flatTopTime, rampDownTime, "
            "acqDelayTime and dwellTime in the header's trajectoryDescription"
        )
    # The start, the middle and the end of each sample.
    times = delay + np.linspace(0, duration, 2 * samples + 1)
    area = (
        gradient_area(timing, times - lag * duration / samples)
        - gradient_area(timing, np.array(length)) / 2
    )
    k = area * cells / np.ptp(gradient_area(timing, times))
    return _checked(Trajectory(k[1::2], np.diff(k[::2]), cells))


def gradient_area(timing: EpiTiming, time: Array) -> Array:
    """The integral up to `time` of a gradient whose flat top is 1."""
    area = np.clip(time - timing.ramp_up, 0, timing.flat_top)
    if timing.ramp_up:
        area = area + np.clip(time, 0, timing.ramp_up) ** 2 / (2 * timing.ramp_up)
    if timing.ramp_down:
        falling = np.clip(time - timing.ramp_up - timing.flat_top, 0, timing.ramp_down)
        area = area + falling - falling**2 / (2 * timing.ramp_down)
    return np.asarray(area)


def _checked(trajectory: Trajectory) -> Trajectory:
    if not trajectory.steps.max() <= _LARGEST_STEP:
        raise InputError(
            f"the EPI readout's {len(trajectory.k)} samples leave gaps in a matrix of "
            f"{trajectory.cells}; do not remove its oversampling upstream"
        )
    return trajectory
