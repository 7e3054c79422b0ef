"""The noise of a series of frames in each voxel, and what it does to a real function of them.

The frames are y = basis · x, and the components x have the covariance C[p, q] = E[δx_p conj(δx_q)].
Their noise is circular. A function f with the slopes s = ∂f/∂Re x + i ∂f/∂Im x changes by
Re(sᴴ δx), so to first order its variance is sᴴ C s / 2. Voxels are along the last axis.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..base.arrays import Array


class SeriesNoise(Protocol):
    @property
    def basis(self) -> Array:
        """(frame, component)."""

    def at(self, voxels: Array | slice) -> "SeriesNoise":
        """That of some voxels."""

    def of_frames(self) -> Array:
        """Their noise maps (frame, voxel)."""

    def of_components(self) -> Array:
        """Their noise maps (component, voxel)."""

    def on_components(self, slopes: Array) -> Array:
        """From slopes (frame, voxel) to slopes (component, voxel)."""

    def times(self, slopes: Array) -> Array:
        """C s / 2, for slopes (component, voxel)."""


@dataclass(frozen=True)
class Independent:
    """Frames from separate samples, which are their own components."""

    maps: Array  # (frame, voxel)

    @property
    def basis(self) -> Array:
        return np.eye(len(self.maps))

    def at(self, voxels: Array | slice) -> "Independent":
        return Independent(self.maps[:, voxels])

    def of_frames(self) -> Array:
        return self.maps.astype(float)

    def of_components(self) -> Array:
        return self.of_frames()

    def on_components(self, slopes: Array) -> Array:
        return slopes

    def times(self, slopes: Array) -> Array:
        product: Array = self.of_frames() ** 2 * slopes
        return product


@dataclass(frozen=True)
class Correlated:
    """Frames that are mixtures of a few components."""

    basis: Array  # (frame, component)
    covariance: Array  # (component, component, voxel)

    def at(self, voxels: Array | slice) -> "Correlated":
        return Correlated(self.basis, self.covariance[..., voxels])

    def of_frames(self) -> Array:
        basis = self.basis.astype(complex)
        pairs = basis[:, :, None] * basis[:, None, :].conj()
        return _root(np.tensordot(pairs, self.covariance, 2) / 2)

    def of_components(self) -> Array:
        return _root(np.einsum("ppv->pv", self.covariance).astype(complex) / 2)

    def on_components(self, slopes: Array) -> Array:
        return self.basis.conj().T @ slopes

    def times(self, slopes: Array) -> Array:
        product: Array = np.einsum("pqv,qv->pv", self.covariance, slopes) / 2
        return product


def error_bar(noise: SeriesNoise, slopes: Array) -> Array:
    """(voxel,), for slopes (component, voxel)."""
    return _root(np.sum(slopes.conj() * noise.times(slopes), axis=0))


def _root(variance: Array) -> Array:
    """Rounding may leave a variance of 0 slightly below it."""
    root: Array = np.sqrt(np.maximum(variance.real, 0))
    return root
