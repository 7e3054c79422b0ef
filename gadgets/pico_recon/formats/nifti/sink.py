"""Images to NIfTI files."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from ...base.errors import InputError
from ...base.safe_files import NameTaken, keep, staging
from ..completeness import MARK, Completeness
from ..description import Description
from ..output import Destination, Sink
from ..patient_details import without_patient_details
from .earlier import check_ahead, check_others, earlier_files
from .marks import PART, description
from .names import Names
from .sidecar import Fields, write_sidecar
from .spool import Spool
from .stacks import stacks_of
from .volume import time_step, write_volume


@contextlib.contextmanager
def nifti_sink(destination: Destination, document: bytes) -> Iterator[Sink]:
    """The image goes to the destination, and the maps beside it.

    Slices that form no regular stack get files of their own, numbered from _2. Until the scan
    ends, the images wait on the output's disk: the system's folder for such files may be memory.
    """
    names = Names.of(destination.path)
    check_ahead(names, destination)
    scan = Description(without_patient_details(document))
    with staging(destination.path) as work:
        with (work / ".spool").open("w+b") as file:
            spool = Spool(file)
            yield spool.add
            targets = list(_write(work, names, spool, scan, destination.completeness))
        if targets:
            _publish(work, names, targets, destination)


def _write(
    work: Path, names: Names, spool: Spool, scan: Description, completeness: Completeness
) -> Iterator[Path]:
    """Write each file in `work`, and give the path that it is to have."""
    stacks = stacks_of(spool.frames, completeness.failed, scan.count("slice"))
    for number, stack in enumerate(stacks, start=1):
        written = stack.series
        axes = {series: tuple(stack.times_of(series)) for series in written}
        steps = {times: time_step(stack, list(times), scan) for times in set(axes.values())}
        for series in written:
            path, step = names.volume(number, series), steps[axes[series]]
            write_volume(work / path.name, stack, series, spool, step, description(number, series))
            yield path
        part = {"stack": number, "stacks": len(stacks), "series": [s.name for s in written]}
        marks: Fields = {MARK: completeness.as_mark(), PART: part}
        write_sidecar(work / names.sidecar(number).name, stack, spool, scan, marks)
        yield names.sidecar(number)


def _publish(work: Path, names: Names, targets: list[Path], destination: Destination) -> None:
    # The first sidecar arrives last, since it says that the output is whole.
    targets = sorted(targets, key=lambda path: path == names.sidecar())
    moves = [(work / path.name, path) for path in targets]
    earlier = earlier_files(names)
    try:
        check_others(names, targets, earlier, destination)
    except InputError as error:
        raise NameTaken(error, keep(moves)) from None
    destination.publish(moves, earlier)
