"""SENSE with Tikhonov regularisation, and its noise covariance.

    x = (M + λ'I)⁻¹ AᴴW b,    λ' = recon.lambda × 1.01 × the largest eigenvalue of M
    Σ = σ² (M + λ'I)⁻¹ M₂ (M + λ'I)⁻¹

Here M = AᴴWA and M₂ = AᴴW²A, with density weights W. These are the paper's Eqs. 5 and 8.
Eq. 8 has M in the middle of Σ, which holds without density weights.
"""

import torch
from torch import Tensor

from ..base.errors import InputError
from ..base.lazy import lazy_property
from ..base.notices import Code, Notice, Notices
from ..encoding.cartesian import IRREGULAR_LAMBDA
from ..encoding.interface import Encoding
from ..encoding.low_order import LowOrderTerms
from ..settings import ReconSettings
from ..solvers.blocks import BlockSolver, SingularSystem
from ..solvers.cg import Relaxation, conjugate_gradients
from ..solvers.solution import Solution
from ..variance.interface import Domain, Propagation
from ..variance.probes import Probes
from ..variance.response import MEAN_TOLERANCE, Resolution, probed_mean
from . import probe_solves

_LARGEST_BLOCK = 1024  # voxels; the cost of a direct solve grows with its cube
_MOST_PER_COIL = 1.1  # R for each coil; a few lost lines of a one-coil scan stay below it
_PILOT_TOLERANCE = 1e-4  # a little beyond what the probes of a map to 1% need
_IMAGES_HELD = 48  # float32 images' worth of spectra and weights, roughly


def sense(encoding: Encoding, settings: ReconSettings) -> tuple["Sense", Notices]:
    solver, warnings = _with_a_lambda_that_serves(encoding, settings)
    acceleration = encoding.sampling.acceleration or 1
    if acceleration > _MOST_PER_COIL * encoding.coils and not warnings:
        text = (
            f"R = {acceleration:.2g} is above the number of coils, {encoding.coils}, so aliases "
            "stay in the image; the SNR leaves them out, and may exceed that of full sampling"
        )
        warnings = (Notice(Code.UNDERDETERMINED, text),)
    return solver, warnings


def _with_a_lambda_that_serves(
    encoding: Encoding, settings: ReconSettings
) -> tuple["Sense", Notices]:
    limits = settings.tolerance, settings.max_iterations
    if settings.lambda_ is not None:
        return Sense(encoding, settings.lambda_, *limits), ()
    try:
        solver = Sense(encoding, encoding.default_lambda(), *limits)
        if solver.lambda_ or solver.has_closed_form or _converges(solver):
            return solver, ()
    except SingularSystem:
        pass
    text = (
        f"the coils cannot unfold this sampling; recon.lambda={IRREGULAR_LAMBDA} is used, so g is "
        "not the classical one, which recon.lambda=0 gives where it can"
    )
    return Sense(encoding, IRREGULAR_LAMBDA, *limits), (Notice(Code.LAMBDA_RAISED, text),)


def _converges(solver: "Sense") -> bool:
    """CG's test of what a factorisation shows by failing. Without it the maps would be lost."""
    support = solver.encoding.support
    probe = Probes(0, support.device).draw("phase", 1, support.shape) * support
    return solver.solve(probe, _PILOT_TOLERANCE).converged


