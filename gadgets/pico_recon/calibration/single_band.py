"""The calibration data of simultaneous slices, each of which was acquired alone."""

import numpy as np
import torch
from torch import Tensor

from ..base.errors import InputError
from ..encoding.frame import Frame
from .centre import cartesian_block
from .coils import compressed

_LARGEST_BLOCK = (1, 48, 64)  # samples (z, y, x); more would cost time and change little


def single_band_blocks(frame: Frame, compression: Tensor | None) -> tuple[list[Tensor], float]:
    """Whitened k-space (coil, z, y, x) with the frame's axes and spacing; and its variance."""
    blocks, variances = [], []
    for one in frame.slices:
        if one.calibration is None:
            raise InputError(f"slice {one.slice} has no single-band calibration lines")
        block, variance = cartesian_block(one.calibration, _LARGEST_BLOCK)
        block = torch.tensordot(compressed(compression, frame.whitening), block, 1)
        view = one.calibration_view
        blocks.append(view.with_image_spacing(view.on_image_axes(block)))
        variances.append(variance)
    return blocks, frame.variance * float(np.mean(variances))
