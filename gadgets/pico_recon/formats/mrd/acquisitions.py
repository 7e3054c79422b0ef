"""ISMRMRD's acquisition header, as a NumPy record, to a readout."""

from typing import Any

import numpy as np
from ismrmrd.hdf5 import acquisition_header_dtype

from ...base import limits
from ...base.arrays import Array
from ...scan.readout import Counters, Readout, Stamp

HEAD = acquisition_header_dtype
# The 48 bytes of a head's 340 that the index of a file keeps.
_INDEXED = ("flags", "idx", "encoding_space_ref", "active_channels", "number_of_samples")
BRIEF_HEAD = np.dtype([(name, HEAD[name]) for name in _INDEXED])
_LONGEST_DWELL = 1e9  # µs; beyond it, and for NaN, the field holds no measurement


def readout_shape(head: Any) -> tuple[int, int, int]:
    """(channels, samples, trajectory columns), checked against the limits."""
    channels, columns = int(head["active_channels"]), int(head["trajectory_dimensions"])
    limits.check("the number of channels", channels, limits.CHANNELS)
    limits.check("the number of trajectory columns", columns, limits.TRAJECTORY_COLUMNS)
    return channels, int(head["number_of_samples"]), columns


def counters_of(head: Any) -> Counters:
    # `Counters` has ISMRMRD's order.
    *loops, user = head["idx"].item()
    return Counters._make([*loops, tuple(user.tolist()), int(head["encoding_space_ref"])])


def readout_of(head: Any, data: Array, trajectory: Array) -> Readout:
    def vector(name: str) -> tuple[Any, ...]:
        return tuple(head[name].tolist())

    dwell = float(head["sample_time_us"])
    stop = data.shape[1] - int(head["discard_post"])
    return Readout(
        data=data,
        trajectory=trajectory,
        counters=counters_of(head),
        flags=int(head["flags"]),
        kept=slice(int(head["discard_pre"]), max(0, stop)),
        centre_sample=int(head["center_sample"]),
        dwell=dwell if 0 < dwell < _LONGEST_DWELL else 0.0,
        stamp=Stamp(
            position=vector("position"),
            read_dir=vector("read_dir"),
            phase_dir=vector("phase_dir"),
            slice_dir=vector("slice_dir"),
            table_position=vector("patient_table_position"),
            time=int(head["acquisition_time_stamp"]),
            physiology_times=vector("physiology_time_stamp"),
            measurement=int(head["measurement_uid"]),
            user_int=vector("user_int"),
            user_float=vector("user_float"),
        ),
    )
