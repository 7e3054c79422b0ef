"""Eigenvectors of Hermitian matrices, found on the host whatever the device.

On a GPU, torch calls cuSOLVER's batched routine, from torch 2.12 even for one matrix. In some
versions that silently gives wrong vectors for complex matrices of 17 or more rows
(github.com/pytorch/pytorch/issues/192483). Before 2.12, a batch with over 32 rows is very slow.
"""

import dataclasses
import math

import torch
from torch import Tensor

from ..base.compute import HOST, Compute


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues in rising order, and the eigenvectors as columns, on the matrix's device."""
    values, vectors = torch.linalg.eigh(matrix.cpu())
    return values.to(matrix.device), vectors.to(matrix.device)


def leading_eigenvectors(matrices: Tensor, compute: Compute) -> Tensor:
    """(batch, n), for `matrices` (batch, n, n), on their device."""
    host = dataclasses.replace(compute, device=HOST)
    size = min(host.batch(matrices[0].nbytes), math.ceil(len(matrices) / host.workers))
    parts = host.map(lambda part: eigh(part)[1][..., -1], matrices.cpu().split(size))
    return torch.cat(list(parts)).to(matrices.device)
