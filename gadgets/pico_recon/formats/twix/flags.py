"""Siemens' flags as ISMRMRD's, in the way of siemens_to_ismrmrd."""

import numpy as np

from ...base.arrays import Array
from ...scan.readout import (
    AUXILIARY,
    CALIBRATION,
    CALIBRATION_AND_IMAGING,
    NOISE,
    PHASE_CORRECTION,
    REVERSED,
    flag_mask,
)
from .blocks import flagged

_FLAGS = {
    "FIRSTSCANINSLICE": flag_mask(7),
    "LASTSCANINSLICE": flag_mask(8),
    "LASTSCANINMEAS": flag_mask(14, 25),  # the scanner sets it at the end of each repetition
    "RETRO_ENDOFMEAS": flag_mask(25),
    "PATREFSCAN": CALIBRATION,
    "PATREFANDIMASCAN": CALIBRATION_AND_IMAGING,
    "REFLECT": REVERSED,
    "PHASCOR": PHASE_CORRECTION,
    "SLICE_ACCEL_PHASCOR": PHASE_CORRECTION,
    "noname60": flag_mask(23),  # an FID navigator
    "MDH_VOP": flag_mask(23),  # the monitoring of parallel transmission
    "HPFEEDBACK": flag_mask(26),
    "RETRO_DUMMYSCAN": flag_mask(27),
    "RTFEEDBACK": flag_mask(28),
    "REFPHASESTABSCAN": flag_mask(30),
    "PHASESTABSCAN": flag_mask(31),
}


def flags_of(rows: Array) -> Array:
    """ISMRMRD's flags for each row of an index."""
    flags = np.zeros(len(rows), np.int64)
    for name, mask in _FLAGS.items():
        flags[flagged(rows, name)] |= mask
    flags[flags & CALIBRATION_AND_IMAGING != 0] &= ~CALIBRATION
    flags[flagged(rows, "NOISEADJSCAN")] = NOISE
    return flags


def is_imaging(flags: Array) -> Array:
    return np.asarray(flags & (NOISE | AUXILIARY | CALIBRATION) == 0)
