"""A scan's parameters under the names of BIDS, and in its units.

A time or a flip angle that the header has several of is left out, but for the echo time. So is a
Siemens scan's inversion time, which its header states even without an inversion.
"""

from .. import __version__
from .description import Description


def bids_fields(
    scan: Description, depth: int, thickness: float, contrasts: list[int]
) -> dict[str, object]:
    """The fields that are known. `contrasts` has the contrast counter of each volume.

    A frame has `depth` planes, which together are `thickness` mm thick.
    """
    echo_times = [_seconds(scan.echo_time(contrast)) for contrast in contrasts]
    fields = {
        "Modality": "MR",
        "Manufacturer": scan.system("systemvendor"),
        "ManufacturersModelName": scan.system("systemmodel"),
        "MagneticFieldStrength": scan.field_strength,
        "ImagingFrequency": scan.frequency,
        "ProtocolName": scan.measurement("protocolname"),
        "SequenceName": scan.measurement("sequencename"),
        "PulseSequenceType": scan.text("sequenceparameters/sequence_type"),
        "MRAcquisitionType": "3D" if depth > 1 else "2D",
        "SliceThickness": thickness / depth,
        "RepetitionTime": _seconds(scan.repetition_time),
        "EchoTime": _one_or_each(echo_times),
        "InversionTime": _seconds(scan.inversion_time),
        "FlipAngle": scan.flip_angle,
        "ConversionSoftware": "pico-recon",
        "ConversionSoftwareVersion": __version__,
    }
    return {name: value for name, value in fields.items() if value}


def _one_or_each(values: list[float | None]) -> object:
    """One number if all volumes share it, and else a list. Nothing unless all are known."""
    if None in values:
        return None
    return values[0] if len(set(values)) == 1 else values


def _seconds(milliseconds: float | None) -> float | None:
    return round(milliseconds / 1000, 12) if milliseconds else None  # no 0.0049199999
