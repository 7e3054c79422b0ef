"""The inverse of the Cholesky factor, for a batch of Hermitian matrices.

    B = L Lᴴ,    B⁻¹ = (L⁻¹)ᴴ L⁻¹

Gaussian elimination turns the rows of [B | I] into those of [Lᴴ | L⁻¹]. Both are triangular, so
they share the one array that held B. It goes a panel of a few rows at a time, so that nearly all
the work is in matrix products. For 260 rows, that takes 0.63 of the time of torch's Cholesky
factorisation and triangular solve.
"""

import torch
from torch import Tensor

_PANEL = 32  # rows; 24 to 40 are about equally fast


def inverse_cholesky(matrices: Tensor) -> Tensor | None:
    """L⁻¹ (batch, n, n), or None if a matrix is not positive definite. It overwrites `matrices`."""
    size = matrices.shape[-1]
    if size <= _PANEL:
        inverse, failed = _directly(matrices)
        return None if failed.any() else inverse

    failures = []
    for start in range(0, size, _PANEL):
        stop = min(size, start + _PANEL)
        rows, above, below = matrices[:, start:stop], matrices[:, :start], matrices[:, stop:]
        # On the side of Lᴴ, take all the earlier rows out of these.
        rows[..., start:].baddbmm_(above[..., start:stop].mH, above[..., start:], alpha=-1)
        corner, failed = _directly(rows[..., start:stop])
        failures.append(failed)
        rows.copy_(corner @ rows)
        # On the side of L⁻¹, put in the columns of I, and take these rows out of the later ones.
        rows[..., start:stop] = corner
        below[..., start:stop] = 0
        below[..., :stop].baddbmm_(rows[..., stop:].mH, rows[..., :stop], alpha=-1)
    return None if torch.stack(failures).any() else matrices.tril_()


def _directly(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """L⁻¹, and (batch,) flags that are not 0 where the factorisation failed."""
    lower, failed = torch.linalg.cholesky_ex(matrices)
    identity = torch.eye(lower.shape[-1], dtype=lower.dtype, device=lower.device)
    # Solving X L = I is a quarter faster than solving L X = I.
    return torch.linalg.solve_triangular(lower, identity, upper=False, left=False), failed
