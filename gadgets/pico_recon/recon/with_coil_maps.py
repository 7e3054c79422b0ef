"""Reconstructions that find coil maps S, and then solve for x in b = F S x + noise."""

import dataclasses
import weakref
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..base import pacing
from ..base.arrays import Array, fingerprint, summed_power
from ..base.compute import Compute
from ..base.notices import Code, Notice, Notices
from ..calibration.coils import Coils, calibrate, is_by_slice
from ..encoding.coil_encoding import CoilEncoding
from ..encoding.frame import WhitenedFrame
from ..encoding.interface import Encoding, Sampling
from ..encoding.off_resonance import OffResonance, OffResonantEncoding
from ..settings import Settings
from ..solvers.solution import Solution
from ..variance.interface import Propagation
from .cache import Cache, Calibrated, Model, remember
from .central_gap import central_gap_warnings
from .field_map_check import field_map_warnings, too_wide_a_range
from .interface import Reconstructed, SharedVariance
from .misfit import (
    NEGLIGIBLE,
    least_residual,
    misfit_warnings,
    shows_new_signal,
    stray_signal,
    unexplained_signal,
)
from .solver import BuildSolver, Solver

# A frame needs coil maps of its own once its misfit is this many times that of the frame which
# made them. Between frames of an object at rest, it varies by a few per cent.
_MOVED = 1.5
_SAMPLING_BYTES = 32  # for each sample: its place, phase, weight and variance


def encoding_for(
    maps: Tensor, sampling: Sampling, field: OffResonance | None, compute: Compute
) -> Encoding:
    """The one place where a signal model is chosen."""
    if field is None:
        return CoilEncoding(maps, sampling, compute)
    return OffResonantEncoding(maps, sampling, field, compute)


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
        field = fit.model.field
        noise = _PendingNoise(
            shared=fit.model.shared,
            has_closed_form=solver.has_closed_form,
            cached=weakref.ref(solver),
            rebuild=lambda on: build(encoding_for(coils.maps, sampling, field, on), settings)[0],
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
            time_segments=solver.encoding.rank if field else 0,
            warnings=(*coils.warnings, *fit.model.warnings, *self._warnings(frame, fit)),
        )

    def _cached_or_new_fit(self, frame: WhitenedFrame, compute: Compute) -> _Fit:
        slot, version = frame.calibration_id
        if self._given is not None and is_by_slice(self._given, frame):
            slot = frame.slice
        field = None if frame.field_map is None else fingerprint(frame.field_map)
        if field:  # given coil maps would otherwise put all the slices in one slot
            slot = (slot, frame.slice)
        key = (version, frame.kspace.sampling.shape, frame.calibration_view, field)
        calibrated = self._cache.take(slot, key, Calibrated)
        fit = None
        if calibrated and (self._settings.coils.reuse or not self._calibrates_itself(frame)):
            fit = self._fit(frame, calibrated, compute)
            if self._is_outdated(frame, fit):
                fit = None
        if fit is None:
            pacing.show("coil maps")
            coils = self._coils(frame, compute)
            fit = self._fit(frame, Calibrated(key, coils), compute)
            if fit.model.field is not None:
                fit.calibrated.field_map_warnings = self._judge_field_map(frame, fit, compute)
            fit.calibrated.unexplained, fit.calibrated.stray = fit.unexplained, fit.stray
        self._cache.put(slot, fit.calibrated, compute.memory)
        return fit

    def _coils(self, frame: WhitenedFrame, compute: Compute) -> Coils:
        phase = self._cache.phase_of(frame)
        return calibrate(frame, self._given, self._settings.coils, phase, compute)

    def _judge_field_map(self, frame: WhitenedFrame, fit: _Fit, compute: Compute) -> Notices:
        """Against the fit without it, which has coil maps of its own."""
        frame = dataclasses.replace(frame, field_map=None)
        plain = self._fit(frame, Calibrated(None, self._coils(frame, compute)), compute)
        data = fit.calibrated.coils.compressed(frame.kspace.data)
        with_field, without = (
            least_residual(one.model.solver, data, one.rhs, one.solution) for one in (fit, plain)
        )
        return field_map_warnings(with_field, without)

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
        image = solution.images[0]
        if not torch.isfinite(image).all():
            raise ArithmeticError("the image is not finite")
        unexplained = unexplained_signal(model.solver, data, rhs, solution, frame.variance)
        stray = None
        # Only a frame that can widen the coil maps by itself need look for signal outside them.
        is_full = self._given is None and frame.kspace.sampling.acceleration == 1
        if is_full or (self._calibrates_itself(frame) and self._settings.coils.reuse):
            stray = stray_signal(encoding, data, image, frame.variance)
        return _Fit(calibrated, model, rhs, solution, unexplained, stray)

    def _model(self, frame: WhitenedFrame, calibrated: Calibrated, compute: Compute) -> Model:
        sampling, maps = frame.kspace.sampling, calibrated.coils.maps
        field, identity = None, sampling.identity
        if frame.field_map is not None and frame.kspace.times is not None:
            accuracy = self._settings.field_map.accuracy
            field = OffResonance(frame.field_map, frame.kspace.times, accuracy)
            identity += field.identity
        model = calibrated.models.get((identity, self._settings))
        if model is None:
            unused = too_wide_a_range(field, (summed_power(maps) > 0).numpy()) if field else ()
            field = None if unused else field
            encoding = calibrated.encoding(identity) or encoding_for(maps, sampling, field, compute)
            solver, warnings = self._build(encoding, self._settings.recon)
            shared = SharedVariance(maps.nbytes + _SAMPLING_BYTES * len(sampling.variance))
            warnings = (*unused, *warnings, *central_gap_warnings(encoding))
            model = Model(solver, warnings, shared, field)
            remember(calibrated.models, (identity, self._settings), model)
        return model

    def _warnings(self, frame: WhitenedFrame, fit: _Fit) -> Notices:
        warnings = list(fit.calibrated.field_map_warnings)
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
