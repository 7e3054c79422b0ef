"""Replicas of a TV image that spread as true repeats of the scan would.

    replica = TV(b - β (b - Ax) + noise)

True repeats add noise to the noise-free data, which nobody has. Replicas about the data b have
noise twice, and spread too far. The fitted data Ax have lost detail as well as noise. So the centre
lies between them, and β is the share of the residual that is noise: about 0.6 at an SNR of 30, and
near 0 at 1000. This is an addition to the paper.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..solvers.fista import Iterate
from ..solvers.solution import Solution
from .tv_problem import TvProblem

# A replica starts from the image, and stops at steps of this share of its distance from there.
# Against a tenth of it, the spread of a real brain changes by less than 1%.
_TOLERANCE = 4e-3
# Noise below this share of the data's norm would drown in the solver's error. It is raised to this
# share and the spread is scaled back, which holds since TV is nearly linear there.
_LEAST_NOISE = 3e-4
# An image that stopped at a looser tolerance is not the minimiser, and has other noise.
_CONVERGED = 3e-5


@dataclass(frozen=True)
class _Solver:
    """TV of other data, with the λ' of `problem`, from the same `start`."""

    problem: TvProblem
    start: Iterate
    tolerance: float
    max_iterations: int

    def __call__(self, rhs: Tensor) -> Tensor:
        start = self.start.copies(len(rhs))
        return self.problem.fista.solve(rhs, start, self.tolerance, self.max_iterations).images

    def adjoints(self, noise: Tensor) -> Tensor:
        return torch.stack([self.problem.encoding.adjoint(data) for data in noise])

    def residual(self, rhs: Tensor, image: Tensor) -> Tensor:
        """AᴴW (b - Ax), for one image."""
        encoding = self.problem.encoding
        return rhs - encoding.adjoint(encoding.forward(image[0])) / encoding.norm


@dataclass(frozen=True)
class TvRepeats:
    """`Repeats` about the adjoint image `centre`. All is in the units of the `TvProblem`."""

    solve: _Solver
    centre: Tensor
    deviation: float  # σ
    beta: float

    def magnitudes(self, noise: Tensor) -> Tensor:
        images = self.solve(self._with(noise))
        return images.abs() / (self.deviation * self.solve.problem.encoding.norm)

    def of_replica(self, noise: Tensor) -> "TvRepeats":
        rhs = self._with(noise)
        centre = rhs - self.beta * self.solve.residual(rhs, self.solve(rhs))
        return TvRepeats(self.solve, centre, self.deviation, self.beta)

    def _with(self, noise: Tensor) -> Tensor:
        return self.centre + self.deviation * self.solve.adjoints(noise)


def tv_repeats(
    problem: TvProblem, solution: Solution, deviation: float, pilot: Tensor
) -> TvRepeats:
    """`deviation` is the true σ. `pilot` (1, coil, sample) is noise for σ = 1, to measure β."""
    rhs, image = problem.rhs, solution.images / problem.image_unit
    start = problem.fista.at_zero(rhs)
    if solution.converged and problem.tolerance <= _CONVERGED:
        # More steps restore the duals, and take the error that is left below the least noise.
        start.images = image
        image = problem.fista.solve(rhs, start, 0, solution.iterations // 2 + 1).images
        solve = _Solver(problem, start, _TOLERANCE, problem.max_iterations)
    else:
        solve = _Solver(problem, start, 0, solution.iterations)
    noise = solve.adjoints(pilot)
    deviation = max(deviation / problem.peak, _LEAST_NOISE * float(rhs.norm() / noise.norm()))
    noisy = rhs + deviation * noise
    residual = solve.residual(rhs, image)
    change = solve.residual(noisy, solve(noisy)) - residual
    beta = float((change.norm() / residual.norm()).nan_to_num(0).clamp_max(1))
    return TvRepeats(solve, rhs - beta * residual, deviation, beta)
