"""The product with a normal operator, which is nearly all of the run time.

    (M x)[q] = Σ_c conj(S[c, q]) · IFFT(Σ_p spectrum[q, p] · FFT(S[c, p] x[p]))

This is AᴴA of the paper's Eq. 6, with density weights. For a trajectory the FFTs are zero-padded,
which is the Toeplitz embedding that the paper uses too.
"""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..base import pacing
from ..base.arrays import SPACE
from ..base.compiled import suits_compiled_code, takes_compiled_form
from ..base.compute import Compute
from ..base.lazy import lazy_property

if TYPE_CHECKING:
    from .fused.product import FusedProduct, PackedMaps


class CoilConvolution:
    """The module's formula, on images (batch, component, z, y, x).

    `maps` (coil, component, z, y, x) are the coil maps inside `box`, outside which they are zero.
    `spectrum` is (component, component, z, y, x). If every sample sees the components alike, it is
    (z, y, x), and they are summed before the FFT. An axis on which its length is 1 takes no FFT.

    The `plain` form serves GPUs, gradients and small problems, and the `fused` one all others.
    They agree to the rounding of single precision.
    """

    def __init__(
        self, maps: Tensor, box: tuple[slice, ...], spectrum: Tensor, compute: Compute
    ) -> None:
        self.maps = maps
        self.box = box
        self.spectrum = spectrum.to(compute.device)
        self._compute = compute
        self._inside = (slice(None), slice(None), *box)
        self._axes = [axis for axis in SPACE if spectrum.shape[axis] > 1] or [-1]
        self._grid = list(map(max, spectrum.shape[-3:], maps.shape[-3:]))
        self._points = math.prod((*spectrum.shape[:-4], *self._grid))  # of one coil
        self._packed_maps: PackedMaps = {}

    def with_spectrum(self, spectrum: Tensor) -> "CoilConvolution":
        """Another with these maps. The two share the fused form's copy of them."""
        other = CoilConvolution(self.maps, self.box, spectrum, self._compute)
        other._packed_maps = self._packed_maps
        return other

    @property
    def packed_bytes(self) -> int:
        """Of that copy."""
        return sum(maps.nbytes for maps in list(self._packed_maps.values()))

    def __call__(self, images: Tensor) -> Tensor:
        # The FFTs along one axis are half of a plane's.
        values = len(self.maps) * self._points * len(self._axes) // 2
        is_suited = suits_compiled_code(self.maps) and suits_compiled_code(self.spectrum)
        if is_suited and takes_compiled_form(images, values):
            return self.fused(images)
        return self.plain(images)

    def plain(self, images: Tensor) -> Tensor:
        axes, padded = self._axes, [self._grid[axis] for axis in self._axes]
        depth, height, width = self.maps.shape[-3:]
        spectrum = (self.spectrum / math.prod(padded)).to(images.dtype)
        inside = images[self._inside]
        total = torch.zeros_like(inside)
        coils = self._compute.batch(8 * self._points * len(images), in_cache=True)
        for maps in self.maps.split(coils):
            pacing.checkpoint()
            if spectrum.ndim == 3:
                seen = matrix_product(maps, inside)[:, :, None]
                kspace = torch.fft.fftn(seen, padded, axes).mul_(spectrum)
            else:
                seen = maps * inside[:, None]
                kspace = matrix_product(spectrum, torch.fft.fftn(seen, padded, axes))
            filtered = torch.fft.ifftn(kspace, dim=axes, norm="forward")
            total += (maps.conj() * filtered[..., :depth, :height, :width]).sum(1)
        result = torch.zeros_like(images)
        result[self._inside] = total
        return result

    def fused(self, images: Tensor) -> Tensor:
        result = torch.zeros_like(images)
        self._fused_product(images[self._inside], out=result[self._inside])
        return result

    @lazy_property
    def _fused_product(self) -> "FusedProduct":
        from .fused.product import FusedProduct  # numba is slow to import

        return FusedProduct(self.maps, self.spectrum, self._compute, self._packed_maps)


def matrix_product(matrix: Tensor, vectors: Tensor) -> Tensor:
    """Σ_p matrix[q, p] · vectors[..., p], (..., q, z, y, x), at each point of the last 3 axes."""
    first, *others = vectors.split(1, dim=-4)
    result: Tensor = matrix[:, 0] * first
    for column, other in enumerate(others, start=1):
        result.addcmul_(matrix[:, column], other)
    return result


def add_combined_coils(total: Tensor, images: Tensor, maps: Tensor) -> None:
    """Add the conjugate of Σ_c conj(S[c, q]) · images[c] to `total` (..., component, z, y, x).

    It overwrites `images` (..., coil, z, y, x). Conjugating those saves a copy of the maps.
    """
    images.conj_physical_()
    if len(maps) == 1:
        total.addcmul_(images, maps[0])
    else:
        total += (images.unsqueeze(-4) * maps).sum(-5)
