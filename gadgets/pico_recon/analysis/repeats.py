"""The spread between repetitions against the noise that the maps claim. See docs/repeats.md.

Each frame is subtracted from the next, as in NEMA's difference method. Whatever is fitted or chosen
comes from the mean of the two. Its noise is independent of the noise in their difference, so
neither the choice of voxels nor the shape of a fitted term can follow that noise.
"""

import itertools
import json
import math
import statistics
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
from scipy import fft, ndimage

from ..base.arrays import Array
from ..formats.mrd.saved import SavedFrame
from ..formats.output import IMAGE, NOISE
from ..scan.readout import FrameKey

# Mean magnitude over noise. Here the magnitude varies 4% less than the complex image, which is
# corrected. Further down the correction grows quickly and depends on an SNR that is itself noisy.
# A root sum of squares needs √channels times as much.
LOWEST_SNR = 3.0
# Where its channels are unknown it is not corrected. At this SNR 64 channels vary 2% too little.
LOWEST_SNR_OF_UNKNOWN_CHANNELS = 40.0
# An edge is a range of over 6 standard deviations among a voxel's neighbours. In the mean of two
# frames noise alone spans 2.1 in 2D and 2.8 in 3D.
EDGE = 6.0
FLATTEST_SHARE = 1 / 3  # of the bright voxels is kept even if all are edges, as at a very high SNR
FEWEST_VOXELS = 50  # independent voxels give a standard deviation within 10%
MOST_VOXELS = 100_000  # give it within 0.2%; more would only cost time
VOXELS_PER_TERM = 25  # so that the fit takes at most 2% from the spread of independent voxels
DRIFT_DEGREE = 4  # of the polynomial; it follows a change of level over a quarter of the object
SHIFT_BAND = 0.15  # cycles per voxel; the phase there does not wrap for shifts of up to 3 voxels
SMALLEST_SHIFT = 0.02  # voxels; below it the gradient describes a shift to 0.1% of its effect
# The SNR times the fraction of a voxel moved. A magnitude image cannot be moved exactly. Up to this
# product the rest added under 5% on simulated phantoms with sharp edges, and on a real brain.
HARMLESS_MOTION = 10.0
SHORTEST_AXIS = 8  # voxels; a shorter axis has no frequency but 0 in SHIFT_BAND, or just one
CORRELATION_REACH = 4  # voxels; it covers the main lobe of fourfold zero filling
DIGITS = 4  # of each pair's ratio. Equal ones are only counted, which bounds the memory


@dataclass(frozen=True)
class RepeatFigures:
    name: str  # the counters that the frames share
    repetitions: int  # that took part
    measured_over_claimed: float  # the median over the pairs of successive repetitions
    standard_error: float  # of that, from the finite number of voxels alone
    highest: float  # the ratio of the worst pair
    voxels: int  # in a pair, on average
    largest_shift: float  # between successive repetitions, in voxels
    motion_may_add: bool  # half of the pairs or more moved too far to be corrected at their SNR


@dataclass(frozen=True)
class _Repetition:
    image: Array  # (z, y, x), magnitude or complex
    variance: Array  # as claimed; 0 where there is no map
    channels: int  # whose noise adds up in the magnitude; 0 if that is not to be corrected
    lowest_snr: float


@dataclass(frozen=True)
class _Pair:
    ratio: float
    voxels: int
    independent_voxels: float
    shift: float
    moved: bool


@dataclass
class _Set:
    """The frames that repeat one another. Only the latest is kept."""

    name: str
    latest: _Repetition | None = None
    latest_took_part: bool = False
    repetitions: int = 0
    ratios: Counter[float] = field(default_factory=Counter)
    voxels: int = 0
    independent_voxels: float = 0.0
    largest_shift: float = 0.0
    moved_pairs: int = 0

    def add(self, repetition: _Repetition) -> None:
        pair = _compare(self.latest, repetition) if self.latest else None
        if pair:
            self.repetitions += 1 if self.latest_took_part else 2
            self.ratios[float(f"{pair.ratio:.{DIGITS}g}")] += 1
            self.voxels += pair.voxels
            self.independent_voxels += pair.independent_voxels
            self.largest_shift = max(self.largest_shift, pair.shift)
            self.moved_pairs += int(pair.moved)
        self.latest, self.latest_took_part = repetition, pair is not None

    def figures(self) -> RepeatFigures:
        pairs = self.ratios.total()
        ratio = statistics.median(self.ratios.elements())
        # Successive pairs share a frame, which raises the variance of their mean by up to a half.
        # A median has up to π/2 times the variance of a mean.
        inflation = (1.5 - 0.5 / pairs) * (math.pi / 2 if pairs > 2 else 1)
        return RepeatFigures(
            name=self.name,
            repetitions=self.repetitions,
            measured_over_claimed=ratio,
            standard_error=ratio * math.sqrt(inflation / (2 * self.independent_voxels)),
            highest=max(self.ratios),
            voxels=round(self.voxels / pairs),
            largest_shift=self.largest_shift,
            motion_may_add=self.moved_pairs >= pairs / 2,
        )


