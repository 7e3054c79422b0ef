"""Whether torch's Jacobian J of a function f is that of its values.

`detach`, `no_grad`, NumPy, rounding or a custom backward can hide a part of f from J. For noise n,

    slope = (f(x + hn) - f(x - hn)) / 2h

tends to Jn as the step h shrinks. It also differs from Jn where f bends within the step, as at a
ReLU's kink or a wrap of phase, and where the step is lost in float32. So a voxel speaks against J
only if two steps give it the same slope. Each voxel is judged on its own scale.

It misses a fault below 1%, or in under 1% of the voxels. A part of f that is rounded in steps
larger than the noise counts as a threshold.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..base.arrays import power
from ..solvers.solution import Operator
from .function import FunctionNoise
from .probes import Probes

_DRAWS = 4  # of noise; with one, two slopes could agree by chance
# x is the data plus noise, since the background of simulated data lies right on every kink. That
# noise is at least this share of the data, so that float32 resolves the shortest step to about 1%.
_LEAST_NOISE = 0.03
_SHORT_STEP, _LONG_STEP = 1 / 1024, 1 / 64  # of that noise
_AGREEMENT = 0.01  # between a slope and Jn; this is the default target for the map
# A kink or a jump moves the slope from Jn by as much as it bends f, and a smooth curve by 4 / 3 of
# that at most. f counts as straight where the distance is this many times the bend.
_OVER_BEND = 2
# The shares of the voxels that must speak against J: for short steps, and at the size of the noise.
# Honest thresholds, whose slope is the steeper, reach 0.001 and 0.1.
_SHARE, _SHARE_OF_STAIRS = 0.01, 0.25
_SHARE_STEEPER = 2 / 3  # of those voxels; in a deep ReLU network it is a half at most


def gradient_is_wrong(function: Operator, like: Tensor, data_over_noise: float) -> bool:
    """`function` takes noise of variance 1, shaped `like` that, to an image (z, y, x).

    `data_over_noise` is the root mean square of the data, in units of their noise.
    """
    draws = Probes(2, like.device).draw("gaussian", 1 + _DRAWS, like.shape)
    scale = max(1, _LEAST_NOISE * data_over_noise)
    model, noise = FunctionNoise(function, scale * draws[0]), draws[1:]
    tangents = model.tangents(noise, 0)
    if not tangents.any():
        return bool(model.replicas(noise, 0).any())
    short = _compare(model, noise, tangents, scale * _SHORT_STEP, scale * _LONG_STEP)
    if short.share_against > _SHARE:
        return True
    if scale * _SHORT_STEP >= 1:
        return False
    # Rounding is a staircase: flat over short steps, yet straight at the size of the noise. So can
    # many kinks be, but a continuous f varies no more than its gradients say (Poincaré).
    wide = _compare(model, noise, tangents, 1, 1 / 2)
    return wide.share_against > _SHARE_OF_STAIRS and wide.share_steeper > _SHARE_STEEPER


@dataclass(frozen=True)
class _Comparison:
    share_against: float  # of the voxels that noise reaches: f is straight, and its slope is not Jn
    share_steeper: float  # of those: the slope is the larger


def _compare(
    model: FunctionNoise, noise: Tensor, tangents: Tensor, step: float, other_step: float
) -> _Comparison:
    """The slopes at `step` against the `tangents` Jn, (draw, z, y, x)."""
    forward, backward, other_forward, other_backward = (
        model.replicas(h * noise, 0) / h for h in (step, -step, other_step, -other_step)
    )
    slopes, other_slopes = (forward + backward) / 2, (other_forward + other_backward) / 2
    rounding = torch.finfo(torch.float32).eps * model.image.abs() / step
    bend = _size(forward - slopes).maximum(_size(other_slopes - slopes)).maximum(rounding)
    found, expected, distance = _size(slopes), _size(tangents), _size(slopes - tangents)
    against = (distance > _AGREEMENT * expected) & (distance > _OVER_BEND * bend)
    reached = found + expected > 0
    return _Comparison(_share(against, reached), _share(found > expected, against))


def _size(draws: Tensor) -> Tensor:
    """The root mean square over the first axis."""
    return power(draws.to(torch.complex128)).mean(0).sqrt()


def _share(chosen: Tensor, among: Tensor) -> float:
    return int((chosen & among).sum()) / max(1, int(among.sum()))
