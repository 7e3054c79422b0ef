"""Calibration readouts to k-space on a grid of their own."""

import numpy as np

from ...base.errors import InputError
from ...encoding.interface import KSpace
from ..epi.shots import echo_times
from ..header import STEPS, EncodingSpace, Limit, Space
from ..readout import Readout
from .cartesian import grid_readouts
from .geometry import Geometry


def calibration_grid(
    readouts: list[Readout], space: EncodingSpace, frame: Geometry, stretch: float, crop: bool
) -> tuple[KSpace, tuple[float, ...]]:
    """Cartesian k-space, and its field of view (z, y, x) in mm.

    Coil maps do not depend on where in k-space the lines lie, so their limits are not needed.
    `stretch` is the frame's `readout_stretch`. With `crop`, only the image's width is kept.
    """
    stated = space.encoded.fov if space.encoded else (0.0, 0.0, 0.0)
    depth, height, width = (
        own or other for own, other in zip(stated, frame.encoded.fov, strict=True)
    )
    width *= stretch
    lines = np.array([readout.line for readout in readouts])
    first = lines.min(axis=0).tolist()
    partitions, rows = (np.ptp(lines, axis=0) + 1).tolist()
    if (partitions > 1) != (frame.grid[0] > 1):
        raise InputError("one of the calibration scan and the image is 2D and the other 3D")
    samples = max(readout.data.shape[1] for readout in readouts)
    kept = min(samples, max(1, round(samples * frame.image.fov[2] / width))) if crop else samples
    geometry = Geometry(
        encoded=Space((partitions, rows, samples), (depth, height, width)),
        image=Space((partitions, rows, kept), (depth, height, width * kept / samples)),
        grid=(partitions, rows, samples),
    )
    limits = {
        name: Limit(low, low + count - 1, low + count // 2)
        for name, low, count in zip(STEPS, first, (partitions, rows), strict=True)
    }
    times = echo_times(readouts, space) if space.is_epi else None
    kspace = grid_readouts(readouts, EncodingSpace(limits=limits), geometry, 1.0, [], times)
    return kspace, tuple(np.multiply(kspace.sampling.shape, geometry.voxel))
