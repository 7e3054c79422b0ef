"""Reconstructions that find coil maps S, and then solve for x in b = F S x + noise."""

import dataclasses
import weakref
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..base import pacing
from ..base.arrays import Array
from ..base.compute import Compute
from ..base.notices import Code, Notice, Notices
from ..calibration.coils import calibrate, is_by_slice
from ..encoding.coil_encoding import CoilEncoding
from ..encoding.frame import WhitenedFrame
from ..encoding.interface import Encoding, Sampling
from ..settings import Settings
from ..solvers.solution import Solution
from ..variance.interface import Propagation
from .cache import Cache, Calibrated, Model, remember
from .central_gap import central_gap_warnings
from .interface import Reconstructed, SharedVariance
from .misfit import NEGLIGIBLE, misfit_warnings, shows_new_signal, stray_signal, unexplained_signal
from .solver import BuildSolver, Solver

# A frame needs coil maps of its own once its misfit is this many times that of the frame which
# made them. Between frames of an object at rest, it varies by a few per cent.
_MOVED = 1.5
_SAMPLING_BYTES = 32  # for each sample: its place, phase, weight and variance


def encoding_for(maps: Tensor, sampling: Sampling, compute: Compute) -> Encoding:
    """The one place where a signal model is chosen."""
    return CoilEncoding(maps, sampling, compute)


@dataclass(frozen=True)
class _Fit:
    calibrated: Calibrated
    model: Model
    rhs: Tensor
    solution: Solution
    unexplained: float
    stray: Array | None


