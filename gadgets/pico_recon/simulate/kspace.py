"""Trajectories (readout, sample, kx ky [kz]) in cycles per voxel, and the signal along them."""

import math

import numpy as np

from ..base.arrays import Array, Shape, centred_range
from ..encoding.nufft import Nufft

GOLDEN_ANGLE = np.pi * (math.sqrt(5) - 1) / 2


def spiral(size: int, interleaves: int, samples: int) -> Array:
    """Archimedean, just fully sampled for a `size` matrix. It starts slowly, as gradients do."""
    time = np.arange(samples) / samples
    radius = time / np.sqrt(0.1 + 0.9 * time) / 2
    turns = radius * size / interleaves + np.arange(interleaves)[:, None] / interleaves
    return _columns(radius * np.exp(2j * np.pi * turns))


def radial(spokes: int, samples: int, golden: bool = False) -> Array:
    angles = np.arange(spokes) * (GOLDEN_ANGLE if golden else np.pi / spokes)
    return _columns(np.outer(np.exp(1j * angles), centred_range(samples) / samples))


def radial_3d(spokes: int, samples: int) -> Array:
    """Diameters whose ends spiral evenly over a hemisphere."""
    height = (np.arange(spokes) + 0.5) / spokes
    plane = np.sqrt(1 - height**2) * np.exp(2j * GOLDEN_ANGLE * np.arange(spokes))
    directions = np.stack([plane.real, plane.imag, height], axis=-1)
    k: Array = directions[:, None] * (centred_range(samples) / samples)[:, None]
    return k.astype(np.float32)


def poisson_disc(shape: Shape, acceleration: float, calibration: int = 24, seed: int = 0) -> Array:
    """A variable-density mask of two axes, with a fully sampled centre."""
    from sigpy.mri import poisson  # slow to import

    centre = (calibration, calibration)
    mask: Array = poisson(shape, acceleration, centre, crop_corner=False, seed=seed).real > 0
    return mask


def on_grid(coil_images: Array, encoded: Shape | None = None) -> Array:
    """The centred unitary FFT of (coil, [z,] y, x), in a field of view of `encoded` voxels."""
    axes = tuple(range(1, coil_images.ndim))
    sides = zip(encoded or coil_images.shape[1:], coil_images.shape[1:], strict=True)
    padding = [(n // 2 - m // 2, n - m - (n // 2 - m // 2)) for n, m in sides]
    padded = np.fft.ifftshift(np.pad(coil_images, [(0, 0), *padding]), axes)
    return np.fft.fftshift(np.fft.fftn(padded, axes=axes, norm="ortho"), axes).astype(np.complex64)


def along(trajectory: Array, coil_images: Array) -> Array:
    """Σ_r image · exp(-2πi k·r) / √voxels, as (coil, readout, sample)."""
    shape = (1, *coil_images.shape[1:])[-3:]
    k = np.zeros((math.prod(trajectory.shape[:-1]), 3))
    k[:, -trajectory.shape[-1] :] = trajectory.reshape(len(k), -1)[:, ::-1]
    nufft = Nufft(k, shape, accuracy=1e-7)
    samples: Array = np.stack([nufft.to_samples(image) for image in coil_images])
    samples /= math.sqrt(math.prod(shape))
    return samples.reshape(-1, *trajectory.shape[:-1])


def along_with_field(
    trajectory: Array, coil_images: Array, field_map: Array, dwell: float
) -> Array:
    """As `along`, with the further factor exp(-2πi f t), as a direct sum over the voxels.

    `field_map` is f in Hz, and t grows by `dwell` µs with each sample of a readout.
    """
    inside = coil_images.any(axis=0)
    positions = (np.argwhere(inside) - np.array(inside.shape) // 2)[:, ::-1]
    images = coil_images[:, inside].astype(np.complex64) / math.sqrt(inside.size)
    data = np.empty((len(images), *trajectory.shape[:2]), np.complex64)
    for sample in range(trajectory.shape[1]):
        cycles = (
            positions @ trajectory[:, sample].T + field_map[inside, None] * sample * dwell * 1e-6
        )
        data[:, :, sample] = images @ np.exp(-2j * np.pi * (cycles % 1).astype(np.float32))
    return data


def _columns(k: Array) -> Array:
    return np.stack([k.real, k.imag], axis=-1).astype(np.float32)
