"""The g-factor, SNR and noise maps that follow from a variance.

    g = √(variance / reference)    (the paper's Eq. 11)
    noise = √(σ² variance / 2)
    SNR = |image| / noise

The noise map is that of one real component, as in Gadgetron. The paper's σ is larger by √2.
"""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class NoiseMaps:
    """Each is (z, y, x), and 0 where the coil maps are 0. `noise` is in the image's units."""

    g: Tensor
    snr: Tensor
    noise: Tensor


def noise_maps(image: Tensor, variance: Tensor, reference: Tensor, sigma2: float) -> NoiseMaps:
    """`variance` is diag Σ and `reference` is R σ_ref², both (z, y, x) and for σ² = 1."""
    if not torch.isfinite(variance).all():
        raise ArithmeticError("the variance is not finite")
    variance = variance.clamp_min(0)
    noise = (variance * (sigma2 / 2)).sqrt()
    return NoiseMaps(
        g=torch.where(reference > 0, variance / reference, 0).sqrt(),
        snr=torch.where(noise > 0, image.abs() / noise, 0),
        noise=noise,
    )
