"""SENSE with Tikhonov regularisation.

    x = (M + λ'I)⁻¹ AᴴW b,    λ' = recon.lambda × 1.01 × the largest eigenvalue of M

Here M = AᴴWA, with density weights W. This is the paper's Eq. 5.
"""

import math

import torch
from torch import Tensor

from ..base.lazy import lazy_property
from ..base.notices import Code, Notice, Notices
from ..encoding.coil_encoding import Encoding
from ..encoding.slices import Caipi
from ..settings import ReconSettings
from ..solvers.blocks import BlockSolver, SingularSystem
from ..solvers.cg import Relaxation
from ..solvers.solution import Solution
from ..variance.interface import Propagation
from ..variance.probes import Probes
from .default_lambda import IRREGULAR_LAMBDA, default_lambda
from .sense_noise import sense_noise
from .systems import Slabs, System, system_of
from .unfolding import underdetermined_warnings

_LARGEST_BLOCK = 1024  # unknowns; the cost of a direct solve grows with its cube
_LARGEST_OF_SLICES = 2048  # 8 columns of 256; a series repays it, and probes cost 8 solves each
# At λ = 0 nothing bounds CG's iterations, so larger blocks repay a direct solve. All of them
# together may cost as much as one of this many unknowns, which takes a few seconds.
_LARGEST_UNREGULARISED = 4096
_BYTES_FOR_AN_ENTRY = 80  # of such a block: five complex128 matrices live at once
_PILOT_TOLERANCE = 1e-4  # a little beyond what the probes of a map to 1% need
_IMAGES_HELD = 48  # float32 images' worth of spectra and weights, roughly


def sense(encoding: Encoding, settings: ReconSettings) -> tuple["Sense", Notices]:
    limits = settings.tolerance, settings.max_iterations
    if settings.lambda_ is not None:
        return Sense(encoding, settings.lambda_, *limits), underdetermined_warnings(encoding)
    try:
        solver = Sense(encoding, default_lambda(encoding), *limits)
        if solver.lambda_ or solver.has_closed_form or _converges(solver):
            return solver, underdetermined_warnings(encoding)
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


def _direct_solver(encoding: Encoding, shift: float) -> BlockSolver | None:
    """Small blocks that are singular raise `SingularSystem`. Large ones are then left to CG."""
    small = _LARGEST_OF_SLICES if isinstance(encoding.basis, Caipi) else _LARGEST_BLOCK
    if blocks := encoding.alias_blocks(small):
        return BlockSolver(encoding.maps, blocks, shift, encoding.compute)
    # Blocks of n among N unknowns cost N n².
    large = math.isqrt(_LARGEST_UNREGULARISED**3 // encoding.support.numel())
    if shift or large <= small or not (blocks := encoding.alias_blocks(large)):
        return None
    count, size = blocks.voxels.shape
    if _BYTES_FOR_AN_ENTRY * count * size**2 > encoding.compute.memory:
        return None
    try:
        return BlockSolver(encoding.maps, blocks, shift, encoding.compute)
    except SingularSystem:
        return None


class Sense:
    """A `Solver`: direct where the sampling separates into small blocks, and else by CG."""

    def __init__(
        self, encoding: Encoding, lambda_: float, tolerance: float, max_iterations: int
    ) -> None:
        self.encoding = encoding
        self.lambda_ = lambda_
        self.tolerance = tolerance
        self.max_iterations = max_iterations
        self.shift = lambda_ * encoding.norm if lambda_ else 0.0  # λ'
        diagonal = encoding.diagonal + self.shift
        self.inverse_diagonal = torch.where(encoding.support, 1 / diagonal, 0)
        self.direct = _direct_solver(encoding, self.shift)
        self.has_closed_form = self.direct is not None
        self.nbytes = _IMAGES_HELD * encoding.rank * self.inverse_diagonal.nbytes
        self.nbytes += (self.direct or self._system).nbytes

    def solve(
        self, rhs: Tensor, tolerance: float | None = None, relaxation: Relaxation | None = None
    ) -> Solution:
        """(M + λ'I)⁻¹ rhs, for a batch of adjoint images."""
        if self.direct:
            return Solution(self.direct.solve(rhs))
        return self._system.solve(rhs, tolerance or self.tolerance, self.max_iterations, relaxation)

    @lazy_property
    def _system(self) -> System | Slabs:
        return system_of(self.encoding, self.shift, self.inverse_diagonal)

    def data_gradient(self, rhs: Tensor, solution: Solution) -> Tensor:
        """The normal equations give it without a product: λ'x, plus the residual of CG."""
        gradient = self.shift * solution.images
        return gradient if solution.residual is None else gradient + solution.residual

    def propagation(self, rhs: Tensor, solution: Solution, deviation: float) -> Propagation:
        return sense_noise(self)