class Sense:
    """A `Solver`, and its own `Propagation` with `Shortcuts`, which is `Responsive` and `Factored`.

    It is solved directly where the sampling separates into small blocks, else by CG.
    """

    linear = True

    def __init__(
        self, encoding: Encoding, lambda_: float, tolerance: float, max_iterations: int
    ) -> None:
        self.encoding = encoding
        self.lambda_ = lambda_
        self._tolerance = tolerance
        self._max_iterations = max_iterations
        self._shift = lambda_ * encoding.norm if lambda_ else 0.0
        self._preconditioner = torch.where(
            encoding.support, 1 / (encoding.diagonal + self._shift), 0
        )
        self._aliasing = encoding.alias_blocks(_LARGEST_BLOCK)
        self._blocks = None
        if aliasing := self._aliasing:
            self._blocks = BlockSolver(
                aliasing.maps,
                aliasing.voxels,
                aliasing.coupling(),
                self._shift,
                encoding.compute,
            )

    @property
    def nbytes(self) -> int:
        return _IMAGES_HELD * self.encoding.rank * self._preconditioner.nbytes + (
            self._blocks.nbytes if self._blocks else 0
        )

    @property
    def has_closed_form(self) -> bool:
        return self._blocks is not None

    def solve(
        self, rhs: Tensor, tolerance: float | None = None, relaxation: Relaxation | None = None
    ) -> Solution:
        """(M + λ'I)⁻¹ rhs, for a batch of adjoint images."""
        if self._blocks:
            return Solution(self._blocks.solve(rhs))
        return conjugate_gradients(
            lambda x: self.encoding.normal(x).add_(x, alpha=self._shift),
            rhs,
            self._preconditioner,
            tolerance or self._tolerance,
            self._max_iterations,
            relaxation,
        )

    def data_gradient(self, rhs: Tensor, solution: Solution) -> Tensor:
        """The normal equations give it without a product: λ'x, plus the residual of CG."""
        gradient = self._shift * solution.images
        return gradient if solution.residual is None else gradient + solution.residual

    def propagation(self, rhs: Tensor, solution: Solution, deviation: float) -> Propagation:
        return self

    @lazy_property
    def domain(self) -> Domain:
        return Domain.of(self.encoding)

    def low_order_terms(self) -> LowOrderTerms:
        return self.encoding.low_order_terms(self._preconditioner)

    def covariance(self, probes: Tensor, accuracy: float) -> Tensor:
        first, second = probe_solves.for_probe(self.lambda_, accuracy)
        x, _ = self._respond(probes, first)
        return self._respond(self.encoding.noise_normal(x), second)[0]

    def rough_covariance(self, probes: Tensor, accuracy: float) -> tuple[Tensor, Tensor]:
        """Σv from two loose solves, x ≈ B⁻¹v and y ≈ B⁻¹M₂x, with B = M + λ'I.

        Their residuals r and s leave out conj(v) ⊙ (Σr + B⁻¹s). Summed over the voxels, that is
        conj(y) ⊙ r + conj(x) ⊙ s to second order, and voxel by voxel nearly so. That correction
        costs no product, and saves up to a third of the iterations.
        """
        first, second = probe_solves.for_corrected_probe(self.lambda_, accuracy, self._sharpness)
        x, r = self._respond(probes, first)
        y, s = self._respond(self.encoding.noise_normal(x), second)
        return y, (y.conj() * r + x.conj() * s).real

    def tangents(self, noise: Tensor, accuracy: float) -> Tensor:
        rhs = torch.stack([self.encoding.adjoint(data) for data in noise])
        return self._respond(rhs, probe_solves.for_replica(self.lambda_, accuracy))[0]

    # The reconstruction is linear, so the measured data cancel from the difference.
    replicas = tangents

    def exact_variance(self) -> Tensor | None:
        if self._blocks is None or self._aliasing is None:
            return None
        return self._blocks.variance(self._aliasing.noise_coupling())

    def halves(self, images: Tensor, accuracy: float) -> tuple[Tensor, Tensor]:
        u, _ = self._respond(images, probe_solves.for_replica(self.lambda_, accuracy))
        return u, self.encoding.noise_normal(u)

    @property
    def covered_share(self) -> float:
        return self.encoding.sampling.covered_share

    def point_heights(self) -> Tensor | Resolution:
        if self._blocks is None or self._aliasing is None:
            return self._resolution
        return self._blocks.point_heights(self._aliasing.signal_coupling())

    def mean_height(self, image: Tensor) -> float:
        """Over the support, which is little more than the object."""
        if not self.lambda_:
            return self.covered_share
        known = self.encoding.known_mean_height(self._shift, MEAN_TOLERANCE)
        return probed_mean(self._resolution, self.domain) if known is None else known

    @property
    def _resolution(self) -> Resolution:
        def product(images: Tensor, tolerance: float) -> Tensor:
            """B⁻¹ AᴴWA v = v - B⁻¹ (B - AᴴWA) v, so the solve's error is that of a small term."""
            rest = self.encoding.zero_filling(images).add_(images, alpha=self._shift)
            return images - self.solve(rest, tolerance).images

        gain = self.encoding.diagonal * self._preconditioner
        return Resolution(product, gain, self.low_order_terms)

    @lazy_property
    def _sharpness(self) -> float:
        gain = self.encoding.diagonal * self._preconditioner
        return probe_solves.sharpness_of(gain, self.encoding.coupled_axes)

    def _respond(self, rhs: Tensor, limits: probe_solves.Limits) -> tuple[Tensor, Tensor]:
        """The solution, and its residual."""
        solution = self.solve(rhs, max(limits.tolerance, self._tolerance), limits.relaxation)
        if not solution.converged:
            raise InputError(
                f"CG did not converge on the probes in {self._max_iterations} iterations, so a "
                "map would be wrong; raise recon.lambda or recon.max_iterations"
            )
        residual = torch.zeros_like(rhs) if solution.residual is None else solution.residual
        return solution.images, residual
