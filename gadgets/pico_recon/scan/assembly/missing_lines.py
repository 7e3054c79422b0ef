"""Lines that a frame lacks although other frames of its slice have them."""

import dataclasses

import numpy as np

from ...base.notices import Code, Notice
from ..grid_check import is_cartesian
from .frames import RawFrame

# A frame that lacks more is undersampled on purpose: R = 2 leaves out half.
_MOST_MISSING = 1 / 3
_LISTED_RUNS = 8

Lines = frozenset[tuple[int, int]]


class MissingLines:
    """Compares each frame with the fullest one of its slice.

    A short heartbeat, for example, cuts the last phases of a cine.
    """

    def __init__(self) -> None:
        self._fullest: dict[tuple[int, int], Lines] = {}  # by slice and encoding space
        self._patterns: dict[Lines, Lines] = {}  # slices share one, since a line takes 90 bytes

    def note(self, frame: RawFrame) -> None:
        place, lines = (frame.key.slice, frame.key.encoding), _lines(frame)
        if len(lines) > len(self._fullest.get(place, ())):
            self._fullest[place] = self._patterns.setdefault(lines, lines)

    def with_warning(self, frame: RawFrame) -> RawFrame:
        """The frame, with a warning if it lacks some lines of the fullest frame that was noted."""
        lines = _lines(frame)
        fullest = self._fullest.get((frame.key.slice, frame.key.encoding), lines)
        missing = fullest - lines
        if not (
            lines
            and lines < fullest
            and _is_a_loss(lines, fullest)
            and is_cartesian(frame.readouts)
        ):
            return frame
        partitions, rows = zip(*missing, strict=True)
        where = f"lines {_runs(rows)}"
        if any(z for z, _ in fullest):
            where += f" in partitions {_runs(partitions)}"
        text = f"{where} are missing from a frame, although other frames of its slice have them"
        warning = Notice(Code.LINES_MISSING, text)
        return dataclasses.replace(frame, warnings=(*frame.warnings, warning))


def _is_a_loss(lines: Lines, fullest: Lines) -> bool:
    """Whether lines were lost. Deliberate undersampling leaves a lattice or many gaps instead."""
    steps = np.diff(np.unique([y for _, y in lines]))
    is_lattice = len(set(steps)) == 1 and steps[0] > 1
    is_missing = np.array([line not in lines for line in sorted(fullest)])
    gaps = np.count_nonzero(np.diff(is_missing, prepend=False) & is_missing)
    return bool(gaps == 1 or (not is_lattice and is_missing.mean() <= _MOST_MISSING))


def _lines(frame: RawFrame) -> Lines:
    return frozenset(readout.line for readout in frame.readouts if readout.is_imaging)


def _runs(numbers: tuple[int, ...]) -> str:
    """The numbers as ranges, such as "3, 22–25"."""
    steps = np.unique(numbers)
    runs = np.split(steps, np.flatnonzero(np.diff(steps) > 1) + 1)
    texts = [f"{run[0]}–{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs]
    return ", ".join(texts[:_LISTED_RUNS]) + (" and more" if len(runs) > _LISTED_RUNS else "")
