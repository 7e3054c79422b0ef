"""Preconditioned conjugate gradients, for B x = rhs with B Hermitian and positive.

With B = M + λ'I this solves the normal equations (the paper's Eq. 6), for the image and for each
probe. The preconditioner is an addition.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..base.arrays import inner
from .progress import steps_until_next_check
from .solution import Operator, Solution


@dataclass(frozen=True)
class Relaxation:
    """A looser `tolerance`, which is enough after that many `iterations`."""

    iterations: int
    tolerance: float


def conjugate_gradients(
    operator: Operator,
    rhs: Tensor,
    preconditioner: Tensor | Operator,
    tolerance: float,
    max_iterations: int,
    relaxation: Relaxation | None = None,
) -> Solution:
    """Solve operator(x) = rhs for a batch of Hermitian positive systems.

    `preconditioner` approximates B⁻¹, or is an image that approximates 1 / diag B. Each system has
    its own step sizes. It stands still once its preconditioned residual is below `tolerance` × the
    first one, and leaves the batch at the next check.
    """
    precondition = preconditioner.mul if isinstance(preconditioner, Tensor) else preconditioner
    solution, final_residual = torch.empty_like(rhs), torch.empty_like(rhs)
    active = torch.arange(len(rhs), device=rhs.device)
    x, residual, direction = torch.zeros_like(rhs), rhs.clone(), precondition(rhs)
    norm2 = first_norm2 = inner(residual, direction)
    needed = torch.zeros((), dtype=torch.int64, device=rhs.device)
    relaxation = relaxation or Relaxation(max_iterations + 1, tolerance)
    done = 0

    def excess() -> Tensor:
        """Each residual over its goal. For rhs = 0 that is NaN, and so not above 1."""
        goal = tolerance if done < relaxation.iterations else max(tolerance, relaxation.tolerance)
        return (norm2 / first_norm2).sqrt() / goal

    while True:
        excesses = excess().flatten().tolist()
        unconverged = [index for index, times in enumerate(excesses) if times > 1]
        if len(unconverged) < len(active) or done == max_iterations:
            solution[active], final_residual[active] = x, residual
            if not unconverged or done == max_iterations:
                return Solution(solution, not unconverged, int(needed), final_residual)
            kept = torch.tensor(unconverged, device=rhs.device)
            active, x, residual, direction, norm2, first_norm2 = (
                part[kept] for part in (active, x, residual, direction, norm2, first_norm2)
            )
        worst = max(excesses[index] for index in unconverged)
        end = relaxation.iterations if done < relaxation.iterations else max_iterations
        steps = steps_until_next_check(rhs.device, done, 1 / tolerance, worst)
        for _ in range(min(steps, end - done, max_iterations - done)):
            moving = excess() > 1
            product = operator(direction)
            curvature = inner(direction, product)
            step = torch.where(moving & (curvature > 0), norm2 / curvature, 0)
            x.addcmul_(step, direction)
            residual.addcmul_(step, product, value=-1)
            scaled = precondition(residual)
            norm2, previous = inner(residual, scaled), norm2
            direction = scaled.addcmul_(torch.where(moving, norm2 / previous, 0), direction)
            needed += moving.any()
            done += 1
