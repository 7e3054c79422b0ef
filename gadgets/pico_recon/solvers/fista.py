"""FISTA (Beck and Teboulle, SIAM J Imaging Sci 2009), with restarts."""

import math

import torch
from torch import Tensor

from ..base.arrays import inner
from .solution import Operator, Solution
from .symmetric import self_adjoint


def fista(
    normal: Operator, rhs: Tensor, prox: Operator, tolerance: float, max_iterations: int
) -> Solution:
    """argmin ½⟨x, normal(x)⟩ - Re⟨x, rhs⟩ + h(x) for one image (1, z, y, x).

    `normal` has a norm of at most 1, and `prox` is the proximal operator of h. It has converged
    when a step is shorter than `tolerance` × the image. torch can differentiate it.
    """
    image = ahead = torch.zeros_like(rhs)
    pace = 1.0
    for iteration in range(1, max_iterations + 1):
        previous, image = image, prox(ahead - self_adjoint(normal, ahead) + rhs)
        step, change = (image - ahead).detach(), image - previous
        if inner(step, step) <= tolerance**2 * inner(image.detach(), image.detach()):
            return Solution(image, True, iteration)
        if inner(step, change.detach()) < 0:  # the momentum points uphill
            pace = 1.0
        last, pace = pace, (1 + math.sqrt(1 + 4 * pace**2)) / 2
        ahead = image.add(change, alpha=(last - 1) / pace)
    return Solution(image, False, max_iterations)
