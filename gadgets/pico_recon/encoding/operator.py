"""The encoding operator A: coil maps, then Fourier sampling."""

import math
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from ..arrays import power
from ..compute import Compute
from ..solvers.lanczos import largest_eigenvalue
from .convolution import CoilConvolution
from .sampling import Sampling

_NORM_MARGIN = 1.01


class Encoding:
    """A, with `normal` M = AᴴWA and `noise_normal` M₂, the covariance of AᴴW·noise for σ² = 1.

    `maps` is complex64 (coil, z, y, x) on the grid of `sampling`.
    """

    def __init__(self, maps: Tensor, sampling: Sampling, compute: Compute) -> None:
        self.maps = maps.to(compute.device)
        self.sampling = sampling
        self.compute = compute
        self.weights = torch.from_numpy(sampling.weights).to(compute.device)
        self.sensitivity = sensitivity(self.maps)
        self.support = self.sensitivity > 0
        box = _bounding_box(self.support)
        inside = self.maps[(slice(None), *box)]
        self.extent = tuple(inside.shape[1:])
        self.normal, self.noise_normal = (
            CoilConvolution(inside, box, spectrum, compute)
            for spectrum in sampling.spectra(self.extent)
        )

    @cached_property
    def norm(self) -> float:
        """1.01 × the largest eigenvalue of M."""
        # A fixed start: the image must not depend on the user's seed.
        generator = torch.Generator().manual_seed(0)
        start = torch.randn(
            self.support.shape, dtype=torch.complex64, generator=generator, device="cpu"
        )
        start = start.to(self.compute.device) * self.sensitivity
        return _NORM_MARGIN * largest_eigenvalue(self.normal, start[None])

    def forward(self, image: Tensor) -> Tensor:
        """A: (z, y, x) to (coil, sample)."""
        return torch.cat([self.sampling.forward(self.maps[c] * image) for c in self._coils()])

    def adjoint(self, data: Tensor) -> Tensor:
        """AᴴW: (coil, sample), on any device, to (z, y, x)."""
        image = torch.zeros_like(self.maps[0])
        for coils in self._coils():
            weighted = data[coils].to(self.compute.device) * self.weights
            image += (self.sampling.adjoint(weighted) * self.maps[coils].conj()).sum(0)
        return image

    def _coils(self) -> Iterator[slice]:
        step = self.compute.batch(8 * math.prod(self.sampling.shape))
        return (slice(start, start + step) for start in range(0, len(self.maps), step))


def sensitivity(maps: Tensor) -> Tensor:
    """s = Σ_c |S_c|², (z, y, x), without a copy of all the maps."""
    total = power(maps[0])
    for coil in maps[1:]:
        total += power(coil)
    return total


def _bounding_box(support: Tensor) -> tuple[slice, ...]:
    hits = [support.movedim(axis, 0).flatten(1).any(1).nonzero() for axis in range(3)]
    return tuple(slice(int(hit[0]), int(hit[-1]) + 1) for hit in hits)
