"""Conjugate gradients."""

import torch
from torch import Tensor

from ..base.arrays import inner
from .solution import Operator, Solution


def conjugate_gradients(
    operator: Operator, rhs: Tensor, scaling: Tensor, tolerance: float, max_iterations: int
) -> Solution:
    """Solve operator(x) = rhs for a batch (batch, z, y, x) of Hermitian positive systems.

    `scaling` (z, y, x) is a diagonal preconditioner. Each system has its own step sizes, and
    leaves the batch when its scaled residual falls below `tolerance` × the first one.
    """
    solution = torch.zeros_like(rhs)
    active = torch.arange(len(rhs), device=rhs.device)
    x, residual, direction = torch.zeros_like(rhs), rhs.clone(), rhs * scaling
    energy = inner(residual, direction)
    goal = tolerance**2 * energy
    iterations = 0
    while True:
        going = (energy > goal).flatten()
        if not going.all():
            solution[active] = x
            active, x, residual, direction, energy, goal = (
                part[going] for part in (active, x, residual, direction, energy, goal)
            )
        if not len(active) or iterations == max_iterations:
            solution[active] = x
            return Solution(solution, converged=not len(active), iterations=iterations)
        product = operator(direction)
        curvature = inner(direction, product)
        step = torch.where(curvature > 0, energy / curvature, 0)
        x += step * direction
        residual -= step * product
        scaled = residual * scaling
        energy, previous = inner(residual, scaled), energy
        direction = scaled + (energy / previous) * direction
        iterations += 1
