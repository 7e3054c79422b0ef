"""Sampling along any 2D or 3D trajectory."""

import itertools
import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import SPACE, Array, Shape, fingerprint
from .density import covered_area, density_weights
from .nufft import Nufft


class NonCartesianSampling:
    """Samples at `k` (sample, 3): (kz, ky, kx) in cycles per voxel, so within ±0.5."""

    def __init__(
        self, shape: Shape, k: Array, weights: Array | None = None, variance: Array | None = None
    ) -> None:
        self.shape = shape
        self.k = k
        self.given_weights = weights
        self.variance = np.ones(len(k), np.float32) if variance is None else variance
        self._scale = 1 / math.sqrt(math.prod(shape))

    @cached_property
    def area(self) -> float:
        """The share of the grid's k-space that is covered: π/4 for a disc, π/6 for a ball."""
        return covered_area(self.k, self.shape)

    @cached_property
    def weights(self) -> Array:
        """Scaled to the covered area in grid cells, so that FᴴWF is near 1 where it samples."""
        weights = self.given_weights
        if weights is None:
            weights = density_weights(self.k, self.shape)
        cells = self.area * math.prod(self.shape)
        scaled: Array = (weights * (cells / weights.sum(dtype=np.float64))).astype(np.float32)
        return scaled

    @property
    def reference(self) -> float:
        """The variance of plain gridding, Σ w² / voxels."""
        return float(np.sum(self.weights**2 * self.variance, dtype=np.float64)) * self._scale**2

    @cached_property
    def identity(self) -> bytes:
        weights = () if self.given_weights is None else self.given_weights
        return fingerprint(self.shape, self.k, self.variance, weights)

    def forward(self, images: Tensor) -> Tensor:
        nufft = Nufft(self.k, self.shape)
        samples = np.stack([nufft.to_samples(image) for image in images.numpy(force=True)])
        return torch.from_numpy(samples).to(images.device) * self._scale

    def adjoint(self, samples: Tensor) -> Tensor:
        nufft = Nufft(self.k, self.shape)
        images = np.stack([nufft.to_grid(row) for row in samples.numpy(force=True)])
        return torch.from_numpy(images).to(samples.device) * self._scale

    def spectra(self, extent: Shape) -> tuple[Tensor, Tensor]:
        """Toeplitz embedding: the point-spread function over every distance within `extent`."""
        nufft = Nufft(self.k, tuple(map(_padded, extent, self.shape)), accuracy=2e-6)

        def multiplier(weights: Array) -> Tensor:
            spread = torch.from_numpy(nufft.to_grid(weights)) * self._scale**2
            spectrum: Tensor = torch.fft.fftn(torch.fft.ifftshift(spread), dim=SPACE)
            return spectrum.real.contiguous()

        return multiplier(self.weights), multiplier(self.weights**2 * self.variance)


def _fast_length(size: int) -> int:
    """The next multiple of 4 with no prime factor above 7."""
    return next(n for n in itertools.count(size) if n % 4 == 0 and 210**12 % n == 0)


def _padded(extent: int, size: int) -> int:
    return 1 if size == 1 else 2 * _fast_length(extent)
