"""A = F S with a field map f: a sample at time t sees the image times exp(-2πi f t).

    A x ≈ Σ_l b_l(t) · F S (φ_l x),    φ_l = exp(-2πi f τ_l)
    M x ≈ Σ_l conj(φ_l) · M_l (φ_l x),    M_l = the plain M with the weights W b_l(t)

M depends on the differences of f between voxels, so the segments are fitted to those. A product
then costs one plain product for each segment.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Array, fingerprint
from ..base.compute import HOST, Compute
from ..solvers.blocks import Blocks
from .basis import Basis
from .cartesian import CartesianSampling
from .coil_encoding import Encoding
from .distorted_columns import DistortedColumns
from .interface import Sampling
from .time_segments import time_segments

# The range of the field map times the length of the readout. It needs a rank of about 140. EPI of
# 60 ms with 600 Hz has 36.
MOST_CYCLES = 64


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


class OffResonantEncoding(Encoding):
    """The diagonal of M, and the g-factor's reference, are those without a field."""

    def __init__(
        self, maps: Tensor, sampling: Sampling, field: OffResonance, compute: Compute
    ) -> None:
        super().__init__(maps, sampling, compute)
        self.field = field
        inside = field.field_map[self.support.any(0).numpy(force=True)].astype(np.float64)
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
        host = replace(compute, device=HOST)  # its threads make the spectra for a GPU too
        spectra = host.map(lambda b: sampling.spectra(self._extent, b), segments.coefficients)
        self._segments = [self._convolutions_for(pair) for pair in spectra]
        self._columns = None
        if isinstance(sampling, CartesianSampling) and DistortedColumns.fits(sampling, field.times):
            frequencies = torch.from_numpy(field.field_map.ravel()).to(compute.device)
            self._columns = DistortedColumns(frequencies, sampling, field.times)

    def forward(self, image: Tensor, coils: slice = slice(None)) -> Tensor:
        data = self._coefficients.new_zeros((len(self.maps[coils]), len(self._weights)))
        for phase, coefficients in zip(self._phases, self._coefficients, strict=True):
            data += coefficients * super().forward(phase * image, coils)
        return data

    def adjoint(self, data: Tensor) -> Tensor:
        data = data.to(self.compute.device)
        image = torch.zeros_like(self.maps[0])
        for phase, coefficients in zip(self._phases, self._coefficients, strict=True):
            image += phase.conj() * super().adjoint(data * coefficients.conj())
        return image

    def normal(self, images: Tensor) -> Tensor:
        return self._segmented(images, noise=False)

    def noise_normal(self, images: Tensor) -> Tensor:
        return self._segmented(images, noise=True)

    def alias_blocks(self, largest: int) -> Blocks | None:
        fits = len(self.support) == 1 and math.prod(self.sampling.shape[:2]) <= largest
        return self._columns if fits else None

    def _segmented(self, images: Tensor, noise: bool) -> Tensor:
        total = torch.zeros_like(images)
        for phase, (normal, noise_normal) in zip(self._phases, self._segments, strict=True):
            product = (noise_normal if noise else normal)(images * phase)
            total += product.mul_(phase.conj())
        return total


def encoding_for(
    maps: Tensor,
    sampling: Sampling,
    field: OffResonance | None,
    compute: Compute,
    basis: Basis | None = None,
) -> Encoding:
    """The one place where a signal model is chosen."""
    if field is None:
        return Encoding(maps, sampling, compute, basis)
    assert basis is None
    return OffResonantEncoding(maps, sampling, field, compute)
