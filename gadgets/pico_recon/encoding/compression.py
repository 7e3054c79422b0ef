"""Coil compression by principal components.

The virtual coils are the leading eigenvectors of Y Yᴴ, for whitened data Y (coil, sample).
"""

import torch
from torch import Tensor

from ..solvers.eigen import eigh


def principal_coils(data: Tensor, count: int) -> Tensor:
    """The `count` strongest virtual coils of whitened data (coil, sample), as orthonormal rows.

    Orthonormal rows keep the noise white.
    """
    data = data / data.abs().max()
    rows = eigh(data @ data.mH)[1].flip(1)[:, :count].mH
    # Fix each row's free phase, so that every device gives the same one.
    largest = rows.gather(1, rows.abs().argmax(1, keepdim=True))
    return rows * torch.sgn(largest).conj()
