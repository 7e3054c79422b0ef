"""One frame, reconstructed with less data, other regularisation or another method."""

import dataclasses
import functools
import math
from dataclasses import dataclass

import numpy as np

from ...base.arrays import Array
from ...base.errors import InputError
from ...base.notices import Code, Notice, Notices, distinct
from ...calibration.object import object_mask
from ...encoding.frame import Frame
from ...formats.output import G_FACTOR, IMAGE, NOISE, RESPONSE, SNR, Series
from ...pipeline.frames import Chosen
from ...recon.own.method import OwnMethod
from ...recon.reconstructor import Reconstructor
from ...recon.results import ImageResult, MapsResult
from ...settings import LINEAR_METHODS, Settings
from ..report.statistics import Summary
from .multiband import as_one_acquisition, surplus_noise_power
from .patterns import FullScan, Pattern
from .sequence import FromSequence, without_shrinkage

# With these, aliases stay in the image, and its small g and high SNR leave them out.
NOT_UNFOLDED = (Code.UNDERDETERMINED, Code.LAMBDA_RAISED)
# The warnings which say that an image has errors beyond its noise, and how a reference has them.
_FAULTS = {
    Code.SIGNAL_UNEXPLAINED: "does not explain the data",
    Code.NOT_CONVERGED: "has not converged",
    **dict.fromkeys((*NOT_UNFOLDED, Code.UNFOLDING_POOR), "cannot be unfolded"),
}


@dataclass(frozen=True)
class CommonG:
    """g in the full image's object, which is the same for every trial."""

    mean: float
    p95: float
    max: float

    @classmethod
    def of(cls, g: Array, inside: Array) -> "CommonG":
        values = g[inside & (g > 0)]
        summary = Summary.of(values)
        return cls(float(values.mean()) if values.size else 0.0, summary.p95, summary.max)


@dataclass(frozen=True)
class WorstG:
    """The largest classical g in the full image's object."""

    value: float  # infinite if the coils cannot unfold the pattern
    is_exact: bool = True


@dataclass(frozen=True, eq=False)
class Trial:
    """A `Summary` is of the trial's own object, as the report finds it, so that the two agree."""

    pattern: Pattern
    settings: Settings
    image: ImageResult
    maps: MapsResult
    acceleration: float  # in the plane, with the scan's own; NaN for a sequence's trajectory
    g: Summary
    common_g: CommonG
    response: Summary | None  # None for a method that has none
    snr: Summary
    image_error: float  # ‖|image| - |full|‖ / ‖full‖, in the full image's object; or NaN
    probed_g: Summary | None  # σ / (√R σ_full), with both from the same estimator and λ
    warnings: Notices
    duration: float  # seconds for one repetition of a tried sequence, and else NaN

    @property
    def method(self) -> str:
        return self.settings.recon.method

    @property
    def lambda_(self) -> float:
        return self.image.lambda_

    @property
    def is_sequence(self) -> bool:
        return isinstance(self.pattern, FromSequence)

    @property
    def snr_efficiency(self) -> float:
        """The median SNR over the root of the duration, which averaging does not change."""
        return self.snr.median / math.sqrt(self.duration)

    @property
    def speed_up(self) -> float:
        return self.acceleration * self.image.slices

    @property
    def volumes(self) -> dict[Series, Array]:
        maps = self.maps
        volumes = {IMAGE: np.abs(self.image.image), G_FACTOR: maps.g, SNR: maps.snr}
        return (
            volumes
            | {NOISE: maps.noise}
            | ({RESPONSE: maps.response.values} if maps.response else {})
        )


