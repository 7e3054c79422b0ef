"""SENSE with Tikhonov regularisation, and its noise covariance.

    x = (M + λ'I)⁻¹ AᴴW b,    λ' = recon.lambda × 1.01 × the largest eigenvalue of M
    Σ = σ² (M + λ'I)⁻¹ M₂ (M + λ'I)⁻¹

Here M = AᴴWA and M₂ = AᴴW²A, with density weights W. These are the paper's Eqs. 5 and 8.
Eq. 8 has M in the middle of Σ, which holds without density weights.
"""

import math

import torch
from torch import Tensor

from ..base.errors import InputError
from ..base.lazy import lazy_property
from ..base.notices import Code, Notice, Notices
from ..encoding.cartesian import IRREGULAR_LAMBDA
from ..encoding.interface import Encoding
from ..settings import ReconSettings
from ..solvers.blocks import BlockSolver, SingularSystem
from ..solvers.cg import conjugate_gradients
from ..solvers.solution import Solution
from ..variance.interface import Domain, Propagation

_LARGEST_BLOCK = 1024  # voxels; the cost of a direct solve grows with its cube
_IMAGES_HELD = 32  # float32 images' worth of spectra and weights, roughly

# A probe's solve may stop at a residual larger than the bias that is allowed in the map, since
# that bias is of second order. The factor is 15 √λ within these bounds, as measured against tight
# solves for λ from 0.003 to 0.1.
_TOLERANCE_OVER_BIAS = 15.0
_LEAST_FACTOR = 0.05
_LARGEST_LAMBDA_MEASURED = 0.1
# Of the two solves for Σv, the first leaves its residual mostly where M₂ is small, so it may be
# looser. Each is a multiple of the factor above, and a cap.
_FIRST_SOLVE = (5.0, 8.0)
_SECOND_SOLVE = (1.5, 5.0)


def sense(encoding: Encoding, settings: ReconSettings) -> tuple["Sense", Notices]:
    limits = settings.tolerance, settings.max_iterations
    if settings.lambda_ is not None:
        return Sense(encoding, settings.lambda_, *limits), ()
    inside = encoding.sensitivity[encoding.support]
    evenness = float(inside.median() / inside.max())
    try:
        return Sense(encoding, encoding.sampling.default_lambda(evenness), *limits), ()
    except SingularSystem:
        text = f"the coils cannot unfold this sampling; recon.lambda={IRREGULAR_LAMBDA} is used"
        return Sense(encoding, IRREGULAR_LAMBDA, *limits), (Notice(Code.LAMBDA_RAISED, text),)


class Sense:
    """A `Solver`, and its own `Propagation`.

    It is solved directly where the sampling separates into small blocks, else by CG.
    """

    linear = True
    can_probe = True

    def __init__(
        self, encoding: Encoding, lambda_: float, tolerance: float, max_iterations: int
    ) -> None:
        self.encoding = encoding
        self.lambda_ = lambda_
        self._tolerance = tolerance
        self._max_iterations = max_iterations
        root = math.sqrt(min(lambda_, _LARGEST_LAMBDA_MEASURED))
        self._tolerance_over_bias = max(_TOLERANCE_OVER_BIAS * root, _LEAST_FACTOR)
        self._shift = lambda_ * encoding.norm if lambda_ else 0.0
        self._preconditioner = torch.where(
            encoding.support, 1 / (encoding.diagonal + self._shift), 0
        )
        self._aliasing = encoding.alias_blocks(_LARGEST_BLOCK)
        self._blocks = None
        if aliasing := self._aliasing:
            self._blocks = BlockSolver(
                aliasing.maps,
                aliasing.sets.voxels,
                aliasing.coupling(),
                self._shift,
                encoding.compute,
            )

    @property
    def nbytes(self) -> int:
        return _IMAGES_HELD * self._preconditioner.nbytes + (
            self._blocks.nbytes if self._blocks else 0
        )

    @property
    def has_closed_form(self) -> bool:
        return self._blocks is not None

    def solve(self, rhs: Tensor, tolerance: float | None = None) -> Solution:
        """(M + λ'I)⁻¹ rhs, for a batch of adjoint images."""
        if self._blocks:
            return Solution(self._blocks.solve(rhs))
        return conjugate_gradients(
            lambda x: self.encoding.normal(x).add_(x, alpha=self._shift),
            rhs,
            self._preconditioner,
            tolerance or self._tolerance,
            self._max_iterations,
        )

    def propagation(self, rhs: Tensor, solution: Solution, deviation: float) -> Propagation:
        return self

    @lazy_property
    def domain(self) -> Domain:
        return Domain.of(self.encoding)

    def covariance(self, probes: Tensor, accuracy: float) -> Tensor:
        first, second = (
            accuracy * min(multiple * self._tolerance_over_bias, cap)
            for multiple, cap in (_FIRST_SOLVE, _SECOND_SOLVE)
        )
        return self._respond(self.encoding.noise_normal(self._respond(probes, first)), second)

    def tangents(self, noise: Tensor, accuracy: float) -> Tensor:
        rhs = torch.stack([self.encoding.adjoint(data) for data in noise])
        return self._respond(rhs, self._tolerance_over_bias * accuracy)

    # The reconstruction is linear, so the measured data cancel from the difference.
    replicas = tangents

    def exact_variance(self) -> Tensor | None:
        if self._blocks is None or self._aliasing is None:
            return None
        return self._blocks.variance(self._aliasing.noise_coupling())

    def _respond(self, rhs: Tensor, tolerance: float) -> Tensor:
        solution = self.solve(rhs, max(tolerance, self._tolerance))
        if not solution.converged:
            raise InputError(
                f"CG did not converge on the probes in {self._max_iterations} iterations, so a "
                "map would be wrong; raise recon.lambda or recon.max_iterations"
            )
        return solution.images
