"""A scan from formats that hold plain arrays of k-space, read one frame at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..base import limits
from ..base.arrays import Array, Shape
from ..base.errors import TruncatedInput
from ..base.notices import Code, Notice
from ..scan.header import Header
from ..scan.readout import CALIBRATION, LAST_IN_SLICE, Counters, Readout, Stamp
from ..scan.scan import Scan

_NO_GEOMETRY = Notice(
    Code.GEOMETRY_UNKNOWN,
    "this format does not say where the scan lies in the patient, so the output's position, "
    "directions and slice spacing are nominal",
)


@dataclass(frozen=True)
class ArrayFrame:
    data: Array  # (coil, z, y, sample); a line of zeros was not acquired
    trajectory: Array | None = None  # (z, y, sample, column) in cycles per voxel
    calibration: "ArrayFrame | None" = None  # lines that only serve the coil maps

    @property
    def lines(self) -> list[list[int]]:
        """The (z, y) of the acquired lines. An empty frame has one, so that it is named."""
        acquired: list[list[int]] = np.argwhere(self.data.any(axis=(0, 3))).tolist()
        return acquired or [[0, 0]]


def array_scan(
    header: Header,
    document: bytes,
    frames: list[Counters],
    load: Callable[[int], ArrayFrame],
    loss: str = "",
) -> Scan:
    """`load` gives a frame by its index in `frames`. `loss` names those that a cut file lacks.

    Each frame is read twice, first to count its lines, so that it is known when it is whole.
    """
    image = header.encodings[0].recon
    thickness = image.fov[0] if image else 0.0

    def contents() -> Iterator[tuple[int, Counters]]:
        count = 0
        for index, counters in enumerate(frames):
            frame = load(index)
            lines = sum(len(part.lines) for part in (frame, frame.calibration) if part)
            count += lines
            limits.check("the number of readouts", count, limits.READOUTS)
            yield from [(0, counters)] * lines

    def readouts() -> Iterator[Readout]:
        for index, counters in enumerate(frames):
            stamp = Stamp(position=(0.0, 0.0, counters.slice * thickness))
            frame = load(index)
            if frame.calibration:
                for readout in _readouts(frame.calibration, counters, stamp):
                    yield replace(readout, flags=CALIBRATION)
            yield from _readouts(frame, counters, stamp)
            del frame  # or it would live until the next one is loaded
        if loss:
            raise TruncatedInput(loss)

    return Scan(header, readouts(), contents(), document=document, warnings=(_NO_GEOMETRY,))


def nominal_document(shape: Shape, counts: dict[str, int], is_cartesian: bool) -> bytes:
    """An ISMRMRD header, with voxels of 1 mm. `counts` are the lengths of its encodingLimits."""
    z, y, x = shape
    sizes = f"<x>{x}</x><y>{y}</y><z>{z}</z>"
    space = f"<matrixSize>{sizes}</matrixSize><fieldOfView_mm>{sizes}</fieldOfView_mm>"
    ranges = "".join(
        f"<{name}><minimum>0</minimum><maximum>{n - 1}</maximum><center>{n // 2}</center></{name}>"
        for name, n in counts.items()
    )
    return (
        '<?xml version="1.0"?><ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">'
        "<experimentalConditions><H1resonanceFrequency_Hz>0</H1resonanceFrequency_Hz>"
        f"</experimentalConditions><encoding><encodedSpace>{space}</encodedSpace>"
        f"<reconSpace>{space}</reconSpace><encodingLimits>{ranges}</encodingLimits>"
        f"<trajectory>{'cartesian' if is_cartesian else 'other'}</trajectory></encoding>"
        "</ismrmrdHeader>"
    ).encode()


def _readouts(frame: ArrayFrame, counters: Counters, stamp: Stamp) -> Iterator[Readout]:
    samples, lines = frame.data.shape[3], frame.lines
    no_trajectory = np.zeros((samples, 0), np.float32)
    for z, y in lines:
        yield Readout(
            data=np.array(frame.data[:, z, y], np.complex64),
            trajectory=no_trajectory if frame.trajectory is None else frame.trajectory[z, y],
            counters=counters._replace(step_1=y, step_2=z),
            flags=LAST_IN_SLICE if [z, y] == lines[-1] else 0,
            kept=slice(0, samples),
            centre_sample=samples // 2,
            dwell=0.0,
            stamp=stamp,
        )
