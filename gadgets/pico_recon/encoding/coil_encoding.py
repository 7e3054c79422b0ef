"""A = F S: coil maps, then Fourier sampling (the whitened operator of the paper's Eq. 3).

M = AᴴWA and M₂ = AᴴW²A are each Σ_c conj(S_c) · (psf ∗ (S_c x)), at two FFTs for each coil.
The paper counts the density weights W as part of A; here they are kept apart.
"""

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import SPACE, Array, summed_power
from ..base.compute import Compute
from ..base.lazy import lazy_property
from ..solvers.blocks import SingularSystem
from ..solvers.lanczos import Tridiagonal, lanczos
from .aliasing import AliasBlocks, alias_sets
from .cartesian import IRREGULAR_LAMBDA, CartesianSampling
from .convolution import CoilConvolution, add_combined_coils
from .interface import Blocks, Sampling
from .lattice_g import can_unfold
from .low_order import LowOrderTerms

_NORM_MARGIN = 1.01  # as in the paper's section 3.3; Lanczos approaches the norm from below


class CoilEncoding:
    """An `Encoding`. `maps` is complex64 (coil, z, y, x) on the grid of `sampling`."""

    def __init__(self, maps: Tensor, sampling: Sampling, compute: Compute) -> None:
        self.maps = maps.to(compute.device)
        self.coils = len(maps)
        self.sampling = sampling
        self.compute = compute
        self.weights = sampling.weights_on(compute.device)
        self.sensitivity = summed_power(self.maps)
        self.support = self.sensitivity > 0
        self.rank = 1
        self._box = _bounding_box(self.support)
        self.extent = tuple(side.stop - side.start for side in self._box)
        self._normal, self._noise_normal = map(self._convolution, sampling.spectra(self.extent))
        self.coupled_axes = [axis for axis in SPACE if self._normal.spectrum.shape[axis] > 1]

    def default_lambda(self) -> float:
        if isinstance(self.sampling, CartesianSampling):
            covered = self.sampling.coverage
            if covered.lattice and not can_unfold(self.maps, covered.lattice):
                if covered.uniform:
                    raise SingularSystem("the coils cannot unfold this lattice")
                return IRREGULAR_LAMBDA  # as for that lattice alone
        inside = self.sensitivity[self.support]
        return self.sampling.default_lambda(float(inside.median() / inside.max()))

    def forward(self, image: Tensor, coils: slice = slice(None)) -> Tensor:
        return self.sampling.forward(self.maps[coils] * image)

    def adjoint(self, data: Tensor) -> Tensor:
        def combine(coils: slice) -> Tensor:
            images = self.sampling.adjoint(data[coils].to(self.compute.device) * self.weights)
            conjugate = torch.zeros_like(images[:1])
            add_combined_coils(conjugate, images, self.maps[coils])
            return conjugate[0]

        image = torch.zeros_like(self.maps[0])
        for part in self.compute.map(combine, self.compute.groups(self.coils, image.nbytes)):
            image += part
        return image.conj_physical_()

    def normal(self, images: Tensor) -> Tensor:
        return self._normal(images)

    def noise_normal(self, images: Tensor) -> Tensor:
        return self._noise_normal(images)

    def zero_filling(self, images: Tensor) -> Tensor:
        if not isinstance(self.sampling, CartesianSampling):
            return torch.zeros_like(images)
        acquired = torch.from_numpy(self.sampling.variance > 0).to(self.compute.device)
        signal = torch.stack([self.adjoint(self.forward(image) * acquired) for image in images])
        return self.normal(images) - signal

    @property
    def diagonal(self) -> Tensor:
        return self.sensitivity * self._normal.spectrum.mean()

    @property
    def reference(self) -> Tensor:
        return torch.where(self.support, self.sampling.reference / self.sensitivity, 0)

    @property
    def norm(self) -> float:
        return _NORM_MARGIN * self._tridiagonal.largest_eigenvalue

    def known_mean_height(self, shift: float, tolerance: float) -> float | None:
        """The random start of the search for the norm serves as a probe."""
        if isinstance(self.sampling, CartesianSampling):  # M may count zero filling as data
            return None
        mean_inverse, residual = self._tridiagonal.inverse_along_start(shift)
        return 1 - shift * mean_inverse if residual < tolerance else None

    def noise_point_spread(self) -> Array:
        return np.fft.ifftn(self._noise_normal.spectrum.numpy(force=True))

    def low_order_terms(self, scale: Tensor) -> LowOrderTerms:
        return LowOrderTerms(self._normal, self._noise_normal, scale, self.compute)

    def alias_blocks(self, largest: int) -> Blocks | None:
        if not isinstance(self.sampling, CartesianSampling):
            return None
        sets = alias_sets(self._normal.spectrum, self.sampling.shape, largest)
        if sets is None:
            return None
        return AliasBlocks(
            self.maps,
            sets,
            self._normal.spectrum,
            self._noise_normal.spectrum,
            self.sampling.signal_spectrum,
        )

    @lazy_property
    def _tridiagonal(self) -> Tridiagonal:
        # A fixed start: the image must not depend on the user's seed.
        generator = torch.Generator().manual_seed(0)
        start = torch.randn(
            self.support.shape, dtype=torch.complex64, generator=generator, device="cpu"
        )
        return lanczos(self.normal, (start.to(self.compute.device) * self.support)[None])

    def _convolution(self, spectrum: Tensor) -> CoilConvolution:
        inside = self.maps[(slice(None), *self._box)]
        return CoilConvolution(inside, self._box, spectrum, self.compute)


def _bounding_box(support: Tensor) -> tuple[slice, ...]:
    hits = [support.movedim(axis, 0).flatten(1).any(1).nonzero() for axis in range(3)]
    return tuple(slice(int(hit[0]), int(hit[-1]) + 1) for hit in hits)
