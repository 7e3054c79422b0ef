"""The fully sampled block of lines about the centre of k-space."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from ...calibration.centre import full_block
from ..grid_check import is_cartesian
from ..readout import Readout

_LARGEST_BLOCK = 64  # lines along an axis: the limit of coils.calibration_size
_LARGEST_SPAN = 1 << 13  # twice the largest matrix; counters beyond it are no grid
_FEWEST_LINES = 4


@dataclass(frozen=True)
class CentralBlock:
    readouts: list[Readout]
    # Along z and y: the lines from the strongest one to the nearest gap, and the frame's extent.
    # Where k-space ends, as in a half scan, there is no gap.
    reach: tuple[float, ...] = ()
    extent: tuple[int, ...] = ()

    def reaches(self, lines: int) -> bool:
        """Whether it has that many lines on each side of the centre, or a quarter of the extent."""
        return all(r >= min(lines, n // 4) for r, n in zip(self.reach, self.extent, strict=True))


def central_block(readouts: list[Readout], frame: list[Readout]) -> CentralBlock | None:
    """Those of `readouts` that form a block, if any do. `frame` shows where k-space ends."""
    readouts = [readout for readout in readouts if np.isfinite(readout.data[:, readout.kept]).all()]
    if not readouts:
        return None
    if not is_cartesian(readouts):
        return CentralBlock(readouts)
    lines = np.array([readout.line for readout in readouts])
    origin = lines.min(axis=0)
    lines -= origin
    if lines.max() >= _LARGEST_SPAN or len(np.unique(lines, axis=0)) < _FEWEST_LINES:
        return None
    mask = np.zeros(lines.max(axis=0) + 1, bool)
    mask[tuple(lines.T)] = True
    strongest = lines[np.argmax([np.abs(r.data[:, r.kept]).max(initial=0) for r in readouts])]
    box = full_block(mask, tuple(strongest), _LARGEST_BLOCK) or full_block(
        mask, tuple(np.median(lines, axis=0).astype(int)), _LARGEST_BLOCK
    )
    if box is None:
        return None
    inside = np.zeros_like(mask)
    inside[box] = True
    every_line = np.array([readout.line for readout in frame]) - origin
    reach = [
        min(
            centre - side.start if steps.min() < side.start else math.inf,
            side.stop - 1 - centre if steps.max() >= side.stop else math.inf,
        )
        for side, centre, steps in zip(box, strongest, every_line.T, strict=True)
    ]
    chosen = list(itertools.compress(readouts, inside[tuple(lines.T)]))
    return CentralBlock(chosen, tuple(reach), tuple(np.ptp(every_line, axis=0) + 1))
