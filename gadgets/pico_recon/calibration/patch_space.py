"""Whether k-space is that of the coils and the object that the calibration data show.

The patches of calibration data that a GRAPPA kernel sees, the rows of A, fill only a part of their
space. Data that other coils made, or an object that lies elsewhere, have patches outside that part:

    outside(patch) = patch · τ (AᴴA + τI)⁻¹

This takes the place of SENSE's residual, and is an addition.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..base.arrays import power

# τ, as a share of the mean eigenvalue of AᴴA. The calibration's own patches then have at most
# √(share / 4) = 5% of their norm outside.
_WEAK = 0.01
_ABOVE_NOISE = 10.0  # τ is also at least this many times the eigenvalue that noise gives
_NOISE_ALLOWANCE = 1.5  # the noise level is itself an estimate


@dataclass(frozen=True)
class PatchSpace:
    """On the host."""

    outside: Tensor  # (entry, entry)
    usual: float  # the most of the calibration's own power that can lie outside
    noise_gain: float  # the power that lies outside, of a patch of noise with a variance of 1

    @classmethod
    def of(cls, gram: Tensor, noise: float) -> "PatchSpace":
        """`gram` is AᴴA, and `noise` what noise adds to each of its eigenvalues."""
        mean = float(gram.diagonal().real.mean())
        threshold = max(_WEAK * mean, _ABOVE_NOISE * noise)
        identity = torch.eye(len(gram), device=gram.device)
        shifted = (gram / threshold + identity).to(torch.complex64)
        outside = torch.cholesky_inverse(torch.linalg.cholesky(shifted))
        return cls(outside.cpu(), threshold / (4 * mean), float(power(outside).sum()))

    def unexplained(self, patches: Tensor, variance: float) -> float:
        """The share of the norm of `patches` (patch, entry), whose noise has that `variance`."""
        total = float(power(patches).sum(dtype=torch.float64))
        found = float(power(patches @ self.outside).sum(dtype=torch.float64))
        noise = _NOISE_ALLOWANCE * variance * len(patches) * self.noise_gain
        return math.sqrt(max(0.0, (found - noise) / total - self.usual)) if total else 0.0
