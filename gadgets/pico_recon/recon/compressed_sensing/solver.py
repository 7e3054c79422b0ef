"""Compressed sensing, with a prior such as that of `tv.py` or `wavelet.py`.

    x = argmin ½‖W^½(Ax - b)‖² + λ' prior(x),    with M scaled to norm 1

With TV, the objective is that of the paper's section 3.2.3, with density weights.
"""

import math

from torch import Tensor

from ...base.notices import Notices
from ...encoding.cartesian import CartesianSampling
from ...encoding.coil_encoding import Encoding
from ...settings import ReconSettings
from ...solvers.fista import Fista
from ...solvers.prox import Prior
from ...solvers.solution import Solution
from ...variance.interface import Propagation
from ..solver import BuildSolver, Solver
from ..unfolding import underdetermined_warnings
from .noise import SensingNoise
from .problem import ScaledProblem

_BRIGHTEST = 0.01  # the share of the support whose mean is the robust peak
_IMAGES_HELD = 32  # float32 images' worth of spectra and weights, roughly


def compressed_sensing(prior: Prior, default_lambda: float) -> BuildSolver:
    def build(encoding: Encoding, settings: ReconSettings) -> tuple[Solver, Notices]:
        lambda_ = default_lambda if settings.lambda_ is None else settings.lambda_
        limits = settings.tolerance, settings.max_iterations
        # A prior removes aliases that look like noise, and not the copies that a lattice makes.
        sampling = encoding.sampling
        is_lattice = isinstance(sampling, CartesianSampling) and sampling.coverage.uniform
        warnings = underdetermined_warnings(encoding) if is_lattice else ()
        return CompressedSensing(encoding, prior, lambda_, *limits), warnings

    return build


class CompressedSensing:
    """A `Solver`. λ' = `lambda_` × a robust peak of the adjoint image."""

    has_closed_form = False

    def __init__(
        self,
        encoding: Encoding,
        prior: Prior,
        lambda_: float,
        tolerance: float,
        max_iterations: int,
    ) -> None:
        self.encoding = encoding
        self.lambda_ = lambda_
        self.nbytes = _IMAGES_HELD * encoding.rank * encoding.sensitivity.nbytes
        self._prior = prior
        self._tolerance = tolerance
        self._max_iterations = max_iterations

    def solve(self, rhs: Tensor) -> Solution:
        return self._problem(rhs).solve()

    def data_gradient(self, rhs: Tensor, solution: Solution) -> Tensor:
        return rhs - self.encoding.normal(solution.images)

    def propagation(self, rhs: Tensor, solution: Solution, deviation: float) -> Propagation:
        return SensingNoise(self._problem(rhs), solution, deviation, self.solve).propagation()

    def _problem(self, rhs: Tensor) -> ScaledProblem:
        encoding, norm = self.encoding, self.encoding.norm
        fista = Fista(
            lambda x: encoding.normal(x).mul_(1 / norm), self._prior, encoding.support, self.lambda_
        )
        peak = self._peak(rhs)
        return ScaledProblem(
            encoding, fista, rhs / peak, peak, self._tolerance, self._max_iterations
        )

    def _peak(self, rhs: Tensor) -> float:
        """The mean magnitude of the brightest voxels, or 1 for an image that is all zero."""
        count = math.ceil(_BRIGHTEST * int(self.encoding.support.sum()))
        return float(rhs.abs().flatten().topk(count).values.mean()) or 1.0
