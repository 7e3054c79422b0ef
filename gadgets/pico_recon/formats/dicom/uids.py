"""The identifiers that tie DICOM files together."""

import json
import re
import uuid

from ..description import Description

# Under the root 2.25, any UUID is a UID. This one was drawn once, and marks our files.
_OURS = uuid.UUID("c56d1912-4f45-4508-bf59-88fa1f28a5fd")
IMPLEMENTATION = f"2.25.{_OURS.int}"

_LONGEST = 64  # characters
# DICOM allows no leading zeros. dciodvfy accepts only the roots 1 and 2, and not 2.999.
_VALID = re.compile(r"(?!2\.999)[12](\.(0|[1-9][0-9]*))+")
_SIEMENS_ID = re.compile(r"[^_]+_[^_]+_[^_]+_[0-9]+")  # device_patient_study_measurement


def new() -> str:
    return f"2.25.{uuid.uuid4().int}"


def study(scan: Description) -> str:
    """The header's own, else one that the scans of a study share, else a new one."""
    if _is_valid(own := scan.study("studyinstanceuid")):
        return own
    if not (visit := _visit(scan)):
        return new()
    # Masked headers may all name one visit, and a study must never hold two patients.
    return _derived("study", *visit, scan.subject("patientid"), scan.subject("patientname"))


def frame_of_reference(scan: Description, study_uid: str) -> str:
    own = scan.measurement("frameofreferenceuid")
    if _is_valid(own) and own != study_uid:
        return own
    return _derived("frame of reference", study_uid, own, scan.measurement("patientposition"))


def _visit(scan: Description) -> list[str]:
    """What the scans of one visit to the scanner have in common, or nothing if it is not known."""
    if own := scan.study("studyinstanceuid"):
        return [own]
    if _SIEMENS_ID.fullmatch(measurement := scan.measurement("measurementid")):
        return [measurement.rpartition("_")[0]]
    # Not the study's time: Siemens' converter gives each measurement its own.
    day, numbers = scan.study("studydate"), [scan.study("studyid"), scan.study("accessionnumber")]
    if any(numbers) or (day and (scan.subject("patientid") or scan.subject("patientname"))):
        return [day, *numbers, scan.system("deviceserialnumber"), scan.system("institutionname")]
    frame = scan.measurement("frameofreferenceuid")
    return [frame] if frame else []


def _derived(*parts: str) -> str:
    return f"2.25.{uuid.uuid5(_OURS, json.dumps(parts)).int}"


def _is_valid(uid: str) -> bool:
    return len(uid) <= _LONGEST and bool(_VALID.fullmatch(uid))
