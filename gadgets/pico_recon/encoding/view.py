"""Calibration data that were acquired with another centre, other axes or another field of view.

Moving the centre by s fields of view multiplies sample n of k-space by exp(2πi s n), with n = 0 at
the centre. This is an addition to the paper.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import centred_range


@dataclass(frozen=True)
class View:
    """How the image's grid lies in the calibration data. Each entry is for its z, y and x."""

    axes: tuple[int, ...] = (0, 1, 2)  # the calibration's axis that is parallel to it
    reversed: tuple[bool, ...] = (False, False, False)  # that axis runs the other way
    shift: tuple[float, ...] = (0.0, 0.0, 0.0)  # of the centre, in the calibration's fields of view
    zoom: tuple[float, ...] = (1.0, 1.0, 1.0)  # the grid's field of view over the calibration's

    def on_image_axes(self, block: Tensor) -> Tensor:
        """K-space (coil, z, y, x) as if it had been acquired with the image's axes and centre."""
        block = block.permute(0, *(axis + 1 for axis in self.axes))
        for axis, (is_reversed, shift) in enumerate(zip(self.reversed, self.shift, strict=True), 1):
            if is_reversed:
                block = block.flip(axis)
            if shift:
                ramp = np.exp(2j * np.pi * shift * centred_range(block.shape[axis]))
                shifted = block.movedim(axis, -1) * torch.from_numpy(ramp).to(block)
                block = shifted.movedim(-1, axis)
        return block

    def with_image_spacing(self, block: Tensor) -> Tensor:
        """K-space (coil, z, y, x) on the image's axes, interpolated to the image's field of view.

        What lies outside that folds in along z and y, as it does in the scan, and is cut along x.
        """
        for axis, zoom in enumerate(self.zoom, 1):
            size = block.shape[axis]
            if zoom == 1 or size == 1:
                continue
            distance = centred_range(max(1, int(size * zoom)))[:, None] / zoom - centred_range(size)
            width = min(zoom, 1) if axis == 3 else 1  # of the part that is kept, in fields of view
            matrix = torch.from_numpy(np.sinc(width * distance)).to(block)
            block = (block.movedim(axis, -1) @ matrix.T).movedim(-1, axis)
        return block
