"""Simultaneous slices as BART stores them: dimension 13 holds a Fourier transform across them."""

import dataclasses
from collections.abc import Iterable, Iterator

from ..base.arrays import fingerprint
from ..base.errors import InputError
from ..calibration.pooled import coefficient, has_centre
from ..encoding.frame import Frame, simultaneous
from ..encoding.slices import partition_phases, partitions
from ..encoding.view import View
from ..scan.assembly.calibration import Calibration
from ..scan.assembly.frames import RawFrame
from .subspace import Group


def groups(frames: Iterable[tuple[RawFrame, Calibration]], factor: int) -> Iterator[Group]:
    """The reader counts the partitions as slices, and gives them in turn."""
    group: Group = []
    for one in frames:
        group.append(one)
        if len(group) == factor:
            yield group
            group = []


def joined(frames: list[Frame], needs_calibration: bool) -> Frame:
    """Slice p takes the label, the coil maps and the regions of partition p."""
    own = [frame.kspace for frame in frames]
    kspace, basis = partitions(own)
    if needs_calibration and kspace.sampling.acceleration and not all(map(has_centre, own)):
        raise InputError(
            "the slices' coil maps need a fully sampled centre in every partition; acquire it, or "
            "give coil maps for each slice"
        )
    across = dataclasses.replace(basis, mix=partition_phases(len(frames)))

    def as_slice(number: int, frame: Frame) -> Frame:
        frame = dataclasses.replace(frame, kspace=kspace, basis=basis, calibration_view=View())
        if not needs_calibration:
            return frame
        lines = coefficient(own, kspace, across, number)
        version = int.from_bytes(fingerprint(lines.data.numpy()), "big")
        identity = ("partitions", frame.slice), version
        return dataclasses.replace(frame, calibration=lines, calibration_id=identity)

    return simultaneous([as_slice(number, frame) for number, frame in enumerate(frames)])
