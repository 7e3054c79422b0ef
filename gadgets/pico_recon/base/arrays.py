"""Array helpers and the axis convention: images are (z, y, x), with x along the readout."""

import hashlib
from typing import Any

import numpy as np
import numpy.typing as npt
import torch
from torch import Tensor

Array = npt.NDArray[Any]
Shape = tuple[int, ...]
SPACE = (-3, -2, -1)


def resize(images: Tensor, shape: Shape) -> Tensor:
    """Crop or zero-pad (..., z, y, x) to `shape`, keeping index n // 2 at the centre."""
    common = tuple(map(min, images.shape[-3:], shape))
    kept = _centre(images, common)
    if common == tuple(shape):
        return kept
    padded = images.new_zeros((*images.shape[:-3], *shape))
    _centre(padded, common).copy_(kept)
    return padded


def _centre(images: Tensor, shape: Shape) -> Tensor:
    for axis, size in zip(SPACE, shape, strict=True):
        images = images.narrow(axis, images.shape[axis] // 2 - size // 2, size)
    return images


def centred_range(size: int) -> Array:
    """Positions along an axis, with 0 at index size // 2."""
    return np.arange(size) - size // 2


def power(values: Tensor) -> Tensor:
    """abs(values)², without the square root."""
    return values.real.square() + values.imag.square()


def summed_power(coils: Tensor) -> Tensor:
    """Σ_c |coils_c|² over the first axis, without a copy of them all."""
    total = power(coils[0])
    for coil in coils[1:]:
        total += power(coil)
    return total


def inner(a: Tensor, b: Tensor) -> Tensor:
    """Re⟨a, b⟩ for each item of a batch (batch, ...), shaped to broadcast against it."""
    products = torch.view_as_real(a) * torch.view_as_real(b)
    return products.flatten(1).sum(1).reshape(-1, *[1] * (a.ndim - 1))


def fingerprint(*arrays: npt.ArrayLike) -> bytes:
    """A digest that is equal only for equal contents."""
    digest = hashlib.sha256()
    for array in map(np.ascontiguousarray, arrays):
        digest.update(repr(array.shape).encode())
        digest.update(array.data)
    return digest.digest()
