"""Dwell times in µs, which no head of a block states.

The check of the noise against the data finds a wrong one only if it changes the SNR by a factor of
about 1.3 or more.
"""

from .protocol import Protocol

# The noise readouts of Siemens' own sequences need not follow the protocol. These values are those
# of siemens_to_ismrmrd 1.2.13.
_ADJUSTMENTS = {"AdjCoilSens": 5.0, "AdjQuietCoilSens": 4.0}
_XA_NOISE = 5.0
_VB_NOISE_READOUT = 1e6 / 130  # µs: the whole readout, at 130 Hz for each pixel
_VD_NOISE_READOUT = 7680  # µs, before the dwell time is rounded down to a tenth


def echo_dwell(protocol: Protocol, echo: int = 0) -> float:
    """The echo's own, or 0 if it has none. Entries beyond the protocol's echoes are stale."""
    if echo >= protocol.count("lContrasts", 1):
        return 0.0
    return protocol.count(f"sRXSPEC.alDwellTime[{echo}]") / 1000


def is_adjustment(protocol: Protocol) -> bool:
    return protocol.name in _ADJUSTMENTS


def noise_dwell(protocol: Protocol, is_vb: bool, samples: int, is_within_scan: bool) -> float:
    """Of a noise readout that comes with a scan's lines, or in a measurement of its own."""
    is_xa = "syngo MR XA" in protocol.text("SoftwareVersions")
    if is_adjustment(protocol):
        return _XA_NOISE if is_xa else _ADJUSTMENTS[protocol.name]
    # Pulseq plays its own readouts, and none of Siemens'.
    if not is_within_scan or protocol.is_pulseq:
        return echo_dwell(protocol)
    if is_vb:
        return _VB_NOISE_READOUT / samples
    return _XA_NOISE if is_xa else 10 * _VD_NOISE_READOUT // samples / 10
