"""The encoding operator A: coil maps, then Fourier sampling."""

from collections.abc import Callable, Iterator
from functools import cached_property

import torch
from torch import Tensor

from ..base.arrays import power
from ..base.compute import Compute
from ..solvers.lanczos import largest_eigenvalue
from .convolution import CoilConvolution, combine_coils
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

    def residual_power(self, image: Tensor, data: Tensor) -> Tensor:
        """Σ_c |A · image - data|², (sample,). `data` (coil, sample) may be on any device."""
        parts = self._by_coils(lambda coils: power(self._residual(coils, image, data)).sum(0))
        return sum(parts, torch.zeros_like(self.weights))

    def residual_image(self, image: Tensor, data: Tensor) -> Tensor:
        """Σ_c |FᴴW (A · image - data)|², (z, y, x)."""

        def gridded(coils: slice) -> Tensor:
            weighted = self._residual(coils, image, data) * self.weights
            return power(self.sampling.adjoint(weighted)).sum(0)

        return sum(self._by_coils(gridded), torch.zeros_like(self.sensitivity))

    def _residual(self, coils: slice, image: Tensor, data: Tensor) -> Tensor:
        samples = self.sampling.forward(self.maps[coils] * image)
        return samples.sub_(data[coils].to(self.compute.device))

    def adjoint(self, data: Tensor) -> Tensor:
        """AᴴW: (coil, sample), on any device, to (z, y, x)."""

        def combine(coils: slice) -> Tensor:
            images = self.sampling.adjoint(data[coils].to(self.compute.device) * self.weights)
            return combine_coils(images[None], self.maps[coils])[0].conj_physical_()

        image = torch.zeros_like(self.maps[0])
        for part in self._by_coils(combine):
            image += part
        return image

    def _by_coils(self, work: Callable[[slice], Tensor]) -> Iterator[Tensor]:
        step = self.compute.batch(self.maps[0].nbytes, in_cache=True)
        groups = (slice(start, start + step) for start in range(0, len(self.maps), step))
        return self.compute.map(work, groups)


def sensitivity(maps: Tensor) -> Tensor:
    """s = Σ_c |S_c|², without a copy of all the maps."""
    total = power(maps[0])
    for coil in maps[1:]:
        total += power(coil)
    return total


def _bounding_box(support: Tensor) -> tuple[slice, ...]:
    hits = [support.movedim(axis, 0).flatten(1).any(1).nonzero() for axis in range(3)]
    return tuple(slice(int(hit[0]), int(hit[-1]) + 1) for hit in hits)
