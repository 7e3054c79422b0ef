"""A preconditioner for B = M + λ'I that evens out k-space as well as the image.

    B⁻¹ ≈ D^-½ Fᴴ c^-½ F D^-½,    D = diag B,    c = diag(F D^-½ B D^-½ Fᴴ)

c is the sampling density, blurred by the spectra of the coil maps: low in the gaps between the
samples, and beyond them. It is T. Chan's circulant (SIAM J Sci Stat Comput 1988), as Koolstra et
al. use it for SENSE (Magn Reson Med 2019). One iteration costs two more FFTs of a single image.

1 / c would be right if the blur were the same everywhere, but near an edge of the coil maps it is
far wider. c^-½ is the geometric mean of 1 / c and of no filter, so its condition number is at most
the geometric mean of theirs.
"""

from types import EllipsisType

import torch
from torch import Tensor

from ..base import pacing
from ..base.arrays import SPACE, Shape, power

LEAST_DENSITY = 1e-4  # c has a mean of 1; below this it may be float32 rounding


class CirculantPreconditioner:
    """For images (batch, component, z, y, x). `inverse_diagonal` is 1 / D, and 0 off the support.

    `maps`, `box` and `spectrum` are those of M, as a `CoilConvolution` has them.
    """

    def __init__(
        self,
        maps: Tensor,
        box: tuple[slice, ...],
        spectrum: Tensor,
        shift: float,
        inverse_diagonal: Tensor,
    ) -> None:
        if spectrum.ndim > 3:  # each component is taken by itself
            spectrum = spectrum.diagonal().movedim(-1, 0).real
        self._box: tuple[EllipsisType | slice, ...] = (..., *box)
        self._scale = inverse_diagonal[self._box].sqrt()
        blur = CoilBlur(maps, self._scale, spectrum.shape)
        self._axes, density = blur.axes, blur(spectrum, shift)
        # The zero padding of a trajectory's convolution would cost more than it gains here.
        for axis in self._axes:
            length = density.shape[axis]
            if length % 2 == 0 and length >= 2 * self._scale.shape[axis]:
                density = density.movedim(axis, 0)[::2].movedim(0, axis)
        self._filter = density.clamp_min(LEAST_DENSITY).rsqrt().contiguous()

    def __call__(self, images: Tensor) -> Tensor:
        depth, height, width = self._scale.shape[-3:]
        lengths = [self._filter.shape[axis] for axis in self._axes]
        spectrum = torch.fft.fftn(images[self._box] * self._scale, lengths, self._axes)
        filtered = torch.fft.ifftn(spectrum.mul_(self._filter), dim=self._axes)
        result = torch.zeros_like(images)
        result[self._box] = filtered[..., :depth, :height, :width] * self._scale
        return result


class CoilBlur:
    """What the coil maps make of a spectrum: diag(F D^-½ Sᴴ Fᴴ spectrum F S D^-½ Fᴴ).

    `maps` S are (coil, ..., z, y, x), and `scale` is D^-½. `shape` is that of the spectra. Along an
    axis on which they have length 1, planes are independent, and each gets a result of its own.
    """

    def __init__(self, maps: Tensor, scale: Tensor, shape: Shape) -> None:
        self.axes = axes = [axis for axis in SPACE if shape[axis] > 1] or [-1]
        self._lengths = [max(shape[axis], scale.shape[axis]) for axis in axes]
        kernel = torch.zeros((), device=scale.device)
        for coil in maps:
            pacing.checkpoint()
            kernel = kernel + power(torch.fft.fftn(coil * scale, self._lengths, axes))
        voxels = (scale > 0).sum(axes, keepdim=True).clamp_min(1)
        self._shape = kernel.shape
        self._transform = torch.fft.rfftn(kernel / voxels, dim=axes, norm="forward").conj()
        self._identity = scale.square().sum(axes, keepdim=True) / voxels

    def __call__(self, spectrum: Tensor, shift: float = 0) -> Tensor:
        """With `shift` · I added to the operator. It is (..., z, y, x), in FFT order."""
        spread = torch.fft.rfftn(spectrum.expand(self._shape), dim=self.axes)
        blurred: Tensor = torch.fft.irfftn(spread * self._transform, self._lengths, self.axes)
        return blurred + shift * self._identity
