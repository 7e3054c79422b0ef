"""Whether a frame's lines fit the calibration data from which its GRAPPA kernel came."""

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import centred_range
from ..calibration.centre import sample_indices
from ..calibration.grappa_kernel import Kernel
from ..encoding.cartesian import CartesianSampling

_CENTRAL = 12  # targets, and samples along x: the centre of k-space holds most of the signal


def calibration_mismatch(
    data: Tensor, sampling: CartesianSampling, kernel: Kernel, variance: float
) -> float:
    """The share of the central patches of `data` (coil, sample) that is unlike the calibration."""
    assert kernel.patches is not None
    shape = np.array(sampling.shape)
    distances = np.linalg.norm(kernel.targets - shape[:2] // 2, axis=1)
    lines = kernel.targets[np.argsort(distances, kind="stable")[:_CENTRAL], None] + kernel.offsets
    columns = (
        shape[2] // 2 + centred_range(_CENTRAL)[:, None] + centred_range(kernel.weights.shape[1])
    )
    lines = lines[((lines >= 0) & (lines < shape[:2])).all(axis=(1, 2))]
    columns = columns[((columns >= 0) & (columns < shape[2])).all(axis=1)]
    # As (target, place along x, source line, sample of the kernel).
    places = (lines[:, None, :, None, 0], lines[:, None, :, None, 1], columns[:, None])
    index, measured = sample_indices(sampling)
    samples = index[places][measured[places].all(axis=(2, 3))]
    if not len(samples):
        return 0.0
    patches = data.T[torch.from_numpy(samples).long()].flatten(1)
    return kernel.patches.unexplained(patches, variance * float(sampling.variance[samples].mean()))
