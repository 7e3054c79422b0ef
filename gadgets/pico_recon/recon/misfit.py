"""Whether the model b = A x + noise (the paper's Eq. 3) explains the data.

    unexplained share = √((‖W^½(Ax - b)‖² - noise) / ‖W^½ b‖²)

The maps show only noise, so other errors of the image need a warning. This check is an addition.
"""

import functools
import math

import numpy as np
import torch
from scipy.ndimage import maximum_filter
from torch import Tensor

from ..base.arrays import Array, inner, power, summed_power
from ..base.notices import Code, Notice
from ..calibration.signal import noise_threshold
from ..calibration.whitening import STRONG
from ..encoding.coil_encoding import Encoding
from ..encoding.interface import Sampling
from ..encoding.zero_filling import zero_filling
from ..solvers.cg import conjugate_gradients
from ..solvers.solution import Operator, Solution
from .solver import Solver

# All the values below are empirical.
NEGLIGIBLE = 0.03  # an unexplained share of the signal below this is not examined further
# Good public scans leave less. On a grid, a head larger than the field of view leaves more. Along a
# trajectory, gradient errors and off-resonance leave about 10%.
_USUAL_ON_A_GRID, _USUAL_ALONG_A_TRAJECTORY = 0.07, 0.15
# The unregularised CG steps that remove the residual due to regularisation, and their tolerance.
# With a usual λ, the first few settle the share to 0.001. A warning rests on all of them.
_FIRST_REFINEMENTS, _REFINEMENTS = 3, 15
_REFINEMENT_TOLERANCE = 0.03
# The noise level is itself an estimate, so power up to this multiple of it counts as noise.
_NOISE_ALLOWANCE = 1.5
# Ringing and ghosts change a little from frame to frame. So stray signal counts as new only if its
# power is over _NEW_SIGNAL times the earlier peak in a window of 1 / _NEARBY of the field of view.
_NEARBY = 6
_NEW_SIGNAL = 3.0


def usual_misfit(sampling: Sampling) -> float:
    """The share of the signal that a good scan of this kind may leave unexplained."""
    return _USUAL_ALONG_A_TRAJECTORY if sampling.acceleration is None else _USUAL_ON_A_GRID


def unexplained_signal(
    solver: Solver, data: Tensor, rhs: Tensor, solution: Solution, variance: float
) -> float:
    """√((‖W^½(Ax - b)‖² - noise) / ‖W^½ b‖²) over the samples well above the noise.

    `rhs` is AᴴWb and `variance` σ². Regularisation leaves a residual of its own, which a few
    unregularised steps remove.
    """
    encoding, image = solver.encoding, solution.images[0]
    noise = torch.from_numpy(encoding.sampling.variance) * (variance * len(data))
    signal = summed_power(data)
    weights = torch.from_numpy(encoding.sampling.weights) * (signal > STRONG * noise) * (noise > 0)
    total = float((weights * signal).sum(dtype=torch.float64))
    allowed = _NOISE_ALLOWANCE * float((weights * noise).sum(dtype=torch.float64))
    if total == 0:
        return 0.0

    def share_of(residual_power: float) -> float:
        return math.sqrt(max(0, residual_power - allowed) / total)

    def share(x: Tensor) -> float:
        residual = weights * _residual_power(encoding, x, data).cpu()
        return share_of(float(residual.sum(dtype=torch.float64)))

    gradient = solver.data_gradient(rhs, solution)
    if solver.lambda_ == 0:
        found = share(image)
    else:
        # ‖W^½(Ax - b)‖² is at least ‖gradient‖² / ‖M‖. If that is too much, x need not be tried.
        may_suffice = share_of(float(inner(gradient, gradient)) / encoding.norm) < NEGLIGIBLE
        found = share(image) if may_suffice else math.inf
        if found < NEGLIGIBLE:
            return found
        step = _refinement(encoding, encoding.normal, gradient, _FIRST_REFINEMENTS)
        found = min(found, share(image + step))
    if found < usual_misfit(encoding.sampling):
        return found

    # Zero filling pulls the image away from the samples beside it, which is no fault of the data.
    def acquired_normal(images: Tensor) -> Tensor:
        return encoding.normal(images) - zero_filling(encoding, images)

    gradient = gradient + zero_filling(encoding, solution.images)
    return min(found, share(image + _refinement(encoding, acquired_normal, gradient, _REFINEMENTS)))


