"""Sampling along any 2D or 3D trajectory: the Fourier part F of the operator in the paper's Eq. 1.

    (F x)_j = Σ_r x_r exp(-2πi k_j·r) / √voxels
    R σ_ref² = Σ_j w_j² variance_j / voxels

The second line, the variance of plain gridding, is the squared denominator of the g-factor
(Eq. 11). This closed form is an addition; it needs neither R nor a fully sampled scan.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.fft import fftn, next_fast_len
from torch import Tensor

from ..base.arrays import Array, Shape, fingerprint
from ..base.compute import HOST
from ..base.lazy import lazy_property
from ..base.threads import free_workers, parallel_map
from .density import covered_area, density_weights, unsampled_share
from .gridding import Gridding, uses_gridding
from .nufft import Nufft
from .stack import Plane, StackNufft, for_each_plane, planes_of

# Of the covered k-space. Radial scans with π/2 spokes a voxel have none of it in gaps, and those
# with one spoke a voxel have 0.3%. At R = 2, spirals have a quarter.
_STRAY_GAPS = 0.02

# As measured with torch, FFTs are fastest for one of these times a number with no factor above 5.
_FAST_STEPS = (4, 56)


class NonCartesianSampling:
    """Samples at `k` (sample, 3): (kz, ky, kx) in cycles per voxel, so within ±0.5."""

    acceleration = None

    def __init__(
        self, shape: Shape, k: Array, weights: Array | None = None, variance: Array | None = None
    ) -> None:
        self.shape = shape
        self.k = k
        self.given_weights = weights
        self.variance = np.ones(len(k), np.float32) if variance is None else variance
        self._scale = 1 / math.sqrt(math.prod(shape))
        self._weights: Array | None = None

    @lazy_property
    def area(self) -> float:
        """The share of the grid's k-space that is covered: π/4 for a disc, π/6 for a ball."""
        return covered_area(self.k, self.shape)

    @property
    def weights(self) -> Array:
        """Scaled to the covered area in grid cells, so that FᴴWF is near 1 where it samples."""
        return self._found_weights(HOST)

    def weights_on(self, device: torch.device) -> Tensor:
        return torch.from_numpy(self._found_weights(device)).to(device)

    @lazy_property
    def is_fully_sampled(self) -> bool:
        return unsampled_share(self.k, self.shape) < _STRAY_GAPS

    @property
    def reference(self) -> float:
        """The variance of plain gridding, Σ w² / voxels."""
        return float(np.sum(self.weights**2 * self.variance, dtype=np.float64)) * self._scale**2

    @property
    def covered_share(self) -> float:
        return self.area

    @lazy_property
    def identity(self) -> bytes:
        weights = () if self.given_weights is None else self.given_weights
        return fingerprint(self.shape, self.k, self.variance, weights)

    def forward(self, images: Tensor) -> Tensor:
        if uses_gridding(self.shape, images.device):
            return Gridding(self.k, self.shape, images.device).to_samples(images) * self._scale
        return self._on_host(images, lambda nufft, image: nufft.to_samples(image))

    def adjoint(self, samples: Tensor) -> Tensor:
        if uses_gridding(self.shape, samples.device):
            return Gridding(self.k, self.shape, samples.device).to_grid(samples) * self._scale
        return self._on_host(samples, lambda nufft, row: nufft.to_grid(row))

    def spectra(self, extent: Shape, factor: Array | None = None) -> tuple[Tensor, Tensor]:
        """Toeplitz embedding: the point-spread function over every distance within `extent`."""
        padded = tuple(map(_padded, extent, self.shape))
        first, second = self.weights, self.weights**2 * self.variance
        # Both spectra are real, so one transform finds them as its real and imaginary parts. At a
        # like size, neither is lost in the rounding of the other.
        ratio = float(second.sum(dtype=np.float64) / first.sum(dtype=np.float64)) or 1.0
        both = (first + 1j * second / ratio) * (1 if factor is None else factor)
        spectra = self._spectrum(both.astype(np.complex64), padded)
        return torch.from_numpy(spectra.real.copy()), torch.from_numpy(spectra.imag * ratio)

    @lazy_property
    def _planes(self) -> list[Plane]:
        return planes_of(self.k, self.shape)

    def _found_weights(self, device: torch.device) -> Array:
        """They are found once, on the `device` of the first call."""
        if self._weights is None:
            given = self.given_weights
            weights = self._density_weights(device) if given is None else given
            cells = self.area * math.prod(self.shape)
            self._weights = (weights * (cells / weights.sum(dtype=np.float64))).astype(np.float32)
        return self._weights

    def _density_weights(self, device: torch.device) -> Array:
        if not self._planes:
            return density_weights(self.k, self.shape, device)
        weights = np.ones(len(self.k), np.float32)
        shape = (1, *self.shape[1:])
        parts = for_each_plane(
            self._planes, weights, lambda k, _: density_weights(k, shape, device)
        )
        for plane, part in zip(self._planes, parts, strict=True):
            weights[plane.samples] = part
        return weights

    def _spectrum(self, weights: Array, padded: Shape) -> Array:
        if not self._planes:
            return _transform_of_spread(self.k, weights, padded) / math.prod(self.shape)
        shape = (1, *padded[1:])
        parts = for_each_plane(
            self._planes, weights, lambda k, w: _transform_of_spread(k, w, shape)
        )
        spectrum = np.zeros((self.shape[0], *padded[1:]), np.complex64)
        for plane, part in zip(self._planes, parts, strict=True):
            spectrum[plane.index] = part[0] / math.prod(self.shape[1:])
        slices_are_independent = (spectrum == spectrum[0]).all()
        return spectrum[:1].copy() if slices_are_independent else spectrum

    def _on_host(
        self, batch: Tensor, transform: Callable[[Nufft | StackNufft, Array], Array]
    ) -> Tensor:
        """With one transfer each way. The host's threads share the batch, also beside a GPU."""
        planes = self._planes

        def share(items: Array) -> list[Array]:
            nufft = StackNufft(planes, self.shape) if planes else Nufft(self.k, self.shape)
            return [transform(nufft, item) for item in items]

        shares = np.array_split(batch.numpy(force=True), min(len(batch), free_workers()))
        results = [result for part in parallel_map(share, shares) for result in part]
        return torch.from_numpy(np.stack(results)).to(batch.device) * self._scale


def _transform_of_spread(k: Array, weights: Array, padded: Shape) -> Array:
    """The FFT of Σ_j weights_j exp(2πi k_j·r), on a `padded` grid."""
    spread = Nufft(k, padded, accuracy=2e-6).to_grid(weights)
    # The first distance on an axis has no mirror image, and would make the FFT of real weights
    # complex. No two voxels are that far apart.
    for axis in np.flatnonzero(np.array(padded) > 1):
        np.moveaxis(spread, axis, 0)[0] = 0
    spectrum: Array = fftn(np.fft.ifftshift(spread))
    return spectrum


def _padded(extent: int, size: int) -> int:
    """Twice the extent or more: twice a length for which FFTs are fast."""
    if size == 1:
        return 1
    lengths = [step * next_fast_len(math.ceil(extent / step), real=True) for step in _FAST_STEPS]
    return 2 * int(min(lengths))
