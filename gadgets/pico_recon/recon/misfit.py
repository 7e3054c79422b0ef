"""Whether the model explains the data."""

import math

import torch
from torch import Tensor

from ..base.notices import Code, Notice
from ..calibration.signal import noise_threshold
from ..encoding.cartesian import CartesianSampling
from ..encoding.operator import Encoding, sensitivity
from ..encoding.sampling import Sampling
from ..solvers.cg import conjugate_gradients

NEGLIGIBLE = 0.03
_STRONG = 10  # times the noise power
_REFINEMENTS = 15
# The noise level is itself an estimate, so a residual a little above it says nothing.
_NOISE_ALLOWANCE = 1.5


def unexplained_signal(
    encoding: Encoding, data: Tensor, rhs: Tensor, image: Tensor, variance: float, regularised: bool
) -> float:
    """√((‖W^½(Ax - b)‖² - noise) / ‖W^½ b‖²) over the samples well above the noise.

    `rhs` is AᴴWb and `variance` σ². Regularisation leaves a residual of its own, which a few
    unregularised steps remove.
    """
    noise = torch.from_numpy(encoding.sampling.variance) * (variance * len(data))
    signal = sensitivity(data)
    weights = torch.from_numpy(encoding.sampling.weights) * (signal > _STRONG * noise) * (noise > 0)
    total = float((weights * signal).sum(dtype=torch.float64))

    def share(x: Tensor) -> float:
        excess = encoding.residual_power(x, data).cpu() - _NOISE_ALLOWANCE * noise
        return math.sqrt(max(0, float((weights * excess).sum(dtype=torch.float64))) / total)

    found = share(image) if total else 0.0
    if found < NEGLIGIBLE or not regularised:
        return found
    gradient = rhs[None] - encoding.normal(image[None])
    scaling = torch.where(encoding.support, 1 / encoding.sensitivity, 0)
    step = conjugate_gradients(encoding.normal, gradient, scaling, 0.03, _REFINEMENTS).images[0]
    return min(found, share(image + step))


def stray_signal(encoding: Encoding, data: Tensor, image: Tensor, variance: float) -> float:
    """The residual's peak power outside the coil maps, over the most that noise gives."""
    if encoding.support.all():
        return 0.0
    stray = float(encoding.residual_image(image, data)[~encoding.support].max())
    noise = variance * float(encoding.noise_normal.spectrum.mean())
    return stray / (noise * noise_threshold(len(data), encoding.support.numel()))


def misfit_warnings(unexplained: float, sampling: Sampling) -> list[Notice]:
    # Gradient errors and off-resonance leave about 10% in good scans along a trajectory.
    if unexplained < (0.07 if isinstance(sampling, CartesianSampling) else 0.15):
        return []
    text = (
        f"the residual shows that the model does not explain {unexplained:.0%} of the signal, so "
        "the image has errors that the maps do not show; check for an object larger than the "
        "field of view, motion, wrong coil maps or a wrong trajectory"
    )
    return [Notice(Code.SIGNAL_UNEXPLAINED, text)]
