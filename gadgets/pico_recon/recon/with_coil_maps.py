"""Reconstructions that find coil maps S, and then solve for x in b = F S x + noise."""

import dataclasses
import functools
import weakref
from collections.abc import Callable

import torch
from torch import Tensor

from ..base.arrays import Array
from ..base.compute import Compute
from ..base.notices import Code, Notice
from ..encoding.frame import Frame
from ..encoding.off_resonance import encoding_for
from ..encoding.slices import Caipi
from ..settings import Settings
from ..variance.interface import Propagation
from .cache import Cache
from .coil_fit import CoilFitter, Fit
from .interface import Reconstructed
from .leakage import leakage, single_band_samples
from .mixes import of_basis, root_sum_of_squares
from .solver import BuildSolver, Solver


class WithCoilMaps:
    """A `Reconstruction`. `given` are the user's maps (channel, [z,] y, x), before whitening."""

    corrects_off_resonance = True

    def __init__(
        self, build: BuildSolver, settings: Settings, given: Array | None, cache: Cache
    ) -> None:
        self.needs_calibration = given is None
        self._fitter = CoilFitter(build, settings, given, cache)

    def reconstruct(self, frame: Frame, compute: Compute) -> Reconstructed:
        fit = self._fitter.fit(frame, compute)
        solver, warnings = fit.model.solver, fit.warnings
        solution = dataclasses.replace(
            fit.solution, images=fit.solution.images.cpu(), residual=None
        )
        rhs, solver_on, deviation = fit.rhs.cpu(), self._solver_for_later(fit), frame.variance**0.5
        of_slices, compression = frame if frame.slices else None, fit.coils.compression

        def propagation(on: Compute, deadline: float) -> Propagation:
            there = dataclasses.replace(solution, images=solution.images.to(on.device))
            later = solver_on(on)
            model = later.propagation(rhs.to(on.device), there, deviation)
            if not (of_slices and model.linear):
                return model
            shares = functools.partial(_leakage, later, of_slices, compression, there.images[0])
            return dataclasses.replace(model, leakage=shares)

        if not solution.converged:
            text = (
                f"the image did not converge in {solution.iterations} iterations; "
                "raise recon.lambda or recon.max_iterations"
            )
            warnings += (Notice(Code.NOT_CONVERGED, text),)
        mixes, components = None, solution.images[0]
        if frame.basis:
            mixes = of_basis(frame.basis, fit.coils.sets)
        elif len(components) > 1:
            mixes = root_sum_of_squares(components, fit.coils.sets, frame.kspace.sampling.reference)
        return Reconstructed(
            components if mixes else components[0],
            propagation,
            fit.model.shared,
            has_closed_form=solver.has_closed_form,
            coils=fit.coils,
            unit=fit.coils.unit,
            lambda_=solver.lambda_,
            converged=solution.converged,
            iterations=solution.iterations,
            unexplained=fit.unexplained,
            time_segments=solver.encoding.rank if solver.encoding.field else 0,
            warnings=warnings,
            mixes=mixes,
        )

    def _solver_for_later(self, fit: Fit) -> Callable[[Compute], Solver]:
        """That of the image for as long as the cache keeps it, and else a new one."""
        cached, encoding = weakref.ref(fit.model.solver), fit.model.solver.encoding
        maps, sampling, field = fit.coils.sets, encoding.sampling, encoding.field
        basis = encoding.basis
        build, settings = self._fitter.build, self._fitter.settings.recon

        def solver_on(compute: Compute) -> Solver:
            solver = cached()
            if solver is not None and solver.encoding.compute.device == compute.device:
                return solver
            return build(encoding_for(maps, sampling, field, compute, basis), settings)[0]

        return solver_on


def _leakage(solver: Solver, frame: Frame, compression: Tensor | None, images: Tensor) -> Array:
    """Without single-band data, each slice's image stands in. That shows what λ causes, alone."""
    encoding = solver.encoding
    if isinstance(frame.basis, Caipi) and all(one.calibration for one in frame.slices):
        samples = single_band_samples(frame, compression)
    else:
        alone = torch.eye(len(images), device=images.device)[..., None, None, None]
        samples = torch.stack([encoding.forward(images * one) for one in alone])

    def separated(batch: Tensor) -> Tensor:
        return solver.solve(torch.stack([encoding.adjoint(data) for data in batch])).images

    return leakage(separated, samples)
