"""Fourier sampling F, and the samples that were measured with it (the paper's Eq. 1)."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from ..base.arrays import Array, Shape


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

    def forward(self, images: Tensor) -> Tensor:
        """F: (batch, z, y, x) to (batch, sample)."""

    def adjoint(self, samples: Tensor) -> Tensor:
        """Fᴴ: (batch, sample) to (batch, z, y, x)."""

    def spectra(self, extent: Shape, factor: Array | None = None) -> tuple[Tensor, Tensor]:
        """The multipliers that make FᴴWF and FᴴW²·variance·F circular convolutions.

        They hold for images that fit in `extent`, are in FFT order, and have length 1 along
        an axis that they do not couple. A real `factor` (sample,) scales each sample's part.
        """


@dataclass(frozen=True)
class KSpace:
    """Measured samples (coil, sample), on the host, and where they lie."""

    data: Tensor
    sampling: Sampling
    times: Array | None = None  # (sample,) in seconds, where off-resonance can be corrected
    readouts: int = 1  # along a trajectory: the samples fall into this many of one length
