"""A block of a Siemens file to a readout.

The table's position is stated beside the slice's, and is not added to it.
"""

from typing import Any

import numpy as np
from twixtools.quat import quaternion_to_directions

from ...base.arrays import Array
from ...scan.readout import SURFACE_COIL, USER_COUNTERS, Counters, Readout, Stamp
from .blocks import Block, bits
from .channels import Channels

_LOW_GAIN = bits("RAWDATACORRECTION")
_LARGEST_INT32 = (1 << 31) - 1


def counters_of(loops: tuple[int, ...]) -> Counters:
    """From the `Counter` of a head."""
    line, average, slice_, partition, echo, phase, repetition, set_, segment, *free = loops
    user = (*free, *(0,) * (len(USER_COUNTERS) - len(free)))
    return Counters(line, partition, average, slice_, echo, phase, repetition, set_, segment, user)


def readout_of(block: Block, flags: int, dwell: float, channels: Channels) -> Readout:
    """With the order and the gains of `channels`, if the block has those.

    A receiver gain acts on signal and noise alike, so a corrected line has the others' noise.
    """
    head, data = block.head, block.data
    order = channels.order_in(block.channel_ids)
    if order is not None and order != sorted(order):
        data = data[order]
    if int(head["EvalInfoMask"]) & _LOW_GAIN:
        if channels.corrections is not None and order is not None:
            with np.errstate(all="ignore"):  # samples that are not finite are named later
                data = data * channels.corrections[:, None]
        else:
            flags |= SURFACE_COIL  # the converter's flag, at which the pipeline warns of the gain
    samples = data.shape[1]
    before, after = head["CutOff"].item()
    return Readout(
        data=data,
        trajectory=np.zeros((samples, 0), np.float32),
        counters=counters_of(head["Counter"].item()),
        flags=flags,
        kept=slice(before, max(0, samples - after)),
        centre_sample=int(head["CenterCol"]),
        dwell=dwell,
        stamp=_stamp(head),
    )


def _stamp(head: Any) -> Stamp:
    position, quaternion = head["SliceData"].item()
    w, x, y, z = quaternion.tolist()
    # Siemens' rotation has the columns phase, read and slice.
    phase, read, normal = map(tuple, quaternion_to_directions((x, y, z, w)))
    free: Array = np.zeros(16, int)
    stored = head["IceProgramPara"][: len(free)]
    free[: len(stored)] = stored
    return Stamp(
        position=position,
        read_dir=read,
        phase_dir=phase,
        slice_dir=normal,
        table_position=_table_position(head),
        time=int(head["TimeStamp"]),
        physiology_times=(int(head["PMUTimeStamp"]), 0, 0),
        measurement=int(head["MeasUID"]) & _LARGEST_INT32,
        user_int=(*free[:7].tolist(), int(head["TimeSinceLastRF"]) & _LARGEST_INT32),
        user_float=tuple(free[8:].astype(float).tolist()),
    )


def _table_position(head: Any) -> tuple[float, ...]:
    """In mm. VB stores minus z in tenths of a mm, and later versions store x, y and z in µm."""
    if "PTABPosNeg" in head.dtype.names:
        return 0.0, 0.0, -int(head["PTABPosNeg"]) / 10
    return tuple(int(head[f"PTABPos{axis}"]) / 1000 for axis in "XYZ")
