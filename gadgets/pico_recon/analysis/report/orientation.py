"""How to lay out a plane of an image so that it looks as a radiologist expects.

A plane is only transposed and flipped, never resampled, so an oblique one keeps its tilt.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...base.arrays import Array
from ...formats.mrd.saved import SavedImage
from ...scan.vendors import vendor_named

# The patient's axes are L, P and H. By the axis that is nearest to a plane's normal: the plane's
# name, and the directions that point to the right and down in its picture.
_PLANES = (
    ("Sagittal", (0, 1, 0), (0, 0, -1)),
    ("Coronal", (1, 0, 0), (0, 0, -1)),
    ("Axial", (1, 0, 0), (0, 1, 0)),
)
_LETTERS = ("RL", "AP", "FH")  # against and along each of the patient's axes
_FURTHER_LETTER = math.sin(math.radians(15))  # a smaller tilt is stated only as an angle


@dataclass(frozen=True)
class View:
    """One plane's layout. Axes are those of the pixel array: 0 is z, 1 is y and 2 is x."""

    normal: int
    down: int
    across: int
    flipped: tuple[bool, bool]  # whether the index falls downwards, and to the right
    aspect: float  # the picture's width over its height
    name: str
    letters: dict[str, str]  # by edge; empty if the orientation is unknown

    def central_plane(self, volume: Array) -> Array:
        """(row, column) of the picture, from (z, y, x)."""
        planes = volume.transpose(self.normal, self.down, self.across)
        down, across = (-1 if is_flipped else 1 for is_flipped in self.flipped)
        return planes[len(planes) // 2, ::down, ::across]


def views_of(image: SavedImage) -> list[View]:
    """One for a slice and three for a volume. The first is the plane of y and x."""
    shape, fov = image.pixels.shape, image.head["field_of_view"].tolist()[::-1]
    directions = _directions(image)
    return [view(normal, shape, fov, directions) for normal in range(3 if shape[0] > 1 else 1)]


def view(
    normal: int, shape: Sequence[int], fov: Sequence[float], directions: Array | None = None
) -> View:
    """`shape` and `fov` are (z, y, x). The rows of `directions` are those axes in the patient."""
    down, across = (axis for axis in range(3) if axis != normal)
    size = fov if all(0 < fov[axis] < math.inf for axis in (down, across)) else shape
    if directions is None:
        aspect = size[across] / size[down]
        return View(normal, down, across, (False, False), aspect, "Orientation unknown", {})

    cosines = np.abs(_unit(np.cross(directions[down], directions[across])))
    name, to_the_right, downwards = _PLANES[cosines.argmax()]
    if tilt := round(math.degrees(math.acos(min(1, cosines.max())))):
        name += f", oblique by {tilt}°"
    along_right, along_down = directions @ to_the_right, directions @ downwards
    down, across = max(
        itertools.permutations((down, across)),
        key=lambda axes: abs(along_down[axes[0]]) + abs(along_right[axes[1]]),
    )
    flipped = bool(along_down[down] < 0), bool(along_right[across] < 0)
    bottom = -directions[down] if flipped[0] else directions[down]
    right = -directions[across] if flipped[1] else directions[across]
    edges = {"top": -bottom, "right": right, "bottom": bottom, "left": -right}
    letters = {edge: _letters(direction) for edge, direction in edges.items()}
    return View(normal, down, across, flipped, size[across] / size[down], name, letters)


def mirrored_axes(image: SavedImage) -> list[int]:
    """Those that the scanner format has mirrored about voxel n // 2, against the labels' order."""
    if "RescaleSlope" not in image.meta:
        return []
    vendor = vendor_named(image.attribute("PICO_Vendor"))
    return ["zyx".index(name) for name in vendor.reversed_axes]


def _directions(image: SavedImage) -> Array | None:
    """Unit rows for z, y and x, or None unless they are known to be true of the patient."""
    rows = np.array([image.head[name] for name in ("slice_dir", "phase_dir", "read_dir")], float)
    if "PICO_Directions" in image.meta:
        is_known = image.attribute("PICO_Directions") == "scan"
    else:
        # Earlier releases wrote axial directions for a scan that had none, without saying so.
        # Those that name no vendor also had Siemens images the wrong way round.
        is_known = "PICO_Vendor" in image.meta and not np.array_equal(np.abs(rows[::-1]), np.eye(3))
    if not (is_known and np.isfinite(rows).all() and np.linalg.det(rows)):
        return None
    return _unit(rows)


def _letters(direction: Array) -> str:
    """The largest part comes first, as in DICOM's Patient Orientation."""
    axes = np.argsort(-np.abs(direction), kind="stable")
    shown = (axis for axis in axes if abs(direction[axis]) > _FURTHER_LETTER)
    return "".join(_LETTERS[axis][int(direction[axis] > 0)] for axis in shown)


def _unit(vectors: Array) -> Array:
    unit: Array = vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
    return unit
