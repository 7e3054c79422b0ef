"""One frame, reconstructed with less data, other regularisation or another method."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from ...base.arrays import Array
from ...base.notices import Code, Notice, Notices
from ...encoding.frame import Frame
from ...formats.output import G_FACTOR, IMAGE, RESPONSE, SNR, Series
from ...pipeline.figures import object_mask
from ...pipeline.preparation import Subset
from ...recon.own.method import OwnMethod
from ...recon.reconstructor import Reconstructor
from ...recon.results import ImageResult, MapsResult
from ...settings import Settings
from ..report.statistics import Summary
from .patterns import FullScan, Pattern

# The warnings which say that an image has errors beyond its noise, and how a reference has them.
_FAULTS = {
    Code.SIGNAL_UNEXPLAINED: "does not explain the data",
    Code.NOT_CONVERGED: "has not converged",
    **dict.fromkeys(
        (Code.UNDERDETERMINED, Code.LAMBDA_RAISED, Code.UNFOLDING_POOR), "cannot be unfolded"
    ),
}


@dataclass(frozen=True)
class Trial:
    """Maps are summarised inside the object as the report finds it, so that the two agree."""

    method: str
    pattern: Pattern
    acceleration: float
    lambda_: float
    g: Summary
    response: Summary | None  # None for a method that has none
    snr: Summary
    image_error: float  # ‖|image| - |full|‖ / ‖full‖, in the full image's object; or NaN
    map_error: float
    probed_g: Summary | None  # σ / (√R σ_full), with both from the same estimator and λ
    warnings: Notices
    planes: dict[Series, Array]  # the central partition of the image and of each map


class Study:
    """Trials on one frame, each compared with the full image.

    That is SENSE of all the data at the default λ. Its coil maps serve every trial, and trials
    with one R share their density weights, operator and its norm.

    If the full image is itself faulty, a trial with the same fault would look best. Then no trial
    has an image error, and `reference_warning` says why.
    """

    def __init__(
        self,
        full: tuple[Frame, Subset],
        settings: Settings,
        coil_maps: Array | None,
        own_method: OwnMethod | None = None,
    ) -> None:
        frame, subset = full
        settings = settings.updated({"output.response": False, "output.noise_units": False})
        self._settings = settings
        self._reconstructor = Reconstructor(settings, coil_maps, own_method)
        self._scan_acceleration = round(frame.kspace.sampling.acceleration or 1, 1)
        self._frame_of = functools.lru_cache(maxsize=1)(lambda pattern: pattern.frame(self._full))
        self._of_all_data = functools.cache(functools.partial(self._reconstruct, frame))
        plain = {"recon.method": "sense", "recon.lambda": None, "noise_map.estimator": "auto"}
        # This noise map only helps to outline the object, so a few samples are enough.
        image, maps = self._of_all_data(settings.updated({**plain, "noise_map.samples": 4}))
        self._full = FullScan(frame, subset, image)
        self._full_image = np.abs(image.image)
        self._inside = object_mask(self._full_image, maps.noise)
        self.reference_warning = _reference_warning(image.warnings + maps.warnings)

    def trial(
        self, method: str, pattern: Pattern, lambda_: float | None, probe_reference: bool
    ) -> Trial:
        settings = self._settings.with_method(method)
        settings = settings.updated({"recon.lambda": lambda_, "output.response": True})
        frame = self._frame_of(pattern)
        image, maps = self._reconstruct(frame, settings)
        inside, magnitude = self._inside, np.abs(image.image)
        own = object_mask(magnitude, maps.noise)
        probed = None
        if probe_reference:
            # Another seed, or the errors of the two maps would partly cancel.
            changes = {
                "recon.lambda": image.lambda_,
                "seed": settings.seed ^ 1,
                "output.response": False,
            }
            full_noise = self._of_all_data(settings.updated(changes))[1].noise[inside]
            share = frame.kspace.data.shape[1] / self._full.frame.kspace.data.shape[1]
            scaled_noise = maps.noise[inside] * share**0.5  # share is 1 / R
            mapped = full_noise > 0
            probed = Summary.of(scaled_noise[mapped] / full_noise[mapped])
        difference = np.linalg.norm((magnitude - self._full_image)[inside])
        image_error = float(difference / np.linalg.norm(self._full_image[inside]))
        in_the_table = Code.RESPONSE_LOW, Code.NO_RESPONSE
        warnings = tuple(w for w in image.warnings + maps.warnings if w.code not in in_the_table)
        if self._scan_acceleration > 1:
            caveat = (
                f"the scan was acquired at R = {self._scan_acceleration:g}, which R here includes; "
                "image errors and a probed g are against that scan, not a full one"
            )
            warnings += (Notice(Code.ALREADY_ACCELERATED, caveat),)
        if self.reference_warning:
            warnings += (self.reference_warning,)
        volumes = {IMAGE: magnitude, G_FACTOR: maps.g, SNR: maps.snr}
        if maps.response:
            volumes[RESPONSE] = maps.response.values
        return Trial(
            method=method,
            pattern=pattern,
            acceleration=pattern.factor * self._scan_acceleration,
            lambda_=image.lambda_,
            g=Summary.of(maps.g[own]),
            response=Summary.of(maps.response.values[own]) if maps.response else None,
            snr=Summary.of(maps.snr[own]),
            image_error=math.nan if self.reference_warning else image_error,
            map_error=maps.error,
            probed_g=probed,
            warnings=warnings,
            planes={series: m[len(m) // 2].copy() for series, m in volumes.items()},
        )

    def _reconstruct(self, frame: Frame, settings: Settings) -> tuple[ImageResult, MapsResult]:
        image, job = self._reconstructor.with_settings(settings).image(frame)
        assert job is not None
        return image, job.run()


def _reference_warning(warnings: Notices) -> Notice | None:
    faults = [_FAULTS[warning.code] for warning in warnings if warning.code in _FAULTS]
    if not faults:
        return None
    text = (
        f"the reference, which is SENSE of all the data, {faults[0]}, so there is no image error "
        "and no advice; judge the images in compare.png"
    )
    return Notice(Code.REFERENCE_POOR, text)


def best(trials: list[Trial], snr_floor: float, error_ceiling: float) -> Trial | None:
    """The largest R, and at that R the smallest λ, that keeps the median SNR and the image error.

    Each method has its own scale of λ, so among several the least image error decides.
    """
    has_several_methods = len({trial.method for trial in trials}) > 1

    def rank(trial: Trial) -> tuple[float, float]:
        return -trial.acceleration, trial.image_error if has_several_methods else trial.lambda_

    enough = [
        trial
        for trial in trials
        if trial.snr.median >= snr_floor and trial.image_error <= error_ceiling
    ]
    return min(enough, key=rank, default=None)
