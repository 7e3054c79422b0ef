"""The arrays of simultaneous slices, as one frame."""

import dataclasses
from typing import Any

import numpy.typing as npt

from ..base.arrays import Array, Shape
from ..base.errors import InputError
from ..encoding.frame import Frame, simultaneous
from ..settings import Settings
from .arrays import frame_of, labels_on


def frame_of_slices(
    kspace: npt.ArrayLike,
    maps: Array | None,
    basis: object,
    settings: Settings,
    regions: npt.ArrayLike | None,
    arrays: dict[str, Any],
) -> tuple[Frame, Shape]:
    """As `frame_of`, with its other `arrays`. `kspace` (coil, y, x) is the sum over the slices."""
    factor = settings.multiband.factor or 1
    if basis is not None:
        raise InputError("a basis does not work with simultaneous slices")
    if maps is None or maps.ndim != 4 or maps.shape[1] != factor:
        raise InputError(
            f"multiband.factor={factor} needs coil_maps (coil, {factor}, y, x), such as the "
            "coil_maps of each slice's single-band scan; read finds them in a raw file"
        )
    frame, shape = frame_of(kspace, maps[:, 0], settings, regions=None, **arrays)
    labels = None if regions is None else labels_on(regions, (factor, *shape))
    slices = [
        dataclasses.replace(
            frame, slice=n, calibration=None, labels=None if labels is None else labels[n : n + 1]
        )
        for n in range(factor)
    ]
    return simultaneous(slices), shape
