"""Compressed sensing with total variation.

    x = argmin ½‖W^½(Ax - b)‖² + λ'‖∇x‖₁,    with M scaled to norm 1

The objective is that of the paper's section 3.2.3, with density weights.
"""

import math

from torch import Tensor

from ..base.notices import Notices
from ..encoding.coil_encoding import Encoding
from ..settings import ReconSettings
from ..solvers.fista import Fista
from ..solvers.solution import Solution
from ..variance.interface import Propagation
from .tv_noise import TvNoise
from .tv_problem import TvProblem

# Empirical: with this λ, a real brain at R = 4 is as close to the truth as BART's best image.
_DEFAULT_LAMBDA = 0.002
_BRIGHTEST = 0.01  # the share of the support whose mean is the robust peak
_IMAGES_HELD = 32  # float32 images' worth of spectra and weights, roughly


def total_variation(
    encoding: Encoding, settings: ReconSettings
) -> tuple["TotalVariation", Notices]:
    lambda_ = _DEFAULT_LAMBDA if settings.lambda_ is None else settings.lambda_
    return TotalVariation(encoding, lambda_, settings.tolerance, settings.max_iterations), ()


class TotalVariation:
    """A `Solver`. λ' = `lambda_` × a robust peak of the adjoint image."""

    has_closed_form = False

    def __init__(
        self, encoding: Encoding, lambda_: float, tolerance: float, max_iterations: int
    ) -> None:
        self.encoding = encoding
        self.lambda_ = lambda_
        self.nbytes = _IMAGES_HELD * encoding.rank * encoding.sensitivity.nbytes
        self._tolerance = tolerance
        self._max_iterations = max_iterations

    def solve(self, rhs: Tensor) -> Solution:
        return self._problem(rhs).solve()

    def data_gradient(self, rhs: Tensor, solution: Solution) -> Tensor:
        return rhs - self.encoding.normal(solution.images)

    def propagation(self, rhs: Tensor, solution: Solution, deviation: float) -> Propagation:
        return TvNoise(self._problem(rhs), solution, deviation, self.solve).propagation()

    def _problem(self, rhs: Tensor) -> TvProblem:
        encoding, norm = self.encoding, self.encoding.norm
        fista = Fista(lambda x: encoding.normal(x).div_(norm), encoding.support, self.lambda_)
        peak = self._peak(rhs)
        return TvProblem(encoding, fista, rhs / peak, peak, self._tolerance, self._max_iterations)

    def _peak(self, rhs: Tensor) -> float:
        """The mean magnitude of the brightest voxels, or 1 for an image that is all zero."""
        count = math.ceil(_BRIGHTEST * int(self.encoding.support.sum()))
        return float(rhs.abs().flatten().topk(count).values.mean()) or 1.0
