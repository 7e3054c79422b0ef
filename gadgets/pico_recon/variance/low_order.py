"""Cheap operators that resemble the covariance Σ, and whose diagonals are known exactly.

With P = 1 / diag(M + λ'I), Σ is a series whose first terms are made of

    P M P,    P M P M P    and    P N P.

The first two hold the aliases. N is M with the spectrum c₂ / c, where c and c₂ are those of M + λ'I
and M₂ as the coil maps blur them. It holds the correlation of near voxels, for which a series in M
would need many terms. The diagonal of the second is a sum over the voxels l that alias onto k,

    (M P M)_kk = Σ_l |psf(k - l)|² |S_kᴴ S_l|² P_l,

which is one convolution for each pair of coils. A few virtual coils stand in for all of them.
That makes the operators resemble Σ a little less, and leaves their diagonals exact.
"""

import math

import torch
from torch import Tensor

from ..base.arrays import Shape, power, summed_power
from ..base.compute import Compute
from ..encoding.coil_encoding import Encoding
from ..encoding.compression import principal_coils
from ..encoding.convolution import CoilConvolution
from ..solvers.circulant import LEAST_DENSITY, CoilBlur

# The work for the diagonals grows with the square of this.
_VIRTUAL_COILS = 5
_VOXELS_FOR_COMPRESSION = 20_000  # any choice of virtual coils is valid, so a sample will do


class LowOrderTerms:
    """The three operators of the module's formula, for an `encoding` with one component.

    `scale` is P (z, y, x), and 0 outside the support. `shift` is λ'.
    """

    def __init__(self, encoding: Encoding, scale: Tensor, shift: float) -> None:
        normal, noise_normal = encoding.convolutions
        box, maps, compute = normal.box, normal.maps[:, 0], encoding.compute
        sensitivity = torch.zeros_like(scale)
        sensitivity[box] = summed_power(maps)
        if len(maps) > _VIRTUAL_COILS:
            step = math.ceil(maps[0].numel() / _VOXELS_FOR_COMPRESSION)
            some = maps.flatten(1)[:, ::step] * scale[box].flatten()[::step].sqrt()
            maps = torch.tensordot(principal_coils(some, _VIRTUAL_COILS), maps, 1)
        self.slices_are_independent = len(scale) > 1 and len(normal.spectrum) == 1
        self._scale = scale
        self._normal = CoilConvolution(maps[:, None], box, normal.spectrum, compute)
        near = _near_spectrum(maps, scale[box], normal.spectrum, noise_normal.spectrum, shift)
        self._near = self._normal.with_spectrum(near)
        kept = torch.zeros_like(scale)
        kept[box] = summed_power(maps)
        first = kept * normal.spectrum.mean()
        second = _sum_over_aliases(
            maps, box, power(torch.fft.ifftn(normal.spectrum)), scale, compute
        )
        self.diagonals = torch.stack([first, second, kept * near.mean()]) * scale**2  # by term
        # M_kk / (M_kk + λ'): what regularisation leaves of a voxel that nothing aliases onto.
        self.gain = sensitivity * normal.spectrum.mean() * scale
        # Σ_l |M_kl|² P_l / (M_kk² P_k), which is 1 for such a voxel, and more for the others.
        self.aliasing = torch.where(first > 0, second / (first * (first * scale)), 1)
        self.coil_edges = torch.zeros_like(scale)
        self.coil_edges[box] = _coil_edges(maps, normal.spectrum.shape)

    def products(self, images: Tensor) -> Tensor:
        """(term, batch, z, y, x), for images (batch, z, y, x)."""
        scaled = images[:, None] * self._scale
        first = self._normal(scaled).mul_(self._scale)
        others = [self._normal(first), self._near(scaled)]
        return torch.stack([first, *(term.mul_(self._scale) for term in others)])[:, :, 0]


def _near_spectrum(
    maps: Tensor, scale: Tensor, spectrum: Tensor, noise_spectrum: Tensor, shift: float
) -> Tensor:
    """c₂ / c of the module's formula, with one spectrum for all independent planes."""
    # One of the two may couple an axis along which the other is constant, and has length 1.
    shape = torch.broadcast_tensors(spectrum, noise_spectrum)[0].shape
    blur = CoilBlur(maps, scale.sqrt(), shape)
    density, noise = blur(spectrum, shift).sum_to_size(shape), blur(noise_spectrum)
    return noise.sum_to_size(shape) / density.clamp_min(LEAST_DENSITY * density.mean())


def _sum_over_aliases(
    maps: Tensor, box: tuple[slice, ...], kernel: Tensor, scale: Tensor, compute: Compute
) -> Tensor:
    """Σ_l kernel(k - l) |S_kᴴ S_l|² scale_l, (z, y, x), for a real and even `kernel`.

    This is a normal operator whose coil maps are the products S_i conj(S_j), applied to `scale`.
    """
    spectrum = torch.fft.fftn(kernel).real
    image = scale[None, None].to(maps.dtype)
    total = torch.zeros_like(scale)
    for index, coil in enumerate(maps):
        pairs = maps[: index + 1] * coil.conj()
        pairs[:index] *= math.sqrt(2)  # each stands for (i, j) and (j, i)
        total += CoilConvolution(pairs[:, None], box, spectrum, compute)(image)[0, 0].real
    return total


def _coil_edges(maps: Tensor, coupled: Shape) -> Tensor:
    """Σ_l (1 - |S_kᴴ S_l|² / (s_k s_l)) over the neighbours l of each voxel k, (z, y, x).

    It is near 0 where the coil maps are smooth. Axes on which `coupled` is 1 do not count.
    """
    length = summed_power(maps).sqrt()
    edges = torch.zeros_like(length)
    for axis, size in enumerate(length.shape):
        if coupled[axis] == 1:
            continue
        here, there = (maps.narrow(axis + 1, first, size - 1) for first in (0, 1))
        lengths = length.narrow(axis, 0, size - 1) * length.narrow(axis, 1, size - 1)
        cosine = (here.conj() * there).sum(0) / lengths
        difference = torch.where(lengths > 0, 1 - power(cosine), 0)
        for first in (0, 1):
            edges.narrow(axis, first, size - 1).add_(difference)
    return edges
