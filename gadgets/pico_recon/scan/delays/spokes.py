"""Which readouts are spokes through the centre of k-space, and their samples near it."""

from dataclasses import dataclass

import numpy as np

from ...base.arrays import Array
from .delay import Line

REACH = 8  # samples on each side of the centre, which hold most of the signal
_LEAST_REACH = 4  # on the short side of an asymmetric echo
_STRAIGHT = 0.01  # the most by which a step may differ from the spoke's mean step, as a share of it
_THROUGH = 1.0  # samples: the most by which a spoke may miss the centre
_SPOKES_FOR_EACH_AXIS = 8  # the fit's time grows with their cube
_COILS = 4  # virtual ones, which hold nearly all the signal of the centre
_PARALLEL = 0.9999  # the cosine between two spokes that lie on one line, for 0.8°


@dataclass(frozen=True)
class Centre:
    """The central samples of some spokes."""

    data: Array  # (sample, coil)
    k: Array  # (sample, axis), in steps between two samples
    directions: Array  # (sample, axis): the step to the next sample, whose length is about 1
    spokes: Array  # (sample, spoke): 1 where the sample belongs to the spoke, and else 0
    noise: float  # the variance of a sample, or more

    @property
    def angles(self) -> int:
        """How many different lines through the centre the spokes lie on."""
        n = self.directions[self.spokes.argmax(axis=0)]
        n = n / np.linalg.norm(n, axis=1, keepdims=True)
        return int(np.sum(~np.tril(np.abs(n @ n.T) > _PARALLEL, -1).any(axis=1)))


def centre_of(lines: list[Line]) -> Centre | None:
    """From spokes of well spread directions. None if no line is a spoke with data at the centre."""
    spokes = [(line, near) for line in lines if (near := _near_the_centre(line.k))]
    spokes = [(line, near) for line, near in spokes if line.data[:, near].any(axis=0).all()]
    if not spokes:
        return None
    steps = np.array([np.diff(line.k[near], axis=0).mean(axis=0) for line, near in spokes])
    chosen = _spread(steps, _SPOKES_FOR_EACH_AXIS * steps.shape[1])
    spokes, steps = [spokes[index] for index in chosen], steps[chosen]
    unit = np.median(np.linalg.norm(steps, axis=1))
    spoke_of = np.repeat(np.arange(len(spokes)), [len(line.k[near]) for line, near in spokes])
    data = np.concatenate([line.data[:, near].T for line, near in spokes]).astype(np.complex128)
    to_coils = np.linalg.svd(data, full_matrices=False)[2][:_COILS].conj().T
    ends = np.array([line.data[:, [0, -1]].T for line, _ in spokes]) @ to_coils
    return Centre(
        data=data @ to_coils,
        k=np.concatenate([line.k[near] for line, near in spokes]) / unit,
        directions=steps[spoke_of] / unit,
        spokes=np.eye(len(spokes))[spoke_of],
        noise=float(np.mean(np.abs(ends) ** 2, axis=(0, 2)).min()),
    )


def _near_the_centre(k: Array) -> slice | None:
    """Those samples, if they run evenly along a straight line through it."""
    radii = np.linalg.norm(k, axis=1)
    middle = int(radii.argmin())
    if not _LEAST_REACH <= middle < len(k) - _LEAST_REACH:
        return None
    near = slice(max(0, middle - REACH), middle + REACH + 1)
    steps = np.diff(k[near], axis=0)
    step = steps.mean(axis=0)
    length = np.linalg.norm(step)
    is_even = np.linalg.norm(steps - step, axis=1).max() < _STRAIGHT * length
    return near if is_even and radii[middle] < _THROUGH * length else None


def _spread(directions: Array, count: int) -> list[int]:
    """Up to `count` indices. Each is that of the direction farthest from all before it."""
    chosen: list[int] = []
    distances = np.full(len(directions), np.inf)
    while len(chosen) < count and distances.any():
        chosen.append(int(distances.argmax()))
        distances = np.minimum(
            distances, np.linalg.norm(directions - directions[chosen[-1]], axis=1)
        )
    return chosen
