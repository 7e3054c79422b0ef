"""A frame's samples as arrays, laid out as `reconstruct` takes them."""

import numpy as np

from ..base.arrays import Array, Shape
from ..encoding.cartesian import CartesianSampling
from ..encoding.frame import Frame
from ..encoding.interface import KSpace
from ..encoding.noncartesian import NonCartesianSampling
from ..encoding.view import View

# Of their norm. Embedded calibration lines equal the image's, but for noise if they are an earlier
# repetition's. A scan with another contrast differs by far more, and would spoil the coil maps.
_SAME_LINES = 0.1


def shape_of(frame: Frame) -> Shape:
    """([z,] y, x) of its grid."""
    shape = frame.kspace.sampling.shape
    return shape[1:] if shape[0] == 1 else shape


def samples_of(frame: Frame) -> Array:
    kspace = frame.kspace
    if not isinstance(kspace.sampling, CartesianSampling):
        return kspace.data.numpy().reshape(len(kspace.data), kspace.readouts, -1)
    grid, lines = _on_grid(kspace), frame.calibration
    if lines and isinstance(lines.sampling, CartesianSampling) and frame.calibration_view == View():
        _embed(_on_grid(lines), grid)
    return grid.reshape(len(grid), *shape_of(frame))


def mask_of(frame: Frame) -> Array | None:
    sampling = frame.kspace.sampling
    if not isinstance(sampling, CartesianSampling):
        return None
    return _acquired(sampling).reshape(shape_of(frame))


def trajectory_of(frame: Frame) -> Array | None:
    sampling = frame.kspace.sampling
    if not isinstance(sampling, NonCartesianSampling):
        return None
    axes = len(shape_of(frame))
    return np.ascontiguousarray(sampling.k[:, ::-1][:, :axes]).reshape(
        frame.kspace.readouts, -1, axes
    )


def weights_of(frame: Frame) -> Array | None:
    sampling = frame.kspace.sampling
    if not isinstance(sampling, NonCartesianSampling) or sampling.given_weights is None:
        return None
    return sampling.given_weights.reshape(frame.kspace.readouts, -1)


def covariance_of(frame: Frame) -> Array:
    """Of a mean sample, where some are averages of more readouts than others."""
    variance = frame.kspace.sampling.variance
    mean = float(variance[variance > 0].mean(dtype=np.float64))
    return frame.noise.assumed_covariance() * (frame.relative_variance * mean)


def _acquired(sampling: CartesianSampling) -> Array:
    acquired = np.zeros(sampling.shape, bool)
    acquired[np.broadcast_to(sampling.mask, sampling.shape)] = sampling.variance > 0
    return acquired


def _on_grid(kspace: KSpace) -> Array:
    """(coil, z, y, x)."""
    sampling = kspace.sampling
    assert isinstance(sampling, CartesianSampling)
    grid = np.zeros((len(kspace.data), *sampling.shape), np.complex64)
    grid[:, _acquired(sampling)] = kspace.data.numpy()[:, sampling.variance > 0]
    return grid


def _embed(block: Array, grid: Array) -> None:
    """Fill the gaps of `grid` from the calibration `block`, if that is a part of the same k-space.

    A block does not know its place. The strongest line of the image shows it.
    """
    if block.shape[3] != grid.shape[3]:
        return
    z, y = np.unravel_index(np.linalg.norm(grid, axis=(0, 3)).argmax(), grid.shape[1:3])
    distance = np.linalg.norm(block - grid[:, z, y][:, None, None], axis=(0, 3))
    first = np.subtract((z, y), np.unravel_index(distance.argmin(), distance.shape))
    part = grid[:, first[0] :, first[1] :][:, : block.shape[1], : block.shape[2]]
    if first.min() < 0 or part.shape != block.shape:
        return
    acquired = part.any(axis=0)
    both = acquired & block.any(axis=0)
    if np.linalg.norm((part - block)[:, both]) < _SAME_LINES * np.linalg.norm(part[:, both]):
        part[:, ~acquired] = block[:, ~acquired]
