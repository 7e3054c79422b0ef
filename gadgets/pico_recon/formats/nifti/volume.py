"""One series of a stack as a NIfTI file, written frame by frame."""

import gzip
from pathlib import Path
from typing import Any

import numpy as np

from ..description import Description
from ..output import Series, Time
from ..timing import volume_step
from .names import is_compressed
from .spool import Spool
from .stacks import Stack

_LONGEST_AXIS = 0x7FFF  # of NIfTI-1


def time_step(stack: Stack, times: list[Time], scan: Description) -> float | None:
    """In seconds, if the fourth axis is one of time: it counts one loop, and skips nothing."""
    loops = [name for n, (name, _) in enumerate(times[0]) if len({time[n] for time in times}) > 1]
    if len(loops) != 1 or dict(times[-1])[loops[0]] - dict(times[0])[loops[0]] >= len(times):
        return None
    by_slice = (
        {n: frame.label for n, time in enumerate(times) if (frame := one.frames.get(time))}
        for one in stack.slices.values()
    )
    milliseconds = volume_step(max(by_slice, key=len), loops[0], scan)
    return milliseconds / 1000 if milliseconds else None


def write_volume(
    path: Path, stack: Stack, series: Series, spool: Spool, step: float | None, description: bytes
) -> None:
    """Frames that lack the series are 0. `step` is the `time_step`."""
    times = stack.times_of(series)
    frames = [stack.frame(z, time) for time in times for z in range(stack.depth)]
    images = [frame.images.get(series) if frame else None for frame in frames]
    dtype = next(filter(None, [*images, *stack.model.images.values()])).dtype
    header, shape = _header(stack, len(times), dtype, step), stack.model.shape
    header["descrip"] = description
    with gzip.open(path, "wb", 1) if is_compressed(path) else path.open("wb") as file:
        header.write_to(file)
        for image in images:  # x is the fastest axis in NIfTI, as in an array (z, y, x)
            pixels = spool.pixels(image, shape) if image else np.zeros(shape, dtype)
            file.write(pixels.astype(dtype, copy=False).data.cast("B"))


def _header(stack: Stack, volumes: int, dtype: np.dtype[Any], step: float | None) -> Any:
    import nibabel  # slow to import

    planes, height, width = stack.model.shape
    shape = (width, height, planes * stack.depth, volumes)
    header = nibabel.Nifti1Header() if max(shape) <= _LONGEST_AXIS else nibabel.Nifti2Header()
    header.set_data_dtype(dtype)
    header.set_data_shape(shape if volumes > 1 else shape[:3])
    header.set_qform(stack.affine, "scanner")
    header.set_sform(stack.affine, "scanner")
    header.set_xyzt_units("mm", "sec" if step else None)
    header["pixdim"][4] = step or 1
    return header
