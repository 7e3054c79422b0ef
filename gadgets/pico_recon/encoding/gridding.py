"""The sums of `nufft` for a 2D trajectory, by Kaiser-Bessel gridding in torch.

    samples = interpolate(FFT(zero-pad(image / apodisation))),    and its adjoint

This keeps the work on a GPU. FINUFFT is faster on a CPU, and needs less memory for a volume.
cufinufft would take 115 MB, and be tied to one version of CUDA.
The kernel's shape is that of Beatty et al. (IEEE Trans Med Imaging 2005, Eq. 5).
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import SPACE, Array, Shape, centred_range, resize
from ..base.compute import select

_OVERSAMPLING = 2
_WIDTH = 6  # grid cells; the sums are then within 1e-5, as FINUFFT's are asked to be
_BETA = math.pi * math.sqrt((_WIDTH / _OVERSAMPLING * (_OVERSAMPLING - 0.5)) ** 2 - 0.8)


def uses_gridding(shape: Shape, device: torch.device) -> bool:
    return device.type != "cpu" and shape[0] == 1 and min(shape[1:]) > 1


class Gridding:
    """Unscaled sums between centred images (1, y, x) and the points `k`, as complex64.

    `k` (sample, 3) is (kz, ky, kx) in cycles per voxel.
    """

    def __init__(self, k: Array, shape: Shape, device: torch.device) -> None:
        self._shape = shape
        self._grid = (1, _OVERSAMPLING * shape[1], _OVERSAMPLING * shape[2])
        ky, kx = torch.from_numpy(k[:, 1:].astype(np.float64)).to(device).unbind(1)
        self._rows, self._row_weights = _neighbours(ky, self._grid[1])
        self._columns, self._column_weights = _neighbours(kx, self._grid[2])
        apodisation = np.outer(_apodisation(shape[1]), _apodisation(shape[2]))
        self._deapodisation = torch.from_numpy(1 / apodisation.astype(np.float32)).to(device)
        # A caller sizes its batch by the images. For each of them, the temporaries here are the
        # oversampled grid and a row of every sample's kernel, which can be far larger.
        largest = max(math.prod(self._grid), _WIDTH * len(k)) * torch.complex64.itemsize
        self._batch = select(str(device)).batch(largest)

    def to_grid(self, samples: Tensor) -> Tensor:
        """Σ_k samples · exp(+2πi k·r): (batch, sample) to (batch, 1, y, x)."""
        return torch.cat([self._to_grid(part) for part in samples.split(self._batch)])

    def to_samples(self, images: Tensor) -> Tensor:
        """Σ_r images · exp(-2πi k·r): (batch, 1, y, x) to (batch, sample)."""
        return torch.cat([self._to_samples(part) for part in images.split(self._batch)])

    def _to_grid(self, samples: Tensor) -> Tensor:
        cells = samples.new_zeros((math.prod(self._grid), len(samples)))
        for row in range(_WIDTH):
            index, weights = self._taps(row)
            # Unlike `index_add_`, this adds in a fixed order on CUDA, so one seed gives one result.
            cells.index_put_((index,), weights * samples.T[:, None], accumulate=True)
        images = torch.fft.ifft2(cells.T.reshape(-1, *self._grid), norm="forward")
        return resize(torch.fft.fftshift(images, SPACE), self._shape) * self._deapodisation

    def _to_samples(self, images: Tensor) -> Tensor:
        padded = resize(images * self._deapodisation, self._grid)
        cells = torch.fft.fft2(torch.fft.ifftshift(padded, SPACE)).flatten(1).T.contiguous()
        samples = images.new_zeros((len(self._rows), len(images)))
        for row in range(_WIDTH):
            index, weights = self._taps(row)
            samples += (cells[index] * weights).sum(1)
        return samples.T

    def _taps(self, row: int) -> tuple[Tensor, Tensor]:
        """One row of each sample's kernel: flat indices (sample, tap), weights (sample, tap, 1)."""
        index = self._rows[:, row, None] * self._grid[2] + self._columns
        weights = self._row_weights[:, row, None] * self._column_weights
        return index, weights[..., None]


def _neighbours(k: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The nearest of `size` cells in FFT order, and the kernel there. Both are (sample, tap)."""
    place = k[:, None] * size
    cells = torch.ceil(place - _WIDTH / 2) + torch.arange(_WIDTH, device=k.device)
    inside = (1 - ((cells - place) / (_WIDTH / 2)) ** 2).clamp_min(0)
    kernel = torch.i0(_BETA * inside.sqrt()) / float(np.i0(_BETA))
    return cells.long() % size, kernel.float()


def _apodisation(size: int) -> Array:
    """The kernel's Fourier transform at each voxel of an axis."""
    root = np.sqrt(_BETA**2 - (np.pi * _WIDTH * centred_range(size) / (_OVERSAMPLING * size)) ** 2)
    transform: Array = _WIDTH * np.sinh(root) / root / np.i0(_BETA)
    return transform
