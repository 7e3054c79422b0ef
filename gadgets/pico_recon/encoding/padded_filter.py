"""IFFT(spectrum · FFT(images)) with zero padding, for one set of images after another."""

import torch
from torch import Tensor

from ..base.arrays import Shape


class PaddedFilter:
    """Write into `images` (..., z, y, x), and call it. Neither FFT is normalised.

    The images are padded to `padded_shape` and transformed along `axes`. Then, if there is a
    `last_axis`, they are padded to the length of the `spectrum` along it and transformed there.
    The padded arrays serve every call, so their zeros are written only once.

    A `spectrum` (component, component, z, y, x) is a matrix at each frequency, which mixes the
    components of images (..., component, z, y, x).
    """

    def __init__(
        self,
        shape: Shape,
        padded_shape: Shape,
        axes: list[int],
        last_axis: int | None,
        spectrum: Tensor,
    ) -> None:
        self._axes = axes
        self._last_axis = last_axis
        depth, height, width = shape[-3:]
        self._corner = (..., slice(depth), slice(height), slice(width))
        allocate = spectrum.new_empty if padded_shape == shape else spectrum.new_zeros
        self._padded = allocate(padded_shape)
        self.images = self._padded[self._corner]
        self._spectrum = spectrum
        if last_axis is not None:
            # That axis is moved to the end, where FFTs are fastest.
            self._spectrum = spectrum.movedim(last_axis, -1)
            *others, self._length = self._padded.movedim(last_axis, -1).shape
            self._rows = spectrum.new_zeros((*others, spectrum.shape[last_axis]))
            self._start_of_rows = self._rows[..., : self._length].movedim(-1, last_axis)

    def __call__(self) -> Tensor:
        """The filtered images, which the caller may overwrite."""
        if self._last_axis is None:
            work = self._filtered(torch.fft.fftn(self._padded, dim=self._axes))
        else:
            self._start_of_rows.copy_(torch.fft.fftn(self._padded, dim=self._axes))
            work = torch.fft.ifft(self._filtered(torch.fft.fft(self._rows)), norm="forward")
            work = work[..., : self._length].movedim(-1, self._last_axis)
        filtered: Tensor = torch.fft.ifftn(work, dim=self._axes, norm="forward")
        return filtered[self._corner]

    def _filtered(self, work: Tensor) -> Tensor:
        if self._spectrum.ndim == 3:
            return work.mul_(self._spectrum)
        return matrix_product(self._spectrum, work)


def matrix_product(matrix: Tensor, vectors: Tensor, out: Tensor | None = None) -> Tensor:
    """Σ_p matrix[q, p] · vectors[..., p], (..., q, z, y, x), at each point of the last 3 axes."""
    first, *others = vectors.split(1, dim=-4)
    result = torch.mul(matrix[:, 0], first, out=out)
    for column, other in enumerate(others, start=1):
        result.addcmul_(matrix[:, column], other)
    return result
