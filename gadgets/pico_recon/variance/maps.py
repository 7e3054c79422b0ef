"""g, SNR and the noise map from a variance."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class NoiseMaps:
    """Each (z, y, x), and 0 where the coil maps are."""

    g: Tensor
    snr: Tensor
    noise: Tensor


def noise_maps(image: Tensor, variance: Tensor, reference: Tensor, sigma2: float) -> NoiseMaps:
    """noise = √(σ² variance / 2), SNR = |image| / noise, g = √(variance / reference)."""
    if not torch.isfinite(variance).all():
        raise ArithmeticError("the variance is not finite")
    variance = variance.clamp_min(0)
    noise = (variance * (sigma2 / 2)).sqrt()
    return NoiseMaps(
        g=torch.where(reference > 0, variance / reference, 0).sqrt(),
        snr=torch.where(noise > 0, image.abs() / noise, 0),
        noise=noise,
    )
