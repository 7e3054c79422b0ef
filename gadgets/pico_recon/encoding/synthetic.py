"""The samples (channel, sample) of a scan that is simulated for a prediction."""

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Array
from .interface import Sampling
from .noise import Whitening


def noise_free(sampling: Sampling, coil_images: Tensor) -> Tensor:
    """Of `coil_images` (channel, z, y, x). They are 0 where a readout is zero-filled."""
    return sampling.forward(coil_images) * torch.from_numpy(sampling.variance > 0)


def with_noise(signal: Tensor, noise: Whitening, variance: Array | float, seed: int) -> Tensor:
    """`variance` is that of each complex sample once it is whitened."""
    parts = np.random.default_rng(seed).standard_normal((2, len(noise.matrix), signal.shape[1]))
    white = (parts[0] + 1j * parts[1]) * np.sqrt(variance / 2)
    data = signal.numpy() + np.linalg.pinv(noise.matrix) @ white
    return torch.from_numpy(data.astype(np.complex64))
