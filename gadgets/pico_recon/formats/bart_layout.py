"""A method's arguments as BART takes them, with the axes in the reverse of its order.

BART's tools agree with our centred Fourier transform only if every size is a multiple of 4. Else
`bart pics` 0.8 may negate the image, and at an odd size it moves it by a voxel or spoils its phase.
"""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from ..base.arrays import Array, Shape
from ..recon.own.encoding import MethodEncoding


class InBartsLayout:
    """`program` takes `kspace`, `maps` and any `trajectory`, and returns (coil, z, y, x)."""

    def __init__(self, program: Callable[[dict[str, Array]], Array]) -> None:
        self._program = program
        self._needs_phase: dict[Shape, bool] = {}

    def __call__(self, kspace: Tensor, encoding: MethodEncoding) -> Array:
        maps, data = encoding.coil_maps.numpy(force=True), kspace.numpy(force=True)
        maps = maps.reshape(len(maps), -1, *maps.shape[-2:])
        if encoding.trajectory is None:
            return self._on_grid(data.reshape(maps.shape), maps, encoding)
        return self._along_trajectory(data, maps, encoding.trajectory.numpy(force=True))

    def _along_trajectory(self, data: Array, maps: Array, k: Array) -> Array:
        """An odd size gets one more voxel in front, which keeps the origin at n // 2."""
        added = [n % 2 if n > 1 else 0 for n in maps.shape[1:]]
        padded = np.pad(maps, [(0, 0), *((n, 0) for n in added)])
        image = self._program(
            {
                "kspace": data[:, None, :, None] * (maps.size / padded.size) ** 0.5,
                "maps": padded,
                "trajectory": np.pad(k, [(0, 0), (0, 3 - k.shape[1])]) * padded.shape[:0:-1],
            }
        )
        is_padded = image.shape[1:] == padded.shape[1:]
        return image[:, added[0] :, added[1] :, added[2] :] if is_padded else image

    def _on_grid(self, data: Array, maps: Array, encoding: MethodEncoding) -> Array:
        """Programs and versions differ, so the first call for a shape tries both conventions."""
        shape = maps.shape[1:]

        def image(with_phase: bool) -> Array:
            kspace = data * _phase_of_pics(shape).conj() if with_phase else data
            return self._program({"kspace": kspace, "maps": maps})

        if all(n == 1 or n % 4 == 0 for n in shape):
            return image(False)
        if shape in self._needs_phase:
            return image(self._needs_phase[shape])
        plain = image(False)
        if plain.shape != (1, *shape) or not np.isfinite(plain).all():
            return plain  # which is refused
        other = image(True)
        self._needs_phase[shape] = _fit(other, data, encoding) > _fit(plain, data, encoding)
        return other if self._needs_phase[shape] else plain


def _phase_of_pics(shape: Shape) -> Array:
    """What it puts on k-space (z, y, x): twice the ramp that centres a Fourier transform."""
    turns = sum(
        (2 * j - n // 2) * (n // 2) % n / n
        for j, n in zip(np.indices(shape, sparse=True), shape, strict=True)
    )
    return np.asarray(np.exp(2j * np.pi * turns), np.complex64)


def _fit(image: Array, data: Array, encoding: MethodEncoding) -> float:
    """The correlation with the data, at any scale: of the image, plus that of its magnitude."""
    image, data = image.reshape(encoding.mask.shape), data.reshape(encoding.coil_maps.shape)
    phase = np.exp(1j * np.angle(encoding.adjoint(data)))
    fitted = encoding.forward(np.stack([image, np.abs(image) * phase]))
    return sum(float(np.vdot(one, data).real / (np.linalg.norm(one) or 1)) for one in fitted)