class RepeatCheck:
    """Takes a file's frames in the order of `read_frames`."""

    def __init__(self) -> None:
        self._sets: list[_Set] = []
        self._open: dict[object, _Set] = {}
        self._repetition = 0
        self._numbers: dict[FrameKey, list[int]] = {}  # the image indices in this repetition
        self._channels = 0

    def add(self, frame: SavedFrame) -> None:
        if IMAGE not in frame.images:
            return
        image = frame.images[IMAGE]
        occurrence = self._occurrence(frame.key, int(image.head["image_index"]))
        self._channels = len(image.meta.get("PICO_ChannelNoise", [])) or self._channels
        repetition = _repetition_of(frame, self._channels)
        if repetition is None:
            return
        # Averages that were kept as frames repeat one another too.
        shared = {
            name: value
            for name, value in frame.key.counters.items()
            if name not in ("repetition", "average")
        }
        scan = (int(image.head["measurement_uid"]), image.attribute("PICO_Settings"))
        identity = (*shared.items(), image.pixels.shape, occurrence, scan)
        if identity not in self._open:
            self._open[identity] = _Set(_name(shared))
            self._sets.append(self._open[identity])
        self._open[identity].add(repetition)

    def figures(self) -> list[RepeatFigures]:
        """Sets with one frame, or with too few bright voxels, have none."""
        return [frames.figures() for frames in self._sets if frames.ratios]

    def _occurrence(self, key: FrameKey, number: int) -> int:
        """How many frames had these counters before, as those of another encoding space do.

        Gadgetron's client adds each run to one file. A new run shows in counters that start again.
        """
        new_run = key.repetition < self._repetition or number in self._numbers.get(key, [])
        if new_run:
            for frames in self._open.values():
                frames.latest = None
            self._open, self._channels = {}, 0
        if new_run or key.repetition != self._repetition:
            self._repetition, self._numbers = key.repetition, {}
        self._numbers.setdefault(key, []).append(number)
        return len(self._numbers[key]) - 1


def _name(counters: dict[str, int]) -> str:
    others = [f"{name} {value}" for name, value in counters.items() if value and name != "slice"]
    return ", ".join([f"slice {counters['slice']}", *others])


def _repetition_of(frame: SavedFrame, channels: int) -> _Repetition | None:
    """None without a noise map. Another frame's map may be for other sampling or other units."""
    if NOISE not in frame.images:
        return None
    image, noise = frame.images[IMAGE], frame.images[NOISE]
    if image.pixels.shape != noise.pixels.shape:
        return None
    if not (np.isfinite(image.pixels).all() and np.isfinite(noise.pixels).all()):
        return None
    # The scanner's format rounds the image to steps, which adds to its spread.
    rounding = float(image.attribute("RescaleSlope", "0")) ** 2 / 12
    variance = np.where(noise.pixels > 0, noise.pixels.astype(float) ** 2 + rounding, 0)
    is_rss, estimator = image.attribute("PICO_Method") == "rss", noise.attribute("PICO_Estimator")
    if estimator == "repeats" or (is_rss and estimator == "pmr"):  # maps of the magnitude itself
        return _Repetition(image.pixels, variance, 0, LOWEST_SNR)
    if not is_rss:
        return _Repetition(image.pixels, variance, 1, LOWEST_SNR)
    if not channels:
        return _Repetition(image.pixels, variance, 0, LOWEST_SNR_OF_UNKNOWN_CHANNELS)
    virtual = json.loads(image.attribute("PICO_Settings", "{}")).get("coils.virtual")
    channels = min(channels, virtual or channels)
    return _Repetition(image.pixels, variance, channels, LOWEST_SNR * math.sqrt(channels))


