"""How far CG must solve for a probe, so that the noise map is biased by less than `accuracy`.

Each function gives the limits of the two solves in Σv = B⁻¹ M₂ B⁻¹ v, with B = M + λ'I. All the
values are measured against dense or tight solves, for λ from 0.003 to 0.1.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..solvers.cg import Relaxation

_LARGEST_LAMBDA = 0.1
# A solve may stop at a residual larger than the bias, since that bias is of second order. The
# factor is 15 √λ, and no less than the second value.
_RESIDUAL_OVER_BIAS, _LEAST_FACTOR = 15.0, 0.05
# The first solve leaves its residual mostly where M₂ is small, so it may be looser. For each of
# the two, a multiple of the factor above, and a cap.
_PLAIN_SOLVES = ((5.0, 8.0), (1.5, 5.0))

# With the correction for the residuals, this multiple of the bias is enough in both solves.
_CORRECTED_RESIDUAL = 12.0
# But a small residual can hide eigenvalues near λ', which hold much noise. So that multiple holds
# only after the iterations that resolve them. These are shares of the textbook's bound for plain
# CG, for each of the two solves.
_ITERATION_SHARES = (1.0, 0.6)
_WITH_A_FILTER = 0.5  # of those, if the preconditioner evens out k-space
_EARLY_RESIDUAL, _LEAST_EARLY_RESIDUAL = 32.0, 0.25  # until then: 32 √λ, and no less than this
# The correction is least right at edges. The residuals shrink in proportion where there are more
# of them than in a square of 180 voxels a side, down to the second value.
_USUAL_SHARPNESS, _LEAST_SHRINKAGE = 0.15, 0.25


@dataclass(frozen=True)
class Limits:
    tolerance: float
    relaxation: Relaxation | None = None


def for_replica(lambda_: float, accuracy: float) -> Limits:
    """For the one solve of a pseudo replica."""
    return Limits(accuracy * _factor(lambda_))


def for_probe(lambda_: float, accuracy: float) -> list[Limits]:
    factor = _factor(lambda_)
    return [Limits(accuracy * min(multiple * factor, cap)) for multiple, cap in _PLAIN_SOLVES]


def for_corrected_probe(
    lambda_: float, accuracy: float, sharpness: float, has_filter: bool
) -> list[Limits]:
    """`sharpness` is that of M_kk / (M_kk + λ'), as `sharpness_of` gives it."""
    accuracy *= max(_USUAL_SHARPNESS / max(sharpness, _USUAL_SHARPNESS), _LEAST_SHRINKAGE)
    root = math.sqrt(min(lambda_, _LARGEST_LAMBDA))
    early = accuracy * max(_EARLY_RESIDUAL * root, _LEAST_EARLY_RESIDUAL)
    if root == 0:
        return [Limits(early), Limits(early)]
    late = _CORRECTED_RESIDUAL * accuracy
    bound = math.log(2 / late) / (2 * root)  # for the condition number 1 / λ
    bound *= _WITH_A_FILTER if has_filter else 1
    return [Limits(early, Relaxation(round(share * bound), late)) for share in _ITERATION_SHARES]


def sharpness_of(image: Tensor, axes: list[int]) -> float:
    """‖∇ image‖ / ‖image‖ along the `axes` of a real image that is 0 beyond its grid."""
    squares = image.new_zeros(())
    for axis in axes:
        beyond = torch.zeros_like(image.narrow(axis, 0, 1))
        squares += torch.diff(image, dim=axis, prepend=beyond, append=beyond).square().sum()
    return float((squares / image.square().sum()).sqrt())


def _factor(lambda_: float) -> float:
    return max(_RESIDUAL_OVER_BIAS * math.sqrt(min(lambda_, _LARGEST_LAMBDA)), _LEAST_FACTOR)
