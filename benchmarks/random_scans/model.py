"""The definitions of docs/numbers.md as dense float64 algebra. It shares no code with the product.

    x = (M + λ'I)⁻¹ AᴴW b,    Σ = (M + λ'I)⁻¹ M₂ (M + λ'I)⁻¹,    g = σ / (√R σ_ref)

The data are whitened to a variance of 1, and images are (z, y, x) on the encoded grid.
"""

import functools
import itertools

import numpy as np
from scipy import sparse
from tests.support.dense import fourier_matrix, grid_points

from .coverage import as_lines, counted, covered_points, region
from .sampling import Pattern
from .scans import Scan, centred

_NORM_MARGIN = 1.01
_BRIGHTEST = 0.01  # of the voxels: a prior's λ' is λ times their mean in the adjoint image
_ADMM_STEPS, _ADMM_PENALTY = 1500, 0.05
_MOST_STEPS, _SETTLED = 20_000, 1e-6  # with more unknowns than samples, the steps shrink slowly
_WAVELET_LEVELS, _WAVELET_STEP = 2, 1.3


class Reference:
    """The g-factor's, for a coil sensitivity of 1. A trajectory needs its weights for this."""

    def __init__(self, scan: Scan) -> None:
        sampling, voxels = scan.sampling, scan.maps[0].size
        if isinstance(sampling, Pattern):
            self.acceleration = covered_points(sampling) / sampling.mask.sum()
            self.covered_share = covered_points(sampling) / voxels
            self.weights = sampling.mask.astype(float)
            mean_variance = np.mean((self.weights / scan.averages[..., None])[sampling.mask])
            self.variance = self.acceleration * self.covered_share * mean_variance  # R σ_ref²
        else:
            self.acceleration, self.covered_share = None, sampling.area
            self.weights = sampling.weights * sampling.area * voxels / sampling.weights.sum()
            self.variance = np.sum(self.weights**2 / scan.averages[..., None]) / voxels


def whitened(scan: Scan, values: np.ndarray) -> np.ndarray:
    """Of coil maps or data (coil, ...)."""
    return np.tensordot(np.linalg.inv(np.linalg.cholesky(scan.covariance)), values, 1)


def zero_filled(scan: Scan, image: np.ndarray) -> np.ndarray:
    """The whitened coil images of `image` that full sampling of the covered region gives."""
    coil_images = whitened(scan, scan.maps * image)
    if isinstance(scan.sampling, Pattern):
        return centred(np.fft.ifftn, centred(np.fft.fftn, coil_images) * region(scan.sampling))
    return coil_images


