"""A: coil maps S, then Fourier sampling F (the whitened operator of the paper's Eq. 3).

    (A x)[c, j] = Σ_p basis[p, j] · F(S[c, p] · x[p])[j]

for the coils c, the samples j and the image's components p. Without a basis, it is 1.

M = AᴴWA, and M₂ is the covariance of AᴴW · noise for σ² = 1. Each is a convolution, at two FFTs for
each coil. The paper counts the density weights W as part of A; here they are kept apart.
"""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..base.arrays import SPACE, summed_power
from ..base.compute import Compute
from ..base.lazy import lazy_property
from ..solvers.blocks import Blocks
from ..solvers.lanczos import Tridiagonal, lanczos
from .aliasing import AliasBlocks, alias_sets
from .basis import Basis
from .cartesian import CartesianSampling
from .convolution import CoilConvolution, add_combined_coils, matrix_product
from .interface import Sampling

if TYPE_CHECKING:
    from .off_resonance import OffResonance

_NORM_MARGIN = 1.01  # as in the paper's section 3.3; Lanczos approaches the norm from below


class Encoding:
    """A on one device, from an image (component, z, y, x) to its samples (coil, sample).

    `maps` are complex64 (coil, component, z, y, x), on the grid of `sampling`. The components of a
    `basis` may share one set.
    """

    field: "OffResonance | None" = None
    rank = 1  # the convolutions that one product with M takes

    def __init__(
        self, maps: Tensor, sampling: Sampling, compute: Compute, basis: Basis | None = None
    ) -> None:
        self.maps = maps.to(compute.device)
        self.basis = basis
        self._factors = None
        if basis:
            self.maps = self.maps.expand(-1, len(basis.values), -1, -1, -1)
            self._factors = torch.from_numpy(basis.values).to(compute.device)
        self.sampling = sampling
        self.compute = compute
        self.sensitivity = summed_power(self.maps)  # s = Σ_c |S_c|², shaped like an image
        self.support = self.sensitivity > 0
        self._weights = sampling.weights_on(compute.device)
        self._box = bounding_box(self.support.any(0))
        self._extent = tuple(side.stop - side.start for side in self._box)
        # Those of M and of M₂, without off-resonance.
        spectra = basis.kernels(sampling, self._extent) if basis else sampling.spectra(self._extent)
        inside = self.maps[(slice(None), slice(None), *self._box)]
        normal = CoilConvolution(inside, self._box, spectra[0], compute)
        self.convolutions = [normal, normal.with_spectrum(spectra[1])]

    def forward(self, image: Tensor, coils: slice = slice(None)) -> Tensor:
        """A · image. Taking a few `coils` at a time saves memory."""
        if self._factors is None:
            return self.sampling.forward(matrix_product(self.maps[coils], image))
        samples = self.sampling.forward((self.maps[coils] * image).flatten(0, 1))
        return (samples.reshape(-1, *self._factors.shape) * self._factors).sum(1)

    def adjoint(self, data: Tensor) -> Tensor:
        """AᴴW · data, which may be on any device."""

        def combine(coils: slice) -> Tensor:
            samples = data[coils].to(self.compute.device) * self._weights
            if self._factors is not None:
                images = self.sampling.adjoint(
                    (samples[:, None] * self._factors.conj()).flatten(0, 1)
                )
                return (images.conj().reshape(-1, *self.support.shape) * self.maps[coils]).sum(0)
            images = self.sampling.adjoint(samples)
            conjugate = torch.zeros_like(self.maps[0])
            add_combined_coils(conjugate, images, self.maps[coils])
            return conjugate

        image = torch.zeros_like(self.maps[0])
        for part in self.compute.map(combine, self.compute.groups(len(self.maps), image.nbytes)):
            image += part
        return image.conj_physical_()

    def normal(self, images: Tensor) -> Tensor:
        """M, on a batch (batch, component, z, y, x). It counts zero filling as data."""
        return self.convolutions[0](images)

    def noise_normal(self, images: Tensor) -> Tensor:
        """M₂, on a batch."""
        return self.convolutions[1](images)

    @property
    def diagonal(self) -> Tensor:
        """diag M, shaped like an image."""
        spectrum = self.convolutions[0].spectrum
        if self.basis is None:
            return self.sensitivity * spectrum.mean()
        return self.sensitivity * spectrum.real.mean(SPACE).diagonal().view(-1, 1, 1, 1)

    @property
    def norm(self) -> float:
        """1.01 × the largest eigenvalue of M."""
        return _NORM_MARGIN * self.tridiagonal.largest_eigenvalue

    @lazy_property
    def tridiagonal(self) -> Tridiagonal:
        """M on its Lanczos vectors. Their start is fixed: no image may depend on the seed."""
        generator = torch.Generator().manual_seed(0)
        start = torch.randn(
            self.support.shape, dtype=torch.complex64, generator=generator, device="cpu"
        )
        return lanczos(self.normal, (start.to(self.compute.device) * self.support)[None])

    def alias_blocks(self, largest: int) -> Blocks | None:
        """M and M₂ as independent blocks of at most `largest` unknowns, if there are any."""
        if not isinstance(self.sampling, CartesianSampling):
            return None
        spectrum, noise_spectrum = (convolution.spectrum for convolution in self.convolutions)
        # An object fills about half of a volume's plane, and the rest costs nothing.
        voxels = largest // len(self.support) * (2 if min(self.sampling.shape) > 1 else 1)
        sets = alias_sets(spectrum, self.sampling.shape, voxels)
        if sets is None:
            return None
        blocks = AliasBlocks(
            sets, spectrum, noise_spectrum, self.sampling.signal_spectrum, len(self.support)
        )
        is_small = sets.voxels.shape[1] * len(self.support) <= largest
        return blocks if is_small or blocks.typical_unknowns(self.support) <= largest else None

    def _convolutions_for(self, spectra: tuple[Tensor, Tensor]) -> list[CoilConvolution]:
        return [self.convolutions[0].with_spectrum(one) for one in spectra]


def bounding_box(support: Tensor) -> tuple[slice, ...]:
    hits = [support.movedim(axis, 0).flatten(1).any(1).nonzero() for axis in range(3)]
    return tuple(slice(int(hit[0]), int(hit[-1]) + 1) for hit in hits)
