"""A frame to its image at once, and to a job that finds its maps later."""

import copy
import dataclasses
import functools

from ..base.arrays import Array
from ..base.compute import Compute
from ..base.errors import InputError
from ..base.fallback import Fallback
from ..base.notices import Code, Notice
from ..base.numerics import own_numerics
from ..base.threads import single_threaded
from ..encoding.frame import Frame
from ..encoding.slices import Caipi
from ..settings import JOINT_METHODS, Settings
from .cache import Cache
from .interface import Reconstructed, SharedVariance
from .maps_job import MapsJob, delivered
from .methods import method_named
from .multiband import check_multiband, with_shift
from .own.method import OwnMethod
from .results import ImageResult


class Reconstructor:
    """Runs the chosen reconstruction for the frames of one scan, on a device that works."""

    def __init__(
        self,
        settings: Settings,
        coil_maps: Array | None = None,
        own: OwnMethod | None = None,
        cache: Cache | None = None,
    ) -> None:
        output = settings.output
        if settings.noise_map.estimator == "none" and (output.response or output.noise_units):
            raise InputError(
                "output.response and output.noise_units come with the maps, so "
                "noise_map.estimator cannot be none"
            )
        _check_sets(settings)
        self._settings = settings
        self._coil_maps = coil_maps
        self._cache = cache or Cache()
        self._own = own
        self._method = method_named(settings.recon.method, own)(settings, coil_maps, self._cache)
        self._fallback = Fallback(settings.device, self._cache.clear)

    def with_settings(self, settings: Settings) -> "Reconstructor":
        """One that shares this one's device, coil maps and encodings. `coils` must be the same."""
        assert settings.coils == self._settings.coils
        _check_sets(settings)
        other = copy.copy(self)
        other._settings = settings
        method = method_named(settings.recon.method, self._own)
        other._method = method(settings, self._coil_maps, self._cache)
        return other

    @property
    def needs_calibration(self) -> bool:
        return self._method.needs_calibration

    def image(self, frame: Frame) -> tuple[ImageResult, MapsJob | None]:
        """Of a frame without a basis."""
        (only,) = self.images(frame)
        return only

    @single_threaded()
    @own_numerics()
    def images(self, frame: Frame) -> list[tuple[ImageResult, MapsJob | None]]:
        """Each of the frame's outputs. There are no jobs if `noise_map.estimator` is `none`."""
        if frame.slices:
            check_multiband(self._settings)
        elif frame.basis:
            check_basis(self._settings)
            if self._settings.output.coefficients:
                frame = dataclasses.replace(frame, basis=frame.basis.for_components())
        check_regions(frame, self._settings)
        if frame.field_map is not None and (text := self._why_no_field_map(frame)):
            warnings = (*frame.warnings, Notice(Code.FIELD_MAP_UNUSED, text))
            frame = dataclasses.replace(frame, field_map=None, warnings=warnings)
        frame, noise = frame.whitened(), frame.noise
        if frame.slices and frame.basis is None:
            frame = self._fallback.run(
                functools.partial(with_shift, frame, self._coil_maps, self._settings, self._cache)
            )

        def reconstruct(compute: Compute) -> tuple[Reconstructed, str]:
            return self._method.reconstruct(frame, compute), str(compute.device)

        (made, device), basis = self._fallback.run(reconstruct), frame.basis
        settings, shape = self._settings, frame.image_shape
        accelerations = basis.accelerations if basis else (frame.kspace.sampling.acceleration,)
        of_frame = SharedVariance(0) if basis else None

        def output(number: int) -> tuple[ImageResult, MapsJob | None]:
            own = frame.slices[number] if frame.slices else frame
            image = ImageResult(
                image=delivered(made.output(number) * made.unit, shape),
                method=settings.recon.method,
                lambda_=made.lambda_,
                converged=made.converged,
                iterations=made.iterations,
                unexplained=made.unexplained,
                noise=noise,
                coils=made.coils.of_output(number) if made.coils else None,
                device=device,
                acceleration=accelerations[number],
                time_segments=made.time_segments,
                warnings=(
                    *noise.warnings,
                    *(own.warnings if frame.slices else ()),
                    *frame.warnings,
                    *made.warnings,
                    *self._fallback.warnings,
                ),
                basis=basis.mix if basis and frame.is_subspace else None,
                slices=len(frame.slices) or 1,
                shifts=basis.shifts if isinstance(basis, Caipi) else (),
            )
            if settings.noise_map.estimator == "none":
                return image, None
            return image, MapsJob(
                made,
                shape,
                frame.variance,
                own.labels,
                settings,
                self._fallback,
                number,
                of_frame,
            )

        return [output(number) for number in range(len(accelerations))]

    def _why_no_field_map(self, frame: Frame) -> str | None:
        if not self._method.corrects_off_resonance:
            return (
                f"recon.method={self._settings.recon.method} does not correct off-resonance, so "
                "the field map is not used; sense, tv and wavelet do"
            )
        if frame.slices:
            return (
                "off-resonance is not corrected in simultaneous slices; the field map is not used"
            )
        if frame.basis or self._settings.coils.sets > 1:
            model = "a basis" if frame.basis else "coils.sets=2"
            return f"off-resonance is not corrected with {model}, so the field map is not used"
        return None


def check_basis(settings: Settings) -> None:
    if settings.recon.method not in JOINT_METHODS:
        raise InputError(
            f"a basis works with sense, tv and wavelet, and not with {settings.recon.method}"
        )
    if settings.coils.sets > 1:
        raise InputError("a basis takes one set of coil maps, and not coils.sets=2")


def _check_sets(settings: Settings) -> None:
    if settings.coils.sets == 1:
        return
    if settings.recon.method not in JOINT_METHODS:
        raise InputError(
            f"coils.sets=2 works with sense, tv and wavelet, and not with {settings.recon.method}"
        )
    if settings.coils.method != "espirit":
        raise InputError("coils.sets=2 needs coils.method=espirit; jsense finds only one set")


def check_regions(frame: Frame, settings: Settings) -> None:
    has_labels = any(one.labels is not None for one in frame.slices or [frame])
    if has_labels and settings.noise_map.estimator == "none":
        raise InputError("regions come with the maps, so noise_map.estimator cannot be none")
