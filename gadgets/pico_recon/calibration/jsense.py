"""JSENSE coil maps (Ying and Sheng, Magn Reson Med 2007), by sigpy."""

import numpy as np
import torch
from torch import Tensor

from ..arrays import Shape, centred_range
from ..encoding.operator import sensitivity


def jsense(block: Tensor, shape: Shape, zoom: tuple[float, ...], kernel_size: int) -> Tensor:
    """Unit-norm maps (coil, *shape) over the whole field of view; the arguments are ESPIRiT's."""
    from sigpy.mri.app import JsenseRecon  # slow to import

    data = block.numpy(force=True)
    data = data[:, 0] if data.shape[1] == 1 else data
    fit = JsenseRecon(data / np.abs(data).max(), kernel_size, max(data.shape[1:]), show_pbar=False)
    fit.run()
    # The fitted kernels are Fourier series, which any grid can evaluate.
    kernels = np.reshape(fit.mps_ker, (len(data), -1, kernel_size, kernel_size))
    maps = torch.from_numpy(kernels).to(block)
    for size, stretch in zip(shape, zoom, strict=True):
        turns = np.outer(centred_range(maps.shape[1]), centred_range(size) / size * stretch)
        maps = maps.movedim(1, -1) @ torch.from_numpy(np.exp(2j * np.pi * turns)).to(block)
    return maps.div_(sensitivity(maps).sqrt().clamp_min(torch.finfo().tiny))
