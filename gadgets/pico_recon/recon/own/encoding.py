"""The encoding that a user's method gets: A = F S without density weights, for torch or NumPy."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ...base.arrays import Array, Shape
from ...base.lazy import lazy_property
from ...base.threads import single_threaded
from ...encoding.cartesian import CartesianSampling
from ...encoding.coil_encoding import Encoding
from ...encoding.noncartesian import NonCartesianSampling
from ...encoding.off_resonance import encoding_for
from ...solvers.solution import Operator

Values = TypeVar("Values", Tensor, Array)


class MethodEncoding:
    """The model kspace = forward(image) + white noise, on the device of `kspace`.

    An image is ([z,] y, x). K-space is (coil, [z,] y, x), or (coil, sample) along a trajectory.
    The three operators take tensors or arrays, with any further axes in front, and return the
    same kind. torch can differentiate them.

    Attributes:
        coil_maps: (coil, [z,] y, x), whitened like the data. Their root sum of squares peaks at 1.
        mask: ([z,] y, x), True where k-space is sampled. None along a trajectory.
        trajectory: (sample, 2 or 3): kx, ky[, kz] in cycles per voxel. None on a grid.
        weights: (sample,) density weights, such that adjoint(weights * kspace) is the gridded
            image. On a grid they are the mask, as 0 and 1.
    """

    coil_maps: Any
    mask: Any
    trajectory: Any
    weights: Any

    def __init__(self, encoding: Encoding) -> None:
        self._weighted = encoding
        sampling, self._device = encoding.sampling, encoding.compute.device
        self._image_shape = sampling.shape[1:] if sampling.shape[0] == 1 else sampling.shape
        self._acquired = torch.from_numpy(sampling.variance > 0).to(self._device)
        mask = trajectory = self._places = None
        if isinstance(sampling, CartesianSampling):
            places = np.flatnonzero(np.broadcast_to(sampling.mask, sampling.shape))
            self._places = torch.from_numpy(places).to(self._device)
            weights = self._laid_out(self._acquired[None].float())[0]
            mask = weights > 0
        else:
            assert isinstance(sampling, NonCartesianSampling)
            k = sampling.k[:, ::-1][:, : len(self._image_shape)]
            trajectory = torch.from_numpy(k.astype(np.float32)).to(self._device)
            weights = sampling.weights_on(self._device)
        self._originals = encoding.maps.reshape(-1, *self._image_shape), mask, trajectory, weights
        self._kspace_shape = (len(encoding.maps), *weights.shape)

    def forward(self, image: Values) -> Values:
        """A · image: the coil maps, and then the unitary Fourier transform at the samples."""
        return self._apply(self._forward, self._adjoint, image, self._image_shape)

    def adjoint(self, kspace: Values) -> Values:
        """Aᴴ · kspace, without density weights."""
        return self._apply(self._adjoint, self._forward, kspace, self._kspace_shape)

    def normal(self, image: Values) -> Values:
        """adjoint(forward(image)), which along a trajectory is quicker this way."""
        return self._apply(self._normal, self._normal, image, self._image_shape)

    def _for_a_call(self, data: Tensor, as_arrays: bool) -> Tensor | Array:
        """The call's k-space. The attributes are renewed, since the last may have changed them."""

        def given(values: Tensor) -> Tensor | Array:
            return values.numpy(force=True) if as_arrays else values

        self.coil_maps, self.mask, self.trajectory, self.weights = (
            None if values is None else given(values.clone()) for values in self._originals
        )
        return given(self._laid_out(data))

    def _laid_out(self, data: Tensor) -> Tensor:
        """From (coil, sample) to k-space as the method gets it, always in new memory."""
        if self._places is None:
            return data * self._acquired
        grid = data.new_zeros((len(data), math.prod(self._image_shape)))
        grid[:, self._places] = data * self._acquired
        return grid.view(-1, *self._image_shape)

    @lazy_property
    def _unweighted(self) -> Encoding:
        """One whose density weights are all the same."""
        encoding, sampling = self._weighted, self._weighted.sampling
        if not isinstance(sampling, NonCartesianSampling):
            return encoding
        even = NonCartesianSampling(sampling.shape, sampling.k, np.ones(len(sampling.k)))
        return encoding_for(encoding.maps, even, encoding.field, encoding.compute)

    def _forward(self, image: Tensor) -> Tensor:
        return self._laid_out(self._weighted.forward(image.reshape(self._weighted.support.shape)))

    def _adjoint(self, kspace: Tensor) -> Tensor:
        data = kspace if self._places is None else kspace.flatten(1)[:, self._places]
        return self._without_weight(self._unweighted.adjoint(data * self._acquired))

    def _normal(self, image: Tensor) -> Tensor:
        if self._places is not None:  # our own M would count zero filling as data
            return self._adjoint(self._forward(image))
        batch = image.reshape(1, *self._weighted.support.shape)
        return self._without_weight(self._unweighted.normal(batch))

    def _without_weight(self, image: Tensor) -> Tensor:
        return image.reshape(self._image_shape) / float(self._unweighted.sampling.weights[0])

    def _apply(self, operator: Operator, adjoint: Operator, values: Values, shape: Shape) -> Values:
        if not isinstance(values, Tensor):
            tensor = torch.from_numpy(np.array(values))
            return self._apply(operator, adjoint, tensor, shape).numpy(force=True)
        if values.shape[-len(shape) :] != shape:
            raise ValueError(f"the encoding needs the shape {shape}, not {tuple(values.shape)}")
        items = values.to(self._device, torch.complex64).reshape(-1, *shape)
        results = torch.stack([_differentiable(item, operator, adjoint) for item in items])
        results = results.reshape(*values.shape[: -len(shape)], *results.shape[1:])
        return results.to(values.device, torch.promote_types(values.dtype, torch.complex64))


class _Linear(torch.autograd.Function):
    """A linear operator, whose gradient is its adjoint."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, operator: Operator, adjoint: Operator) -> Tensor:
        ctx.operators = adjoint, operator
        with single_threaded():
            return operator(values.detach().resolve_conj())

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _differentiable(gradient, *ctx.operators), None, None


_differentiable: Callable[..., Tensor] = _Linear.apply
