"""The largest eigenvalue of a Hermitian operator M, by the Lanczos iteration.

    β_j v_{j+1} = M v_j - α_j v_j - β_{j-1} v_{j-1},    α_j = ⟨v_j, M v_j⟩

The estimate is the largest eigenvalue of the tridiagonal matrix of the α and β. The paper takes 15
steps of the power method instead (section 3.3).
"""

import torch
from scipy.linalg import eigvalsh_tridiagonal
from torch import Tensor

from ..base.arrays import inner
from .solution import Operator

_MAX_STEPS = 100
_MIN_STEPS = 8  # empirical: before this, a pause in the estimate is not taken for convergence
_TOLERANCE = 1e-3  # a tenth of the 1% margin that is added to the norm of M
_BREAKDOWN = 1e-5  # an off-diagonal this small, relative to the eigenvalue, is float32 rounding


def largest_eigenvalue(operator: Operator, start: Tensor) -> float:
    """Lanczos on a Hermitian operator from `start` (1, z, y, x), to about 0.1%.

    The power method would need hundreds of steps here, since the top of the spectrum is dense.
    """
    vector, previous = start / inner(start, start).sqrt(), torch.zeros_like(start)
    diagonal: list[float] = []
    off_diagonal: list[float] = []
    estimates: list[float] = []
    for step in range(_MAX_STEPS):
        product = operator(vector)
        diagonal.append(float(inner(vector, product)))
        estimates.append(float(eigvalsh_tridiagonal(diagonal, off_diagonal)[-1]))
        # The error falls at least as 1 / steps², so the gain over the last third of the steps
        # exceeds the error that is left.
        gain = estimates[-1] - estimates[2 * step // 3]
        settled = step >= _MIN_STEPS and gain < _TOLERANCE * estimates[-1]
        beta = off_diagonal[-1] if off_diagonal else 0
        product = product - diagonal[-1] * vector - beta * previous
        off_diagonal.append(float(inner(product, product).sqrt()))
        if settled or off_diagonal[-1] < _BREAKDOWN * estimates[-1]:
            break
        vector, previous = product / off_diagonal[-1], vector
    return estimates[-1]
