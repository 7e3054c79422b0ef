"""The largest eigenvalue of a Hermitian operator M, by the Lanczos iteration.

    β_j v_{j+1} = M v_j - α_j v_j - β_{j-1} v_{j-1},    α_j = ⟨v_j, M v_j⟩

The estimate is the largest eigenvalue of the tridiagonal matrix of the α and β. The paper takes 15
steps of the power method instead (section 3.3). The same matrix also solves (M + λ'I) x = v_0 for
any λ', as that many steps of CG would.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from scipy.linalg import eigh_tridiagonal, eigvalsh_tridiagonal
from torch import Tensor

from ..base.arrays import inner
from .progress import steps_at_unknown_rate
from .solution import Operator

_MAX_STEPS = 100
_MIN_STEPS = 8  # empirical: before this, a pause in the estimate is not taken for convergence
_TOLERANCE = 1e-3  # a tenth of the 1% margin that is added to the norm of M
# A small image has few eigenvalues near the largest, so the estimate can rest for several steps on
# the second. Its products cost next to nothing, so it gets a tighter tolerance.
_SMALL_IMAGE, _SMALL_TOLERANCE = 2048, 3e-5
_BREAKDOWN = 1e-5  # an off-diagonal this small, relative to the eigenvalue, is float32 rounding


@dataclass(frozen=True)
class Tridiagonal:
    """M on the Lanczos vectors. The last β lies outside the matrix, and measures what is left."""

    alphas: list[float]
    betas: list[float]
    largest_eigenvalue: float

    def inverse_along_start(self, shift: float) -> tuple[float, float]:
        """⟨v_0, x⟩ for (M + shift · I) x = v_0, and the norm of the residual. v_0 has norm 1."""
        values, vectors = eigh_tridiagonal(self.alphas, self.betas[:-1])
        x = vectors @ (vectors[0] / (values + shift))
        return float(x[0]), abs(float(x[-1])) * self.betas[-1]


def lanczos(operator: Operator, start: Tensor) -> Tridiagonal:
    """From `start`, a batch of one image, until the largest eigenvalue is known to about 0.1%.

    The power method would need hundreds of steps here, since the top of the spectrum is dense.
    """
    iteration = _coefficients(operator, start)
    steps = steps_at_unknown_rate(start.device)
    tolerance = _SMALL_TOLERANCE if start.numel() <= _SMALL_IMAGE else _TOLERANCE
    diagonal: list[float] = []
    off_diagonal: list[float] = []
    estimates: list[float] = []
    while True:
        for alpha, beta in torch.stack(list(itertools.islice(iteration, steps))).tolist():
            step = len(diagonal)
            diagonal.append(alpha)
            estimate = float(eigvalsh_tridiagonal(diagonal, off_diagonal)[-1])
            estimates.append(estimate)
            off_diagonal.append(beta)
            # The error falls at least as 1 / steps², so the gain over the last third of the steps
            # exceeds the error that is left.
            gain = estimate - estimates[2 * step // 3]
            settled = step >= _MIN_STEPS and gain < tolerance * estimate
            if settled or beta < _BREAKDOWN * estimate or step + 1 == _MAX_STEPS:
                return Tridiagonal(diagonal, off_diagonal, estimate)


def _coefficients(operator: Operator, start: Tensor) -> Iterator[Tensor]:
    """(α_j, β_j) of each step, on the device."""
    vector = start / inner(start, start).sqrt()
    previous = torch.zeros_like(start)  # β_{j-1} v_{j-1}
    while True:
        product = operator(vector)
        alpha = inner(vector, product)
        product = product - alpha * vector - previous
        beta = inner(product, product).sqrt()
        yield torch.stack([alpha, beta]).flatten()
        vector, previous = product / beta, beta * vector
