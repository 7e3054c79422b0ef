"""Whether a frame's lines fit the calibration data from which its GRAPPA kernel came."""

import numpy as np
import torch
from torch import Tensor

from ..base.arrays import centred_range
from ..base.notices import Code, Notice, Notices
from ..calibration.centre import sample_indices
from ..calibration.grappa_kernel import Kernel
from ..encoding.cartesian import CartesianSampling

_CENTRAL = 12  # targets, and samples along x: the centre of k-space holds most of the signal
# A real brain with 8 coils leaves 0.02 to 0.07 at R = 2 to 4, and 0.15 where aliases are plain.
_USUAL_MISFIT = 0.1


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


def grappa_warnings(holes: int, unexplained: float) -> Notices:
    warnings = []
    if holes:
        text = (
            f"{holes} lines of GRAPPA's pattern are missing, whole or in part, and count as "
            "zeros; recon.method=sense solves for them"
        )
        warnings.append(Notice(Code.LINES_MISSING, text))
    if unexplained > _USUAL_MISFIT:
        text = (
            f"GRAPPA's calibration does not explain {unexplained:.0%} of the signal, so the "
            "image has aliases that the maps do not show; check for motion since the "
            "calibration, a missing multiband.factor, or too high an acceleration for these coils"
        )
        warnings.append(Notice(Code.SIGNAL_UNEXPLAINED, text))
    return tuple(warnings)
