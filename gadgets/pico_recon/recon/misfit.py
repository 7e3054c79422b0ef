"""Whether the model explains the data."""

import math

import torch
from torch import Tensor

from ..arrays import inner, power
from ..encoding.operator import Encoding
from ..solvers.cg import conjugate_gradients

_REFINEMENTS = 15
# The noise level is itself an estimate, so a residual a little above it says nothing.
_NOISE_ALLOWANCE = 1.5


def unexplained_signal(
    encoding: Encoding, data: Tensor, rhs: Tensor, image: Tensor, variance: float, enough: float
) -> float:
    """√((‖W^½(Ax - b)‖² - noise) / ‖W^½ b‖²): the share of the signal that no image explains.

    `rhs` is AᴴWb and `variance` σ². Regularisation leaves a residual of its own, which a few
    unregularised steps remove, unless the share is below `enough` already.
    """
    weights = encoding.sampling.weights
    total = sum(float((power(coil) * torch.from_numpy(weights)).sum()) for coil in data)
    noise = variance * len(data) * float((weights * encoding.sampling.variance).sum())
    x, rhs = image[None], rhs[None]
    gradient = rhs - encoding.normal(x)
    excess = total - float(inner(x, rhs + gradient)) - _NOISE_ALLOWANCE * noise
    if excess > enough**2 * total:
        scaling = torch.where(encoding.support, 1 / encoding.sensitivity, 0)
        step = conjugate_gradients(encoding.normal, gradient, scaling, 0.03, _REFINEMENTS).images
        excess -= float(inner(step, gradient))
    return math.sqrt(max(excess, 0) / total)
