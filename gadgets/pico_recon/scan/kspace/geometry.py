"""The grid on which a frame is solved."""

import math
from dataclasses import dataclass

from ...base import limits
from ...base.arrays import Shape
from ...base.errors import InputError
from ...base.notices import Code, Notice
from ..header import EncodingSpace, Space

_SAME_GRID = 0.95  # voxels; a grid within less than one voxel of the encoded matrix is that matrix
# Siemens rounds oversampled lines to an even number, and its converter states the field of view
# from before that rounding, in rounded mm. The scanner, like fastMRI, transforms those lines and
# crops them. So do we, while that moves the voxel size by less than this share.
_ROUNDED_LINES = 3
_SAME_VOXEL = 0.01
_LARGEST_SIZE = 1e9  # keeps the size from an absurd header finite, so that it can be refused later


@dataclass(frozen=True)
class Geometry:
    """All (z, y, x). `grid` has the voxel size of `image` over the field of view of `encoded`."""

    encoded: Space
    image: Space
    grid: Shape

    @property
    def voxel(self) -> tuple[float, ...]:
        return tuple(fov / n for fov, n in zip(self.image.fov, self.image.matrix, strict=True))


def geometry_of(
    space: EncodingSpace, seen: Shape | None, volume: bool, warnings: list[Notice]
) -> Geometry:
    """`seen` is the matrix that Cartesian data show; `volume` is whether they encode z."""
    encoded, image = _spaces(space, seen, warnings)
    encoded, image = _with_depth(encoded, image, seen, volume, warnings)
    geometry = _with_grid(encoded, image, is_cartesian=seen is not None)
    if seen is not None:
        check_filled(geometry, math.prod(seen))
    return geometry


def check_filled(geometry: Geometry, samples: int) -> None:
    """Refuse a large matrix that a frame's `samples` are far too few for."""
    largest = max(geometry.grid, geometry.image.matrix, key=math.prod)
    if math.prod(largest) > max(limits.SMALL_MATRIX, limits.VOXELS_PER_SAMPLE * samples):
        raise InputError(
            f"the header asks for a matrix of {'×'.join(map(str, largest[::-1]))} from {samples:,} "
            f"samples, above the limit of {limits.VOXELS_PER_SAMPLE:,} voxels for each; check its "
            "matrix sizes and fields of view"
        )


def _spaces(
    space: EncodingSpace, seen: Shape | None, warnings: list[Notice]
) -> tuple[Space, Space]:
    """The encoded and the image space, with what the header lacks filled in."""
    encoded, image = space.encoded or space.recon, space.recon or space.encoded
    if encoded is None or image is None:
        if seen is None:
            raise InputError("the header gives no matrix size, which a trajectory needs")
        encoded = image = Space(seen, (0.0, 0.0, 0.0))
    if space.encoded is None or space.recon is None:
        missing = "encodedSpace" if space.encoded is None else "reconSpace"
        text = f"the header has no {missing}; the matrix is taken from what there is"
        warnings.append(Notice(Code.HEADER_INCOMPLETE, text))
    encoded = _completed(encoded, image, seen, warnings)
    image = _completed(image, encoded, seen, warnings)
    return encoded, image


def _with_depth(
    encoded: Space, image: Space, seen: Shape | None, volume: bool, warnings: list[Notice]
) -> tuple[Space, Space]:
    """Both spaces, made 2D or 3D as the data are."""
    if not volume:
        if encoded.matrix[0] > 1:
            text = f"the header says z = {encoded.matrix[0]}, but the data are 2D"
            warnings.append(Notice(Code.HEADER_OVERRULED, text))
        thickness = image.fov[0] or encoded.fov[0]
        encoded, image = (
            Space((1, *s.matrix[1:]), (thickness, *s.fov[1:])) for s in (encoded, image)
        )
    elif encoded.matrix[0] == 1:
        if seen is None:
            raise InputError("the trajectory is 3D, but the header's matrix has z = 1")
        warnings.append(Notice(Code.HEADER_OVERRULED, "the header says z = 1, but the data are 3D"))
        encoded, image = (Space((seen[0], *s.matrix[1:]), s.fov) for s in (encoded, image))
    return encoded, image


def _with_grid(encoded: Space, image: Space, is_cartesian: bool) -> Geometry:
    """Along each axis, grid = image matrix · encoded field of view / image field of view."""
    encoded_fov, image_fov, grid = [], [], []
    for axis in range(3):
        acquired, wanted = encoded.matrix[axis], image.matrix[axis]
        outer, inner = encoded.fov[axis], image.fov[axis]
        if not (outer and inner):
            # Without both fields of view, a smaller image can only be taken as a crop.
            voxel = inner / wanted or outer / acquired or 1.0
            outer, inner = voxel * acquired, voxel * wanted
        ideal = wanted * outer / inner
        encoded_fov.append(outer)
        image_fov.append(inner)
        tolerance = _SAME_GRID
        if is_cartesian and axis < 2 and outer > inner and acquired >= wanted:
            tolerance = max(tolerance, min(_ROUNDED_LINES, _SAME_VOXEL * acquired))
        if abs(ideal - acquired) < tolerance:
            grid.append(acquired)
        else:
            grid.append(max(1, round(min(ideal, _LARGEST_SIZE))))
    return Geometry(
        Space(encoded.matrix, tuple(encoded_fov)),
        Space(image.matrix, tuple(image_fov)),
        tuple(grid),
    )


def _completed(space: Space, other: Space, seen: Shape | None, warnings: list[Notice]) -> Space:
    """A size along y or x that is missing, 0 or 1 follows from the other space, or the data."""
    matrix = list(space.matrix)
    for axis in (1, 2):
        if matrix[axis] > 1 or (seen and seen[axis] == 1):
            continue
        if other.matrix[axis] > 1:
            zoom = space.fov[axis] / other.fov[axis] if space.fov[axis] and other.fov[axis] else 1
            matrix[axis] = max(1, round(min(other.matrix[axis] * zoom, _LARGEST_SIZE)))
        elif seen:
            matrix[axis] = seen[axis]
        else:
            raise InputError("the header gives no matrix size, which a trajectory needs")
        text = f"the header lacks a matrix size along {'zyx'[axis]}; {matrix[axis]} is taken"
        warnings.append(Notice(Code.HEADER_INCOMPLETE, text))
    return Space(tuple(matrix), space.fov)
