"""JSENSE coil maps (Ying and Sheng, Magn Reson Med 2007), by sigpy.

It minimises ‖F(ρ · s) - y‖² over the image ρ and the smooth coil maps s in turn.
"""

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import Shape, summed_power
from .waves import on_image_grid


def jsense(block: Tensor, shape: Shape, zoom: tuple[float, ...], kernel_size: int) -> Tensor:
    """Unit-norm maps (coil, *shape) over the whole field of view; the arguments are ESPIRiT's."""
    from sigpy.mri.app import JsenseRecon  # slow to import

    data = block.numpy(force=True)
    data = data[:, 0] if data.shape[1] == 1 else data
    fit = JsenseRecon(data / np.abs(data).max(), kernel_size, max(data.shape[1:]), show_pbar=False)
    fit.run()
    kernels = np.reshape(fit.mps_ker, (len(data), -1, kernel_size, kernel_size))
    maps = torch.stack([on_image_grid(k, shape, zoom) for k in torch.from_numpy(kernels).to(block)])
    return maps.div_(summed_power(maps).sqrt().clamp_min(torch.finfo().tiny))
