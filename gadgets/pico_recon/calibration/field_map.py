"""A field map from two gradient echoes.

    f = -unwrap(angle(Σ_c conj(I₁) I₂)) / (2π ΔTE)

The sign is that of the signal model exp(-2πi f t). Both echoes come from the same scanner as the
data that are corrected, so this holds whichever way that scanner counts phase.
"""

import numpy as np
import torch
from scipy.ndimage import distance_transform_edt, gaussian_filter, label

from ..base.arrays import Array
from ..base.errors import InputError
from ..encoding.cartesian import CartesianSampling
from ..encoding.interface import KSpace
from .centre import full_block, sample_indices

_LARGEST_BLOCK = (48, 128, 128)  # samples (z, y, x); a field varies more slowly than that
_SMOOTHING = 1.0  # voxels: the Gaussian's standard deviation
_FAINTEST = 0.1  # of the bright voxels' magnitude: the phase of fainter ones is not used
# Between the two echoes, over the coils and a voxel's neighbours. Noise alone stays near
# 1 / √(their number), and an SNR of 2 in each coil reaches this.
_LEAST_COHERENCE = 0.7
_WEIGHT_OUTSIDE = 1e-3  # of the brightest voxel's: enough to smooth the field beyond the object


def frequencies(first: KSpace, second: KSpace, seconds: float) -> Array:
    """f (z, y, x) in Hz on the grid of two Cartesian echoes that are `seconds` apart.

    It is smoothed, and continued beyond the object. Each part of the object is taken to have a
    median within ±1 / (2 ΔTE).
    """
    from skimage.restoration import unwrap_phase  # slow to import

    product, energy = _product_of_echoes(first, second)
    magnitude = np.sqrt(np.abs(product))
    inside = magnitude > _FAINTEST * np.percentile(magnitude, 99)
    coherent = np.abs(gaussian_filter(product, _SMOOTHING))
    inside &= coherent > _LEAST_COHERENCE * gaussian_filter(energy, _SMOOTHING)
    if not inside.any():
        return np.zeros(product.shape, np.float32)
    wrapped = np.ma.masked_array(np.angle(product), ~inside).squeeze()
    phase = np.asarray(unwrap_phase(wrapped, rng=0)).reshape(product.shape)
    parts, count = label(inside)
    for number in range(1, count + 1):
        part = parts == number
        phase[part] -= 2 * np.pi * np.round(np.median(phase[part]) / (2 * np.pi))
    nearest = distance_transform_edt(~inside, return_distances=False, return_indices=True)
    weight = np.where(inside, magnitude / magnitude.max(), _WEIGHT_OUTSIDE)
    smooth = gaussian_filter(weight * phase[tuple(nearest)], _SMOOTHING)
    smooth /= gaussian_filter(weight, _SMOOTHING)
    return np.asarray(-smooth / (2 * np.pi * seconds), np.float32)


def _product_of_echoes(first: KSpace, second: KSpace) -> tuple[Array, Array]:
    """Σ_c conj(I₁) I₂, and the most that it could be, from the fully sampled centre of both."""
    indices = []
    for echo in (first, second):
        assert isinstance(echo.sampling, CartesianSampling)
        indices.append(sample_indices(echo.sampling))
    shape = first.sampling.shape
    if second.sampling.shape != shape or len(first.data) != len(second.data):
        raise InputError("its two echoes differ in their matrix or their channels")
    measured = indices[0][1] & indices[1][1]
    box = full_block(measured, tuple(n // 2 for n in shape), _LARGEST_BLOCK)
    if box is None:
        raise InputError("the centre of its k-space is undersampled")
    # A window against ringing, whose phase would be that of another place.
    z, y, x = np.ix_(*[np.sqrt(np.hanning(side.stop - side.start + 2)[1:-1]) for side in box])
    windows = []
    for echo, (index, _) in zip((first, second), indices, strict=True):
        window = np.zeros(echo.data.shape[1], np.float32)
        window[index[box]] = z * y * x
        windows.append(torch.from_numpy(window))
    product, energy = np.zeros(shape, np.complex128), np.zeros(shape)
    for coil in range(len(first.data)):
        early, late = (
            echo.sampling.adjoint(echo.data[coil : coil + 1] * window)[0].numpy().astype(complex)
            for echo, window in zip((first, second), windows, strict=True)
        )
        product += early.conj() * late
        energy += np.abs(early * late)
    return product, energy
