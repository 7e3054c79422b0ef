"""Random vectors v with E[v] = 0 and E[v vᴴ] = I (the paper's Eq. 15).

gaussian      complex normal (Eq. 18)
rademacher    +1 or -1 with equal probability (Eq. 19)
phase         exp(iθ) with θ uniform, which is the paper's choice (Eq. 20)
"""

import math

import torch
from torch import Tensor

from ..base.arrays import Shape

_STEPS = 1 << 24  # of a uniform number: all that float32 resolves


class Probes:
    """A seeded source of probes.

    Neither the device nor the batch size changes them. Gaussian ones are the k-space noise of
    replicas, which is large, so they are made on the device.
    """

    def __init__(self, seed: int, device: torch.device) -> None:
        self._generator = torch.Generator().manual_seed(seed)
        self._device = device
        scrambled = _split_mix(torch.tensor(seed, device="cpu"))
        self._counter = int(scrambled)  # far from that of any other seed

    def draw(self, kind: str, count: int, shape: Shape) -> Tensor:
        """Complex64 (count, *shape), of kind `phase`, `rademacher` or `gaussian`."""
        if kind == "gaussian":
            return self._gaussian(count * math.prod(shape)).view(count, *shape)
        return torch.stack([self._one(kind, shape) for _ in range(count)]).to(self._device)

    def _one(self, kind: str, shape: Shape) -> Tensor:
        uniform = torch.rand(shape, generator=self._generator, device="cpu")
        if kind == "rademacher":
            return torch.where(uniform < 0.5, -1, 1).to(torch.complex64)
        return unit_phase(uniform)

    def _gaussian(self, count: int) -> Tensor:
        """By Box and Muller, from two uniform numbers each."""
        bits = _split_mix(torch.arange(count, device=self._device) + _signed(self._counter))
        self._counter += count
        first, second = ((_shifted(bits, n) & _STEPS - 1).float() for n in (0, 32))
        radius = torch.sqrt(-torch.log((first + 1) / _STEPS))
        return torch.polar(radius, 2 * math.pi / _STEPS * second)


def _split_mix(counters: Tensor) -> Tensor:
    """64 random bits for each of the int64 `counters`: SplitMix64 (Steele et al., 2014).

    torch's own generators give other numbers on a GPU than on a CPU.
    """
    bits = (counters + 1) * _signed(0x9E3779B97F4A7C15)
    bits = (bits ^ _shifted(bits, 30)) * _signed(0xBF58476D1CE4E5B9)
    bits = (bits ^ _shifted(bits, 27)) * _signed(0x94D049BB133111EB)
    return bits ^ _shifted(bits, 31)


def _shifted(bits: Tensor, places: int) -> Tensor:
    """To the right, as if they had no sign."""
    return (bits >> places) & _signed((1 << 64 - places) - 1)


def _signed(bits: int) -> int:
    """The int64 with these lowest 64 bits."""
    return (bits + (1 << 63)) % (1 << 64) - (1 << 63)


def unit_phase(turns: Tensor) -> Tensor:
    """exp(2πi · turns)."""
    return torch.polar(torch.ones_like(turns), 2 * math.pi * turns)
