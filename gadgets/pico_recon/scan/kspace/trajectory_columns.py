"""What the columns of a trajectory hold, and in which units."""

import logging

import numpy as np

from ...base.arrays import Array
from ...base.errors import InputError
from .geometry import Geometry

logger = logging.getLogger(__name__)

EDGE = 0.55  # trajectories may overshoot ±0.5 a little
_LEAST_REACH = 0.3
_ROUNDING = 1e-6  # of the largest kx or ky


def extra_columns(
    columns: Array, partition: Array, depth: int
) -> tuple[Array | None, Array | None]:
    """(kz, weights) among the columns after kx and ky."""
    count = columns.shape[1]
    if not 2 <= count <= 4:
        raise InputError(
            f"the trajectory has {count} columns; it needs kx, ky, then kz or a weight or both"
        )
    kz = weights = None
    if count > 2 and not _is_nothing(columns[:, 2], np.abs(columns[:, :2]).max()):
        third = columns[:, 2]
        follows_partition = np.ptp(partition) > 0 and all(
            np.ptp(third[partition == p]) == 0 for p in np.unique(partition)
        )
        if count == 3 and third.min() >= 0 and not (follows_partition and np.ptp(third) > 0):
            weights = third
        elif np.ptp(third) > 0 and third.min() < 0:
            if depth == 1 and third.min() > -0.01 * third.max():
                weights = third.clip(0)  # rounding in whatever computed the weights
            else:
                kz = third
    if count == 4 and columns[:, 3].any():
        weights = columns[:, 3]
        if weights.min() < 0:
            raise InputError("the fourth trajectory column is negative, so it is no density weight")
    return kz, weights


def _is_nothing(column: Array, scale: float) -> bool:
    """Zero but for rounding. Weights may be as small, but they vary and are not negative."""
    tiny = np.abs(column).max() < _ROUNDING * scale
    return bool(tiny and (np.ptp(column) == 0 or column.min() < -0.01 * column.max()))


def normalised(k: Array, shape: Geometry, units: str) -> Array:
    """`k` (sample, z y x) in cycles per encoded voxel."""
    matrix = np.array(shape.encoded.matrix, float)
    scales = {
        "normalised": np.ones(3),
        "radians": np.full(3, 2 * np.pi),
        "cycles_per_fov": matrix,
        "per_metre": 1000 * matrix / shape.encoded.fov,
    }
    peak = np.abs(k).max(axis=0)
    in_plane = along_z = units
    if units == "auto":
        # The field of view that is meant may be the image's, without the oversampling.
        cropped = matrix * shape.image.fov / shape.encoded.fov
        smaller = (peak / matrix < _LEAST_REACH) & (np.abs(peak / cropped - 0.5) < EDGE - 0.5)
        scales["cycles_per_fov"] = np.where(smaller, cropped, matrix)
        in_plane = along_z = _unit(peak[1:], {name: s[1:] for name, s in scales.items()})
        if peak[0] and not 0.2 <= peak[0] / scales[in_plane][0] <= EDGE:
            usual = ("normalised", "cycles_per_fov")  # the second counts partitions
            fitting = [name for name in usual if _LEAST_REACH <= peak[0] / scales[name][0] <= EDGE]
            along_z = fitting[0] if fitting else in_plane
    logger.info("trajectory units: %s%s", in_plane, f", kz {along_z}" * (along_z != in_plane))
    result: Array = k / [scales[along_z][0], *scales[in_plane][1:]]
    return result


def _unit(peak: Array, scales: dict[str, Array]) -> str:
    reach = {name: float((peak / scale).max()) for name, scale in scales.items()}
    fitting = [name for name in scales if _LEAST_REACH <= reach[name] <= EDGE]
    # The standard's own unit may stop well short of the edge.
    fitting = fitting or ["normalised"] * (0.1 <= reach["normalised"] <= EDGE)
    if not fitting or any(abs(reach[name] / reach[fitting[0]] - 1) > 1e-3 for name in fitting):
        raise InputError(
            f"the trajectory reaches {peak.max():.4g}, which fits "
            f"{' and '.join(fitting) or 'no unit'}; "
            f"set input.trajectory_units to one of {', '.join(scales)}"
        )
    return fitting[0]