class Study:
    """Trials on one frame, each compared with the full image.

    That is SENSE of all the data at the default λ. Its coil maps serve every trial, and trials
    with one pattern share their density weights, operator and its norm.

    If the full image is itself faulty, a trial with the same fault would look best. Then no trial
    has an image error, and `reference_warning` says why.
    """

    def __init__(
        self,
        chosen: Chosen,
        settings: Settings,
        coil_maps: Array | None,
        own_method: OwnMethod | None = None,
    ) -> None:
        frame = chosen.frame
        settings = settings.updated({"output.response": False, "output.noise_units": False})
        self.settings, self._slice = settings, frame.slice
        self._classical = settings.updated(
            {"recon.method": "sense", "recon.lambda": None, "noise_map.estimator": "auto"}
        )
        self._reconstructor = Reconstructor(settings, coil_maps, own_method)
        self._scan_acceleration = round(frame.kspace.sampling.acceleration or 1, 1)
        self._frame_of = functools.lru_cache(maxsize=1)(lambda pattern: pattern.frame(self.full))
        self._of_all_data = functools.cache(functools.partial(self._reconstruct, frame))
        image, self.full_maps = self._of_all_data(self._classical)
        self.object = object_mask(image.image, self.full_maps.noise)
        self.full = FullScan(
            frame=frame,
            subset=chosen.subset,
            label=chosen.label,
            other_slices=chosen.other_slices,
            reference=image,
            adc_seconds=chosen.adc_seconds,
            object=self.object,
            unshrunk=functools.cache(self._unshrunk),
        )
        self.reference_warning = _reference_warning(image.warnings + self.full_maps.warnings)

    def trial(
        self, method: str, pattern: Pattern, lambda_: float | None, probe_reference: bool
    ) -> Trial:
        settings = self.settings.with_method(method)
        settings = settings.updated({"recon.lambda": lambda_, "output.response": True})
        frame = self._frame_of(pattern)
        image, maps = self._reconstruct(frame, settings)
        own = object_mask(image.image, maps.noise)
        probed = self._probed_g(frame, settings, image, maps) if probe_reference else None
        acceleration, duration = pattern.factor * self._scan_acceleration, math.nan
        warnings = self._warnings(image.warnings + maps.warnings)
        truth = self.full.reference.image
        if isinstance(pattern, FromSequence):
            truth = self.full.unshrunk()
            acceleration = round(image.acceleration or math.nan, 2)
            duration = pattern.duration(self.full)
            warnings = tuple(one for one in warnings if one.code is not Code.ALREADY_ACCELERATED)
        return Trial(
            pattern=pattern,
            settings=settings,
            image=dataclasses.replace(image, coils=None),
            maps=maps,
            acceleration=acceleration,
            g=Summary.of(maps.g[own]),
            common_g=CommonG.of(maps.g, self.object),
            response=Summary.of(maps.response.values[own]) if maps.response else None,
            snr=Summary.of(maps.snr[own]),
            image_error=math.nan if self.reference_warning else self._error(image, maps, truth),
            probed_g=probed,
            warnings=warnings,
            duration=duration,
        )

    def worst_classical_g(self, trial: Trial) -> WorstG:
        """By SENSE with no more λ than all the data need.

        Regularisation lowers g most where the coils unfold worst, so no other g can rank patterns.
        """
        image, maps, recon = trial.image, trial.maps, trial.settings.recon
        if recon.method != "sense" or recon.lambda_ is not None:
            image, maps = self._reconstruct(self._frame_of(trial.pattern), self._classical)
        fails = any(one.code in (*NOT_UNFOLDED, Code.NOT_CONVERGED) for one in image.warnings)
        if fails or image.lambda_ > self.full.reference.lambda_:
            return WorstG(math.inf)
        return WorstG(CommonG.of(maps.g, self.object).max, not maps.error)

    def _reconstruct(self, frame: Frame, settings: Settings) -> tuple[ImageResult, MapsResult]:
        """Of the chosen slice."""
        if frame.slices and settings.recon.method not in LINEAR_METHODS:
            raise InputError(
                "a sum of slices holds the noise of each, which can be allowed for only with "
                + " and ".join(LINEAR_METHODS)
            )
        number = [one.slice for one in frame.slices].index(self._slice) if frame.slices else 0
        image, job = self._reconstructor.with_settings(settings).images(frame)[number]
        assert job is not None
        return image, as_one_acquisition(job.run(), image.slices)

    def _unshrunk(self) -> Array:
        settings = self._classical.updated({"recon.lambda": self.full.reference.lambda_})
        reconstructor = self._reconstructor.with_settings(settings)
        return without_shrinkage(self.full, lambda frame: reconstructor.images(frame)[0][0].image)

    def _error(self, image: ImageResult, maps: MapsResult, truth: Array) -> float:
        full = np.abs(truth[self.object]).astype(np.float64)
        power = float(np.square(np.abs(image.image[self.object]) - full).sum())
        power -= surplus_noise_power(maps.noise[self.object], image.slices)
        return math.sqrt(max(0, power)) / float(np.linalg.norm(full))

    def _probed_g(
        self, frame: Frame, settings: Settings, image: ImageResult, maps: MapsResult
    ) -> Summary:
        # Another seed, or the errors of the two maps would partly cancel.
        changes = {"recon.lambda": image.lambda_, "seed": settings.seed ^ 1}
        _, of_all = self._of_all_data(settings.updated({**changes, "output.response": False}))
        used, full = (
            int(np.count_nonzero(one.kspace.sampling.variance)) for one in (frame, self.full.frame)
        )
        mapped = self.object & (of_all.noise > 0)
        return Summary.of(maps.noise[mapped] * (used / full) ** 0.5 / of_all.noise[mapped])

    def _warnings(self, own: Notices) -> Notices:
        in_the_table = Code.RESPONSE_LOW, Code.NO_RESPONSE
        warnings = tuple(warning for warning in own if warning.code not in in_the_table)
        if self._scan_acceleration > 1:
            caveat = (
                f"the scan was acquired at R = {self._scan_acceleration:g}, which R here includes; "
                "image errors and a probed g are against that scan, not a full one"
            )
            warnings += (Notice(Code.ALREADY_ACCELERATED, caveat),)
        return distinct((*warnings, *filter(None, [self.reference_warning])))


def _reference_warning(warnings: Notices) -> Notice | None:
    faults = [_FAULTS[warning.code] for warning in warnings if warning.code in _FAULTS]
    if not faults:
        return None
    text = (
        f"the reference, which is SENSE of all the data, {faults[0]}, so there is no image error "
        "and no advice; judge the images in trials.png"
    )
    return Notice(Code.REFERENCE_POOR, text)
