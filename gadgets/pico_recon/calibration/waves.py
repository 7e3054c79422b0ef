"""Coil maps as Fourier series, which any grid can evaluate, and their phase.

A map is s(r) = Σ_k c_k exp(2πi k·r), with whole k, and r in fields of view of the calibration data.
"""

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Array, Shape, centred_range


def voxel_positions(shape: Shape, zoom: tuple[float, ...]) -> list[Array]:
    """The voxels' positions along each axis, in fields of view of the calibration data."""
    return [centred_range(n) / n * stretch for n, stretch in zip(shape, zoom, strict=True)]


def waves(positions: list[Array], coefficients: Tensor) -> list[Tensor]:
    """exp(2πi · position · k), (position, k), for each of the first axes of `coefficients`."""
    return [
        torch.from_numpy(np.exp(2j * np.pi * np.outer(p, centred_range(side)))).to(coefficients)
        for p, side in zip(positions, coefficients.shape, strict=False)
    ]


def at_positions(coefficients: Tensor, positions: list[Array]) -> Tensor:
    """Σ_k coefficients · exp(2πi k·r), (z, y, x, ...), for centred coefficients (z, y, x, ...)."""
    values = coefficients
    for wave in reversed(waves(positions, coefficients)):
        values = torch.tensordot(wave, values, ([1], [2]))
    return values


def on_image_grid(coefficients: Tensor, shape: Shape, zoom: tuple[float, ...]) -> Tensor:
    """Σ_k coefficients · exp(2πi k·r): centred (z, y, x) to an image of `shape`."""
    values = coefficients
    for wave in waves(voxel_positions(shape, zoom), coefficients):
        values = values.movedim(0, -1) @ wave.T
    return values


def aligned(vectors: Tensor, anchor: Tensor) -> Tensor:
    """`vectors` (..., coil), each turned so that the virtual coil `anchor` is real and positive."""
    phase = torch.sgn(vectors @ anchor).conj()
    return vectors * torch.where(phase == 0, 1, phase)[..., None]


def vector_length(vectors: Tensor) -> Tensor:
    """The norm (..., 1) of `vectors` (..., coil)."""
    length: Tensor = torch.linalg.vector_norm(torch.view_as_real(vectors), dim=(-2, -1))
    return length[..., None]
