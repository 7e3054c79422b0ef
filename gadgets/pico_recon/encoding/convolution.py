"""The product with a normal operator, which is nearly all of the run time.

    (M x)[q] = Σ_c conj(S[c, q]) · IFFT(Σ_p spectrum[q, p] · FFT(S[c, p] x[p]))

This is AᴴA of the paper's Eq. 6, with density weights. For a trajectory the FFTs are zero-padded,
which is the Toeplitz embedding that the paper uses too.
"""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from ..base import pacing
from ..base.arrays import SPACE
from ..base.compute import Compute
from .padded_filter import PaddedFilter, matrix_product

# Points of the padded grid, over all the coils. Up to this size, the calls of several pieces take
# longer than their arithmetic: one piece was 1.4 times as fast at 64² with 8 coils, and 3 at 24².
_SMALL = 1 << 17
_TASKS = 4  # pieces of one product, which may run side by side


class CoilConvolution:
    """The module's formula, on images (batch, component, z, y, x).

    `maps` (coil, component, z, y, x) are the coil maps inside `box`, outside which they are zero.
    `spectrum` is (component, component, z, y, x). If every sample sees the components alike, it is
    (z, y, x), and they are summed before the FFT.

    Zero padding is mostly wasted work, which a CPU avoids in two ways. The last axis to be
    transformed is padded only after the others are, so their FFTs skip its zeros. Along those
    others, the even and the odd frequencies are each a plain FFT of the unpadded image, times a
    phase ramp, which keeps the work in cache. A GPU with enough memory takes the whole product at
    once instead, in a few large calls, and so does a CPU if the product is small.
    """

    def __init__(
        self, maps: Tensor, box: tuple[slice, ...], spectrum: Tensor, compute: Compute
    ) -> None:
        self.maps = maps
        self.box = box
        self._compute = compute
        self._extent = maps.shape[-3:]
        self._axes = [axis for axis in SPACE if spectrum.shape[axis] > 1] or [-1]
        grid = list(map(max, spectrum.shape[-3:], self._extent))
        self._apart = spectrum.shape[:-4]  # the components that each take FFTs of their own
        points = math.prod((*self._apart, *grid))
        self._fft_points = math.prod(grid[axis] for axis in self._axes)
        fits_several = compute.batch(8 * points) > 1
        gains_from_pieces = compute.device.type == "cpu" and len(maps) * points > _SMALL
        in_pieces = gains_from_pieces or not fits_several
        doubled = [axis for axis in SPACE if _is_doubled(spectrum.shape[axis], maps.shape[axis])]
        if not in_pieces:
            doubled = []

        self.spectrum = spectrum.to(compute.device)
        self._last_axis = None
        if len(doubled) > 1:
            self._last_axis = doubled.pop(0)
            self._axes.remove(self._last_axis)
            self.spectrum = _contiguous_along(self.spectrum, self._last_axis)
        # The number of interleaved sets of frequencies on each axis: 2 is even and odd.
        self._strides = [2 if axis in doubled else 1 for axis in SPACE]
        self._shape = list(self._extent)  # of the arrays that the first FFTs take
        for axis in self._axes:
            self._shape[axis] = grid[axis] // self._strides[axis]
        self._coil_groups = maps.chunk(
            max(1, _TASKS // math.prod(self._strides)) if in_pieces else 1
        )
        parities = itertools.product(*map(range, self._strides))
        self._ramps = {parity: self._ramp(parity) if any(parity) else None for parity in parities}
        self._multipliers: dict[tuple[int, ...], Tensor] = {}

    def __call__(self, images: Tensor) -> Tensor:
        inside = images[(slice(None), slice(None), *self.box)]
        parts = self._compute.map(
            lambda task: self._part(inside, *task),
            itertools.product(self._ramps, self._coil_groups),
            inside.nbytes * len(self.maps),
        )
        result = torch.zeros_like(images)
        for part in parts:
            result[(slice(None), slice(None), *self.box)] += part
        return result

    def _part(self, images: Tensor, parity: tuple[int, ...], maps: Tensor) -> Tensor:
        """The share of the product that comes from these coils and frequencies of this parity."""
        spectrum = self._multiplier(parity).to(images.dtype)
        ramp = self._ramps[parity]
        images = images if ramp is None else images * ramp
        points = math.prod((*self._apart, *map(max, spectrum.shape[-3:], self._extent)))
        step = self._compute.batch(8 * points * len(images), in_cache=True)
        total = torch.zeros_like(images)
        for count, groups in itertools.groupby(maps.split(step), len):
            shape = (len(images), count, *self._apart, *self._extent)
            padded = (len(images), count, *self._apart, *self._shape)
            convolve = PaddedFilter(shape, padded, self._axes, self._last_axis, spectrum)
            for coils in groups:
                pacing.checkpoint()
                if self._apart:
                    torch.mul(coils, images[:, None], out=convolve.images)
                    total += convolve().conj_physical_().mul_(coils).sum(1)
                else:
                    matrix_product(coils, images, out=convolve.images)
                    add_combined_coils(total, convolve(), coils)
        return (total if ramp is None else total.mul_(ramp)).conj_physical_()

    def _multiplier(self, parity: tuple[int, ...]) -> Tensor:
        """The spectrum of this parity, scaled for the FFTs. A volume's is too large to keep."""
        if parity in self._multipliers:
            return self._multipliers[parity]
        frequencies = tuple(
            slice(first, None, stride) for first, stride in zip(parity, self._strides, strict=True)
        )
        z, y, x = frequencies
        multiplier = (self.spectrum[..., z, y, x] / self._fft_points).to(self.maps.dtype)
        if self.spectrum.shape[-3] == 1:
            self._multipliers[parity] = multiplier
        return multiplier

    def _ramp(self, parity: tuple[int, ...]) -> Tensor:
        """The phase (z, y, x) that shifts the FFT to the odd frequencies where `parity` is 1."""
        z, y, x = (
            torch.from_numpy(np.exp(-2j * np.pi * odd * np.arange(extent) / n)).to(self.maps)
            for odd, extent, n in zip(parity, self._extent, self.spectrum.shape[-3:], strict=True)
        )
        return z[:, None, None] * y[:, None] * x


def _is_doubled(padded: int, extent: int) -> bool:
    return padded % 2 == 0 and padded >= 2 * extent


def _contiguous_along(values: Tensor, axis: int) -> Tensor:
    return values.movedim(axis, -1).contiguous().movedim(-1, axis)


def add_combined_coils(total: Tensor, images: Tensor, maps: Tensor) -> None:
    """Add the conjugate of Σ_c conj(S[c, q]) · images[c] to `total` (..., component, z, y, x).

    It overwrites `images` (..., coil, z, y, x). Conjugating those saves a copy of the maps.
    """
    images.conj_physical_()
    if len(maps) == 1:
        total.addcmul_(images, maps[0])
    else:
        total += (images.unsqueeze(-4) * maps).sum(-5)
