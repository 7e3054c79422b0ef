"""The DICOM attributes that all the files of a scan share, by their keywords."""

import datetime
import logging

from ... import __version__
from ..description import Description
from ..patient_details import without_patient_details
from . import uids, values
from .values import SHORT, decimal

logger = logging.getLogger(__name__)

Tags = dict[str, object]

_POSITIONS = ("HFS", "HFP", "HFDR", "HFDL", "FFS", "FFP", "FFDR", "FFDL")
# By the header's sequence_type. Any other is RM, for research mode.
_SEQUENCES = {"flash": "GR", "gre": "GR", "ssfp": "GR", "truefisp": "GR", "epi": "EP", "tse": "SE"}


def scan_tags(document: bytes, patient_details: bool) -> Tags:
    """An empty value stays in the file: DICOM requires these attributes even if unknown."""
    whole = Description(document)
    scan = whole if patient_details else Description(without_patient_details(document))
    study = uids.study(whole)
    now = datetime.datetime.now()
    return {
        "SpecificCharacterSet": "ISO_IR 192",  # UTF-8
        "Modality": "MR",
        "StudyInstanceUID": study,
        "FrameOfReferenceUID": uids.frame_of_reference(whole, study),
        "PositionReferenceIndicator": "",
        "InstanceCreationDate": f"{now:%Y%m%d}",
        "InstanceCreationTime": f"{now:%H%M%S}",
        "BurnedInAnnotation": "NO",
        **_patient(scan),
        **_study(scan),
        **_equipment(scan),
        **_sequence(scan),
    }


def known(tags: Tags) -> Tags:
    """Those optional attributes that have a value."""
    return {keyword: value for keyword, value in tags.items() if value}


def _patient(scan: Description) -> Tags:
    name, identifier = scan.subject("patientname"), scan.subject("patientid")
    if max(len(name.encode()), len(identifier.encode())) > values.LONG:
        logger.warning("the patient's name or ID is cut to the %d bytes of DICOM", values.LONG)
    return {
        "PatientName": values.name(name),
        "PatientID": values.text(identifier),
        "PatientBirthDate": values.date(scan.subject("patientbirthdate")),
        "PatientSex": values.one_of(scan.subject("patientgender"), "M", "F", "O"),
    } | known(
        {
            "PatientWeight": decimal(scan.number("subjectinformation/patientweight_kg")),
            "PatientSize": decimal(scan.number("subjectinformation/patientheight_m")),
        }
    )


def _study(scan: Description) -> Tags:
    return {
        "StudyDate": values.date(scan.study("studydate")),
        "StudyTime": values.time(scan.study("studytime")),
        "StudyID": values.text(scan.study("studyid"), SHORT),
        "AccessionNumber": values.text(scan.study("accessionnumber"), SHORT),
        "ReferringPhysicianName": values.name(scan.study("referringphysicianname")),
        "PatientPosition": values.one_of(scan.measurement("patientposition"), *_POSITIONS),
        "Laterality": "",
    } | known(
        {
            "StudyDescription": values.text(scan.study("studydescription")),
            "SeriesDate": values.date(scan.measurement("seriesdate")),
            "SeriesTime": values.time(scan.measurement("seriestime")),
            "ProtocolName": values.text(scan.measurement("protocolname")),
        }
    )


def _equipment(scan: Description) -> Tags:
    serial_number = scan.system("deviceserialnumber") or scan.system("deviceid")
    return {
        "Manufacturer": values.text(scan.system("systemvendor")),
        "SoftwareVersions": f"pico-recon {__version__}",
    } | known(
        {
            "ManufacturerModelName": values.text(scan.system("systemmodel")),
            "InstitutionName": values.text(scan.system("institutionname")),
            "StationName": values.text(scan.system("stationname"), SHORT),
            "DeviceSerialNumber": values.text(serial_number),
            "MagneticFieldStrength": decimal(scan.field_strength),
            "ImagingFrequency": decimal(scan.frequency),
        }
    )


def _sequence(scan: Description) -> Tags:
    kind = _SEQUENCES.get(scan.text("sequenceparameters/sequence_type").lower(), "RM")
    train = scan.number("encoding/echotrainlength")
    return {
        "ScanningSequence": [kind, "IR"] if scan.inversion_time else kind,
        "SequenceVariant": "NONE",
        "ScanOptions": "",
        "RepetitionTime": decimal(scan.repetition_time),
        "EchoTrainLength": round(train or 0) or "",
    } | known(
        {
            "SequenceName": values.text(scan.measurement("sequencename"), SHORT),
            "InversionTime": decimal(scan.inversion_time),
            "FlipAngle": decimal(scan.flip_angle),
        }
    )
