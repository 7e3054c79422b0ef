"""The largest eigenvalue of an operator."""

import torch
from scipy.linalg import eigvalsh_tridiagonal
from torch import Tensor

from ..base.arrays import inner
from .solution import Operator

_MAX_STEPS = 100
_TOLERANCE = 1e-3


def largest_eigenvalue(operator: Operator, start: Tensor) -> float:
    """Lanczos on a Hermitian operator from `start` (1, z, y, x), to about 0.1%.

    The power method would need hundreds of steps here, since the top of the spectrum is dense.
    """
    vector, previous = start / inner(start, start).sqrt(), torch.zeros_like(start)
    diagonal: list[float] = []
    coupling: list[float] = []
    estimates: list[float] = []
    for step in range(_MAX_STEPS):
        product = operator(vector)
        diagonal.append(float(inner(vector, product)))
        estimates.append(float(eigvalsh_tridiagonal(diagonal, coupling)[-1]))
        # The error falls at least as 1 / steps², so this gain exceeds what is left.
        settled = (
            step >= 8 and estimates[-1] - estimates[2 * step // 3] < _TOLERANCE * estimates[-1]
        )
        product = product - diagonal[-1] * vector - (coupling[-1] if coupling else 0) * previous
        coupling.append(float(inner(product, product).sqrt()))
        if settled or coupling[-1] < 1e-5 * estimates[-1]:
            break
        vector, previous = product / coupling[-1], vector
    return estimates[-1]
