"""The product with a normal operator, which is nearly all of the run time."""

import math

import torch
from torch import Tensor

from ..arrays import SPACE
from ..compute import Compute


class CoilConvolution:
    """x ↦ Σ_c conj(S_c) · IFFT(spectrum · FFT(S_c x)) on images (batch, z, y, x).

    `maps` (coil, z, y, x) are the coil maps inside `box`, outside which they are zero.
    """

    def __init__(
        self, maps: Tensor, box: tuple[slice, ...], spectrum: Tensor, compute: Compute
    ) -> None:
        self.spectrum = spectrum.to(compute.device)
        self._maps = maps
        self._box = (slice(None), *box)
        self._axes = [axis for axis in SPACE if spectrum.shape[axis] > 1]
        self._compute = compute
        self._coil_bytes = 8 * math.prod(map(max, spectrum.shape, maps.shape[1:]))

    def __call__(self, images: Tensor) -> Tensor:
        result = torch.zeros_like(images)
        inside = images[self._box].unsqueeze(1)
        for maps in self._maps.split(self._compute.batch(self._coil_bytes * len(images))):
            result[self._box] += (self._convolve(maps * inside) * maps.conj()).sum(1)
        return result

    def _convolve(self, images: Tensor) -> Tensor:
        # One axis at a time, so that rows of padding are never transformed.
        extent = images.shape
        for axis in self._axes:
            images = torch.fft.fft(images, n=self.spectrum.shape[axis], dim=axis)
        images = images * self.spectrum
        for axis in reversed(self._axes):
            images = torch.fft.ifft(images, dim=axis).narrow(axis, 0, extent[axis])
        return images
