"""Preconditioned conjugate gradients, for B x = rhs with B Hermitian and positive.

With B = M + λ'I this solves the normal equations (the paper's Eq. 6), for the image and for each
probe. The diagonal preconditioner is an addition.
"""

import torch
from torch import Tensor

from ..base.arrays import inner
from .solution import Operator, Solution


def conjugate_gradients(
    operator: Operator, rhs: Tensor, preconditioner: Tensor, tolerance: float, max_iterations: int
) -> Solution:
    """Solve operator(x) = rhs for a batch (batch, z, y, x) of Hermitian positive systems.

    `preconditioner` (z, y, x) approximates 1 / diag B. Each system has its own step sizes, and
    leaves the batch when its preconditioned residual falls below `tolerance` × the first one.
    """
    solution = torch.zeros_like(rhs)
    active = torch.arange(len(rhs), device=rhs.device)
    x, residual, direction = torch.zeros_like(rhs), rhs.clone(), rhs * preconditioner
    residual_norm2 = inner(residual, direction)
    goal = tolerance**2 * residual_norm2
    iterations = 0
    while True:
        unconverged = (residual_norm2 > goal).flatten()
        if not unconverged.all():
            solution[active] = x
            active, x, residual, direction, residual_norm2, goal = (
                part[unconverged] for part in (active, x, residual, direction, residual_norm2, goal)
            )
        converged = len(active) == 0
        if converged or iterations == max_iterations:
            solution[active] = x
            return Solution(solution, converged=converged, iterations=iterations)
        product = operator(direction)
        curvature = inner(direction, product)
        step = torch.where(curvature > 0, residual_norm2 / curvature, 0)
        x += step * direction
        residual -= step * product
        scaled = residual * preconditioner
        residual_norm2, previous = inner(residual, scaled), residual_norm2
        direction = scaled + (residual_norm2 / previous) * direction
        iterations += 1
