"""The header's `encoding`, from the protocol and the heads of the lines.

Sizes follow the stylesheets of siemens_to_ismrmrd. The centre of k-space comes from the heads,
which know it under partial Fourier too.
"""

import numpy as np

from ...base.arrays import Array
from ...base.errors import InputError
from ...scan.readout import LAST
from .dwell import echo_dwell
from .elements import Children, parameter, xyz
from .flags import flags_of
from .protocol import Protocol

# The protocol's codes.
_TRAJECTORIES = {1: "cartesian", 2: "radial", 4: "spiral"}
_CALIBRATION_MODES = {  # ucRefScanMode
    0x02: "embedded",
    0x04: "separate",
    0x08: "separate",  # in an earlier measurement
    0x80: "embedded",  # in one long echo train with the image
}
_INTERLEAVED_COUNTERS = {0x10: "average", 0x20: "repetition", 0x40: "phase"}
_VOLUME = 4  # ucDimension
_EPI = 4  # ucSequenceType
_NO_REGRIDDING, _TRAPEZOID = 1, 2  # alRegridMode

_SLICE = "sSliceArray.asSlice[0]."
_CMRR_BANDS = "sWipMemBlock.alFree[13]"  # where CMRR's multiband sequences keep their factor
_CMRR_PLACES = (11, 14)  # of that factor and of the shift, in alICEProgramPara


def is_epi(protocol: Protocol) -> bool:
    """Also another sequence that samples on the ramps, since it needs the same regridding."""
    return protocol.count("ucSequenceType") == _EPI or _regridding(protocol) == _TRAPEZOID


def check_trajectory(protocol: Protocol) -> None:
    """Refuse what would otherwise pass for a Cartesian scan."""
    code = protocol.count("sKSpace.ucTrajectory", 1)
    if _TRAJECTORIES.get(code) != "cartesian":
        name = _TRAJECTORIES.get(code, "BLADE or other non-Cartesian")
        raise InputError(
            f"this is a {name} scan, and a .dat file does not hold its trajectory; convert it with "
            "siemens_to_ismrmrd, and attach kx and ky to each acquisition"
        )
    if _regridding(protocol) not in (_NO_REGRIDDING, _TRAPEZOID):
        raise InputError(
            "this scan samples under a gradient that is not a trapezoid, which is not supported; "
            "convert it with siemens_to_ismrmrd, and attach kx and ky to each acquisition"
        )


def planned_loops(protocol: Protocol) -> dict[str, int]:
    """How many values each counter of a head was to take."""
    return {
        "Ave": protocol.count("lAverages", 1),
        "Sli": protocol.count("sSliceArray.lSize", 1),
        "Eco": protocol.count("lContrasts", 1),
        "Phs": protocol.count("sPhysioImaging.lPhases", 1),
        "Rep": protocol.count("lRepetitions") + 1,
        "Set": protocol.count("iNSet", 1),
    }


def encoding_of(protocol: Protocol, imaging: Array, is_whole: bool) -> Children:
    """`imaging` has the rows of the imaging lines."""
    trajectory = _TRAJECTORIES.get(protocol.count("sKSpace.ucTrajectory", 1), "other")
    encoded, image = _spaces(protocol)
    return [
        ("encodedSpace", encoded),
        ("reconSpace", image),
        ("encodingLimits", _limits(protocol, imaging, is_whole)),
        ("trajectory", "epi" if is_epi(protocol) else trajectory),
        ("trajectoryDescription", _epi_timing(protocol, imaging) if is_epi(protocol) else None),
        ("parallelImaging", _parallel_imaging(protocol)),
    ]


def multiband_of(protocol: Protocol) -> tuple[int, int]:
    """The factor, and the divisor of the field of view that gives the CAIPI shift, or 0."""
    if "cmrr_mbep2d" in protocol.sequence:
        factor, divisor = (round(protocol.element("alICEProgramPara", n)) for n in _CMRR_PLACES)
        return max(1, factor or protocol.count(_CMRR_BANDS)), divisor
    factor = protocol.count("sSliceAcceleration.lMultiBandFactor", 1)
    return factor, protocol.count("sSliceAcceleration.lFOVShiftFactor")


def _regridding(protocol: Protocol) -> int:
    return protocol.count("alRegridMode", _NO_REGRIDDING)


def _is_volume(protocol: Protocol) -> bool:
    """Pulseq calls a single slice 3D."""
    is_3d = protocol.count("sKSpace.ucDimension") == _VOLUME
    return is_3d and protocol.count("sKSpace.lPartitions") > 1


