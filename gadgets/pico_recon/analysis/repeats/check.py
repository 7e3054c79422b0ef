"""Which frames of an output repeat one another, and the figures of each such set."""

import json
import math
import statistics
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from ...formats.mrd.saved import SavedFrame
from ...formats.output import IMAGE, NOISE
from ...scan.readout import FrameKey
from .pair import Repetition, compare

# Mean magnitude over noise. Here the magnitude varies 4% less than the complex image, which is
# corrected. Further down the correction grows quickly and depends on an SNR that is itself noisy.
# A root sum of squares needs √channels times as much.
LOWEST_SNR = 3.0
# Where its channels are unknown it is not corrected. At this SNR 64 channels vary 2% too little.
LOWEST_SNR_OF_UNKNOWN_CHANNELS = 40.0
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
    motion_may_add: bool  # half of the pairs or more moved or turned too far to be corrected


@dataclass
class _Set:
    """The frames that repeat one another. Only the latest is kept."""

    name: str
    latest: Repetition | None = None
    latest_took_part: bool = False
    frames: int = 0
    repetitions: int = 0
    ratios: Counter[float] = field(default_factory=Counter)
    voxels: int = 0
    independent_voxels: float = 0.0
    largest_shift: float = 0.0
    moved_pairs: int = 0

    def add(self, repetition: Repetition) -> None:
        self.frames += 1
        pair = compare(self.latest, repetition) if self.latest else None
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

    def faint_sets(self) -> int:
        """How many sets have repeated frames, but too few bright voxels."""
        return sum(frames.frames > 1 and not frames.ratios for frames in self._sets)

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


def _repetition_of(frame: SavedFrame, channels: int) -> Repetition | None:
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
        return Repetition(image.pixels, variance, 0, LOWEST_SNR)
    if not is_rss:
        return Repetition(image.pixels, variance, 1, LOWEST_SNR)
    if not channels:
        return Repetition(image.pixels, variance, 0, LOWEST_SNR_OF_UNKNOWN_CHANNELS)
    virtual = json.loads(image.attribute("PICO_Settings", "{}")).get("coils.virtual")
    channels = min(channels, virtual or channels)
    return Repetition(image.pixels, variance, channels, LOWEST_SNR * math.sqrt(channels))
