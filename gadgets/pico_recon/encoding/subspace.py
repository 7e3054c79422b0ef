"""Frames that lie in a subspace, as one problem: frame f is Σ_p matrix[f, p] · x[p].

The frames' samples are pooled, and each sees the coefficients x through its frame's row. The normal
operator is then a matrix of convolutions, whose cost does not depend on the number of frames
(Tamir et al., Magn Reson Med 2017).

Zero filling begins beyond the outline of all the frames together, and density weights are computed
for all their samples together. The reference of a frame's g is that frame alone, with its own R.
That of a coefficient is the least-squares fit to those references.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..base import limits
from ..base.arrays import Array, Shape, fingerprint
from ..base.errors import InputError
from ..base.lazy import lazy_property
from .basis import Basis
from .cartesian import CartesianSampling, as_multiplier
from .interface import KSpace
from .noncartesian import NonCartesianSampling

# Of the largest singular value. The normal equations square it, which float32 then cannot resolve.
_DEPENDENT = 1e-4


class PooledGrid(CartesianSampling):
    """The samples of several frames on one grid, on which a point may come many times.

    The covered region is that of all the frames together. Beyond it, each frame is zero-filled
    in proportion to its samples.
    """

    def __init__(self, frames: list[CartesianSampling], variances: list[Array]) -> None:
        """`variances` are the frames' own. The samples are those at which they are not NaN."""
        self.frames, shape = frames, frames[0].shape
        kept = [~np.isnan(variance) for variance in variances]
        points = np.concatenate(
            [
                np.flatnonzero(np.broadcast_to(frame.mask, shape))[chosen]
                for frame, chosen in zip(frames, kept, strict=True)
            ]
        )
        variance = np.concatenate(variances)[np.concatenate(kept)]
        self._used, self._places = np.unique(points, return_inverse=True)
        mask = np.zeros(shape, bool)
        mask.flat[self._used] = True
        if (mask == mask[..., :1]).all():
            mask = mask[..., :1]
        super().__init__(shape, mask, variance, frames[0].limits)
        self.weights = np.ones(len(points), np.float32)
        acquired = np.bincount(self._places, variance) > 0
        self.union = CartesianSampling(shape, mask, acquired, self.limits)

    @lazy_property
    def acceleration(self) -> float:
        """The frames' mean."""
        points = self.covered_share * math.prod(self.shape) * len(self.frames)
        return points / int(np.count_nonzero(self.variance))

    @property
    def covered_share(self) -> float:
        return self.union.covered_share

    @lazy_property
    def identity(self) -> bytes:
        return self.union.identity + fingerprint(self._places, self.variance)

    def forward(self, images: Tensor) -> Tensor:
        return self.union.forward(images)[:, torch.from_numpy(self._places).to(images.device)]

    def adjoint(self, samples: Tensor) -> Tensor:
        places = torch.from_numpy(self._places).to(samples.device)
        sums = samples.new_zeros((len(self._used), len(samples)))
        return self.union.adjoint(sums.index_put_((places,), samples.T, accumulate=True).T)

    def spectra(self, extent: Shape, factor: Array | None = None) -> tuple[Tensor, Tensor]:
        factor = (self.weights if factor is None else factor).astype(np.float64)
        filling = self.union.coverage.weights * (factor.sum() / len(self._used))
        signal, noise = np.zeros((2, *self.shape), np.float32)
        signal[...] = filling
        signal.flat[self._used] = np.bincount(self._places, factor)
        noise.flat[self._used] = np.bincount(self._places, factor * self.variance)
        return as_multiplier(signal), as_multiplier(noise)


def checked_basis(values: Array) -> Array:
    """The user's basis (frame, component), as complex64 or float32."""
    if values.ndim != 2 or values.dtype.kind not in "iufc" or not values.size:
        raise InputError(
            f"the basis must be numbers (frame, component), not {values.dtype} {values.shape}"
        )
    if values.shape[1] > len(values):
        raise InputError(
            f"the basis has shape {values.shape}, so more components than frames; it must be "
            "(frame, component)"
        )
    limits.check("the number of components in the basis", values.shape[1], limits.COMPONENTS)
    matrix = np.array(values, np.complex64 if values.imag.any() else None)
    if not np.isfinite(matrix).all():
        raise InputError("the basis holds NaN or infinite values")
    singular = np.linalg.svd(matrix.astype(np.complex128), compute_uv=False)
    if not singular[-1] > _DEPENDENT * singular[0]:
        raise InputError(
            "the columns of the basis are nearly dependent, or differ too much in size; make "
            "them orthonormal, as an SVD does"
        )
    return matrix if values.imag.any() else matrix.real.astype(np.float32)


def pooled(frames: list[KSpace], levels: list[float], matrix: Array) -> tuple[KSpace, Basis]:
    """`levels` multiply the frames' noise variances, and `matrix` has a row for each frame."""
    samplings = [frame.sampling for frame in frames]
    if len({(type(f.sampling), f.sampling.shape, len(f.data)) for f in frames}) > 1:
        raise InputError("the frames of a basis differ in their grid, channels or kind of sampling")
    variances = [one.variance * np.float32(n) for one, n in zip(samplings, levels, strict=True)]
    grids = [one for one in samplings if isinstance(one, CartesianSampling)]
    paths = [one for one in samplings if isinstance(one, NonCartesianSampling)]
    if any(grid.mask.shape[2] > 1 for grid in grids):
        # Readouts have gaps, so a point that one frame lacks is unmeasured, and not zero filling.
        variances = [np.where(variance > 0, variance, np.nan) for variance in variances]
    kept = [~np.isnan(variance) for variance in variances]
    sampling = PooledGrid(grids, variances) if grids else _pooled_paths(paths, variances)
    frame_of = np.repeat(np.arange(len(frames)), [np.count_nonzero(one) for one in kept])
    data = torch.cat([frame.data for frame in frames], 1)[:, torch.from_numpy(np.concatenate(kept))]

    # Each frame alone: its weights are scaled to the whole covered region, as a scan's own are.
    weights = sampling.weights.astype(np.float64) * (sampling.variance > 0)
    voxels = math.prod(sampling.shape)
    scales = sampling.covered_share * voxels / np.bincount(frame_of, weights)
    references = scales**2 * np.bincount(frame_of, weights**2 * sampling.variance) / voxels
    accelerations = tuple(float(scale) if grids else None for scale in scales)
    values = np.ascontiguousarray(matrix[frame_of].T, np.complex64)
    return KSpace(data, sampling), Basis(values, matrix, references, accelerations)


def _pooled_paths(
    paths: list[NonCartesianSampling], variances: list[Array]
) -> NonCartesianSampling:
    """Density weights that are not given are those of all the samples together."""
    given = [path.given_weights for path in paths if path.given_weights is not None]
    weights = np.concatenate(given) if len(given) == len(paths) else None
    k = np.concatenate([path.k for path in paths])
    return NonCartesianSampling(paths[0].shape, k, weights, np.concatenate(variances))
