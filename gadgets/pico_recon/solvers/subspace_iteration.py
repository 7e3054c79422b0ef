"""The strongest eigenvectors of a large, positive Hermitian matrix G, without all the others.

    Q ← the orthonormal columns that span G Q

Each step shrinks an eigenvector's error by the ratio of the strongest eigenvalue that Q has no room
for to its own. The eigenvectors of the small matrix Qᴴ G Q then give those of G (Rayleigh-Ritz).
"""

import dataclasses

import torch
from torch import Tensor

from ..base.compute import HOST, Compute
from .eigen import eigh

_FEWEST_ROWS = 512  # below this, all the eigenvectors take a twentieth of a second
# Q has this share of G's columns. A step then costs a seventh of the whole decomposition.
_WIDTH = 1 / 4
_MOST_STEPS = 3
# The weakest eigenvalue in Q must be below this share of the cut. Else some that are wanted may be
# missing, and the steps gain little.
_GAP = 0.25
_RESIDUAL = 0.04  # ‖Gv - θv‖ / θ. One more step follows, so each vector is within about 1%
_STRIPS = 4  # of G's rows, whose products may run side by side


def strongest_eigenpairs(
    matrix: Tensor, floor: float, share: float, compute: Compute
) -> tuple[Tensor, Tensor]:
    """As `eigh`, but it may leave out what is below `floor`, or below `share` of the largest."""
    if len(matrix) >= _FEWEST_ROWS:
        host = dataclasses.replace(compute, device=HOST)
        if found := _iterated(matrix.cpu(), floor, share, host):
            return found[0].to(matrix.device), found[1].to(matrix.device)
    return compute.stoppable(lambda: eigh(matrix))


def _iterated(
    matrix: Tensor, floor: float, share: float, compute: Compute
) -> tuple[Tensor, Tensor] | None:
    """None if the eigenvalues do not fall steeply enough below the cut, as in noise."""

    def times(columns: Tensor) -> Tensor:
        return torch.cat(list(compute.map(lambda rows: rows @ columns, matrix.chunk(_STRIPS))))

    shape, generator = (len(matrix), int(_WIDTH * len(matrix))), torch.Generator().manual_seed(0)
    products = times(torch.randn(shape, dtype=matrix.dtype, generator=generator, device="cpu"))
    for _ in range(_MOST_STEPS):
        basis = torch.linalg.qr(products).Q
        products = times(basis)
        values, mixes = eigh(basis.mH @ products)
        cut = max(floor, share * float(values[-1]))
        if values[0] > _GAP * cut or values[-1] <= cut:
            return None
        values, mixes = values[values > cut], mixes[:, values > cut]
        stepped = products @ mixes / values
        if torch.linalg.vector_norm(stepped - basis @ mixes, dim=0).max() < _RESIDUAL:
            # The strongest come first, so that the errors of the weak ones do not pass into them.
            return values, torch.linalg.qr(stepped.flip(1)).Q.flip(1)
    return None
