"""The Gram matrix AᴴA. It is Hermitian, so only its upper triangle need be multiplied out."""

import math

import torch
from torch import Tensor

from ..base.compute import Compute

# It is made in strips of rows, which may run side by side. Four take 5/8 of the work of the whole.
_FEWEST_STRIPS = 4
_MOST_ROWS = 128  # in a strip, so that stopped work need not wait long


def gram_matrix(matrix: Tensor, compute: Compute) -> Tensor:
    """AᴴA (column, column), for A (row, column)."""
    size = matrix.shape[1]
    step = min(math.ceil(size / _FEWEST_STRIPS), _MOST_ROWS)
    upper = matrix.new_empty((size, size))

    def fill(start: int) -> None:
        rows = slice(start, start + step)
        upper[rows, start:] = matrix[:, rows].mH @ matrix[:, start:]

    list(compute.map(fill, range(0, size, step), matrix.nbytes))
    gram: Tensor = torch.triu(upper) + torch.triu(upper, 1).mH
    return gram
