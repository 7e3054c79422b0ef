"""The definitions of the maps as dense float64 algebra, sharing no code with the package."""

import numpy as np


def fourier_matrix(k, shape):
    """(sample, voxel) for `k` (sample, kx ky [kz]) in cycles per voxel."""
    r = np.indices(shape).reshape(len(shape), -1).T - np.array(shape) // 2
    return np.exp(-2j * np.pi * k[:, ::-1].astype(float) @ r.T) / np.sqrt(len(r))


def grid_points(mask):
    return ((np.argwhere(mask) - np.array(mask.shape) // 2) / mask.shape)[:, ::-1]


class DenseSense:
    """Whitened coils (coil, *shape), with noise of variance 1 in each sample."""

    def __init__(self, maps, k, weight, weights=None):
        self.shape = maps.shape[1:]
        self.weights = np.ones(len(k)) if weights is None else weights.ravel().astype(float)
        self.k = k
        self.maps = maps.reshape(len(maps), -1).astype(complex)
        self.inside = np.abs(self.maps).sum(0) > 0
        normal = self._gram(self.weights)
        shift = weight * 1.01 * np.linalg.eigvalsh(normal)[-1] if weight else 0
        self.inverse = np.linalg.inv(normal + shift * np.eye(len(normal)))
        self.covariance = self.inverse @ self._gram(self.weights**2) @ self.inverse

    def _gram(self, weights):
        """FᴴWF depends only on the distance between two voxels, so each is summed once."""
        distances = tuple(2 * size - 1 for size in self.shape)
        spread = sum(
            weights[part] @ fourier_matrix(self.k[part], distances).conj()
            for part in np.array_split(np.arange(len(weights)), len(weights) // 500 + 1)
        )
        spread *= np.sqrt(len(spread)) / len(self.inside)
        place = np.ravel_multi_index(np.nonzero(self.inside.reshape(self.shape)), distances)
        maps = self.maps[:, self.inside]
        return (maps.conj().T @ maps) * spread[place[:, None] - place + len(spread) // 2]

    def _on_grid(self, values):
        grid = np.zeros(len(self.inside), values.dtype)
        grid[self.inside] = values
        return grid.reshape(self.shape)

    def image(self, data):
        fourier = fourier_matrix(self.k, self.shape)
        coil_images = (data.reshape(len(data), -1) * self.weights) @ fourier.conj()
        return self._on_grid(self.inverse @ (coil_images * self.maps.conj()).sum(0)[self.inside])

    @property
    def noise(self):
        return self._on_grid(np.sqrt(np.diag(self.covariance).real / 2))

    def cartesian_g(self):
        acceleration = len(self.inside) / len(self.weights)
        sensitivity = (np.abs(self.maps) ** 2).sum(0).reshape(self.shape)
        return np.sqrt(2 * self.noise**2 * sensitivity / acceleration)


def error(estimate, truth):
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth)


def scaled_error(image, truth):
    """Of the magnitude, at its best scale."""
    image = np.abs(image)
    return error(image * np.sum(image * truth) / np.sum(image**2), truth)


def complex_noise(seed, *shape):
    """Of variance 1."""
    random = np.random.default_rng(seed)
    return (random.standard_normal(shape) + 1j * random.standard_normal(shape)) / np.sqrt(2)
