"""FISTA (Beck and Teboulle, SIAM J Imaging Sci 2009), with restarts.

    x' = prox(y - (M y - rhs)),    t' = (1 + √(1 + 4t²)) / 2,    y' = x' + (x' - x)(t - 1) / t'

The paper uses it for TV (section 3.2.3). The restart, which sets t to 1 when the momentum points
uphill, is an addition.
"""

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
    image = extrapolated = torch.zeros_like(rhs)
    t = 1.0
    for iteration in range(1, max_iterations + 1):
        previous, image = image, prox(extrapolated - self_adjoint(normal, extrapolated) + rhs)
        step, change = (image - extrapolated).detach(), image - previous
        if inner(step, step) <= tolerance**2 * inner(image.detach(), image.detach()):
            return Solution(image, True, iteration)
        if inner(step, change.detach()) < 0:  # the momentum points uphill
            t = 1.0
        t_previous, t = t, (1 + math.sqrt(1 + 4 * t**2)) / 2
        extrapolated = image.add(change, alpha=(t_previous - 1) / t)
    return Solution(image, False, max_iterations)