def _spaces(protocol: Protocol) -> tuple[Children, Children]:
    """The encoded space and the image's."""
    width, height, depth = (
        protocol.number(_SLICE + name) for name in ("dReadoutFOV", "dPhaseFOV", "dThickness")
    )
    base = protocol.count("sKSpace.lBaseResolution")
    # EPI is regridded to the image's width.
    over_x = 1.0 if is_epi(protocol) else protocol.number("flReadoutOSFactor", 2.0)
    over_y = 1 + protocol.number(
        "phaseOversampling", protocol.number("sKSpace.dPhaseOversamplingForDialog")
    )
    interpolation = 2 if protocol.count("sKSpace.uc2DInterpolation") else 1
    columns = protocol.count("ImageColumns", interpolation * base)
    rows = protocol.count("ImageLines", round(columns * height / width) if width else columns)
    lines = protocol.count("iPEFTLength") // interpolation or round(rows * over_y / interpolation)
    partitions, slices, over_z = 1, 1, 1.0
    if _is_volume(protocol):
        over_z += protocol.number("sKSpace.dSliceOversamplingForDialog")
        slices = protocol.count("sKSpace.lImagesPerSlab", protocol.count("sKSpace.lPartitions"))
        partitions = protocol.count("i3DFTLength", round(slices * over_z))
    encoded = [
        ("matrixSize", xyz((round(base * over_x), lines, partitions))),
        ("fieldOfView_mm", xyz((width * over_x, height * over_y, depth * over_z))),
    ]
    image = [
        ("matrixSize", xyz((columns, rows, slices))),
        ("fieldOfView_mm", xyz((width, height, depth))),
    ]
    return encoded, image


def _limits(protocol: Protocol, imaging: Array, is_whole: bool) -> Children:
    """What a scan that has ended acquired, and else what it was to acquire."""
    if not len(imaging):
        return []
    has_last_line = bool((flags_of(imaging) & LAST).any())
    # The operator can stop a scan, whose file is then whole but has no last line.
    has_ended = is_whole and has_last_line
    counters, planned = imaging["Counter"], planned_loops(protocol)
    # Lines on a lattice may stop up to one of its steps short of the matrix.
    step = protocol.count("sPat.lAccelFactPE", 1) * protocol.count("sPat.lAccelFact3D", 1)
    lines = protocol.count("sKSpace.lPhaseEncodingLines")
    partitions = protocol.count("sKSpace.lPartitions") if _is_volume(protocol) else 1
    steps = (
        ("kspace_encoding_step_1", "Lin", lines, protocol.count("iNoOfFourierLines", lines)),
        ("kspace_encoding_step_2", "Par", partitions, _planned_partitions(protocol, partitions)),
    )
    limits: list[tuple[str, Children]] = []
    for tag, name, matrix, count in steps:
        first, last = int(counters[name].min()), int(counters[name].max())
        if last >= count and not has_ended:
            continue  # as with Pulseq, the protocol does not say how many were to come
        if first < step or not has_last_line:
            first = 0
        if last < count and (count - 1 - last < step or not has_ended):
            last = count - 1
        centre: int | None = int(np.bincount(imaging[f"Center{name}"]).argmax())
        if not centre:
            centre = matrix // 2 if last + 1 == matrix else None
        limits.append((tag, [("minimum", first), ("maximum", last), ("center", centre)]))
    tags = ("average", "slice", "contrast", "phase", "repetition", "set")
    for tag, (name, count) in zip(tags, planned.items(), strict=True):
        # Some sequences leave the echo counter at 0, and only the protocol tells of the others.
        is_counted = has_ended and (name != "Eco" or counters[name].any())
        last = max(int(counters[name].max()), 0 if is_counted else count - 1)
        limits.append((tag, [("minimum", 0), ("maximum", last), ("center", 0)]))
    return limits


def _planned_partitions(protocol: Protocol, matrix: int) -> int:
    return protocol.count("iNoOfFourierPartitions", matrix) if _is_volume(protocol) else 1


def _epi_timing(protocol: Protocol, imaging: Array) -> Children:
    """In µs."""
    whole = {"numSamples": int(imaging["SamplesInScan"].max(initial=0))}
    if _regridding(protocol) == _TRAPEZOID:
        whole |= {
            "rampUpTime": protocol.count("alRegridRampupTime"),
            "rampDownTime": protocol.count("alRegridRampdownTime"),
            "flatTopTime": protocol.count("alRegridFlattopTime"),
            "acqDelayTime": protocol.count("alRegridDelaySamplesTime"),
        }
    return [
        ("identifier", "ConventionalEPI"),
        *(("userParameterLong", parameter(name, n)) for name, n in whole.items()),
        ("userParameterDouble", parameter("dwellTime", echo_dwell(protocol))),
    ]


def _parallel_imaging(protocol: Protocol) -> Children:
    mode = protocol.count("sPat.ucRefScanMode")
    interleaved = _INTERLEAVED_COUNTERS.get(mode)
    factors = [
        ("kspace_encoding_step_1", protocol.count("sPat.lAccelFactPE", 1)),
        ("kspace_encoding_step_2", protocol.count("sPat.lAccelFact3D", 1)),
    ]
    # Later versions have further kinds of separate reference scan, with higher codes.
    other = "separate" if mode > max(_CALIBRATION_MODES) else "other"
    return [
        ("accelerationFactor", factors),
        ("calibrationMode", "interleaved" if interleaved else _CALIBRATION_MODES.get(mode, other)),
        ("interleavingDimension", interleaved),
    ]
