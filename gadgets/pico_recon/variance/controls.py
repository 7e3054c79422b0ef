"""Control variates: taking out the part of the probes' error that cheap operators share.

For the same probes v, and an operator X whose diagonal is known, conj(v) ⊙ Xv - diag X is pure
error. If X resembles Σ, that error resembles the error of the estimate, and a multiple of it can be
subtracted without changing the mean. This is an addition to the paper.
"""

import torch
from torch import Tensor

from .low_order import LowOrderTerms

# Errors below this share of the reference variance are float32 rounding, and are not fitted.
_ROUNDING = 1e-4


class ControlVariates:
    """The running errors of the `terms`. `reference` (z, y, x) is the scale of each variance."""

    def __init__(self, terms: LowOrderTerms, reference: Tensor) -> None:
        self._terms = terms
        self._scale = torch.where(reference > 0, 1 / reference, 0)
        self._sums = torch.zeros_like(terms.diagonals, dtype=torch.complex64)
        self._count = 0

    def add(self, probes: Tensor) -> None:
        samples = probes.conj() * self._terms.products(probes) - self._terms.diagonals[:, None]
        self._sums += samples.sum(1)
        self._count += len(probes)

    def corrected(self, mean: Tensor) -> Tensor:
        """The complex `mean` (z, y, x) of the samples of Σ, less the best fit of the terms' errors.

        The fit is to the imaginary parts, which hold error alone, so it cannot take out signal.
        """
        errors = self._sums / self._count
        columns = (errors.imag * self._scale).flatten(1).double()
        target = (mean.imag * self._scale).flatten().double()
        ridge = _ROUNDING**2 * len(target) * torch.eye(len(columns), device=mean.device)
        multiples = torch.linalg.solve(columns @ columns.T + ridge, columns @ target)
        fitted: Tensor = torch.tensordot(multiples.to(mean.dtype), errors, 1)
        return mean - fitted
