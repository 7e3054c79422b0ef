"""K-space for the coil maps, from frames in a subspace that have no calibration lines.

It is one coefficient, usually the first, fitted at each point to the frames f that hold it:

    Σ_f conj(b_f) y_f / Σ_f |b_f|²,    with b its column of the basis

Where the frames differ in their points, the other coefficients leak into it. So frames with a
centre of their own are preferred.
"""

import numpy as np
import torch

from ..base.arrays import Array
from ..encoding.basis import Basis
from ..encoding.cartesian import CartesianSampling
from ..encoding.frame import cartesian_kspace
from ..encoding.interface import KSpace
from .centre import SMALLEST_BLOCK, full_block, sample_indices

_OWN_CENTRE = 2 * SMALLEST_BLOCK  # samples along each axis: twice ESPIRiT's kernel


def coefficient(frames: list[KSpace], pooled: KSpace, basis: Basis, number: int = 0) -> KSpace:
    """`pooled` and `basis` are those of the `frames`, which may hold more samples on a grid."""
    if not isinstance(pooled.sampling, CartesianSampling):
        factors = basis.values[number].conj() / np.sqrt(np.mean(np.abs(basis.values[number]) ** 2))
        return KSpace(pooled.data * torch.from_numpy(factors), pooled.sampling)
    shape, column = pooled.sampling.shape, basis.mix[:, number]
    with_centre = [n for n, frame in enumerate(frames) if column[n] and has_centre(frame)]
    total = np.zeros((len(pooled.data), *shape), np.complex64)
    energy, variance, count = np.zeros((3, *shape))
    for n in with_centre or range(len(frames)):
        index, measured = _indices(frames[n])
        samples = index[measured]
        total[:, measured] += np.conj(column[n]) * frames[n].data.numpy()[:, samples]
        energy += abs(column[n]) ** 2 * measured
        variance[measured] += abs(column[n]) ** 2 * frames[n].sampling.variance[samples]
        count += measured
    known = (energy > 0) & (count >= len(with_centre))
    scale = known / np.where(known, energy, 1)
    lines = np.asarray(known.any(axis=2))
    data = (total[:, lines] * scale[lines]).astype(np.complex64)
    return cartesian_kspace(data, (variance * scale**2)[lines], lines)


def _indices(frame: KSpace) -> tuple[Array, Array]:
    assert isinstance(frame.sampling, CartesianSampling)
    return sample_indices(frame.sampling)


def has_centre(frame: KSpace) -> bool:
    measured = _indices(frame)[1]
    box = full_block(measured, tuple(n // 2 for n in measured.shape), _OWN_CENTRE)
    return box is not None and measured[box].shape == tuple(
        min(n, _OWN_CENTRE) for n in measured.shape
    )
