"""Replicas of a compressed-sensing image that spread as true repeats of the scan would.

    replica = reconstruction(b - β (b - Ax) + noise)

True repeats add noise to the noise-free data, which nobody has. Replicas about the data b have
noise twice, and spread too far. The fitted data Ax have lost detail as well as noise. So the centre
lies between them, and β is the share of the residual that is noise, which falls as the SNR rises.
Where λ' is small beside the noise, the image holds noise too, so x is found with a larger one.
This is an addition to the paper.
"""

import dataclasses
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...solvers.fista import Iterate
from ...solvers.solution import Solution
from .problem import ScaledProblem
from .replica_solver import ReplicaSolver, quickest

# Noise below this share of the data's norm would drown in the solver's error. It is raised to this
# share and the spread is scaled back. That holds while the noise is small beside λ', so a small λ'
# lowers the share, as far as float32 allows.
_LEAST_NOISE, _LEAST_NOISE_OVER_LAMBDA, _LEAST_NOISE_IN_FLOAT32 = 3e-4, 0.1, 1e-5
# An image that stopped at a looser tolerance is not the minimiser, and has other noise.
_CONVERGED = 3e-5
_SETTLED = 0.02  # of the noise: as near as a replica comes to its fully solved self


@dataclass(frozen=True)
class SensingRepeats:
    """`Repeats` about the adjoint image `centre`. All is in the units of the `ScaledProblem`."""

    solver: ReplicaSolver
    denoiser: ReplicaSolver  # it finds the x of the centre
    centre: Tensor
    deviation: float  # σ
    beta: float
    phases: Tensor | None  # of the image's several components, with which they are mixed
    corrects_level = False  # the denoiser sees to that

    def magnitudes(self, noise: Tensor) -> Tensor:
        images, encoding = self.solver(self._with(noise)), self.solver.problem.encoding
        if encoding.basis:  # magnitudes do not mix, but the parts that they depend on do
            images = torch.cat([images.real, images.imag], 1)
        elif self.phases is None:
            images = images.abs()
        else:
            images = images.abs() * self.phases
        return images.squeeze(1) / (self.deviation * encoding.norm)

    def of_replica(self, noise: Tensor) -> "SensingRepeats":
        rhs = self._with(noise)
        centre = rhs - self.beta * self.solver.residual(rhs, self.denoiser(rhs))
        return dataclasses.replace(self, centre=centre)

    def _with(self, noise: Tensor) -> Tensor:
        return self.centre + self.deviation * self.solver.adjoints(noise)


def sensing_repeats(
    problem: ScaledProblem, solution: Solution, deviation: float, pilot: Tensor
) -> SensingRepeats:
    """`deviation` is the true σ. `pilot` (1, coil, sample) is noise for a trial replica."""
    rhs, image = problem.rhs, solution.images / problem.image_unit
    phases = torch.where(image == 0, 1, torch.sgn(image)) if image.shape[1] > 1 else None
    start = problem.fista.at_zero(rhs)
    solver = ReplicaSolver(problem, start, solution.iterations)
    noise = solver.adjoints(pilot)
    deviation = max(deviation / problem.peak, _least_noise(problem) / float(noise.norm()))
    is_minimiser = solution.converged and problem.tolerance <= _CONVERGED
    if is_minimiser:
        start.images = image
        _settle(problem, start, solution.iterations // 2 + 1, deviation * float(noise.norm()))
        image = start.images
    noisy = rhs + deviation * noise
    replica = solver(noisy)
    if is_minimiser:
        solver = quickest(solver, noisy, replica)
    denoiser = _denoiser(solver, deviation * noise)
    if denoiser is not solver:
        image, replica = denoiser(rhs), denoiser(noisy)
    residual = solver.residual(rhs, image)
    change = solver.residual(noisy, replica) - residual
    beta = float((change.norm() / residual.norm()).nan_to_num(0).clamp_max(1))
    return SensingRepeats(solver, denoiser, rhs - beta * residual, deviation, beta, phases)


def _settle(problem: ScaledProblem, iterate: Iterate, steps: int, noise: float) -> None:
    """Take `steps` at a time, until they move the image by little beside that norm of `noise`.

    This restores the duals, and takes out what error the image had. Replicas would drift with both.
    """
    for _ in range(max(1, problem.max_iterations // steps)):
        before = iterate.images
        problem.fista.solve(problem.rhs, iterate, 0, steps)
        if (iterate.images - before).norm() <= _SETTLED * noise:
            return


def _denoiser(solver: ReplicaSolver, noise: Tensor) -> ReplicaSolver:
    """`solver`, with a λ' that is large enough for `noise`, an adjoint image.

    A larger λ' converges no more slowly, so the same steps serve.
    """
    problem, fista = solver.problem, solver.problem.fista
    deviation = float(noise.norm()) / math.sqrt(int(problem.encoding.support.sum()))
    lambda_ = fista.prox.denoising_weight * deviation
    if lambda_ <= fista.lambda_:
        return solver
    problem = dataclasses.replace(problem, fista=fista.with_lambda(lambda_))
    return dataclasses.replace(solver, problem=problem)


def _least_noise(problem: ScaledProblem) -> float:
    """The norm of the adjoint image of the weakest noise that replicas get."""
    data, lambda_ = float(problem.rhs.norm()), problem.fista.lambda_
    if lambda_ == 0:  # the reconstruction is linear
        return _LEAST_NOISE * data
    linear = _LEAST_NOISE_OVER_LAMBDA * lambda_ * math.sqrt(int(problem.encoding.support.sum()))
    return max(min(_LEAST_NOISE * data, linear), _LEAST_NOISE_IN_FLOAT32 * data)
