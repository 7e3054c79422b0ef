"""A frame to its image at once, and to a job that finds its maps later."""

import copy
import dataclasses
import math
from dataclasses import dataclass

from torch import Tensor

from ..base import pacing
from ..base.arrays import Array, Shape, resize
from ..base.compute import Compute
from ..base.errors import InputError
from ..base.fallback import Fallback
from ..base.notices import Code, Notice
from ..base.numerics import own_numerics
from ..base.threads import single_threaded
from ..calibration.whitening import WHITE_VARIANCE, Whitening
from ..encoding.frame import Frame
from ..settings import Settings
from ..variance.estimators import estimate_variance
from ..variance.maps import noise_maps
from ..variance.stopping import Estimate
from .cache import Cache
from .interface import Reconstructed, SharedVariance
from .methods import METHODS
from .results import ImageResult, MapsResult

_IMAGES_IN_A_JOB = 3  # as solved, as delivered, and the adjoint image


class Reconstructor:
    """Runs the chosen reconstruction for the frames of one scan, on a device that works."""

    def __init__(self, settings: Settings, coil_maps: Array | None = None) -> None:
        self._settings = settings
        self._coil_maps = coil_maps
        self._cache = Cache()
        self._method = METHODS[settings.recon.method](settings, coil_maps, self._cache)
        self._fallback = Fallback(settings.device, self._cache.clear)

    def with_settings(self, settings: Settings) -> "Reconstructor":
        """One that shares this one's device, coil maps and encodings. `coils` must be the same."""
        assert settings.coils == self._settings.coils
        other = copy.copy(self)
        other._settings = settings
        other._method = METHODS[settings.recon.method](settings, self._coil_maps, self._cache)
        return other

    @property
    def needs_calibration(self) -> bool:
        return self._method.needs_calibration

    @single_threaded()
    @own_numerics()
    def image(self, frame: Frame, noise: Whitening) -> tuple[ImageResult, "MapsJob | None"]:
        """There is no job if `noise_map.estimator` is `none`."""
        channels = len(frame.kspace.data)
        if noise.matrix.shape[1] != channels:
            raise InputError(
                f"the noise has {noise.matrix.shape[1]} channels, but the data have {channels}"
            )
        if frame.field_map is not None and not self._method.corrects_off_resonance:
            text = (
                f"recon.method={self._settings.recon.method} does not correct off-resonance, so "
                "the field map is not used; sense and tv do"
            )
            warnings = (*frame.warnings, Notice(Code.FIELD_MAP_UNUSED, text))
            frame = dataclasses.replace(frame, field_map=None, warnings=warnings)
        whitened = frame.whitened(noise.matrix, WHITE_VARIANCE)

        def reconstruct(compute: Compute) -> tuple[Reconstructed, str]:
            return self._method.reconstruct(whitened, compute), str(compute.device)

        made, device = self._fallback.run(reconstruct)
        image = ImageResult(
            image=_delivered(made.image * made.unit, frame.image_shape),
            method=self._settings.recon.method,
            lambda_=made.lambda_,
            converged=made.converged,
            iterations=made.iterations,
            unexplained=made.unexplained,
            noise_source=noise.source,
            device=device,
            time_segments=made.time_segments,
            warnings=(*noise.warnings, *frame.warnings, *made.warnings, *self._fallback.warnings),
        )
        if self._settings.noise_map.estimator == "none":
            return image, None
        job = MapsJob(made, frame.image_shape, whitened.variance, self._settings, self._fallback)
        return image, job


@dataclass(frozen=True)
class MapsJob:
    """The maps of one image. While it waits, it holds host memory only."""

    made: Reconstructed
    image_shape: Shape
    variance: float  # σ² of the whitened samples
    settings: Settings
    fallback: Fallback

    @property
    def shared(self) -> SharedVariance:
        return self.made.noise.shared

    @property
    def own_bytes(self) -> int:
        return _IMAGES_IN_A_JOB * self.made.image.nbytes

    @property
    def is_quick(self) -> bool:
        """It takes no samples."""
        exact = self.made.noise.has_closed_form and self.settings.noise_map.estimator in (
            "auto",
            "exact",
        )
        return exact or self.shared.found is not None

    @single_threaded()
    @own_numerics()
    def run(self) -> MapsResult:
        """The time budget starts here, and covers setting up as well as sampling."""
        pacing.show("maps")
        deadline = pacing.clock() + (self.settings.noise_map.time_budget or math.inf)
        estimate, reference = self.shared.found or self.fallback.run(
            lambda compute: self._estimate(compute, deadline)
        )
        signal = self.made.image if self.made.signal is None else self.made.signal
        maps = noise_maps(signal, estimate.variance, reference, self.variance)
        if self.shared.found:
            noise_model = "linear"
        elif estimate.estimator in ("pmr", "repeats"):
            noise_model = "nonlinear"
        else:
            noise_model = "first-order"
        return MapsResult(
            g=_delivered(maps.g, self.image_shape),
            snr=_delivered(maps.snr, self.image_shape),
            noise=_delivered(maps.noise * self.made.unit, self.image_shape),
            estimator=estimate.estimator,
            samples=estimate.samples,
            error=estimate.error,
            stop=estimate.stop,
            smoothed=estimate.smoothed,
            noise_model=noise_model,
            warnings=self.fallback.warnings + estimate.warnings,
        )

    def _estimate(self, compute: Compute, deadline: float) -> tuple[Estimate, Tensor]:
        """With the g-factor's reference, both on the host."""
        propagation = self.made.noise.propagation(compute)
        estimate = estimate_variance(
            propagation, self.image_shape, self.settings.noise_map, self.settings.seed, deadline
        )
        estimate = dataclasses.replace(estimate, variance=estimate.variance.cpu())
        found = estimate, propagation.domain.reference.cpu()
        if propagation.linear:
            self.shared.found = found
        return found


def _delivered(values: Tensor, image_shape: Shape) -> Array:
    return resize(values, image_shape).contiguous().numpy()