class WithCoilMaps:
    """A `Reconstruction`. `given` are the user's maps (channel, [z,] y, x), before whitening."""

    corrects_off_resonance = True

    def __init__(
        self, build: BuildSolver, settings: Settings, given: Array | None, cache: Cache
    ) -> None:
        self.needs_calibration = given is None
        self._build = build
        self._settings = settings
        self._given = given
        self._cache = cache

    def reconstruct(self, frame: WhitenedFrame, compute: Compute) -> Reconstructed:
        fit = self._cached_or_new_fit(frame, compute)
        coils, solver = fit.calibrated.coils, fit.model.solver
        solution = dataclasses.replace(
            fit.solution, images=fit.solution.images.cpu(), residual=None
        )
        sampling, build, settings = solver.encoding.sampling, self._build, self._settings.recon
        noise = _PendingNoise(
            shared=fit.model.shared,
            has_closed_form=solver.has_closed_form,
            cached=weakref.ref(solver),
            rebuild=lambda on: build(encoding_for(coils.maps, sampling, on), settings)[0],
            rhs=fit.rhs.cpu(),
            solution=solution,
            deviation=frame.variance**0.5,
        )
        return Reconstructed(
            image=solution.images[0],
            noise=noise,
            unit=coils.unit,
            lambda_=solver.lambda_,
            converged=solution.converged,
            iterations=solution.iterations,
            unexplained=fit.unexplained,
            warnings=(*coils.warnings, *fit.model.warnings, *self._warnings(frame, fit)),
        )

    def _cached_or_new_fit(self, frame: WhitenedFrame, compute: Compute) -> _Fit:
        slot, version = frame.calibration_id
        if self._given is not None and is_by_slice(self._given, frame):
            slot = frame.slice
        key = (version, frame.kspace.sampling.shape, frame.calibration_view)
        calibrated = self._cache.take(slot, key, Calibrated)
        fit = None
        if calibrated and (self._settings.coils.reuse or not self._calibrates_itself(frame)):
            fit = self._fit(frame, calibrated, compute)
            if self._is_outdated(frame, fit):
                fit = None
        if fit is None:
            pacing.show("coil maps")
            coils = calibrate(frame, self._given, self._settings.coils, compute)
            # On the host they can wait for the noise maps, and outlive a failure of the GPU.
            coils = dataclasses.replace(coils, maps=coils.maps.cpu())
            fit = self._fit(frame, Calibrated(key, coils), compute)
            fit.calibrated.unexplained, fit.calibrated.stray = fit.unexplained, fit.stray
        self._cache.put(slot, fit.calibrated, compute.memory)
        return fit

    def _calibrates_itself(self, frame: WhitenedFrame) -> bool:
        return frame.calibration is None and self._given is None

    def _is_outdated(self, frame: WhitenedFrame, fit: _Fit) -> bool:
        """Earlier coil maps fail once the patient moves, or signal appears outside them."""
        first = fit.calibrated
        moved = fit.unexplained > max(NEGLIGIBLE, _MOVED * first.unexplained)
        return (moved and self._calibrates_itself(frame)) or shows_new_signal(
            fit.stray, first.stray
        )

    def _fit(self, frame: WhitenedFrame, calibrated: Calibrated, compute: Compute) -> _Fit:
        pacing.show("image")
        model = self._model(frame, calibrated, compute)
        encoding = model.solver.encoding
        data = calibrated.coils.compressed(frame.kspace.data)
        rhs = encoding.adjoint(data)
        solution = model.solver.solve(rhs[None])
        image, regularised = solution.images[0], model.solver.lambda_ > 0
        if not torch.isfinite(image).all():
            raise ArithmeticError("the image is not finite")
        unexplained = unexplained_signal(encoding, data, rhs, image, frame.variance, regularised)
        stray = None
        # Only a frame that can widen the coil maps by itself need look for signal outside them.
        is_full = self._given is None and frame.kspace.sampling.acceleration == 1
        if is_full or (self._calibrates_itself(frame) and self._settings.coils.reuse):
            stray = stray_signal(encoding, data, image, frame.variance)
        return _Fit(calibrated, model, rhs, solution, unexplained, stray)

    def _model(self, frame: WhitenedFrame, calibrated: Calibrated, compute: Compute) -> Model:
        sampling, maps = frame.kspace.sampling, calibrated.coils.maps
        model = calibrated.models.get((sampling.identity, self._settings))
        if model is None:
            encoding = calibrated.encoding(sampling.identity) or encoding_for(
                maps, sampling, compute
            )
            solver, warnings = self._build(encoding, self._settings.recon)
            shared = SharedVariance(maps.nbytes + _SAMPLING_BYTES * len(sampling.variance))
            model = Model(solver, (*warnings, *central_gap_warnings(encoding)), shared)
            remember(calibrated.models, (sampling.identity, self._settings), model)
        return model

    def _warnings(self, frame: WhitenedFrame, fit: _Fit) -> Notices:
        warnings = []
        if frame.slice and self._given is not None and not is_by_slice(self._given, frame):
            text = "one set of given coil maps serves every slice"
            warnings.append(Notice(Code.COIL_MAPS_SHARED, text))
        if not fit.solution.converged:
            text = (
                f"the image did not converge in {fit.solution.iterations} iterations; "
                "raise recon.lambda or recon.max_iterations"
            )
            warnings.append(Notice(Code.NOT_CONVERGED, text))
        return (*warnings, *misfit_warnings(fit.unexplained, frame.kspace.sampling))


@dataclass(frozen=True)
class _PendingNoise:
    """It uses the solver of the image for as long as the cache keeps that, and else rebuilds it."""

    shared: SharedVariance
    has_closed_form: bool
    cached: Callable[[], Solver | None]
    rebuild: Callable[[Compute], Solver]
    rhs: Tensor
    solution: Solution
    deviation: float

    def propagation(self, compute: Compute) -> Propagation:
        solver = self.cached()
        if solver is None or solver.encoding.compute.device != compute.device:
            solver = self.rebuild(compute)
        solution = dataclasses.replace(
            self.solution, images=self.solution.images.to(compute.device)
        )
        return solver.propagation(self.rhs.to(compute.device), solution, self.deviation)
