"""A scan's frames, gathered in groups of contrasts, and each group's fit."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError
from ..base.memory import host_memory
from ..base.notices import Notices, distinct
from ..fitting.fit import Fit, check_times, fitted
from ..fitting.noise import Correlated, Independent, SeriesNoise
from ..formats.output import FrameLabel, OutputImage
from ..recon.results import ImageResult, MapsResult
from ..scan.readout import FrameKey
from ..settings import Settings
from .fit_inputs import (
    Making,
    check_fitted_frames,
    doubts_about,
    echoes_of,
    quantity_of,
    stated_times,
    times_of,
)
from .frames import ScanFrames
from .outputs import Outputs

_SHARE_OF_FREE = 0.25  # of the memory, for groups that wait for further contrasts


@dataclass(frozen=True)
class _Contrast:
    """The little of a frame that waits for the rest of its group."""

    making: Making
    image: Array
    noise: Array
    mixture: Correlated | None  # the noise of all the frames of a basis, with the first of them
    attributes: dict[str, object]
    error: float  # of its noise map
    warnings: Notices


@dataclass
class Contrasts:
    """Frames that differ in their contrast alone."""

    name: str
    contrasts: list[int]
    times: Array
    share_noise: bool  # they are the frames of one basis
    begun: set[int] = field(default_factory=set)
    done: dict[int, _Contrast] = field(default_factory=dict)
    nbytes: int = 0


@dataclass(frozen=True)
class Fitted:
    images: list[OutputImage]
    text: str
    warnings: Notices


class Fits:
    """For one scan. `begin` and `abandoned` belong to its images' thread, and `add` to its maps'.

    A group is let go when its last contrast begins. It then lives only as long as its frames'
    maps are due, even if one of them fails.
    """

    def __init__(self, frames: ScanFrames, outputs: Outputs, settings: Settings) -> None:
        if settings.fit.model != "none" and settings.noise_map.estimator == "none":
            raise InputError("a fit needs the noise maps, so noise_map.estimator cannot be none")
        check_fitted_frames(settings, settings.fit.model)
        self._frames, self._outputs, self._settings = frames, outputs, settings
        self._plans: dict[int, tuple[list[int], Array] | None] = {}  # by encoding space
        self._open: dict[FrameKey, Contrasts] = {}
        self._limit = _SHARE_OF_FREE * host_memory()

    def begin(self, key: FrameKey, share_noise: bool) -> Contrasts | None:
        """The frame's group. If the scan allows no fit, that is raised for its first frame only."""
        if self._settings.fit.model == "none":
            return None
        if key.encoding not in self._plans:
            self._plans[key.encoding] = None
            self._plans[key.encoding] = self._plan(key.encoding)
        if (plan := self._plans[key.encoding]) is None:
            return None
        if key.contrast not in plan[0]:
            raise InputError(f"the header does not count contrast {key.contrast}; set fit.times")
        place = key._replace(contrast=0)
        group = self._open.setdefault(place, Contrasts(str(place), *plan, share_noise))
        group.share_noise |= share_noise
        group.begun.add(key.contrast)
        if len(group.begun) == len(group.contrasts):
            del self._open[place]
        return group

    def abandoned(self, has_ended: bool) -> Iterator[str]:
        """Why groups are given up: at the scan's end all that wait, and before it the oldest."""
        while self._open and (has_ended or self._waiting_bytes() > self._limit):
            group = self._open.pop(next(iter(self._open)))
            absent = min(set(group.contrasts) - group.begun)
            when = "never came" if has_ended else "had not come when the memory ran short"
            yield f"{group.name}: no fit: contrast {absent} {when}"

    def add(
        self, group: Contrasts, label: FrameLabel, image: ImageResult, maps: MapsResult
    ) -> Fitted | None:
        """The group's fit, if this frame is its last."""
        group.done[label.key.contrast] = _Contrast(
            Making.of(label, image, maps, self._settings),
            image.image,
            maps.noise,
            _mixture(image, maps),
            self._outputs.map_attributes(image, maps),
            maps.error,
            image.warnings + maps.warnings,
        )
        group.nbytes += image.image.nbytes + maps.noise.nbytes
        if len(group.done) < len(group.contrasts):
            return None
        return self._fitted([group.done.pop(n) for n in group.contrasts], group)

    def _waiting_bytes(self) -> int:
        return sum(group.nbytes for group in self._open.values())

    def _plan(self, encoding: int) -> tuple[list[int], Array]:
        """The contrasts of a group, and their times. A stream must trust what it is told."""
        header, settings = self._frames.header, self._settings.fit
        contrasts = self._frames.contrasts(encoding)
        if contrasts is None:
            limit = header.encoding(encoding).limits.get("contrast")
            first, count = limit.first if limit else 0, len(stated_times(header, settings))
            if limit and limit.last and not settings.times:
                count = limit.last + 1 - first
            contrasts = list(range(first, first + max(count, 1)))
        check_times(settings.model, np.array(contrasts))
        times = times_of(contrasts, header, settings)
        check_times(settings.model, times)
        return contrasts, times

    def _fitted(self, frames: list[_Contrast], group: Contrasts) -> Fitted:
        times = group.times
        settings, makings = self._settings.fit, [frame.making for frame in frames]
        label = makings[0].label
        if not all(label.lies_on(making.label) for making in makings):
            raise InputError("its contrasts differ in their size or their place")
        images = np.stack([frame.image for frame in frames])
        noise = _noise_of(frames, group.share_noise)
        fit = fitted(settings.model, images, noise, echoes_of(makings, times, settings))
        own = doubts_about(makings) + fit.warnings
        warnings = distinct([*own, *(w for frame in frames for w in frame.warnings)])
        quantity = quantity_of(self._frames.header, settings)
        attributes = max(frames, key=lambda frame: frame.error).attributes | {
            "PICO_FitModel": settings.model,
            "PICO_FitTimes": times.tolist(),
            "PICO_Unit": quantity.unit,
        }
        outputs = self._outputs.fit(quantity, fit, label, attributes, warnings)
        return Fitted(outputs, _figures(fit, quantity.value.title), own)


def _mixture(image: ImageResult, maps: MapsResult) -> Correlated | None:
    if image.basis is None or maps.covariance is None:
        return None
    return Correlated(image.basis, maps.covariance.reshape(*maps.covariance.shape[:2], -1))


def _noise_of(frames: list[_Contrast], share_noise: bool) -> SeriesNoise:
    if not share_noise:
        return Independent(np.stack([frame.noise.ravel() for frame in frames]))
    mixture = frames[0].mixture
    if mixture is None or len(mixture.basis) != len(frames):
        raise InputError("its contrasts were not all solved for together")
    return mixture


def _figures(fit: Fit, title: str) -> str:
    known = fit.error_bar > 0
    if not known.any():
        return f"{title} in no voxel"
    value, bar = np.median(fit.value[known]), np.median(fit.error_bar[known])
    return f"median {title} {value:.4g} ± {bar:.2g} in {known.sum()} voxels"
