"""A = F S with a field map f: a sample at time t sees the image times exp(-2πi f t).

    A x ≈ Σ_l b_l(t) · F S (φ_l x),    φ_l = exp(-2πi f τ_l)
    M x ≈ Σ_l conj(φ_l) · M_l (φ_l x),    M_l = the plain M with the weights W b_l(t)

M depends on the differences of f between voxels, so the segments are fitted to those. A product
then costs one plain product for each segment.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import SPACE, Array, fingerprint
from ..base.compute import Compute
from .cartesian import IRREGULAR_LAMBDA, CartesianSampling
from .coil_encoding import CoilEncoding
from .distorted_columns import DistortedColumns
from .interface import Blocks, Sampling
from .time_segments import time_segments

# The range of the field map times the length of the readout. It needs a rank of about 140. EPI of
# 60 ms with 600 Hz has 36.
MOST_CYCLES = 64
# For direct solves, which a small λ does not slow down. It limits the noise gain to 1 / (2√λ) = 16.
# At R = 2, ten times as much left visible aliases.
_LEAST_LAMBDA = 0.001


@dataclass(frozen=True)
class OffResonance:
    field_map: Array  # (z, y, x) in Hz, on the sampling's grid
    times: Array  # (sample,) in seconds
    accuracy: float  # of exp(-2πi f t), for each voxel and sample

    @property
    def identity(self) -> bytes:
        return fingerprint(self.field_map, self.times, self.accuracy)

    def cycles(self, support: Array) -> float:
        """The phase that builds up between two voxels of the `support` during the readout."""
        return float(np.ptp(self.field_map[support]) * np.ptp(self.times))


class OffResonantEncoding(CoilEncoding):
    """An `Encoding`. The diagonal of M, and the g-factor's reference, are those without a field."""

    def __init__(
        self, maps: Tensor, sampling: Sampling, field: OffResonance, compute: Compute
    ) -> None:
        super().__init__(maps, sampling, compute)
        inside = field.field_map[self.support.numpy(force=True)].astype(np.float64)
        middle = (inside.min() + inside.max()) / 2
        segments = time_segments(field.times, float(np.ptp(inside)), field.accuracy)
        self.rank = len(segments.times)

        def on_device(values: Array) -> Tensor:
            return torch.from_numpy(values.astype(np.complex64)).to(compute.device)

        offsets = field.field_map - middle
        self._phases = on_device(np.exp(-2j * np.pi * np.multiply.outer(segments.times, offsets)))
        self._coefficients = on_device(
            segments.coefficients * np.exp(-2j * np.pi * middle * field.times)
        )
        spectra = compute.map(lambda b: sampling.spectra(self.extent, b), segments.coefficients)
        self._convolutions = [[self._convolution(one) for one in pair] for pair in spectra]
        self._columns = None
        if isinstance(sampling, CartesianSampling) and DistortedColumns.fits(sampling, field.times):
            frequencies = torch.from_numpy(field.field_map.ravel()).to(compute.device)
            self._columns = DistortedColumns(self.maps, frequencies, sampling, field.times)
        self.coupled_axes = [
            axis
            for axis in SPACE
            if any(normal.spectrum.shape[axis] > 1 for normal, _ in self._convolutions)
        ]

    def default_lambda(self) -> float:
        """Where the field piles voxels up, even a lattice cannot tell them apart."""
        is_direct = self._columns is not None and self.sampling.shape[0] == 1
        return max(super().default_lambda(), _LEAST_LAMBDA if is_direct else IRREGULAR_LAMBDA)

    def forward(self, image: Tensor, coils: slice = slice(None)) -> Tensor:
        data = self._coefficients.new_zeros((len(self.maps[coils]), len(self.weights)))
        for phase, coefficients in zip(self._phases, self._coefficients, strict=True):
            data += coefficients * super().forward(phase * image, coils)
        return data

    def adjoint(self, data: Tensor) -> Tensor:
        data = data.to(self.compute.device)
        image = torch.zeros_like(self._phases[0])
        for phase, coefficients in zip(self._phases, self._coefficients, strict=True):
            image += phase.conj() * super().adjoint(data * coefficients.conj())
        return image

    def normal(self, images: Tensor) -> Tensor:
        return self._segmented(images, noise=False)

    def noise_normal(self, images: Tensor) -> Tensor:
        return self._segmented(images, noise=True)

    def alias_blocks(self, largest: int) -> Blocks | None:
        return self._columns if math.prod(self.sampling.shape[:2]) <= largest else None

    def _segmented(self, images: Tensor, noise: bool) -> Tensor:
        total = torch.zeros_like(images)
        for phase, (normal, noise_normal) in zip(self._phases, self._convolutions, strict=True):
            product = (noise_normal if noise else normal)(images * phase)
            total += product.mul_(phase.conj())
        return total
