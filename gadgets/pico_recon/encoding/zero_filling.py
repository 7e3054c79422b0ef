"""The part of M that comes from the zeros beyond the outline of a Cartesian scan."""

import torch
from torch import Tensor

from .coil_encoding import Encoding


def zero_filling(encoding: Encoding, images: Tensor) -> Tensor:
    """M less AᴴWA over the acquired samples alone, on a batch of images."""
    if encoding.sampling.acceleration is None:  # a trajectory has none
        return torch.zeros_like(images)
    acquired = torch.from_numpy(encoding.sampling.variance > 0).to(images.device)
    signal = torch.stack([encoding.adjoint(encoding.forward(x) * acquired) for x in images])
    return encoding.normal(images) - signal
