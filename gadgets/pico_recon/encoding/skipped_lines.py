"""The lines that GRAPPA fills in, and the lattice of acquired lines from which it does so.

The sampling must be a lattice in (kz, ky), with or without a fully sampled block at its centre.
The lines of that block may be shorter than the others.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import binary_erosion

from ..base.arrays import Array
from ..base.errors import InputError
from .cartesian import CartesianSampling
from .coverage import coverage
from .interface import Sampling
from .lattice import lattice_through
from .outline import lines_with_gaps, spans

_MOST_HOLES = 0.1  # of the lattice's lines or samples: more are a pattern of their own, and no loss
_MARGIN = 32  # lines: as far as a kernel reaches at R = 16
_NOT_A_LATTICE = (
    "GRAPPA needs whole Cartesian readouts on a regular pattern, with or without calibration "
    "lines at the centre; use recon.method=sense or tv for this sampling"
)


@dataclass(frozen=True)
class SkippedLines:
    """Each mask is boolean (z, y)."""

    lattice: Array  # continued over the whole grid
    sources: Array  # acquired, and on the lattice
    targets: Array  # off the lattice, not acquired whole, and inside the covered region
    samples: int  # on the source lines, in one coil
    holes: int  # lines of the lattice that should have been acquired whole, and were not

    def target_groups(self, count: int) -> list[tuple[Array, Array]]:
        """The targets (line, z y) that lie alike on the lattice, with their source offsets.

        The offsets (source, z y) lead from a target to the `count` nearest lines of the lattice.
        """
        points, targets = np.argwhere(self.lattice), np.argwhere(self.targets)
        shape = np.array(self.lattice.shape)
        # Continued beyond the grid, the lattice has lines on all sides of any target.
        margin = np.minimum(shape - 1, _MARGIN)
        continued = (
            np.argwhere(lattice_through(points + margin, tuple(shape + 2 * margin))[0]) - margin
        )
        groups = []
        while len(targets):
            offsets = continued - targets[0]
            nearest = np.argsort(np.linalg.norm(offsets, axis=1), kind="stable")[:count]
            alike = lattice_through(points + targets[0] - points[0], self.lattice.shape)[0]
            chosen = alike[tuple(targets.T)]
            groups.append((targets[chosen], offsets[np.sort(nearest)]))
            targets = targets[~chosen]
        return groups


def skipped_lines(sampling: Sampling) -> SkippedLines:
    if not isinstance(sampling, CartesianSampling):
        raise InputError(_NOT_A_LATTICE)
    acquired = np.asarray(sampling.mask.any(axis=2))
    whole = acquired.copy()
    if sampling.mask.shape[2] > 1:
        lines = sampling.mask[acquired]
        whole[acquired] = ~lines_with_gaps(lines, acquired)
        if np.count_nonzero(spans(lines) & ~lines) > _MOST_HOLES * np.count_nonzero(lines):
            raise InputError(_NOT_A_LATTICE)
    is_lattice = coverage(acquired[..., None]).uniform
    outer = acquired if is_lattice else acquired & ~_central_block(acquired)
    lattice = lattice_through(np.argwhere(outer if outer.any() else acquired), acquired.shape)[0]
    sources = acquired & lattice
    covered = coverage(sources[..., None], sampling.limits)
    region = covered.region[..., 0]
    holes = 0 if covered.uniform else int(np.count_nonzero(lattice & region & ~acquired))
    if holes > _MOST_HOLES * np.count_nonzero(sources):
        raise InputError(_NOT_A_LATTICE)
    holes += int(np.count_nonzero(sources & ~whole))
    samples = int(np.count_nonzero(sources)) * sampling.shape[2]
    return SkippedLines(lattice, sources, region & ~lattice & ~whole, samples, holes)


def _central_block(acquired: Array) -> Array:
    """The box about the lines all of whose neighbours were acquired, with those neighbours."""
    inner = np.argwhere(binary_erosion(acquired, border_value=1))
    block = np.zeros_like(acquired)
    if len(inner):
        first, last = np.maximum(inner.min(axis=0) - 1, 0), inner.max(axis=0) + 1
        block[first[0] : last[0] + 1, first[1] : last[1] + 1] = True
    return block
