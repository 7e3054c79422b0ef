"""The arrays of several frames, with the basis that spans them, as one frame."""

import dataclasses
from typing import Any

import numpy as np
import numpy.typing as npt

from ..base.arrays import Array, Shape
from ..base.errors import InputError
from ..calibration.pooled import coefficient
from ..encoding.frame import Frame
from ..encoding.subspace import pooled
from ..settings import Settings
from .arrays import along_trajectory, as_array, broadcast, frame_of, on_grid


def frame_in_subspace(
    kspace: npt.ArrayLike,
    maps: Array | None,
    basis: Array,
    settings: Settings,
    regions: npt.ArrayLike | None,
    arrays: dict[str, Any],
) -> tuple[Frame, Shape]:
    """As `frame_of`, with its other `arrays`. Those without an axis of frames serve them all."""
    data = as_array(kspace)
    if data.ndim < 3 or len(data) != len(basis) or data.dtype.kind not in "biufc":
        raise InputError(
            f"the basis has {len(basis)} frames, so kspace must be numbers ({len(basis)}, coil, "
            f"...), not {data.shape}"
        )
    if arrays["field_map"] is not None or arrays["sample_times"] is not None:
        raise InputError("off-resonance is not corrected with a basis; leave out field_map")
    data = data.astype(np.complex64)
    if not np.isfinite(data).all():
        raise InputError("the data hold NaN or infinite samples")
    if empty := [n for n, one in enumerate(data) if not one.any()]:
        raise InputError(f"frame {empty[0]} of kspace is all zero; leave it out, with its row")
    layout = (len(data), *data.shape[2:])

    def by_frame(name: str, *last: int) -> Any:
        return broadcast(name, arrays[name], (*layout, *last))

    # One frame shows the noise and its faults: all the readouts of a trajectory, or the fullest.
    if arrays["trajectory"] is None:
        masks = by_frame("mask")
        fullest = max(reversed(data), key=np.count_nonzero)
        frame, shape = frame_of(fullest, maps, settings, regions=regions, **arrays | {"mask": None})
        pairs = [
            on_grid(one, None if masks is None else masks[n], None) for n, one in enumerate(data)
        ]
        own, everything = [used for used, _ in pairs], [more or used for used, more in pairs]
    else:
        k = by_frame("trajectory", *as_array(arrays["trajectory"]).shape[-1:])
        weights = by_frame("weights")
        arrays = arrays | {"trajectory": k, "weights": weights}
        frame, shape = frame_of(data.swapaxes(0, 1), maps, settings, regions=regions, **arrays)
        own = everything = [
            along_trajectory(one, k[n], None if weights is None else weights[n], shape, None)
            for n, one in enumerate(data)
        ]
    samples, seen = pooled(own, [1.0] * len(own), basis)
    lines = coefficient(everything, samples, seen) if maps is None else None
    return dataclasses.replace(frame, kspace=samples, basis=seen, calibration=lines), shape
