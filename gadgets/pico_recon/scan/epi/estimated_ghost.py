"""The ghost of EPI without phase-correction lines: what the data decide, and what they leave open.

The frames of a slice keep the first one's regridding and its choice among phases that fit equally,
so that the object neither jumps nor changes its sign within a series.

A fully sampled single shot fits as well with the object moved by half the view along y. The phase
between shots is only checked, and not corrected. The maps leave out the noise of the estimate.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np
import scipy.fft

from ...base.arrays import Array, centred_range
from ...base.notices import Code, Notice, Notices
from ..readout import REVERSED, FrameKey, Readout
from .folded import Lattice, Reference
from .ghost import lag_of, rounded_lag, turns_of
from .lowest_rank import Fit, Rank
from .ramps import Gradient

_FEWEST_LINES = 8  # two blocks of voxels
# The search tries about a thousand lines, the best of which reaches 3 to 4 in pure noise.
_LEAST_EVIDENCE = 5.0
_LEAST_ROOM = 0.1  # with less, the lowest rank is that of an image whose faint parts cancel
_AMPLE_ROOM = 0.5  # with less, as with one coil, most of the ghost is hidden by the object
_PRECISE = 0.1  # radians, which leave a ghost of 5%
_STANDARD_ERRORS = 3.0
_EMPTIER = 10.0  # a row with this much less power than another lies outside the object
_MOST_SHOTS = 8  # that are compared, each at the cost of one estimate


def _doubt(text: str) -> Notices:
    return (Notice(Code.GHOST_UNCERTAIN, f"there are no EPI phase-correction lines, and {text}"),)


_IMPRECISE = _doubt("the data show the ghost only roughly, so some of it may be left")
_BORROWED = _doubt(
    "a frame shows its ghost poorly, so it takes the correction of an earlier frame or of its "
    "calibration lines"
)
_SHOTS_DIFFER = _doubt("the shots may differ in phase, which is not corrected and leaves a ghost")
_MAY_BE_MOVED = _doubt(
    "the data fit as well with the object moved by half the view along y; check its position"
)
_UNCALIBRATED = _doubt(
    "no calibration lines serve this accelerated scan, so a ghost may be left, or the object be "
    "moved along y"
)


@dataclass(frozen=True)
class Ghost:
    lag: float  # of the gradient, in samples
    fit: Fit  # the phase that is left after regridding with that lag
    of_position: Notices = ()  # these hold for the slice's later frames too
    of_frame: Notices = ()

    @property
    def warnings(self) -> Notices:
        return (*self.of_position, *self.of_frame)

    def to_profiles(self, gradient: Gradient) -> Array:
        """(direction, sample, x), with the phase that removes the ghost."""
        turns = turns_of(_phase(self.fit, gradient.cells)).astype(np.complex64)
        return np.asarray(gradient.to_profiles(self.lag) * turns)

    def aligned(self, readouts: list[Readout], gradient: Gradient) -> list[Readout]:
        """Raw readouts, moved in time and turned so that the two directions agree.

        That is unitary, and so leaves their noise as it is, which regridding does not.
        """
        lag = self.lag + lag_of(self.fit.slope, gradient)
        turns = turns_of(np.array([self.fit.constant])).ravel()

        def moved(readout: Readout) -> Readout:
            data, samples = readout.data.copy(), readout.data[:, readout.kept]
            ramp = np.exp(2j * np.pi * lag * np.fft.fftfreq(samples.shape[1]))
            ramp *= turns[int(readout.has(REVERSED))]
            later = scipy.fft.ifft(scipy.fft.fft(samples) * ramp.astype(np.complex64))
            data[:, readout.kept] = later * samples.any(axis=0)
            return dataclasses.replace(readout, data=data)

        return list(map(moved, readouts))


class Ghosts:
    """Those of one scan. None stands for a ghost that the data do not show."""

    def __init__(self) -> None:
        self._earlier: dict[tuple[int, int, bool], Ghost] = {}
        self._latest: tuple[FrameKey, Gradient, Ghost | None] | None = None

    def of_frame(
        self, key: FrameKey, reference: Reference | None, lines: list[Readout], gradient: Gradient
    ) -> Ghost | None:
        """A frame that is built again, from some of its lines, keeps the ghost of all."""
        if self._latest is None or self._latest[:2] != (key, gradient):
            self._latest = key, gradient, self._next(lines, gradient, reference, False)
        return self._latest[2]

    def for_noise(self, key: FrameKey, readouts: list[Readout]) -> list[Readout]:
        """The raw readouts of the latest frame without its ghost, which would pass for noise."""
        if self._latest is None or self._latest[0] != key or self._latest[2] is None:
            return readouts
        return self._latest[2].aligned(readouts, self._latest[1])

    def of_calibration(self, lines: list[Readout], gradient: Gradient) -> Ghost | None:
        return self._next(lines, gradient, None, True)

    def from_calibration(self, key: FrameKey, gradient: Gradient) -> Ghost | None:
        """For a frame that cannot show its own, once its calibration lines have been regridded."""
        found = self._earlier.get((key.slice, gradient.cells, True))
        ghost = found and dataclasses.replace(found, of_frame=(*found.of_frame, *_BORROWED))
        self._latest = key, gradient, ghost
        return ghost

    def _next(
        self,
        lines: list[Readout],
        gradient: Gradient,
        reference: Reference | None,
        calibrates: bool,
    ) -> Ghost | None:
        series = lines[0].counters.slice, gradient.cells, calibrates
        earlier = self._earlier.get(series)
        ghost = _estimated(Lattice(lines), gradient, reference, earlier)
        # Calibration lines are not folded, and so show the ghost of a noisy scan better.
        spare = earlier or self._earlier.get((*series[:2], True))
        if spare and (ghost is None or ghost.fit.error > max(_PRECISE, 2 * spare.fit.error)):
            return dataclasses.replace(spare, of_frame=(*spare.of_frame, *_BORROWED))
        if ghost:
            self._earlier[series] = ghost
        return ghost


def _estimated(
    lattice: Lattice, gradient: Gradient, reference: Reference | None, earlier: Ghost | None
) -> Ghost | None:
    lag = earlier.lag if earlier else 0.0
    images, noise = lattice.images(gradient.to_profiles(lag))
    power = float(np.vdot(images, images).real) / images[0, ..., 0].size
    if len(lattice.lines) < _FEWEST_LINES or not 0 < power < np.inf:
        return None
    patterns = lattice.patterns(reference, gradient.cells) if reference else None
    fit = Rank(images, power, noise, patterns).lowest()
    if fit.evidence < _LEAST_EVIDENCE or fit.room < _LEAST_ROOM:
        return None
    in_object = np.sum(np.abs(images) ** 2, axis=(0, 2, 3))
    if fit.error > _PRECISE and _size(fit, in_object, np.pi) < _STANDARD_ERRORS * fit.error:
        # No ghost fits too, and a scan without one must not get one.
        fit = dataclasses.replace(fit, constant=np.pi * round(fit.constant / np.pi), slope=0.0)
    if not earlier and gradient.has_ramps and (late := rounded_lag(lag_of(fit.slope, gradient))):
        late_images = lattice.images(gradient.to_profiles(late))[0]
        late_fit = Rank(late_images, power, noise, patterns).lowest()
        if late_fit.rank < fit.rank:
            lag, fit, images = late, late_fit, late_images

    is_movable = patterns is None and lattice.alternates()
    period = np.pi if is_movable else 2 * np.pi
    nearest = earlier.fit.constant if earlier else 0.0
    constant = fit.constant + period * round((nearest - fit.constant) / period)
    fit = dataclasses.replace(fit, constant=constant)
    of_position: Notices = ()
    if patterns is None and lattice.step > 1:
        of_position = _UNCALIBRATED
    elif is_movable and earlier:
        of_position = earlier.of_position
    elif is_movable:
        has_ghost = bool(lag) or _size(fit, in_object, np.pi) > _PRECISE
        fit, of_position = _placed(fit, images, noise, has_ghost)
    is_precise = fit.error <= _PRECISE and fit.room >= _AMPLE_ROOM
    ghost = Ghost(lag, fit, of_position, () if is_precise else _IMPRECISE)
    if _shots_may_differ(lattice, ghost.to_profiles(gradient), power, patterns):
        return dataclasses.replace(ghost, of_frame=(*ghost.of_frame, *_SHOTS_DIFFER))
    return ghost


def _placed(fit: Fit, images: Array, noise: float, has_ghost: bool) -> tuple[Fit, Notices]:
    """`fit`, whose |a| is below π / 2, or the fit that moves the object by half the view.

    Scanners keep a small, and operators keep the object off the edge of the view. Only where both
    agree, or where there is no ghost to correct, is the position beyond doubt.
    """
    turn = np.exp(-1j * _phase(fit, images.shape[1]))[:, None, None]
    rows = np.sum(np.abs(images[0] + turn * images[1]) ** 2, axis=2).mean(0)
    rows -= min(noise, rows.min())
    # The ratio of two empty rows, as beside and between two legs, would say nothing.
    edge, middle = rows[[0, len(rows) // 2]] + rows.mean() / _EMPTIER**2
    if has_ghost and edge > _EMPTIER * middle:
        moved = dataclasses.replace(fit, constant=fit.constant - np.copysign(np.pi, fit.constant))
        return moved, _MAY_BE_MOVED
    is_clear = middle > _EMPTIER * edge or (not has_ghost and edge <= _EMPTIER * middle)
    return fit, () if is_clear else _MAY_BE_MOVED


def _shots_may_differ(
    lattice: Lattice, to_profiles: Array, power: float, patterns: Array | None
) -> bool:
    """Whether the rank falls if one shot is turned against the others."""
    count = int(lattice.shots.max()) + 1
    if count > _MOST_SHOTS:
        return True
    for shot in range(1, count):
        apart = lattice.shots == shot
        images, noise = lattice.images(to_profiles, apart)
        fit = Rank(images, power, noise, patterns).lowest()
        period = np.pi if patterns is None and lattice.alternates(apart) else 2 * np.pi
        size = _size(fit, np.sum(np.abs(images) ** 2, axis=(0, 2, 3)), period)
        if size > _PRECISE:
            return True
    return False


def _phase(fit: Fit, width: int) -> Array:
    return np.asarray(fit.constant + fit.slope * centred_range(width))


def _size(fit: Fit, weights: Array, period: float) -> float:
    """The root mean square of the phase over the columns, apart from multiples of `period`."""
    angles = (_phase(fit, len(weights)) + period / 2) % period - period / 2
    return float(np.sqrt(np.average(angles**2, weights=weights)))
