"""Random vectors v with E[v] = 0 and E[v vᴴ] = I (the paper's Eq. 15).

gaussian      complex normal (Eq. 18)
rademacher    +1 or -1 with equal probability (Eq. 19)
phase         exp(iθ) with θ uniform, which is the paper's choice (Eq. 20)
"""

import math

import torch
from torch import Tensor

from ..base.arrays import Shape


class Probes:
    """A seeded source of probes.

    It draws on the host, one vector at a time, so that neither the device nor the batch size
    changes the result.
    """

    def __init__(self, seed: int, device: torch.device) -> None:
        self._generator = torch.Generator().manual_seed(seed)
        self._device = device

    def draw(self, kind: str, count: int, shape: Shape) -> Tensor:
        """Complex64 (count, *shape), of kind `phase`, `rademacher` or `gaussian`."""
        return torch.stack([self._one(kind, shape) for _ in range(count)]).to(self._device)

    def _one(self, kind: str, shape: Shape) -> Tensor:
        if kind == "gaussian":
            return torch.randn(
                shape, dtype=torch.complex64, generator=self._generator, device="cpu"
            )
        uniform = torch.rand(shape, generator=self._generator, device="cpu")
        if kind == "rademacher":
            return torch.where(uniform < 0.5, -1, 1).to(torch.complex64)
        return unit_phase(uniform)


def unit_phase(turns: Tensor) -> Tensor:
    """exp(2πi · turns)."""
    return torch.polar(torch.ones_like(turns), 2 * math.pi * turns)
