"""How much of each simultaneous slice's signal appears in the others.

    leakage[p] = √(Σ_q≠p ‖R_p b_q‖² / mean_q ‖R_q b_q‖²)

b_q are the samples of slice q alone, and R_p gives the image of slice p (Xu et al., NeuroImage
2013). The group's mean signal is the measure, since a slice may be empty.

The b_q are the single-band lines, with which a simulated head's figure is within a third of its
true leakage. Without them the slices' images stand in, which shows only what λ causes.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Array, power, resize
from ..base.notices import Code, Notice, Notices
from ..calibration.combination import tapered
from ..calibration.single_band import single_band_blocks
from ..encoding.frame import Frame
from ..encoding.slices import on_a_plane

_VISIBLE = 0.1  # as for GRAPPA's misfit, aliases are plain to see above this share


def single_band_samples(frame: Frame, compression: Tensor | None) -> Tensor:
    """b (slice, coil, sample): the slices' calibration data, as the frame would sample them."""
    sampling, basis = on_a_plane(frame.kspace.sampling), frame.basis
    assert basis is not None
    mask = torch.from_numpy(np.broadcast_to(sampling.mask, sampling.shape).copy())
    blocks, _ = single_band_blocks(frame, compression)
    samples = torch.stack([resize(tapered(block), sampling.shape)[:, mask] for block in blocks])
    return samples * torch.from_numpy(basis.values * (sampling.variance > 0))[:, None]


def leakage(separated: Callable[[Tensor], Tensor], samples: Tensor) -> Array:
    """(slice,). `separated` takes a batch of samples to images (batch, slice, z, y, x)."""
    images = separated(samples / (float(samples.abs().max()) or 1.0))
    energy = power(images).flatten(2).sum(2, dtype=torch.float64).numpy(force=True)
    own = np.diag(energy)
    shares: Array = np.sqrt((energy - np.diag(own)).sum(0) / (own.mean() or 1.0))
    return shares


def leakage_warnings(share: float | None) -> Notices:
    if share is None or share < _VISIBLE:
        return ()
    text = (
        f"over {_VISIBLE:.0%} of a slice's signal leaks in from the slices that were excited with "
        "it, which the maps do not show; lower recon.lambda or the acceleration"
    )
    return (Notice(Code.SLICE_LEAKAGE, text),)
