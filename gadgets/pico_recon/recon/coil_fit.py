"""A frame solved with coil maps: those of earlier frames while they fit its data, else its own."""

import dataclasses
from collections.abc import Hashable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..base import pacing
from ..base.arrays import Array, fingerprint
from ..base.compute import Compute
from ..base.notices import Notices
from ..calibration.coils import Coils, calibrate, is_by_slice, shared_maps_warnings, shows_folding
from ..encoding.frame import Frame
from ..settings import JOINT_METHODS, Settings
from ..solvers.solution import Solution
from . import misfit
from .cache import Cache, Entry, Slot
from .field_map_check import field_map_warnings
from .models import CoilCalibration, CoilEntry, Model, model_for
from .object_support import ending_at_the_object
from .solver import BuildSolver

# A frame needs coil maps of its own once its misfit is this many times that of the frame which
# made them. Between frames of an object at rest, it varies by a few per cent.
_MOVED = 1.5


@dataclass(frozen=True)
class Fit:
    coils: Coils
    model: Model
    data: Tensor  # b, (coil, sample), on the host
    rhs: Tensor  # AᴴWb, (1, component, z, y, x)
    solution: Solution
    unexplained: float
    stray: Array | None
    warnings: Notices = ()  # on the coil maps, the model and the misfit


@dataclass(frozen=True)
class CoilFitter:
    """`given` are the user's maps (channel, [z,] y, x), before whitening."""

    build: BuildSolver
    settings: Settings
    given: Array | None
    cache: Cache

    def fit(self, frame: Frame, compute: Compute) -> Fit:
        slot, key = self._place_in_cache(frame)
        entry: CoilEntry | None = self.cache.take(slot, key)
        fit = self._with_earlier_maps(frame, entry, compute) if entry else None
        if entry is None or fit is None:
            entry = self._calibrate(frame, key, compute)
            fit = self._solve(frame, entry, compute)
            first = entry.calibration
            first.unexplained, first.stray = fit.unexplained, fit.stray
            first.is_folded = self._needs_two_sets(frame, fit, compute)
            if fit.model.solver.encoding.field:
                first.field_map_warnings = self._judge_field_map(frame, fit, compute)
        self.cache.put(slot, entry, compute.memory)
        warnings = (
            *fit.coils.warnings,
            *fit.model.warnings,
            *entry.calibration.field_map_warnings,
            *shared_maps_warnings(self.given, frame),
            *misfit.misfit_warnings(
                fit.unexplained,
                frame.kspace.sampling,
                entry.calibration.is_folded,
                frame.is_subspace,
            ),
        )
        return dataclasses.replace(fit, warnings=warnings)

    def _place_in_cache(self, frame: Frame) -> tuple[Slot, Hashable]:
        slot, version = frame.calibration_id
        is_cut = self.settings.coils.support == "object"  # and each slice has its own object
        if self.given is not None and (is_cut or is_by_slice(self.given, frame)):
            slot = frame.slice
        field = None if frame.field_map is None else fingerprint(frame.field_map)
        if field:  # given coil maps would otherwise put all the slices in one slot
            slot = (slot, frame.slice)
        views = tuple(one.calibration_view for one in frame.slices or [frame])
        key = (version, frame.kspace.sampling.shape, views, field)
        return (frame.calibration_id[0], "coil maps", slot), key

    def _with_earlier_maps(self, frame: Frame, entry: CoilEntry, compute: Compute) -> Fit | None:
        """They fail once the patient moves, or signal appears outside them."""
        if self._calibrates_itself(frame) and not self.settings.coils.reuse:
            return None
        fit, first = self._solve(frame, entry, compute), entry.calibration
        has_moved = fit.unexplained > max(misfit.NEGLIGIBLE, _MOVED * first.unexplained)
        if has_moved and self._calibrates_itself(frame):
            return None
        return None if misfit.shows_new_signal(fit.stray, first.stray) else fit

    def _calibrates_itself(self, frame: Frame) -> bool:
        return frame.calibration is None and self.given is None and not frame.slices

    def _calibrate(self, frame: Frame, key: Hashable, compute: Compute) -> CoilEntry:
        pacing.show("coil maps")
        coils = calibrate(frame, self.given, self.settings.coils, self.cache.phase_of, compute)
        if self.settings.coils.support == "object":
            coils = ending_at_the_object(coils, frame, self.settings, compute)
        return Entry(key, CoilCalibration(coils))

    def _solve(self, frame: Frame, entry: CoilEntry, compute: Compute) -> Fit:
        pacing.show("image")
        coils = entry.calibration.coils
        model = model_for(frame, entry, self.build, self.settings, compute)
        solver, data = model.solver, coils.compressed(frame.kspace.data)
        rhs = solver.encoding.adjoint(data)[None]
        solution = solver.solve(rhs)
        if not torch.isfinite(solution.images).all():
            raise ArithmeticError("the image is not finite")
        unexplained = misfit.unexplained_signal(solver, data, rhs, solution, frame.variance)
        stray = None
        # Only a frame that can widen the coil maps by itself need look for signal outside them.
        is_full = (
            self.given is None and not frame.slices and frame.kspace.sampling.acceleration == 1
        )
        if is_full or (self._calibrates_itself(frame) and self.settings.coils.reuse):
            stray = misfit.stray_signal(solver.encoding, data, solution.images[0], frame.variance)
        return Fit(coils, model, data, rhs, solution, unexplained, stray)

    def _needs_two_sets(self, frame: Frame, fit: Fit, compute: Compute) -> bool:
        """It looks only where there is a warning to add to, and where two sets can be had."""
        settings = self.settings
        is_warned = fit.unexplained >= misfit.usual_misfit(frame.kspace.sampling)
        if not is_warned or self.given is not None or settings.coils.sets > 1 or frame.basis:
            return False
        if settings.coils.method != "espirit" or settings.recon.method not in JOINT_METHODS:
            return False
        return frame.field_map is None and shows_folding(frame, fit.coils, settings.coils, compute)

    def _judge_field_map(self, frame: Frame, fit: Fit, compute: Compute) -> Notices:
        """Against the fit without it, which has coil maps of its own."""
        frame = dataclasses.replace(frame, field_map=None)
        plain = self._solve(frame, self._calibrate(frame, None, compute), compute)
        with_field, without = (
            misfit.least_residual(one.model.solver, one.data, one.rhs, one.solution)
            for one in (fit, plain)
        )
        return field_map_warnings(with_field, without)
