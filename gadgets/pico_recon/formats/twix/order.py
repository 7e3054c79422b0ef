"""The order in which a measurement's lines are read, and the frames that a cut file lacks."""

import itertools
import math

import numpy as np

from ...base.arrays import Array
from ...scan.readout import AUXILIARY, NOISE, PHASE_CORRECTION, REVERSED, FrameKey
from .encoding import is_epi, planned_loops
from .flags import flags_of
from .protocol import Protocol

_FRAME_LOOPS = ("Rep", "Set", "Phs", "Eco", "Sli")  # in the order of a `FrameKey`
_MOST_NAMED = 8  # frames in one message


def reading_order(rows: Array, protocol: Protocol) -> Array:
    """The rows to read, frame after frame in the order in which the frames end.

    A scan interleaves its slices, echoes and phases, so its own order would keep them all in
    memory. EPI keeps it: a shot needs the phase-correction lines that came just before it.
    """
    flags = flags_of(rows)
    corrects_a_ghost = PHASE_CORRECTION | REVERSED  # also in EPI that the protocol does not name
    if is_epi(protocol) or (flags & corrects_a_ghost == corrects_a_ghost).any():
        return np.asarray(rows[flags != NOISE])
    rows = rows[flags & (NOISE | AUXILIARY) == 0]
    # Where a frame first appears when the rows are read backwards, it ends.
    _, from_end, frames = np.unique(
        _frame_counters(rows)[::-1], axis=0, return_index=True, return_inverse=True
    )
    return np.asarray(rows[np.argsort(-from_end[frames.ravel()][::-1], kind="stable")])


def absent_frames(imaging: Array, protocol: Protocol) -> str:
    """The names of the frames that the protocol plans and that have no line. Maybe none."""
    loops = planned_loops(protocol)
    if not imaging["Counter"]["Eco"].any():  # a line's echoes follow each other, counted or not
        loops = loops | {"Eco": 1}
    sizes = [loops[name] for name in _FRAME_LOOPS]
    counters = np.unique(_frame_counters(imaging), axis=0)
    begun = set(map(tuple, counters[(counters < sizes).all(axis=1)].tolist()))
    count = math.prod(sizes) - len(begun)
    # No more values of a counter than these can be needed to find the first absent frames.
    planned = itertools.product(*(range(min(n, len(begun) + _MOST_NAMED)) for n in sizes))
    first = itertools.islice((key for key in planned if key not in begun), _MOST_NAMED)
    names = "; ".join(str(FrameKey(*key)) for key in first)  # type: ignore[arg-type]
    return names + (f"; and {count - _MOST_NAMED} more" if count > _MOST_NAMED else "")


def _frame_counters(rows: Array) -> Array:
    return np.stack([rows["Counter"][name] for name in _FRAME_LOOPS], axis=1)
