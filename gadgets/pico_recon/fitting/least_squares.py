"""Levenberg and Marquardt's method, for many small problems at once.

scipy solves one at a time, which takes minutes for a slice.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array

# From parameters (voxel, parameter), and those voxels' indices, to the model (voxel, point) and its
# Jacobian (voxel, parameter, point). The model is in units of the noise.
Model = Callable[[Array, Array], tuple[Array, Array]]

_MOST_STEPS = 40
_SETTLED = 1e-3  # a step that changes the model by this share of the noise
_FIRST_DAMPING = 1e-4
_LEAST_DAMPING = 1e-12  # keeps a singular problem solvable


@dataclass(frozen=True)
class Solution:
    """Of the first parameter, which is the one that is wanted."""

    value: Array  # (voxel,)
    slopes: Array  # (voxel, point): its derivative by the data
    model: Array  # (voxel, point)
    converged: Array  # (voxel,)


def least_squares(model: Model, start: Array, data: Array) -> Solution:
    """The parameters near `start` at which `model` is closest to `data` (voxel, point)."""
    parameters, everywhere = start.copy(), np.arange(len(start))
    fitted, jacobian = model(parameters, everywhere)
    damping, active = np.full(len(start), _FIRST_DAMPING), everywhere
    for _ in range(_MOST_STEPS):
        rows, residual = jacobian[active], data[active] - fitted[active]
        step = _solve(rows @ rows.swapaxes(1, 2), _times(rows, residual), damping[active])
        change = np.linalg.norm(_times(rows.swapaxes(1, 2), step), axis=1)
        is_settled = (change < _SETTLED) & (damping[active] < 1)
        trial, trial_jacobian = model(parameters[active] + step, active)
        is_better = _power(data[active] - trial) <= _power(residual)
        better = active[is_better]
        parameters[better] += step[is_better]
        fitted[better], jacobian[better] = trial[is_better], trial_jacobian[is_better]
        damping[active] = np.maximum(damping[active] * np.where(is_better, 0.1, 10), _LEAST_DAMPING)
        active = active[~is_settled]
        if not active.size:
            break
    hessian = _hessian(model, parameters, jacobian, data - fitted)
    first = np.broadcast_to(np.eye(start.shape[1])[0], start.shape)
    row = _solve(hessian, first, np.full(len(start), _LEAST_DAMPING))
    converged = row[:, 0] > 0  # else it is no minimum
    converged[active] = False
    return Solution(parameters[:, 0], _times(jacobian.swapaxes(1, 2), row), fitted, converged)


def _hessian(model: Model, parameters: Array, jacobian: Array, residual: Array) -> Array:
    """Of half the squared residual. JᵀJ alone would hold only where the model fits."""
    hessian: Array = jacobian @ jacobian.swapaxes(1, 2)
    steps = _SETTLED / np.linalg.norm(jacobian, axis=2)
    for n, unit in enumerate(np.eye(parameters.shape[1])):
        step = steps[:, n, None]
        _, moved = model(parameters + step * unit, np.arange(len(parameters)))
        hessian[:, n] -= _times(moved - jacobian, residual) / step
    return hessian


def _solve(matrices: Array, vectors: Array, damping: Array) -> Array:
    """NaN for a problem without a solution, which must not stop the others."""
    identity = np.eye(vectors.shape[1])
    scale = np.sqrt(np.einsum("vpp->vp", matrices))
    scaled = matrices / scale[:, None] / scale[..., None] + damping[:, None, None] * identity
    is_solvable = np.abs(np.linalg.det(scaled)) > 0
    scaled[~is_solvable] = identity
    solution = np.linalg.solve(scaled, (vectors / scale)[..., None])[..., 0] / scale
    return np.where(is_solvable[:, None], solution, np.nan)


def _times(matrices: Array, vectors: Array) -> Array:
    product: Array = np.einsum("vij,vj->vi", matrices, vectors)
    return product


def _power(values: Array) -> Array:
    power: Array = np.einsum("vi,vi->v", values, values)
    return power
