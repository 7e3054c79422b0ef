"""Exact noise at chosen voxels of an image too large for `DenseSense`, in float64.

It shares no code with the package. For B = M + λ'I and u = B⁻¹eₖ, the variance is Σₖₖ = uᴴM₂u.
"""

import numpy as np
from scipy.fft import fft2, ifft2, next_fast_len
from scipy.sparse.linalg import LinearOperator, cg, eigsh


def exact_noise(maps, k, weights, lambda_, voxels):
    """For whitened `maps` (coil, y, x), `k` (sample, kx ky), and `voxels` (n, y x)."""
    k, weights, size = k.astype(float), weights.astype(float), maps[0].size
    places = np.argwhere(maps.any(0))
    low, high = places.min(0), places.max(0) + 1
    maps = maps[:, low[0] : high[0], low[1] : high[1]].astype(complex)
    shape = maps.shape[1:]
    padded = [next_fast_len(2 * side - 1) for side in shape]
    along_y, along_x = (
        np.exp(2j * np.pi * np.outer(np.fft.fftfreq(side, 1 / side), column))
        for side, column in zip(padded, k.T[::-1], strict=True)
    )

    def normal(weights):
        """FᴴWF is a convolution, whose kernel is summed directly."""
        spectrum = fft2((along_y * weights) @ along_x.T / size)

        def product(image):
            coils = ifft2(fft2(maps * image.reshape(shape), padded) * spectrum)
            return (maps.conj() * coils[:, : shape[0], : shape[1]]).sum(0).ravel()

        return product

    def operator(product):
        return LinearOperator((maps[0].size,) * 2, product, dtype=complex)

    first, second = normal(weights), normal(weights**2)
    largest = eigsh(operator(first), 1, v0=np.abs(maps[0]).ravel(), tol=1e-4)[0][0]
    system = operator(lambda image: first(image) + lambda_ * 1.01 * largest * image)

    def variance(voxel):
        point = np.zeros(shape, complex)
        point[tuple(voxel - low)] = 1
        u, failed = cg(system, point.ravel(), rtol=1e-4)
        assert not failed
        return np.vdot(u, second(u)).real

    return np.sqrt(np.array([variance(voxel) for voxel in voxels]) / 2)
