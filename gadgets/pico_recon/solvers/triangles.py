"""Products of batches of triangular or Hermitian matrices, without their zeros or mirror images."""

import torch
from torch import Tensor

_ROWS_AT_ONCE = 64  # few enough to stay in cache, and to skip most zeros


def column_power(lower: Tensor) -> Tensor:
    """Σ_i |lower_ij|², (batch, j), for lower triangular matrices."""
    parts = torch.view_as_real(lower)
    total = torch.zeros_like(parts[:, 0])
    for start, stop in _panels(lower):
        total[:, :stop] += parts[:, start:stop, :stop].square().sum(1)
    return total.sum(-1)


def hermitian_square(lower: Tensor) -> Tensor:
    """lowerᴴ · lower, for lower triangular matrices."""
    square = torch.empty_like(lower)
    for start, stop in _panels(lower):
        rows = lower[:, start:, start:stop].mH @ lower[:, start:, :stop]
        square[:, start:stop, :stop] = rows
        square[:, :start, start:stop] = rows[..., :start].mH
    return square


def quadratic_forms(hermitian: Tensor, columns: Tensor) -> Tensor:
    """xᴴ · hermitian · x for each of the `columns` x, (batch, column).

    The entries above the diagonal add the conjugate of what those below it do.
    """
    total = torch.zeros_like(torch.view_as_real(columns)[:, 0])
    for start, stop in _panels(hermitian):
        rows = hermitian[:, start:stop, :stop].clone()
        rows[..., :start] *= 2
        products = torch.view_as_real(rows @ columns[:, :stop])
        total += products.mul_(torch.view_as_real(columns[:, start:stop])).sum(1)
    return total.sum(-1)


def _panels(matrices: Tensor) -> list[tuple[int, int]]:
    starts = range(0, matrices.shape[1], _ROWS_AT_ONCE)
    return [(start, start + _ROWS_AT_ONCE) for start in starts]
