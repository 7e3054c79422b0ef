"""The shots of an EPI scan: their phase-correction lines, and the times of their echoes."""

import dataclasses
from collections.abc import Iterable, Iterator

import numpy as np

from ...base.arrays import Array
from ..header import STEPS, EncodingSpace, Header
from ..readout import PHASE_CORRECTION, REVERSED, Readout

_MOST_LINES = 256  # of one shot's phase correction; a whole echo train has no more


def with_phase_correction(
    readouts: Iterable[Readout | None], header: Header
) -> Iterator[Readout | None]:
    """Each EPI line with the latest run of phase-correction lines of its slice.

    Under another header, a run with a reversed line shows EPI. A spin-echo train's has none.
    """
    arriving: dict[int, list[Readout]] = {}
    latest: dict[int, tuple[Readout, ...]] = {}
    for readout in readouts:
        if readout is None:
            yield readout
            continue
        number = readout.counters.slice
        if readout.has(PHASE_CORRECTION):
            run = arriving.setdefault(number, [])
            run.append(readout)
            del run[:-_MOST_LINES]
            continue
        if number in arriving:
            run = arriving.pop(number)
            is_epi = header.encoding(run[0].counters.encoding).is_epi
            latest[number] = tuple(run) if is_epi or any(r.has(REVERSED) for r in run) else ()
        if lines := latest.get(number):
            readout = dataclasses.replace(readout, phase_correction=lines)
        yield readout


def echo_times(readouts: list[Readout], space: EncodingSpace) -> Array | None:
    """Seconds (readout,) from the echo at the centre of k-space, or None if they are not known.

    A shot is a run of lines that follow each other at one step along y. With echo-time
    shifting, the time grows evenly along y through all the shots.
    """
    spacing = space.echo_spacing
    if not spacing and space.epi and space.epi.flat_top:
        spacing = space.epi.ramp_up + space.epi.flat_top + space.epi.ramp_down
    if not spacing:
        return None
    partitions, rows = np.array([readout.line for readout in readouts]).T
    limit = space.limits.get(STEPS[1])
    centre = limit.centre if limit and limit.centre else np.median(rows)
    starts = [0]
    for index in range(1, len(rows)):
        step = rows[index] - rows[index - 1]
        keeps_step = index - 1 == starts[-1] or step == rows[index - 1] - rows[index - 2]
        if not (step and keeps_step and partitions[index] == partitions[index - 1]):
            starts.append(index)
    shots = np.split(rows, starts[1:])
    if space.echo_time_shifting and min(map(len, shots)) > 1:
        echo = np.concatenate([(shot - centre) / (shot[1] - shot[0]) for shot in shots])
    else:
        echo = np.concatenate([np.arange(len(shot)) for shot in shots])
    times: Array = (echo - echo[np.abs(rows - centre).argmin()]) * spacing * 1e-6
    return times
