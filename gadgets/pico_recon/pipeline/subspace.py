"""The frames that the user's basis spans, gathered and joined into one.

A slice's images come once its last frame is whole. If frames or readouts are missing, the
coefficients are fitted to the rest, but a frame that cannot be read costs all those of its basis.
"""

import dataclasses
from collections.abc import Iterable, Iterator

import numpy as np

from ..base.arrays import Array, fingerprint
from ..base.errors import InputError, TruncatedInput
from ..base.notices import Code, Notice, distinct
from ..calibration.pooled import coefficient
from ..encoding.frame import Frame
from ..encoding.subspace import checked_basis, pooled
from ..encoding.view import View
from ..scan.assembly.calibration import Calibration
from ..scan.assembly.frames import RawFrame
from ..scan.header import Header
from ..scan.readout import FRAME_COUNTERS, FrameKey

Group = list[tuple[RawFrame, Calibration]]  # the frames that are solved for together


class Subspace:
    """For the frames of one scan. `keys` are all of those, where they are known ahead."""

    def __init__(self, matrix: Array, header: Header, keys: Iterable[FrameKey]) -> None:
        self._matrix, self._header, self._keys = matrix, header, list(keys)
        self._counter = ""

    def groups(self, frames: Iterable[tuple[RawFrame, Calibration]]) -> Iterator[Group]:
        """Each as soon as it is whole, in the order of the basis. The others come at the end."""
        waiting: dict[object, dict[int, tuple[RawFrame, Calibration]]] = {}

        def taken(place: object) -> Group:
            group = waiting.pop(place)
            return [group[row] for row in sorted(group)]

        try:
            for raw, calibration in frames:
                self._counter = self._counter or self._counter_for(raw.key)
                counters = raw.key.counters
                row, place = counters.pop(self._counter), (raw.key.encoding, *counters.values())
                if row in waiting.get(place, ()):  # the scan has begun these frames again
                    yield taken(place)
                waiting.setdefault(place, {})[row] = raw, calibration
                del raw, calibration  # or they would live until the next frame is whole
                if len(waiting[place]) == len(self._matrix):
                    yield taken(place)
        except TruncatedInput:
            yield from map(taken, list(waiting))
            raise
        yield from map(taken, list(waiting))

    def joined(self, group: Group, frames: list[Frame]) -> Frame:
        """`frames` are those of the `group`, prepared."""
        rows = [raw.key.counters[self._counter] for raw, _ in group]
        if rows[-1] >= len(self._matrix):
            raise InputError(f"the basis has no row for {self._counter} {rows[-1]}")
        flagged = [
            frame
            for frame, (_, calibration) in zip(frames, group, strict=True)
            if any(readout.is_calibration for readout in calibration.readouts)
        ]
        lacking = len(self._matrix) - len(rows)
        text = f"{lacking} of the basis's {len(self._matrix)} frames are missing"
        try:
            matrix = checked_basis(self._matrix[rows])
        except InputError:
            raise InputError(f"{text}, and the others do not determine its coefficients") from None
        frame = joined(frames, matrix, flagged[0] if flagged else None)
        if not lacking:
            return frame
        warning = Notice(Code.LINES_MISSING, f"{text}, so it is fitted to the others")
        return dataclasses.replace(frame, warnings=(*frame.warnings, warning))

    def _counter_for(self, key: FrameKey) -> str:
        limits, rows = self._header.encoding(key.encoding).limits, len(self._matrix)
        names = [name for name in (*FRAME_COUNTERS, *dict(key.others)) if name != "slice"]
        stated = {name: limits[name].last + 1 if name in limits else 1 for name in names}
        seen = {name: 1 + max(one.counters[name] for one in (key, *self._keys)) for name in names}
        for lengths in (seen, stated) if self._keys else (stated,):
            fitting = [name for name in names if lengths[name] == rows]
            if "contrast" in fitting:
                return "contrast"
            if len(fitting) == 1:
                return fitting[0]
        lengths = seen if self._keys else stated
        found = ", ".join(f"{name} {n}" for name, n in lengths.items() if n > 1) or "one frame"
        raise InputError(
            f"the basis has {rows} frames, which must be the number of contrasts, or the length "
            f"of just one other counter; this scan has {found}"
        )


def joined(frames: list[Frame], matrix: Array, calibrated: Frame | None = None) -> Frame:
    """One frame with the `matrix` (frame, component) as its basis, and the first one's noise.

    The coil maps come from the calibration of `calibrated`, or else from all the frames.
    """
    first = frames[0]
    if len({frame.image_shape for frame in frames}) > 1:
        raise InputError("the frames of a basis differ in their matrix")
    noise = [f.relative_variance * abs(np.trace(f.noise.assumed_covariance())) for f in frames]
    own = [frame.kspace for frame in frames]
    kspace, basis = pooled(own, [level / noise[0] for level in noise], matrix)
    # The frames are meant to differ in their lines.
    warnings = distinct(w for f in frames for w in f.warnings if w.code is not Code.LINES_MISSING)
    frame = dataclasses.replace(first, kspace=kspace, basis=basis, warnings=warnings)
    if calibrated:
        return dataclasses.replace(
            frame,
            calibration=calibrated.calibration,
            calibration_view=calibrated.calibration_view,
            calibration_id=calibrated.calibration_id,
        )
    if first.calibration_id[0] is None:  # no coil maps are estimated
        return frame
    lines = coefficient(own, kspace, basis)
    version = int.from_bytes(fingerprint(lines.data.numpy()), "big")
    return dataclasses.replace(
        frame,
        calibration=lines,
        calibration_view=View(),
        calibration_id=(("basis", first.slice), version),
    )


def even_if_incomplete(raw: RawFrame) -> RawFrame:
    """For one from `assemble`. No frame of a subspace need be whole: the maps count what came."""
    if not raw.fault or not any(readout.is_imaging for readout in raw.readouts):
        return raw
    warning = Notice(Code.LINES_MISSING, f"{raw.fault}; the basis uses those")
    return dataclasses.replace(raw, fault="", warnings=(*raw.warnings, warning))