def _compare(earlier: _Repetition, later: _Repetition) -> _Pair | None:
    first = np.abs(earlier.image).astype(float)
    shift = _shift_between(first, np.abs(later.image).astype(float))
    second, second_variance = _moved_back(later, shift)
    mapped = _interior((earlier.variance > 0) & (second_variance > 0))
    if mapped.sum() < FEWEST_VOXELS:
        return None

    mean, difference = (first + second) / 2, second - first
    claimed = np.sqrt(np.where(mapped, (earlier.variance + second_variance) / 2, np.inf))
    snr = ndimage.uniform_filter(mean, 3) / claimed
    edges = (ndimage.maximum_filter(mean, 3) - ndimage.minimum_filter(mean, 3)) / claimed

    # Which voxels are bright and flat depends on the true noise, and the claim may be far off.
    # So the brightest voxels give a first ratio, which is then used to choose again.
    ratio, pair = 0.0, None
    for _ in range(2):
        if pair is None:
            count = max(4 * FEWEST_VOXELS, int(mapped.sum()) // 10)
            bright = mapped & (snr >= np.sort(snr[mapped])[-count:][0])
        else:
            bright = _interior(snr > later.lowest_snr * ratio, border=False) & mapped
        if bright.sum() < FEWEST_VOXELS:
            return None
        flattest = np.sort(edges[bright])[: max(FEWEST_VOXELS, int(FLATTEST_SHARE * bright.sum()))]
        chosen = np.flatnonzero(bright & (edges <= max(EDGE * ratio, flattest[-1])))
        chosen = chosen[:: math.ceil(len(chosen) / MOST_VOXELS)]

        residual, gain, terms = _without_drift(difference, mean, claimed, chosen)
        # The fit has in effect scaled the two frames, and so their noise, towards each other.
        variance = (1 + gain / 2) ** 2 * earlier.variance.flat[chosen]
        variance += (1 - gain / 2) ** 2 * second_variance.flat[chosen]
        if ratio > 0:
            variance *= _magnitude_variance(snr.flat[chosen] / ratio, later.channels)
        scores = residual / np.sqrt(variance)
        # Each fitted term has taken the noise of one independent voxel.
        independent = len(chosen) / _correlated_voxels(scores, chosen, mean.shape)
        freedom = max(independent - terms, independent / 2)
        ratio = math.sqrt(np.mean(scores**2) * independent / freedom)
        signal = float(np.median(snr.flat[chosen]))
        moved = signal * float(np.linalg.norm(shift - np.round(shift))) > HARMLESS_MOTION * ratio
        pair = _Pair(ratio, len(chosen), freedom, float(np.linalg.norm(shift)), moved)
    return pair


def _interior(mask: Array, border: bool = True) -> Array:
    """Without its outermost voxels; with `border`, also those that motion brings into the view."""
    long_axes = [size >= SHORTEST_AXIS for size in mask.shape]
    modes = ["constant" if border and long else "nearest" for long in long_axes]
    interior: Array = ndimage.minimum_filter(mask, [min(3, n) for n in mask.shape], mode=modes)
    return interior


def _shift_between(first: Array, second: Array) -> Array:
    """In voxels along (z, y, x), from the slope of the phase between the two spectra."""
    axes = [*map(fft.fftfreq, first.shape[:-1]), fft.rfftfreq(first.shape[-1])]
    low = [np.flatnonzero(np.abs(frequencies) < SHIFT_BAND) for frequencies in axes]
    cross = fft.rfftn(first)[np.ix_(*low)] * fft.rfftn(second)[np.ix_(*low)].conj()
    grids = np.meshgrid(*(k[kept] for k, kept in zip(axes, low, strict=True)), indexing="ij")
    slopes = 2 * np.pi * np.stack([grid.ravel() for grid in grids], axis=1)
    weights = np.sqrt(np.abs(cross.ravel()))
    phases = np.angle(cross.ravel())
    shift: Array = np.linalg.lstsq(slopes * weights[:, None], phases * weights, rcond=None)[0]
    return shift


def _moved_back(repetition: _Repetition, shift: Array) -> tuple[Array, Array]:
    """Its magnitude and variance.

    A phase ramp in k-space keeps the noise's power at every frequency. Linear interpolation by half
    a voxel would halve it.
    """
    image, variance = repetition.image, repetition.variance
    for axis in np.flatnonzero(np.abs(shift) >= SMALLEST_SHIFT).tolist():
        rows, slope = _periodic_rows(image, axis)
        size = rows.shape[-1]
        ramp = np.exp(2j * np.pi * fft.fftfreq(size) * shift[axis])
        if np.isrealobj(rows):
            if size % 2 == 0:  # the highest frequency of a real image has a sign and no phase
                ramp[size // 2] = math.copysign(1, ramp[size // 2].real)
            rows = fft.ifft(fft.fft(rows) * ramp).real
        else:
            rows = fft.ifft(fft.fft(rows) * ramp)
        image = np.moveaxis(rows + slope * (np.arange(size) + shift[axis]), -1, axis)
    if np.abs(shift).max() >= 0.5:
        variance = ndimage.shift(variance, -np.round(shift), order=0)
    return np.abs(image).astype(float), variance


def _gradient(image: Array, axis: int) -> Array:
    """Through k-space, since differences of neighbours do not see the ringing beside an edge."""
    rows, slope = _periodic_rows(image, axis)
    size = rows.shape[-1]
    derivative = fft.irfft(fft.rfft(rows) * 2j * np.pi * fft.rfftfreq(size), size)
    gradient: Array = np.moveaxis(derivative + slope, -1, axis)
    return gradient


def _periodic_rows(image: Array, axis: int) -> tuple[Array, Array]:
    """The rows along `axis`, less the slope that makes their two ends meet; and that slope.

    An object that leaves the view would otherwise give an FFT a step, which rings across the row.
    """
    rows = np.moveaxis(image, axis, -1)
    size = rows.shape[-1]
    slope = (rows[..., -1:] - rows[..., :1]) / size
    return rows - slope * np.arange(size), slope


def _without_drift(
    difference: Array, mean: Array, claimed: Array, chosen: Array
) -> tuple[Array, Array, int]:
    """At the chosen voxels: the rest of the difference, the change of level, and the terms fitted.

    The model is a smooth change of level times the image, plus the image's gradient times a
    displacement that is linear in position, which describes a small rotation.
    """
    places = np.unravel_index(chosen, mean.shape)
    axes = [axis for axis, place in enumerate(places) if np.ptp(place) > 0]
    positions = [2 * (places[a] - places[a].min()) / np.ptp(places[a]) - 1 for a in axes]
    level = mean.flat[chosen]
    gradients = [_gradient(mean, axis).flat[chosen] for axis in axes]

    affordable = len(chosen) // VOXELS_PER_TERM
    motion = [slope * factor for slope in gradients for factor in _monomials(positions, 1)]
    if len(motion) > affordable // 2:
        motion = []
    degree = max(
        degree
        for degree in range(DRIFT_DEGREE + 1)
        if degree <= 1 or math.comb(degree + len(axes), degree) + len(motion) <= affordable
    )
    drift = np.stack(_monomials(positions, degree))

    weights = 1 / claimed.flat[chosen]
    terms = np.vstack([drift * level, *motion]) * weights
    target = difference.flat[chosen] * weights
    fit, _, rank, _ = np.linalg.lstsq(terms @ terms.T, terms @ target, rcond=None)
    return (target - fit @ terms) / weights, fit[: len(drift)] @ drift, int(rank)


def _monomials(positions: list[Array], degree: int) -> list[Array]:
    return [
        math.prod(factors, start=np.ones_like(positions[0]))
        for order in range(degree + 1)
        for factors in itertools.combinations_with_replacement(positions, order)
    ]


def _magnitude_variance(snr: Array, channels: int) -> Array:
    """Over the variance of a bright voxel, where the mean magnitude is `snr` times the noise.

    This is the first order in 1 / snr² of the non-central chi distribution, which for one channel
    is Rice's. The 2 is fitted to the exact moments; above the lowest SNR they agree within 1%.
    """
    if channels == 0:
        return np.ones_like(snr)
    variance: Array = 1 - (channels - 0.5) / (snr**2 - 2)
    return variance


def _correlated_voxels(scores: Array, chosen: Array, shape: tuple[int, ...]) -> float:
    """How many voxels count as one: the sum of the squared correlations of a voxel with all others.

    It is 1 for white noise, and 4 after twofold zero filling in 2D. It is taken axis by axis.
    """
    power = np.mean(scores**2)
    if power == 0:
        return 1.0
    values, present = np.zeros(shape), np.zeros(shape, bool)
    values.flat[chosen], present.flat[chosen] = scores, True
    voxels = 1.0
    for axis, size in enumerate(shape):
        rows, known = np.moveaxis(values, axis, 0), np.moveaxis(present, axis, 0)
        squares = 1.0
        for lag in range(1, min(size, CORRELATION_REACH + 1)):
            pairs = np.count_nonzero(known[lag:] & known[:-lag])
            if pairs >= FEWEST_VOXELS:
                squares += 2 * float(np.sum(rows[lag:] * rows[:-lag]) / (pairs * power)) ** 2
        voxels *= squares
    return voxels
