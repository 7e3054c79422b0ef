"""Evenly spaced positions along one axis of k-space, in 1/m."""

from dataclasses import dataclass

import numpy as np

from ...base.arrays import Array

# Steps. A sample this far off turns the phase at the edge of the view by under 4°.
ON_GRID = 0.02
_SAME_PLACE = 0.01  # 1/m; files round each gradient to six digits
_LOWEST_OFFSET = -0.45  # steps; an echo midway between two samples has its centre at the later one


@dataclass(frozen=True)
class Lattice:
    """k = (index + offset) · step. The offset only adds a phase ramp to the image."""

    step: float
    offset: float

    @classmethod
    def through(cls, k: Array, step: float) -> "Lattice | None":
        """The lattice of about this step that holds every `k`, if there is one."""
        first = float(k.min())
        span = float(k.max()) - first
        if steps := round(span / step):
            step = span / steps
        lattice = cls(step, (first / step - _LOWEST_OFFSET) % 1 + _LOWEST_OFFSET)
        return lattice if lattice.holds(k) else None

    def holds(self, k: Array) -> bool:
        return bool(np.abs(k / self.step - self.offset - self.indices(k)).max() < ON_GRID)

    def indices(self, k: Array) -> Array:
        return np.asarray(np.rint(k / self.step - self.offset), int)


def lattice_of_lines(k: Array, fov: float) -> Lattice | None:
    """For lines at `k` (line,). Those at multiples of 1 / `fov` undersample that view.

    Others encode the view that their smallest distance gives, as with phase oversampling.
    """
    gaps = np.diff(np.sort(k))
    gaps = gaps[gaps > _SAME_PLACE]
    if not len(gaps):
        return None
    if fov and Lattice(1 / fov, k[0] * fov).holds(k):
        return Lattice.through(k, 1 / fov)
    smallest = gaps[gaps < gaps.min() * (1 + ON_GRID)].mean()
    # Irregular lines fit some lattice that is fine enough. No scan oversamples them fourfold.
    return Lattice.through(k, float(smallest)) if not fov or smallest * fov > 1 / 4 else None


def size_for(first: int, last: int) -> int:
    """The matrix of which these indices are all, or the part that partial Fourier leaves."""
    if last > -first and last % 2:
        last += 1  # the usual range, from -n/2 to n/2 - 1
        return 2 * last
    return max(2 * max(-first, last), last - first + 1)
