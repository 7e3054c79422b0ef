"""What the columns of a trajectory hold, and in which units."""

import logging

import numpy as np

from ...base.arrays import Array
from ...base.errors import InputError
from .geometry import Geometry

logger = logging.getLogger(__name__)

EDGE = 0.55  # trajectories may overshoot ±0.5 a little
# Empirical limits on the largest |k|, in cycles per voxel, at which a unit fits the trajectory.
_LEAST_REACH = 0.3
_LEAST_NORMALISED_REACH = 0.1  # the standard's own unit, if no other fits
_LEAST_KZ_REACH = 0.2  # kz keeps the unit of kx and ky down to this
_SAME_REACH = 1e-3  # two units whose results differ by less than this share are one
# Empirical limits on what is rounding error.
_ROUNDING = 1e-6  # of the largest kx or ky
_NEGATIVE_WEIGHT = 0.01  # of the largest density weight; computed weights may dip below 0 by this


def extra_columns(
    columns: Array, partition: Array, depth: int
) -> tuple[Array | None, Array | None]:
    """(kz, density weights) from the `columns` (sample, column) after kx and ky; None if absent.

    `partition` (sample,) is the counter along z, and `depth` is the header's matrix along z.
    """
    count = columns.shape[1]
    if not 2 <= count <= 4:
        raise InputError(
            f"the trajectory has {count} columns; it needs kx, ky, then kz or a weight or both"
        )
    kz = weights = None
    if count > 2 and not _is_rounding(columns[:, 2], np.abs(columns[:, :2]).max()):
        third = columns[:, 2]
        varies = np.ptp(third) > 0
        follows_partition = np.ptp(partition) > 0 and all(
            np.ptp(third[partition == p]) == 0 for p in np.unique(partition)
        )
        repeats_partition = follows_partition and varies
        if count == 3 and third.min() >= 0 and not repeats_partition:
            weights = third
        elif varies and third.min() < 0:
            if depth == 1 and third.min() > -_NEGATIVE_WEIGHT * third.max():
                weights = third.clip(0)  # rounding in whatever computed the weights
            else:
                kz = third
    if count == 4 and columns[:, 3].any():
        weights = columns[:, 3]
        if weights.min() < 0:
            raise InputError("the fourth trajectory column is negative, so it is no density weight")
    return kz, weights


def _is_rounding(column: Array, scale: float) -> bool:
    """Whether the column is 0 apart from rounding error.

    Density weights can be just as small, but they vary and are not negative.
    """
    tiny = np.abs(column).max() < _ROUNDING * scale
    could_be_weights = np.ptp(column) > 0 and column.min() >= -_NEGATIVE_WEIGHT * column.max()
    return bool(tiny and not could_be_weights)


def normalised(k: Array, geometry: Geometry, units: str) -> Array:
    """`k` (sample, z y x) in cycles per encoded voxel."""
    matrix = np.array(geometry.encoded.matrix, float)
    scales = {
        "normalised": np.ones(3),
        "radians": np.full(3, 2 * np.pi),
        "cycles_per_fov": matrix,
        "per_metre": 1000 * matrix / geometry.encoded.fov,
    }
    peak = np.abs(k).max(axis=0)
    in_plane = along_z = units
    if units == "auto":
        # The field of view that is meant may be the image's, without the oversampling.
        cropped = matrix * geometry.image.fov / geometry.encoded.fov
        smaller = (peak / matrix < _LEAST_REACH) & (np.abs(peak / cropped - 0.5) < EDGE - 0.5)
        scales["cycles_per_fov"] = np.where(smaller, cropped, matrix)
        in_plane = _in_plane_unit(peak[1:], {name: s[1:] for name, s in scales.items()})
        along_z = _kz_unit(peak[0], scales, in_plane)
    kz_note = "" if along_z == in_plane else f", kz {along_z}"
    logger.info("trajectory units: %s%s", in_plane, kz_note)
    result: Array = k / [scales[along_z][0], *scales[in_plane][1:]]
    return result


def _kz_unit(peak: float, scales: dict[str, Array], in_plane: str) -> str:
    """The unit of kx and ky, unless only another one fits `peak`, the largest |kz|."""
    if peak == 0 or _LEAST_KZ_REACH <= peak / scales[in_plane][0] <= EDGE:
        return in_plane
    for name in ("normalised", "cycles_per_fov"):  # the second counts partitions
        if _LEAST_REACH <= peak / scales[name][0] <= EDGE:
            return name
    return in_plane


def _in_plane_unit(peak: Array, scales: dict[str, Array]) -> str:
    """The one unit in which `peak`, the largest |ky| and |kx|, lies near the edge of k-space."""
    reach = {name: float((peak / scale).max()) for name, scale in scales.items()}
    fitting = [name for name in scales if _LEAST_REACH <= reach[name] <= EDGE]
    # The standard's own unit may stop well short of the edge.
    if not fitting and _LEAST_NORMALISED_REACH <= reach["normalised"] <= EDGE:
        return "normalised"
    is_ambiguous = any(abs(reach[name] / reach[fitting[0]] - 1) > _SAME_REACH for name in fitting)
    if not fitting or is_ambiguous:
        raise InputError(
            f"the trajectory reaches {peak.max():.4g}, which fits "
            f"{' and '.join(fitting) or 'no unit'}; "
            f"set input.trajectory_units to one of {', '.join(scales)}"
        )
    return fitting[0]
