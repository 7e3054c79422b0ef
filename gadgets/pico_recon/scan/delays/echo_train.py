"""The delay of EPI that comes as a trajectory, from the ghost of its rows.

The rows are regridded for the estimate alone, which is then that of any EPI without
phase-correction lines. The ghost's slope gives one delay for both axes, and its constant the phase
between the two directions.
"""

import dataclasses

import numpy as np

from ...base.arrays import Array, centred_range
from ..epi.estimated_ghost import Ghost, Ghosts
from ..epi.ghost import lag_of
from ..epi.ramps import Gradient, to_kspace
from ..header import Space
from ..readout import REVERSED, Counters, FrameKey, Readout, Stamp
from .delay import Delay, Line

_ON_ROW = 0.02  # cells by which the samples of one row may differ along ky
_LEAST_SHARE = 0.5  # of the samples lie on rows; the others are taken during the blips
_PASSES = 2  # the first sees the delay on the ramps as a shift, which it is not


class EchoTrain:
    """The samples of a plane that lie on rows along kx. The cells are those of the `grid`."""

    def __init__(self, lines: list[Line], grid: Space) -> None:
        self._lines, self._fov, self._cells = lines, grid.fov[:0:-1], grid.matrix[2]
        k, velocity = self._in_cells(lines)
        is_level = np.abs(velocity[:, 1]) < _ON_ROW * np.abs(velocity[:, 0])
        is_level &= np.abs(k[:, 0]) <= self._cells / 2
        # Rows may lie between the cells of the grid.
        offset = np.angle(np.exp(2j * np.pi * k[is_level, 1]).sum()) / (2 * np.pi)
        rows = np.rint(k[:, 1] - offset).astype(int)
        on_row = np.flatnonzero(is_level & (np.abs(k[:, 1] - offset - rows) < _ON_ROW))
        self._rows: dict[int, Array] = {}  # the samples of those that are read in one direction
        if len(on_row) >= _LEAST_SHARE * len(k):
            for row in dict.fromkeys(rows[on_row].tolist()):
                samples = on_row[rows[on_row] == row]
                if np.ptp(np.sign(velocity[samples, 0])) == 0:
                    self._rows[row] = samples
        self.runs_both_ways = len({velocity[s[0], 0] > 0 for s in self._rows.values()}) > 1
        self._flat_top = float(np.abs(velocity[:, 0]).max())  # cells for each sample

    def delay(self) -> Delay | None:
        """None if the data do not show it."""
        gradient = Gradient(None, self._cells, 0.0, self._cells)
        ghosts: list[Ghost] = []
        delay = Delay(np.zeros((2, 2)), np.zeros(2))
        for _ in range(_PASSES):
            rows = self._regridded(list(map(delay.corrected, self._lines)))
            ghost = Ghosts().of_frame(FrameKey.of(Counters()), None, rows, gradient)
            if ghost is None:
                break
            ghosts.append(ghost)
            lag = lag_of(ghost.fit.slope, gradient) / self._flat_top
            phase = np.array([-ghost.fit.constant / 2, 0])
            delay = Delay(delay.matrix + lag * np.eye(2), delay.phase + phase)
        if not ghosts:
            return None
        return dataclasses.replace(delay, warnings=(*ghosts[0].of_position, *ghosts[-1].of_frame))

    def _in_cells(self, lines: list[Line]) -> tuple[Array, Array]:
        """k and k̇, each (sample, x y)."""
        k = np.concatenate([line.k for line in lines])
        return k * self._fov, np.concatenate([line.velocity() for line in lines]) * self._fov

    def _regridded(self, lines: list[Line]) -> list[Readout]:
        """Evenly sampled readouts, each in its own direction."""
        k, velocity = self._in_cells(lines)
        weighted = np.concatenate([line.data for line in lines], axis=1) * np.abs(velocity[:, 0])
        x, first, readouts = centred_range(self._cells) / self._cells, min(self._rows), []
        for row, samples in self._rows.items():
            data = to_kspace(weighted[:, samples] @ np.exp(2j * np.pi * np.outer(k[samples, 0], x)))
            is_reversed = velocity[samples[0], 0] < 0
            readout = Readout(
                data=data[:, ::-1] if is_reversed else data,
                trajectory=np.zeros((self._cells, 0), np.float32),
                counters=Counters(step_1=row - first),
                flags=REVERSED if is_reversed else 0,
                kept=slice(0, self._cells),
                centre_sample=self._cells // 2,
                dwell=0.0,
                stamp=Stamp(),
            )
            readouts.append(readout)
        return readouts
