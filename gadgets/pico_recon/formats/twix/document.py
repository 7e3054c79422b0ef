"""The ISMRMRD header of a measurement, with its patient details for the writers."""

import datetime
import re
from xml.etree.ElementTree import tostring

from .channels import Channels
from .elements import Children, element, parameter, xyz
from .protocol import Protocol

# The protocol's codes.
_SEXES = {1: "F", 2: "M", 3: "O"}
_SEQUENCE_TYPES = {1: "Flash", 2: "SSFP", 4: "EPI", 8: "TurboSpinEcho"}

_TICK = 0.0025  # seconds; a head counts them from midnight
_MOST_ECHOES = 256  # the length of the protocol's list
_UID = re.compile(r"1\.[\d.]{8,62}")
_DAY_IN_UID = re.compile(r"\.1\.(\d{8})")  # the day on which the frame of reference was made


def document_of(
    protocol: Protocol,
    channels: Channels,
    noise_bandwidth: float | None,
    encoding: Children,
    multiband: tuple[int, int],
    first_tick: int,
) -> bytes:
    frequency = protocol.count("lFrequency")
    root = element(
        "ismrmrdHeader",
        [
            ("subjectInformation", _subject(protocol)),
            ("studyInformation", _study(protocol, first_tick)),
            ("measurementInformation", _measurement(protocol)),
            ("acquisitionSystemInformation", _system(protocol, channels, noise_bandwidth)),
            ("experimentalConditions", [("H1resonanceFrequency_Hz", frequency)]),
            ("encoding", encoding),
            ("sequenceParameters", _sequence(protocol)),
            (
                "userParameters",
                [
                    ("userParameterLong", parameter("MultiBandFactor", multiband[0])),
                    (
                        "userParameterLong",
                        parameter("FOVShiftFactor", multiband[1]) if multiband[1] else None,
                    ),
                    ("userParameterString", _pulseq(protocol)),
                ],
            ),
        ],
    )
    root.set("xmlns", "http://www.ismrm.org/ISMRMRD")
    return bytes(tostring(root, "utf-8", xml_declaration=True))


def _pulseq(protocol: Protocol) -> Children | None:
    """Early interpreters write no hash."""
    return parameter("PulseqHash", protocol.pulseq_hash or "pulseq") if protocol.is_pulseq else None


def _subject(protocol: Protocol) -> Children:
    return [
        ("patientName", protocol.text("tPatientName") or protocol.text("PatientName")),
        ("patientWeight_kg", protocol.number("flUsedPatientWeight") or None),
        ("patientHeight_m", protocol.number("flPatientHeight") / 1000 or None),
        ("patientID", protocol.text("PatientID")),
        ("patientBirthdate", _day(protocol.text("PatientBirthDay"))),
        ("patientGender", _SEXES.get(protocol.count("lPatientSex"))),
    ]


def _study(protocol: Protocol, first_tick: int) -> Children:
    """No field holds the study's start, so its date and time are those of this scan."""
    in_uid = _DAY_IN_UID.search(_frame_of_reference(protocol))
    day = _day(protocol.text("PrepareTimestamp")[:10]) or _day(in_uid[1] if in_uid else "")
    time = datetime.datetime.min + datetime.timedelta(seconds=first_tick * _TICK)
    uid = protocol.text("StudyInstanceUID") or protocol.text("StudyLOID")
    return [
        ("studyDate", day),
        ("studyTime", time.strftime("%H:%M:%S")),
        ("studyDescription", protocol.text("tStudyDescription")),
        ("studyInstanceUID", uid if _UID.fullmatch(uid) and uid.count(".") > 2 else None),
    ]


def _measurement(protocol: Protocol) -> Children:
    # The converter's ID. It cuts five characters off the keys of the scanner's database.
    keys = (protocol.text(name)[5:] for name in ("PatientLOID", "StudyLOID"))
    identity = (protocol.text("DeviceSerialNumber"), *keys, protocol.text("MeasUID"))
    table = [protocol.number(f"lGlobalTablePos{axis}") for axis in ("Sag", "Cor", "Tra")]
    return [
        ("measurementID", "_".join(identity)),
        ("patientPosition", protocol.text("tPatientPosition")),
        ("relativeTablePosition", xyz(table)),
        ("protocolName", protocol.name),
        ("sequenceName", protocol.text("SequenceString")),
        ("frameOfReferenceUID", _frame_of_reference(protocol)),
    ]


def _system(protocol: Protocol, channels: Channels, noise_bandwidth: float | None) -> Children:
    # The vendor's conventions hang on its name, which an anonymiser may have removed.
    vendor = protocol.text("Manufacturer")
    labels: Children = [
        ("coilLabel", [("coilNumber", number), ("coilName", name)])
        for number, name in zip(channels.ids, channels.names, strict=False)
    ]
    return [
        ("systemVendor", vendor if "siemens" in vendor.lower() else "Siemens"),
        ("systemModel", protocol.text("ManufacturersModelName")),
        ("systemFieldStrength_T", protocol.number("flMagneticFieldStrength") or None),
        ("relativeReceiverNoiseBandwidth", noise_bandwidth),
        ("receiverChannels", len(channels.ids)),
        *labels,
        ("institutionName", protocol.text("InstitutionName")),
        ("deviceID", protocol.text("DeviceSerialNumber")),
    ]


def _sequence(protocol: Protocol) -> Children:
    """In ms, from the protocol's µs."""
    echoes = range(min(protocol.count("lContrasts", 1), _MOST_ECHOES))
    return [
        ("TR", protocol.number("alTR[0]") / 1000 or None),
        *(("TE", protocol.number(f"alTE[{echo}]") / 1000) for echo in echoes),
        ("TI", protocol.number("alTI[0]") / 1000 or None),
        ("flipAngle_deg", protocol.number("adFlipAngleDegree[0]") or None),
        ("sequence_type", _SEQUENCE_TYPES.get(protocol.count("ucSequenceType"))),
        ("echo_spacing", protocol.number("lEchoSpacing") / 1000 or None),
    ]


def _frame_of_reference(protocol: Protocol) -> str:
    return protocol.text("tFrameOfReference") or protocol.text("FrameOfReference")


def _day(text: str) -> str | None:
    """In ISO form, or None for what is no date, such as the x's of an anonymous export."""
    try:
        return datetime.datetime.strptime(text.replace("-", ""), "%Y%m%d").date().isoformat()
    except ValueError:
        return None
