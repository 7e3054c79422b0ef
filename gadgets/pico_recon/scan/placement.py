"""Where an image lies in the patient, and where its calibration scan lies against it."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import Array
from ..base.notices import Code, Notice
from ..encoding.view import View
from .readout import Readout, Stamp
from .vendors import Vendor

# A turn of 2° moves the edge of the view by under 2% of it, over which a coil barely changes.
_PARALLEL = 2.0  # degrees
_DRIFT = 2.0  # mm: about a voxel, by which motion correction moves a slice between frames
_SAME_CENTRE = 0.005  # of the field of view: a tenth of a voxel of ESPIRiT's data
_SAME_FOV = 0.01  # grids are rounded to whole voxels, so fields of view this close are the same
_LEAST_DETERMINANT = 0.1  # orthonormal directions have 1, and directions in one plane have 0
_COS_45 = np.sqrt(0.5)  # beyond 45°, a readout direction is nearer to another axis


@dataclass(frozen=True)
class Placement:
    """In the patient's coordinates (LPS), in mm."""

    position: Array  # (3,) of voxel n // 2
    axes: Array  # rows: the directions in which x, y and z of the pixel array rise

    @classmethod
    def of(cls, stamp: Stamp, vendor: Vendor) -> "Placement":
        """The placement of the inverse FFT of readouts with this stamp."""
        signs = [-1 if axis in vendor.reversed_axes else 1 for axis in "xyz"]
        directions = _stated_directions(stamp) if has_directions(stamp) else np.eye(3)
        # Adding 0 turns -0 into 0.
        axes = directions * np.array(signs)[:, None] + 0.0
        return cls(np.nan_to_num(stamp.position, posinf=0, neginf=0), axes)


def central_stamp(readouts: list[Readout]) -> Stamp:
    """The stamp of the readout that is acquired in the middle of the frame."""
    ordered = sorted(readouts, key=lambda readout: (readout.stamp.time, readout.line))
    return ordered[len(ordered) // 2].stamp


def has_directions(stamp: Stamp) -> bool:
    """Whether they span a volume. If not, the image is taken as axial."""
    return bool(abs(np.linalg.det(_stated_directions(stamp))) > _LEAST_DETERMINANT)


def _stated_directions(stamp: Stamp) -> Array:
    """Rows for read, phase and slice. A missing one follows from the other two."""
    rows = np.nan_to_num([stamp.read_dir, stamp.phase_dir, stamp.slice_dir], posinf=0, neginf=0)
    for missing in np.flatnonzero(~rows.any(axis=1)):
        rows[missing] = np.cross(rows[missing - 2], rows[missing - 1])
    return rows


def lies_alike(stamp: Stamp, other: Stamp) -> bool:
    """Whether both have the same centre and readout direction, or `other` has no directions."""
    if not any(other.read_dir + other.phase_dir):
        return True
    shift = np.linalg.norm(np.subtract(stamp.position, other.position))
    return bool(shift < _DRIFT and abs(np.dot(stamp.read_dir, other.read_dir)) > _COS_45)


def calibration_view(
    stamp: Stamp,
    fov: Array,
    calibration_stamp: Stamp,
    calibration_fov: Array,
    is_volume: bool,
    vendor: Vendor,
    warnings: list[Notice],
) -> View:
    """The image's grid as the calibration scan sees it. Fields of view are (z, y, x), in mm.

    A shift and swapped or reversed axes are corrected. Any other difference earns a warning.
    """
    if not all(any(s.read_dir + s.phase_dir) for s in (stamp, calibration_stamp)):
        return View(zoom=_zoom(fov, calibration_fov))
    image, calibration = Placement.of(stamp, vendor), Placement.of(calibration_stamp, vendor)
    cosines = image.axes[::-1] @ calibration.axes[::-1].T  # (image z y x, calibration z y x)
    axes = np.abs(cosines).argmax(axis=1)
    if len(set(axes)) < 3 or (axes[0] != 0 and not is_volume):
        axes = np.arange(3)
    matched = cosines[np.arange(3), axes]
    angle = np.degrees(np.arccos(min(1, np.abs(matched).min())))
    if angle > _PARALLEL:
        text = (
            f"the calibration scan is turned by {angle:.0f}° "
            "against the image, which is not followed, so the coil maps may be wrong; "
            "acquire it with the image's orientation"
        )
        warnings.append(Notice(Code.CALIBRATION_ELSEWHERE, text))
    offset = image.axes[::-1] @ (image.position - calibration.position)
    if not is_volume:
        if abs(offset[0]) > max(fov[0], calibration_fov[0]) / 2:
            text = (
                f"the calibration scan lies {abs(offset[0]):.3g} mm from the image's slice, "
                "so the coil maps may be wrong; acquire it at the image's position"
            )
            warnings.append(Notice(Code.CALIBRATION_ELSEWHERE, text))
        offset[0], matched[0] = 0, 1
    shift = offset / calibration_fov[axes]
    return View(
        axes=tuple(axes.tolist()),
        reversed=tuple((matched < 0).tolist()),
        shift=tuple(np.where(np.abs(shift) < _SAME_CENTRE, 0, shift).tolist()),
        zoom=_zoom(fov, calibration_fov[axes]),
    )


def _zoom(fov: Array, calibration_fov: Array) -> tuple[float, ...]:
    """The image's field of view over the calibration scan's, by axis."""
    return tuple(
        1.0 if abs(zoom - 1) < _SAME_FOV else float(zoom) for zoom in fov / calibration_fov
    )
