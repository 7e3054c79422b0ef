"""Frame → calibration → image → maps."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ..base.arrays import Array, resize
from ..base.compute import Compute
from ..base.errors import InputError
from ..base.fallback import Fallback
from ..base.notices import Code, Notice
from ..base.precision import full_precision
from ..base.threads import single_threaded
from ..calibration.coils import calibrate, is_by_slice
from ..calibration.whitening import WHITE_VARIANCE, Whitening
from ..encoding.frame import Frame
from ..encoding.operator import Encoding
from ..settings import Settings
from ..solvers.solution import Solution
from ..variance.estimators import estimate_variance
from ..variance.interface import Domain
from ..variance.maps import noise_maps
from .cache import Cache, Calibrated, Model
from .central_gap import central_gap_warnings
from .methods import build_method, propagation
from .misfit import NEGLIGIBLE, misfit_warnings, stray_signal, unexplained_signal
from .results import ImageResult, MapsResult


@dataclass(frozen=True)
class _Solved:
    calibrated: Calibrated
    model: Model
    rhs: Tensor
    solution: Solution
    unexplained: float


class Reconstructor:
    """Reconstructs the frames of one scan, and shares between them what they have in common."""

    def __init__(self, settings: Settings, coil_maps: Array | None = None) -> None:
        self._settings = settings
        self._coil_maps = coil_maps
        self._cache = Cache()
        self._fallback = Fallback(settings.device)

    def run(self, frame: Frame, noise: Whitening) -> Iterator[ImageResult | MapsResult]:
        """Yield the image, then compute and yield its maps."""
        channels = len(frame.kspace.data)
        if noise.matrix.shape[1] != channels:
            raise InputError(
                f"the noise has {noise.matrix.shape[1]} channels, but the data have {channels}"
            )
        held: list[_Solved] = []

        def image(compute: Compute) -> ImageResult:
            solved = self._solve(frame, noise, compute)
            result = self._image(frame, noise, solved)
            held.append(solved)
            return result

        yield self._fallback.run(image, self._cache.clear)

        # Another attempt at the maps must use the coil maps of the image that has left.
        key, coils = held[0].calibrated.key, held[0].calibrated.coils

        def release() -> None:
            held.clear()
            self._cache.clear()

        def maps(compute: Compute) -> MapsResult:
            solved = held[0] if held else self._fit(frame, Calibrated(key, coils), compute)
            return self._maps(frame, solved)

        yield self._fallback.run(maps, release)

    @single_threaded()
    @full_precision()
    def _solve(self, frame: Frame, noise: Whitening, compute: Compute) -> _Solved:
        slot, version = frame.calibration_id
        if self._coil_maps is not None and is_by_slice(self._coil_maps, frame):
            slot = frame.slice
        key = (version, frame.kspace.sampling.shape, frame.calibration_view)
        own_centre = frame.calibration is None and self._coil_maps is None
        calibrated = self._cache.get(slot, key)
        solved = None
        if calibrated and (self._settings.coils.reuse or not own_centre):
            solved = self._fit(frame, calibrated, compute)
            if own_centre and _outdated(frame, solved):
                solved = None
        if solved is None:
            coils = calibrate(frame, noise, self._coil_maps, self._settings.coils, compute)
            # On the host they outlive a failure of the GPU.
            coils = dataclasses.replace(coils, maps=coils.maps.cpu())
            solved = self._fit(frame, Calibrated(key, coils), compute)
            solved.calibrated.unexplained = solved.unexplained
            if own_centre and self._settings.coils.reuse:
                solved.calibrated.stray = _stray(frame, solved)
        self._cache.put(slot, solved.calibrated, compute.memory)
        return solved

    @single_threaded()
    @full_precision()
    def _fit(self, frame: Frame, calibrated: Calibrated, compute: Compute) -> _Solved:
        sampling = frame.kspace.sampling
        model = calibrated.models.get(sampling.identity)
        if model is None:
            encoding = Encoding(calibrated.coils.maps, sampling, compute)
            method, warnings = build_method(encoding, self._settings.recon)
            model = Model(method, (*warnings, *central_gap_warnings(encoding)))
            calibrated.remember(sampling.identity, model)
        encoding = model.method.encoding
        data = calibrated.coils.transform @ frame.kspace.data
        rhs = encoding.adjoint(data)
        solution = model.method.solve(rhs[None])
        if not torch.isfinite(solution.images).all():
            raise ArithmeticError("the image is not finite")
        variance = WHITE_VARIANCE * frame.relative_variance
        image, regularised = solution.images[0], model.method.weight > 0
        unexplained = unexplained_signal(encoding, data, rhs, image, variance, regularised)
        return _Solved(calibrated, model, rhs, solution, unexplained)

    def _image(self, frame: Frame, noise: Whitening, solved: _Solved) -> ImageResult:
        coils, solution = solved.calibrated.coils, solved.solution
        warnings = [*noise.warnings, *frame.warnings, *coils.warnings, *solved.model.warnings]
        warnings += self._fallback.warnings
        if frame.slice and self._coil_maps is not None and not is_by_slice(self._coil_maps, frame):
            warnings.append(
                Notice(Code.COIL_MAPS_SHARED, "one set of given coil maps serves every slice")
            )
        if not solution.converged:
            warnings.append(
                Notice(
                    Code.NOT_CONVERGED,
                    f"the image did not converge in {solution.iterations} iterations; "
                    "raise recon.lambda or recon.max_iterations",
                )
            )
        warnings += misfit_warnings(solved.unexplained, frame.kspace.sampling)
        return ImageResult(
            image=_deliver(solution.images[0] * coils.unit, frame),
            method=self._settings.recon.method,
            weight=solved.model.method.weight,
            converged=solution.converged,
            iterations=solution.iterations,
            unexplained=solved.unexplained,
            noise_source=noise.source,
            device=str(solution.images.device),
            warnings=tuple(warnings),
        )

    @single_threaded()
    @full_precision()
    def _maps(self, frame: Frame, solved: _Solved) -> MapsResult:
        model, variance = solved.model, WHITE_VARIANCE * frame.relative_variance
        domain = Domain.of(model.method.encoding)
        passage, settings = propagation(
            model.method, solved.rhs, solved.solution, variance**0.5, self._settings.noise_map
        )
        estimate = model.estimate or estimate_variance(
            passage, domain, frame.image_shape, settings, self._settings.seed
        )
        noise_model = "nonlinear" if estimate.estimator == "pmr" else "first-order"
        if passage.linear:
            model.estimate, noise_model = estimate, "linear"
        maps = noise_maps(solved.solution.images[0], estimate.variance, domain.reference, variance)
        return MapsResult(
            g=_deliver(maps.g, frame),
            snr=_deliver(maps.snr, frame),
            noise=_deliver(maps.noise * solved.calibrated.coils.unit, frame),
            estimator=estimate.estimator,
            samples=estimate.samples,
            error=estimate.error,
            stop=estimate.stop,
            smoothed=estimate.smoothed,
            noise_model=noise_model,
            warnings=self._fallback.warnings + estimate.warnings,
        )


def _outdated(frame: Frame, solved: _Solved) -> bool:
    """Coil maps of an earlier frame fail once the patient moves, or signal appears outside them."""
    first = solved.calibrated
    moved = solved.unexplained > max(NEGLIGIBLE, 1.5 * first.unexplained)
    return moved or _stray(frame, solved) > max(1, 3 * first.stray)


def _stray(frame: Frame, solved: _Solved) -> float:
    data = solved.calibrated.coils.transform @ frame.kspace.data
    variance = WHITE_VARIANCE * frame.relative_variance
    image = solved.solution.images[0]
    return stray_signal(solved.model.method.encoding, data, image, variance)


def _deliver(values: Tensor, frame: Frame) -> Array:
    return resize(values, frame.image_shape).contiguous().numpy(force=True)
