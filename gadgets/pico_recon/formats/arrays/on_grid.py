"""An array on the image grid, whose values wait until its shape has been found to fit a frame."""

from collections.abc import Callable
from dataclasses import dataclass

from ...base import limits
from ...base.arrays import Array, Shape
from ...base.errors import InputError
from .reader import size_of
from .stored import StoredArray

Check = Callable[[Array], Array]  # from a file's values to those that are used; it may raise


class _Unread:
    """It is read once, whether or not that succeeds."""

    def __init__(self, stored: StoredArray, check: Check) -> None:
        self.shape = stored.shape
        self._load, self._check = stored.load, check
        self._outcome: Array | str | None = None

    def read(self) -> Array:
        if self._outcome is None:
            try:
                self._outcome = self._check(self._load())
            except InputError as error:
                self._outcome = str(error)
        if isinstance(self._outcome, str):
            raise InputError(self._outcome)
        return self._outcome


@dataclass(frozen=True)
class GridArray:
    source: Array | _Unread  # ([coil,] [z,] y, x); with an affine, in any order of z, y and x
    affine: Array | None = None  # from the last axis, the one before it and z to RAS in mm

    @classmethod
    def of(cls, stored: StoredArray, check: Check) -> "GridArray":
        """A small array is read at once, so that a fault in it shows before any work."""
        is_small = size_of(stored) <= limits.SMALL_BYTES
        return cls(check(stored.load()) if is_small else _Unread(stored, check), stored.affine)

    @property
    def shape(self) -> Shape:
        return self.source.shape

    @property
    def values(self) -> Array:
        return self.source.read() if isinstance(self.source, _Unread) else self.source


def real_part(values: Array, what: str) -> Array:
    """BART holds every array as complex."""
    if values.dtype.kind == "c" and values.imag.any():
        raise InputError(f"{what} must hold real numbers, not complex ones")
    return values.real
