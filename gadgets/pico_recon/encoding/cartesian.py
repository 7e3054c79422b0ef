"""Sampling on a Cartesian grid: the Fourier part F of the encoding operator in the paper's Eq. 1.

    F x = the centred unitary FFT of x, at the points of a mask
    R σ_ref² = R × the covered share of the grid × the mean variance of a sample

The second line is the squared denominator of the g-factor (Eq. 11), for σ² = 1 and sensitivity 1.
"""

import math

import numpy as np
import torch
from scipy.ndimage import distance_transform_edt
from torch import Tensor

from ..base.arrays import SPACE, Array, Shape, fingerprint
from ..base.lazy import lazy_property
from .coverage import Coverage, Limits, coverage


class CartesianSampling:
    """The centred unitary FFT at the points of a mask, in row-major order.

    `mask` is boolean (z, y, 1) if no readout has a gap inside the outline, and else (z, y, x).
    The zeros that fill a readout beyond the outline have `variance` 0.
    """

    def __init__(
        self,
        shape: Shape,
        mask: Array,
        variance: Array | None = None,
        limits: Limits = (None, None, None),
    ) -> None:
        self.shape = shape
        self.mask = mask
        self.limits = limits
        count = int(np.count_nonzero(mask)) * (shape[2] // mask.shape[2])
        self.weights = np.ones(count, np.float32)
        self.variance = self.weights if variance is None else variance.astype(np.float32).ravel()

    def weights_on(self, device: torch.device) -> Tensor:
        return torch.from_numpy(self.weights).to(device)

    @lazy_property
    def coverage(self) -> Coverage:
        return coverage(self.mask, self.limits)

    @lazy_property
    def acceleration(self) -> float:
        """R: grid points in the covered region over the points used."""
        lines = self.variance.reshape(-1, self.shape[2] // self.mask.shape[2]) > 0
        acceleration = self.coverage.points / len(lines)
        if self.coverage.uniform or (lines == lines[0]).all():
            return acceleration
        # Lines differ in length, as under a shutter. A skipped one is as long as the nearest.
        lengths = lines.sum(axis=1)
        nearest = self.nearest_sample[..., 0][self.coverage.region[..., 0]] // self.shape[2]
        return acceleration * float(lengths[nearest].mean() / lengths.mean())

    @property
    def is_fully_sampled(self) -> bool:
        return self.acceleration == 1

    @property
    def reference(self) -> float:
        variance = float(self.variance.sum(dtype=np.float64)) / math.prod(self.shape)
        return self.acceleration**2 * variance

    @property
    def covered_share(self) -> float:
        return self.acceleration * int(np.count_nonzero(self.variance)) / math.prod(self.shape)

    def signal_spectrum(self) -> Tensor:
        """As `spectra`, with 1 at each acquired sample and 0 elsewhere."""
        acquired = np.zeros(self.shape, np.float32)
        acquired[np.broadcast_to(self.mask, self.shape)] = self.variance > 0
        return as_multiplier(acquired)

    @lazy_property
    def identity(self) -> bytes:
        return fingerprint(self.shape, self.mask, self.variance, self.coverage.weights)

    def forward(self, images: Tensor) -> Tensor:
        index, phase = (part.to(images.device) for part in self._points)
        spectrum: Tensor = torch.fft.fftn(images, dim=SPACE, norm="ortho")
        return spectrum.flatten(1)[:, index] * phase

    def adjoint(self, samples: Tensor) -> Tensor:
        index, phase = (part.to(samples.device) for part in self._points)
        grid = samples.new_zeros((len(samples), math.prod(self.shape)))
        grid[:, index] = samples * phase.conj()
        images: Tensor = torch.fft.ifftn(grid.view(-1, *self.shape), dim=SPACE, norm="ortho")
        return images

    def spectra(self, extent: Shape, factor: Array | None = None) -> tuple[Tensor, Tensor]:
        noise = np.zeros(self.shape, np.float32)
        noise[np.broadcast_to(self.mask, self.shape)] = self.variance
        if factor is None:
            return as_multiplier(self.coverage.weights), as_multiplier(noise)
        on_grid = factor[self.nearest_sample]
        return as_multiplier(self.coverage.weights * on_grid), as_multiplier(noise * on_grid)

    @lazy_property
    def nearest_sample(self) -> Array:
        """(z, y, x). The zeros beyond the covered region count as taken with that sample."""
        mask = np.broadcast_to(self.mask, self.shape)
        nearest = distance_transform_edt(~mask, return_distances=False, return_indices=True)
        index: Array = (np.cumsum(mask) - 1).reshape(self.shape)[tuple(nearest)]
        return index

    @lazy_property
    def _points(self) -> tuple[Tensor, Tensor]:
        """Each sample's flat index in an uncentred FFT, and the phase that centres the image.

        Together they replace `fftshift` and `ifftshift`, which would copy the arrays.
        """
        positions = np.nonzero(np.broadcast_to(self.mask, self.shape))
        index = np.zeros(len(self.weights), np.int64)
        phase = np.ones(len(self.weights), np.complex64)
        for position, size in zip(positions, self.shape, strict=True):
            k = (np.arange(size) - size // 2) % size
            index = index * size + k[position]
            phase *= np.exp(2j * np.pi * k * (size // 2) / size).astype(np.complex64)[position]
        return torch.from_numpy(index), torch.from_numpy(phase)


def as_multiplier(grid: Array) -> Tensor:
    """A centred grid in FFT order, cut to length 1 along the axes on which it is constant."""
    for axis in (2, 1, 0):
        first = grid.take([0], axis)
        if (grid == first).all():
            grid = first
    return torch.from_numpy(np.fft.ifftshift(grid))
