"""What every kind of Fourier sampling, and every encoding operator, offers.

    b = A x + noise,    A = F S    (the paper's Eqs. 1 and 3)

S multiplies the image by each coil map, and F takes its Fourier transform at the sampled points.
"""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from ..base.arrays import Array, Shape
from ..base.compute import Compute
from ..solvers.blocks import Coupling
from .low_order import LowOrderTerms


class Sampling(Protocol):
    """F: an image (z, y, x) to its k-space samples, exp(-2πi k·r) / √voxels, r = 0 at n // 2.

    A sampling holds geometry on the host. Its operators answer on the device of their input.
    """

    shape: Shape
    variance: Array  # (sample,) noise variance relative to σ², such as 1 / averages

    @property
    def weights(self) -> Array:
        """W, (sample,)."""

    def weights_on(self, device: torch.device) -> Tensor:
        """W on a device, which also finds them if they are not yet known."""

    @property
    def reference(self) -> float:
        """R σ_ref² of the g-factor, for σ² = 1 and a coil sensitivity of 1."""

    @property
    def covered_share(self) -> float:
        """Of the grid's k-space: the height of a unit point in the g-factor's reference."""

    @property
    def identity(self) -> bytes:
        """Equal for samplings that have the same noise map."""

    @property
    def acceleration(self) -> float | None:
        """R, where the samples lie on a grid that gives it a meaning."""

    @property
    def is_fully_sampled(self) -> bool:
        """Whether the image of each coil is free of aliases."""

    @property
    def has_central_gap(self) -> bool:
        """Whether the pattern is irregular and lacks samples next to k = 0."""

    @property
    def usual_misfit(self) -> float:
        """The share of the signal that a good scan of this kind may leave unexplained."""

    def default_lambda(self, evenness: float) -> float:
        """The default λ of SENSE. `evenness` is the median sensitivity over the largest."""

    def forward(self, images: Tensor) -> Tensor:
        """F: (batch, z, y, x) to (batch, sample)."""

    def adjoint(self, samples: Tensor) -> Tensor:
        """Fᴴ: (batch, sample) to (batch, z, y, x)."""

    def spectra(self, extent: Shape, factor: Array | None = None) -> tuple[Tensor, Tensor]:
        """The multipliers that make FᴴWF and FᴴW²·variance·F circular convolutions.

        They hold for images that fit in `extent`, are in FFT order, and have length 1 along
        an axis that they do not couple. A real `factor` (sample,) scales each sample's part.
        """


class Blocks(Protocol):
    """On each set of `voxels`, M = (SᴴS) ∘ `coupling` and M₂ = (SᴴS) ∘ `noise_coupling`."""

    @property
    def maps(self) -> Tensor:
        """S, (coil, z, y, x)."""

    @property
    def voxels(self) -> Tensor:
        """(set, member): flat indices into the image."""

    def coupling(self) -> Coupling: ...

    def noise_coupling(self) -> Coupling: ...

    def signal_coupling(self) -> Coupling:
        """That of AᴴWA over the acquired samples alone, without the zero filling that M counts."""


class Encoding(Protocol):
    """A: an image (z, y, x) to its samples (coil, sample), on one device.

    W are the density weights. M = AᴴWA, and M₂ is the covariance of AᴴW · noise for σ² = 1.
    """

    sampling: Sampling  # its `identity` tells the cache whether this encoding can serve again
    compute: Compute
    coils: int
    weights: Tensor  # W, (sample,)
    sensitivity: Tensor  # s = Σ_c |S_c|², (z, y, x)
    support: Tensor  # where s > 0
    extent: Shape  # the size of the support's bounding box
    coupled_axes: list[int]  # those along which M mixes voxels
    rank: int  # the plain products that one product with M takes

    def default_lambda(self) -> float:
        """The default λ of SENSE. Raises `SingularSystem` for a lattice that needs more."""

    def forward(self, image: Tensor, coils: slice = slice(None)) -> Tensor:
        """A · image, (coil, sample). Taking a few `coils` at a time saves memory."""

    def adjoint(self, data: Tensor) -> Tensor:
        """AᴴW, of data on any device."""

    def normal(self, images: Tensor) -> Tensor:
        """M, on a batch (batch, z, y, x)."""

    def noise_normal(self, images: Tensor) -> Tensor:
        """M₂, on a batch."""

    def zero_filling(self, images: Tensor) -> Tensor:
        """M less AᴴWA over the acquired samples alone, on a batch."""

    @property
    def diagonal(self) -> Tensor:
        """diag M, (z, y, x)."""

    @property
    def norm(self) -> float:
        """1.01 × the largest eigenvalue of M."""

    def known_mean_height(self, shift: float, tolerance: float) -> float | None:
        """The mean diagonal of (M + shift · I)⁻¹ AᴴWA over the support, if it takes no product.

        It is as good as that from one probe, solved to a residual of `tolerance`.
        """

    @property
    def reference(self) -> Tensor:
        """R σ_ref² of the g-factor for σ² = 1, (z, y, x); 0 outside the support."""

    def noise_point_spread(self) -> Array:
        """The point-spread function of M₂ without the coils, in FFT order."""

    def low_order_terms(self, scale: Tensor) -> LowOrderTerms:
        """Cheap operators like Σ, for `scale` = 1 / diag(M + λ'I). Any model may give them."""

    def alias_blocks(self, largest: int) -> Blocks | None:
        """M and M₂ as independent blocks of at most `largest` voxels, or None if there are none."""


@dataclass(frozen=True)
class KSpace:
    """Measured samples (coil, sample), on the host, and where they lie."""

    data: Tensor
    sampling: Sampling
    times: Array | None = None  # (sample,) in seconds, where off-resonance can be corrected
