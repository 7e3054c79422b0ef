"""`coils.support=object`: the coil maps end where a first SENSE image shows the object to end.

The calibration lines alone would blur the outline by several voxels, and each voxel of support
outside the object raises the g of those that it folds onto.
"""

import dataclasses

import numpy as np
import torch

from ..base.arrays import Array, summed_power
from ..base.compute import Compute
from ..calibration.coils import Coils
from ..calibration.object import object_support
from ..encoding.frame import Frame
from ..encoding.view import View
from ..settings import ReconSettings, Settings
from .cache import Entry
from .models import CoilCalibration, model_for
from .sense import sense

# The outline lies at a tenth of the peak, so it needs no more. It is the same for every method.
_FIRST_IMAGE = ReconSettings(tolerance=1e-3)


def ending_at_the_object(coils: Coils, frame: Frame, settings: Settings, compute: Compute) -> Coils:
    """`frame` is whitened. Simultaneous slices have an object each; other components share one."""
    settings = settings.model_copy(update={"recon": _FIRST_IMAGE})
    slices = frame.each_slice() or [frame]
    if all(map(_has_fuller_calibration, slices)):
        supports = [
            _supports(coils.of_output(number), _calibration_of(one), settings, compute)
            for number, one in enumerate(slices)
        ]
        support = np.concatenate(supports)
    else:
        support = _supports(coils, frame, settings, compute)
    return dataclasses.replace(coils, maps=coils.maps * torch.from_numpy(support))


def _has_fuller_calibration(frame: Frame) -> bool:
    """Whether it shows the object as sharply as the frame does, and without aliases."""
    if frame.calibration is None or frame.calibration_view != View():
        return False
    own, lines = frame.kspace.sampling, frame.calibration.sampling
    is_as_sharp = lines.shape == own.shape and lines.covered_share >= own.covered_share
    return is_as_sharp and lines.is_fully_sampled


def _calibration_of(frame: Frame) -> Frame:
    assert frame.calibration is not None
    return dataclasses.replace(frame, kspace=frame.calibration, basis=None)


def _supports(coils: Coils, frame: Frame, settings: Settings, compute: Compute) -> Array:
    """Boolean (slice, z, y, x)."""
    solver = model_for(frame, Entry(None, CoilCalibration(coils)), sense, settings, compute).solver
    rhs = solver.encoding.adjoint(coils.compressed(frame.kspace.data))
    images, sensitivity = solver.solve(rhs[None]).images[0].cpu(), summed_power(coils.sets)
    if not coils.of_slices:
        images, sensitivity = summed_power(images).sqrt()[None], sensitivity.amax(0, keepdim=True)
    # This is the noise map for g = 1. The true one is higher, which can only widen the support.
    variance = frame.variance * frame.kspace.sampling.reference / 2
    noise = torch.where(sensitivity > 0, (variance / sensitivity).sqrt(), 0)
    return np.stack(list(map(object_support, images.abs().numpy(), noise.numpy())))
