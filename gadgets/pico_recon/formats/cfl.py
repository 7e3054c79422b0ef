"""BART's files: complex64 in `NAME.cfl`, the first dimension fastest, and sizes in `NAME.hdr`."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..base.arrays import Array, Shape
from ..base.errors import InputError

DIMENSIONS = 16
COIL, MAPS, ECHO, SLICE = 3, 4, 5, 13
_MARK = b"# Dimensions"
_HEADER_BYTES = 1 << 16  # the sizes come first; later lines hold the command that made the file
_SAMPLE_BYTES = 8


def is_cfl(path: Path) -> bool:
    """Whether it is either file of such a pair."""
    try:
        with path.with_suffix(".hdr").open("rb") as file:
            return path.suffix in (".cfl", ".hdr") and _MARK in file.read(_HEADER_BYTES)
    except (OSError, ValueError):
        return False


@dataclass(frozen=True)
class CflFile:
    """A block is what the first four dimensions span, such as one frame of k-space."""

    path: Path
    sizes: Shape  # in BART's order

    @classmethod
    def open(cls, path: Path) -> "CflFile":
        if not is_cfl(path):
            raise InputError(f"{path} is no BART file: it needs a .cfl with its .hdr beside it")
        header, data = path.with_suffix(".hdr"), path.with_suffix(".cfl")
        with header.open("rb") as file:
            words = file.read(_HEADER_BYTES).partition(_MARK)[2].partition(b"#")[0].split()
        if not (0 < len(words) <= DIMENSIONS and all(w.isdigit() and int(w[:18]) for w in words)):
            raise InputError(f"{header} does not give 1 to {DIMENSIONS} sizes above 0")
        if not data.is_file():
            raise InputError(f"{header} has no {data.name} beside it")
        sizes = tuple(int(word[:18]) for word in words) + (1,) * (DIMENSIONS - len(words))
        if data.stat().st_size > _SAMPLE_BYTES * math.prod(sizes):
            raise InputError(f"{data} is larger than the sizes in {header.name} say")
        return cls(data, sizes)

    @property
    def whole_blocks(self) -> int:
        return self.path.stat().st_size // (_SAMPLE_BYTES * math.prod(self.sizes[:MAPS]))

    def check_whole(self) -> None:
        if self.whole_blocks < math.prod(self.sizes[MAPS:]):
            raise InputError(f"{self.path} is truncated")

    def check_dimensions(self, allowed: set[int]) -> None:
        """Beyond the coils, only the `allowed` dimensions may have a size above 1."""
        for dimension in sorted(set(range(MAPS, DIMENSIONS)) - allowed):
            if self.sizes[dimension] > 1:
                raise InputError(
                    f"{self.path} has a size of {self.sizes[dimension]} in BART's dimension "
                    f"{dimension}, which is not read; beyond the coils, only {sorted(allowed)} are"
                )

    def number(self, place: Shape) -> int:
        """Of the block at `place` in the further dimensions. One of size 1 serves every index."""
        sizes = self.sizes[MAPS:]
        return int(np.ravel_multi_index(place, sizes, mode="clip", order="F"))

    def block(self, place: Shape) -> Array:
        """With its four dimensions in reverse, such as (coil, z, y, x)."""
        count = math.prod(self.sizes[:MAPS])
        offset = _SAMPLE_BYTES * count * self.number(place)
        return np.fromfile(self.path, "<c8", count, offset=offset).reshape(self.sizes[COIL::-1])


def write_cfl(path: Path, array: Array) -> None:
    """`array` has its axes in the reverse of BART's order."""
    sizes = " ".join(map(str, array.shape[::-1]))
    path.with_suffix(".hdr").write_bytes(_MARK + f"\n{sizes}\n".encode())
    np.asarray(array, "<c8").tofile(path.with_suffix(".cfl"))


def grid_of(sizes: Shape) -> Shape:
    """(z, y, x). A plane that BART holds in any two of its first dimensions is a 2D image."""
    x, y, z = sizes[:COIL]
    return (1, z, max(x, y)) if 1 in (x, y) and z > 1 else (z, y, x)
