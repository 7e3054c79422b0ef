"""One array from BART's pair of files: x, y, z and coil, with slices in dimension 13."""

import logging
from pathlib import Path

import numpy as np

from ...base.arrays import Array
from ..cfl import COIL, MAPS, SLICE, CflFile, grid_of
from .stored import StoredArray

logger = logging.getLogger(__name__)


def open_array(path: Path, wanted: int = 1) -> StoredArray:
    """(coil, z, y, x), in which z counts the slices of a 2D scan.

    The coils of up to `wanted` sets of maps follow each other.
    """
    file = CflFile.open(path)
    file.check_whole()
    file.check_dimensions({MAPS, SLICE})
    slices, sets, coils = (file.sizes[dimension] for dimension in (SLICE, MAPS, COIL))
    depth, height, width = grid_of(file.sizes)
    used = min(sets, wanted)
    if sets > used:
        which = "the first is used, and coils.sets=2 uses two" if used == 1 else "two are used"
        logger.warning("%s holds %d sets of maps; %s", path, sets, which)

    def load() -> Array:
        values = np.memmap(file.path, "<c8", "r", shape=(slices, sets, coils, depth, height, width))
        return np.asarray(values[:, :used].reshape(slices, -1, depth, height, width).swapaxes(0, 1))

    return StoredArray((used * coils, slices * depth, height, width), 8, load)
