"""The maps and the regions of one image, found some time after it."""

import dataclasses
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..base import pacing
from ..base.arrays import Array, Shape, resize
from ..base.compute import Compute
from ..base.errors import InputError
from ..base.fallback import Fallback
from ..base.notices import Code, Notice, Notices
from ..base.numerics import own_numerics
from ..base.threads import single_threaded
from ..settings import Settings
from ..variance.estimators import estimate_variance
from ..variance.interface import Propagation
from ..variance.maps import noise_maps
from ..variance.regions import Regions, faint_region_warnings, region_figures
from ..variance.response import low_response_warnings, response_map
from ..variance.stopping import Estimate
from .interface import Reconstructed, SharedVariance, UnitMaps
from .leakage import leakage_warnings
from .mixes import complex_covariance
from .own.traits import is_same_operator
from .results import MapsResult, ResponseResult
from .unfolding import unfolding_warnings

_IMAGES_IN_A_JOB = 3  # as solved, as delivered, and the adjoint image


@dataclass(frozen=True)
class MapsJob:
    """While it waits, it holds host memory only."""

    made: Reconstructed
    image_shape: Shape
    variance: float  # σ² of the whitened samples
    labels: Array | None  # of the regions, in `image_shape`
    settings: Settings
    fallback: Fallback
    output: int = 0  # which of the frame's
    # With a basis: what the jobs of its outputs share, linear or not.
    of_frame: SharedVariance | None = None

    @property
    def shared(self) -> SharedVariance:
        return self.made.shared

    @property
    def own_bytes(self) -> int:
        outputs = len(self.made.mixes.weights) if self.made.mixes else 1
        return (_IMAGES_IN_A_JOB * self.made.image.nbytes + self.made.own_bytes) // outputs

    @property
    def is_quick(self) -> bool:
        """It takes no samples."""
        wants_exact = self.settings.noise_map.estimator in ("auto", "exact")
        return (wants_exact and self.made.has_closed_form) or self._known_maps is not None

    @property
    def _known_maps(self) -> UnitMaps | None:
        if self.of_frame and self.of_frame.maps:
            return self.of_frame.maps
        return None if self.made.is_black_box else self.shared.maps

    @single_threaded()
    @own_numerics()
    def run(self) -> MapsResult:
        """The time budget starts here, and covers setting up as well as sampling."""
        pacing.show("maps")
        deadline = pacing.clock() + (self.settings.noise_map.time_budget or math.inf)
        found = self._known_maps or self.fallback.run(lambda on: self._find(on, deadline))
        estimate, made = found.estimate, self.made
        if self.of_frame:
            self.of_frame.maps = found
        signal = made.output(self.output) if made.signal is None else made.signal
        variance, reference = estimate.variance, found.reference
        if made.mixes:
            variance = made.mixes.variance(variance, made.image, self.output)
            reference = made.mixes.reference(self.output)
        maps = noise_maps(signal, variance, reference, self.variance)
        response = None
        if own := found.response:
            values = delivered(own.variance, self.image_shape)
            response = ResponseResult(values, own.estimator, own.samples, own.error, own.stop)
        regions, of_regions = self._regions(maps.snr, deadline)
        g = delivered(maps.g, self.image_shape)
        warnings = (*estimate.warnings, *found.warnings, *unfolding_warnings(g), *of_regions)
        leakage = None if found.leakage is None else float(found.leakage[self.output])
        covariance = None
        if self.of_frame and self.output == 0:
            matrix = complex_covariance(estimate.variance, made.image)
            covariance = delivered(matrix * (self.variance * made.unit**2), self.image_shape)
        return MapsResult(
            g=g,
            snr=delivered(maps.snr, self.image_shape),
            noise=delivered(maps.noise * made.unit, self.image_shape),
            estimator=estimate.estimator,
            samples=estimate.samples,
            error=estimate.error,
            stop=estimate.stop,
            smoothed=estimate.smoothed,
            noise_model=found.noise_model,
            response=response,
            regions=regions,
            warnings=(*self.fallback.warnings, *warnings, *leakage_warnings(leakage)),
            covariance=covariance,
            leakage=leakage,
        )

    def _find(self, compute: Compute, deadline: float) -> UnitMaps:
        model, settings = self.made.propagation(compute, deadline), self.settings
        known = self.shared.maps
        if model.linear and known and is_same_operator(model.signature, known.signature):
            return known
        # Regions need time too, for their replicas or to test the user's method again.
        if self.labels is not None and (model.covariance is None or self.made.is_black_box):
            deadline = (pacing.clock() + deadline) / 2
        if self.made.mixes:
            by_parts = bool(
                self.of_frame and model.repeats and settings.noise_map.estimator == "auto"
            )
            model = self.made.mixes.with_outputs(model, self.made.image, by_parts)
        warnings = model.warnings
        if model.response:
            warnings += low_response_warnings(model.response, self.made.image)
        estimate = estimate_variance(
            model, self.image_shape, settings.noise_map, settings.seed, deadline
        )
        estimate = dataclasses.replace(estimate, variance=estimate.variance.cpu())
        response, of_response = self._response(model, deadline)
        if model.linear:
            noise_model = "linear"
        elif estimate.estimator in ("pmr", "repeats"):
            noise_model = "nonlinear"
        else:
            noise_model = "first-order"
        reference = model.domain.reference.cpu()
        warnings += of_response
        shares = model.leakage() if model.leakage else None
        found = UnitMaps(
            estimate, reference, response, warnings, noise_model, model.signature, shares
        )
        if model.linear:
            self.shared.maps = found
        return found

    def _response(self, model: Propagation, deadline: float) -> tuple[Estimate | None, Notices]:
        settings = self.settings
        if not settings.output.response:
            return None, ()
        if model.response is None:
            text = f"recon.method={settings.recon.method} has no response map"
            if self.made.mixes:
                text = "a basis, two sets of coil maps and simultaneous slices have no response map"
            return None, (Notice(Code.NO_RESPONSE, text),)
        pacing.show("response")
        options = self.image_shape, settings.noise_map, settings.seed, deadline
        try:
            response = response_map(model.response, model.domain, *options)
        except ArithmeticError as error:  # the other maps are sound
            return None, (Notice(Code.NO_RESPONSE, f"there is no response map: {error}"),)
        return response, tuple(Notice(w.code, f"response: {w.text}") for w in response.warnings)

    def _regions(self, snr: Tensor, deadline: float) -> tuple[Regions | None, Notices]:
        """A fault here must not cost the maps."""
        if self.labels is None:
            return None, ()
        pacing.show("regions")
        made = self.made
        image = made.output(self.output)
        labels = resize(torch.from_numpy(self.labels), image.shape)

        def figures(compute: Compute) -> Regions:
            model, seed = made.propagation(compute, deadline), self.settings.seed
            if made.mixes:
                model = made.mixes.propagation(model, self.output)
            return region_figures(image, labels, model, self.variance, made.unit, seed, deadline)

        try:
            regions = self.fallback.run(figures)
            return regions, regions.warnings + faint_region_warnings(snr, labels)
        except (InputError, ArithmeticError) as error:
            return None, (Notice(Code.NO_REGIONS, f"the regions have no figures: {error}"),)


def delivered(values: Tensor, image_shape: Shape) -> Array:
    return resize(values, image_shape).contiguous().numpy()