class Dense:
    """SENSE, TV and wavelets with the scan's own coil maps, where those are not 0.

    Other `maps` may be (coil, component, z, y, x), and images then have that axis too. Each
    component is moved along y by its entry in `shifts`, in fields of view. Off-resonance
    adds the phase `cycles` (sample, voxel), which is f t.
    """

    def __init__(
        self,
        scan: Scan,
        lambda_: float,
        maps: np.ndarray | None = None,
        shifts: np.ndarray | None = None,
        cycles: np.ndarray | float = 0.0,
    ) -> None:
        self._scan, self._lambda = scan, lambda_
        self.reference = Reference(scan)
        maps = scan.maps if maps is None else maps
        self.support = maps.any(axis=0)
        self._maps = whitened(scan, maps)[:, self.support]
        shape, sampling, weights = self.support.shape[-3:], scan.sampling, self.reference.weights
        if isinstance(sampling, Pattern):
            fourier = fourier_matrix(grid_points(np.ones(shape, bool)), shape)
        else:
            k = sampling.k.reshape(-1, sampling.k.shape[2])
            fourier = fourier_matrix(k, shape[-k.shape[1] :])
        fourier = fourier * np.exp(-2j * np.pi * cycles)
        self._fourier = fourier[:, np.flatnonzero(self.support) % fourier.shape[1]]
        if shifts is not None:
            lines = np.indices(shape)[1].ravel() - shape[1] // 2
            self._fourier *= np.exp(
                -2j * np.pi * np.outer(lines, shifts[self.support.nonzero()[0]])
            )
        self._normal = self._gram(counted(sampling) if isinstance(sampling, Pattern) else weights)
        eigenvalues = np.linalg.eigvalsh(self._normal)
        self._norm = _NORM_MARGIN * eigenvalues[-1]
        shift = lambda_ * self._norm
        self.condition = (eigenvalues[-1] + shift) / max(eigenvalues[0] + shift, 1e-16 * self._norm)
        self._inverse = np.linalg.inv(self._normal + shift * np.eye(len(eigenvalues)))

    def image(self, data: np.ndarray) -> np.ndarray:
        """Of unwhitened, averaged data."""
        return self._on_grid(self._inverse @ self._adjoint(data))

    def noise(self) -> np.ndarray:
        middle = self._gram(self.reference.weights**2 / self._scan.averages[..., None])
        variance = np.sum((self._inverse @ middle) * self._inverse.T, axis=1).real
        return self._on_grid(np.sqrt(variance / 2))

    def covariance(self) -> np.ndarray:
        """(component, component, z, y, x)."""
        middle = self._gram(self.reference.weights**2 / self._scan.averages[..., None])
        whole = np.pad(self._inverse @ middle @ self._inverse, (1, 0))
        index = self._on_grid(np.arange(1, len(whole)))
        return whole[index[:, None], index]

    def response(self) -> np.ndarray:
        heights = np.sum(self._inverse * self._gram(self.reference.weights).T, axis=1)
        return self._on_grid(np.abs(heights) / self.reference.covered_share)

    def gridded_twice(self, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The image and the noise map of x = AᴴWA AᴴW b."""
        weights = self.reference.weights
        gram, middle = self._gram(weights), self._gram(weights**2 / self._scan.averages[..., None])
        variance = np.sum((gram @ middle) * gram.T, axis=1).real
        return self._on_grid(gram @ self._adjoint(data)), self._on_grid(np.sqrt(variance / 2))

    def tv_image(self, data: np.ndarray) -> np.ndarray:
        """argmin ½‖W^½(Ax - b)‖² + λ'‖∇x‖₁ with M scaled to norm 1, by ADMM."""
        rhs = self._adjoint(data) / self._norm
        gradient = self._gradient()
        system = self._normal / self._norm + _ADMM_PENALTY * (gradient.T @ gradient).toarray()
        inverse, threshold = np.linalg.inv(system), self._lambda * _peak(rhs) / _ADMM_PENALTY
        edges = dual = np.zeros(gradient.shape[0], complex)
        for _ in range(_ADMM_STEPS):
            x = inverse @ (rhs + _ADMM_PENALTY * (gradient.T @ (edges - dual)))
            moved = gradient @ x + dual
            edges = moved * (1 - threshold / np.maximum(np.abs(moved), threshold))
            dual = moved - edges
        return self._on_grid(x)

    def wavelet_image(self, data: np.ndarray) -> np.ndarray:
        """The x that a gradient step and shrinkage leave as it is, by Douglas-Rachford steps."""
        rhs = _WAVELET_STEP * self._adjoint(data) / self._norm
        inverse = np.linalg.inv(_WAVELET_STEP * self._normal / self._norm + np.eye(len(rhs)))
        details, overlap = _haar_details(self.support.shape[-3:])
        components = self.support.size // details.shape[1]
        details = sparse.block_diag([details] * components, format="csr")
        overlap = np.tile(overlap, components)
        details, threshold = details[:, self.support.ravel()], self._lambda * _peak(rhs)
        back = details.T.tocsr()
        z = np.zeros_like(rhs)
        for step in range(_MOST_STEPS):
            x, before = inverse @ (rhs + z), z
            values = details @ (2 * x - z)
            z = x - back @ (values * threshold / np.maximum(np.abs(values), threshold) / overlap)
            if step >= _ADMM_STEPS and np.linalg.norm(z - before) < _SETTLED * np.linalg.norm(z):
                break
        return self._on_grid(x)

    def weighted_error(self, image: np.ndarray, truth: np.ndarray) -> float:
        """‖image - truth‖ / ‖truth‖ in the norm √(xᴴMx). `image` is cropped, and `truth` is not."""
        x = truth[self.support]
        change = image[self._scan.cropped(self.support)] - x
        return np.sqrt(abs(np.vdot(change, self._normal @ change) / np.vdot(x, self._normal @ x)))

    def _gradient(self) -> sparse.csr_matrix:
        """Circular differences between neighbours that both have coil maps, (edge, voxel)."""
        index = self._on_grid(np.arange(len(self._normal)))
        identity, parts = sparse.identity(len(self._normal), format="csr"), []
        for axis in np.flatnonzero(np.array(index.shape[-3:]) > 1) - 3:
            both = self.support & np.roll(self.support, -1, axis)
            parts.append(identity[np.roll(index, -1, axis)[both]] - identity[index[both]])
        return sparse.vstack(parts, format="csr")

    def _gram(self, weights: np.ndarray) -> np.ndarray:
        """Aᴴ · weights · A."""
        used = weights.ravel() > 0
        rows = self._fourier[used]
        spread = (rows.conj().T * weights.ravel()[used]) @ rows
        return (self._maps.conj().T @ self._maps) * spread

    def _adjoint(self, data: np.ndarray) -> np.ndarray:
        weighted = (whitened(self._scan, data) * self.reference.weights).reshape(len(data), -1)
        return np.sum(self._maps.conj() * (weighted @ self._fourier.conj()), axis=0)

    def _on_grid(self, values: np.ndarray) -> np.ndarray:
        grid = np.zeros(self.support.shape, values.dtype)
        grid[self.support] = values
        return grid


class DenseSubspace(Dense):
    """Frames that are `basis` (frame, component) times the images. Data are (coil, frame, ...).

    `holds` marks each frame's readouts. Together they are the scan's.
    """

    def __init__(self, scan: Scan, lambda_: float, basis: np.ndarray, holds: np.ndarray) -> None:
        self._basis, self._holds = basis, holds[..., None]
        super().__init__(scan, lambda_, np.stack([scan.maps] * basis.shape[1], axis=1))

    def references(self) -> np.ndarray:
        """R σ_ref² of each frame alone, for a sensitivity of 1."""
        voxels, weights = self._scan.maps[0].size, self.reference.weights * self._holds
        totals = weights.reshape(len(weights), -1).sum(axis=1)
        noise = (weights**2 / self._scan.averages[..., None]).reshape(len(weights), -1).sum(axis=1)
        return (self.reference.covered_share * voxels / totals) ** 2 * noise / voxels

    def _gram(self, weights: np.ndarray) -> np.ndarray:
        """A frame has the zero filling of its own readouts, and its share of all the other."""
        holds, sampling = self._holds * np.ones(weights.shape), self._scan.sampling
        if isinstance(sampling, Pattern):
            own = sampling.mask
            if as_lines(sampling):
                own = np.broadcast_to(own.any(axis=2, keepdims=True), own.shape)
            holds = np.where(own, holds, holds[:, own].mean(axis=1)[:, None, None, None])
        gram = super()._gram
        return sum(
            np.outer(row.conj(), row) * gram(weights * held)
            for row, held in zip(self._rows(), holds, strict=True)
        )

    def _adjoint(self, data: np.ndarray) -> np.ndarray:
        adjoint = super()._adjoint
        frames = zip(self._rows(), data.swapaxes(0, 1), self._holds, strict=True)
        return sum(row.conj() * adjoint(one * held) for row, one, held in frames)

    def _rows(self) -> np.ndarray:
        """(frame, unknown)."""
        return self._basis[:, np.nonzero(self.support)[0]]


def _peak(image: np.ndarray) -> float:
    return np.sort(np.abs(image))[-int(np.ceil(_BRIGHTEST * len(image))) :].mean()


def _haar_details(shape: tuple[int, ...]) -> tuple[sparse.csr_matrix, np.ndarray]:
    """Each Haar wavelet of norm 1 at each place, (wavelet, voxel), and the voxels that it spans."""
    sizes, bands, spans = [size for size in shape if size > 1], [], []
    for width in 2 ** np.arange(1, _WAVELET_LEVELS + 1):
        box, step = np.ones(width), np.repeat([1, -1], width // 2)
        for profiles in list(itertools.product((box, step), repeat=len(sizes)))[1:]:
            factors = [
                sum(value * np.roll(np.eye(size), n, 1) for n, value in enumerate(profile))
                for size, profile in zip(sizes, profiles, strict=True)
            ]
            spans.append(width ** len(sizes))
            bands.append(functools.reduce(sparse.kron, factors) / np.sqrt(spans[-1]))
    return sparse.vstack(bands, format="csr"), np.repeat(spans, np.prod(shape))