def least_residual(solver: Solver, data: Tensor, rhs: Tensor, solution: Solution) -> float:
    """‖W^½(Ax - b)‖² / ‖W^½ b‖², without the part that regularisation leaves in the `solution`."""
    encoding, gradient = solver.encoding, solver.data_gradient(rhs, solution)
    step = _refinement(encoding, encoding.normal, gradient, _REFINEMENTS)
    residual = _residual_power(encoding, solution.images[0] + step, data)
    weights = torch.from_numpy(encoding.sampling.weights)
    signal = weights * summed_power(data)
    return float((weights * residual.cpu()).sum(dtype=torch.float64)) / float(signal.sum())


def _refinement(encoding: Encoding, normal: Operator, gradient: Tensor, steps: int) -> Tensor:
    """The change that unregularised CG makes to an image with that `gradient`."""
    preconditioner = torch.where(encoding.support, 1 / encoding.sensitivity, 0)
    step = conjugate_gradients(normal, gradient, preconditioner, _REFINEMENT_TOLERANCE, steps)
    return step.images[0]


def stray_signal(encoding: Encoding, data: Tensor, image: Tensor, variance: float) -> Array | None:
    """The residual's power (z, y, x) outside the coil maps, over the most that noise gives.

    None if the coil maps cover everything.
    """
    support = encoding.support.any(0)
    if support.all():
        return None
    sampling, voxels = encoding.sampling, support.numel()
    noise = variance * float(np.sum(sampling.weights**2 * sampling.variance)) / voxels
    stray = _residual_image(encoding, image, data) * ~support
    return (stray / (noise * noise_threshold(len(data), voxels))).numpy(force=True)


def shows_new_signal(stray: Array | None, before: Array | None) -> bool:
    """Whether `stray` is anywhere above the noise, and well above `before` in that neighbourhood.

    Both are results of `stray_signal`, in which 1 is the most that noise gives.
    """
    if stray is None or before is None or stray.max() <= 1:
        return False
    nearby = maximum_filter(before, [n // _NEARBY + 1 for n in before.shape], mode="wrap")
    return bool((stray > np.maximum(1, _NEW_SIGNAL * nearby)).any())


def _residual_power(encoding: Encoding, image: Tensor, data: Tensor) -> Tensor:
    """Σ_c |A · image - data|², (sample,)."""
    return _summed_over_coils(encoding, image, data, lambda residual: residual)


def _residual_image(encoding: Encoding, image: Tensor, data: Tensor) -> Tensor:
    """Σ_c |FᴴW (A · image - data)|², (z, y, x)."""
    sampling = encoding.sampling
    weights = sampling.weights_on(encoding.compute.device)
    return _summed_over_coils(encoding, image, data, lambda r: sampling.adjoint(r * weights))


def _summed_over_coils(
    encoding: Encoding, image: Tensor, data: Tensor, transform: Operator
) -> Tensor:
    """Σ_c |transform(A · image - data)|², a few coils at a time. `data` may be on any device."""
    compute = encoding.compute

    def part(coils: slice) -> Tensor:
        residual = encoding.forward(image, coils).sub_(data[coils].to(compute.device))
        return power(transform(residual)).sum(0)

    return functools.reduce(torch.add, compute.map(part, compute.groups(len(data), image.nbytes)))


def misfit_warnings(
    unexplained: float, sampling: Sampling, is_folded: bool = False, has_basis: bool = False
) -> list[Notice]:
    """`is_folded` says that the calibration data hold a second set of coil maps."""
    if unexplained < usual_misfit(sampling):
        return []
    text = (
        f"the residual shows that the model does not explain {unexplained:.0%} of the signal, so "
        "the image has errors that the maps do not show; check for an object larger than the "
        "field of view, motion, wrong coil maps or a wrong trajectory"
    )
    if has_basis:
        text += "; or the basis may not span the signal"
    if is_folded:
        text += "; the calibration data show folding, which coils.sets=2 takes into the model"
    if sampling.acceleration is not None and not has_basis:
        text += "; recon.method=grappa can unfold an object that is larger than the field of view"
    return [Notice(Code.SIGNAL_UNEXPLAINED, text)]
