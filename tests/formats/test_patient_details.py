"""Patient details go into DICOM, and nowhere else."""

import base64
from pathlib import Path

import h5py
import ismrmrd
import pydicom
import pytest
from ismrmrd import xsd
from xsdata.models.datatype import XmlDate, XmlTime

from pico_recon.cli import main
from pico_recon.formats.patient_details import without_patient_details
from support.cases import COVARIANCE, cartesian

NAME = "Müller^Zoë=山田^太郎"
PROTOCOL = b'<ParamString."tPatientName"> { "Hidden" }'
SECRETS = ["Müller", "山田", "P-4711", "1961", "998877665", "Dr^Who", "tumour", "Hidden", "2.3.4.5"]
SECRETS.append(base64.b64encode(PROTOCOL).decode())


@pytest.fixture
def raw(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scan = cartesian((20, 18), calibration=12).with_noise(COVARIANCE)
    header = scan.header
    header.subjectInformation = xsd.subjectInformationType(
        patientName=NAME, patientID="P-4711", patientBirthdate=XmlDate(1961, 2, 3)
    )
    header.studyInformation = xsd.studyInformationType(
        studyTime=XmlTime(9, 30, 0),
        accessionNumber=998877665,
        referringPhysicianName="Dr^Who",
        studyDescription="tumour",
        studyInstanceUID="1.2.3.4.5",
    )
    header.measurementInformation.protocolName = "t1_MÜLLER_Müller"
    header.userParameters = xsd.userParametersType(
        userParameterDouble=[
            xsd.userParameterDoubleType(name=name, value=1961.0 if "Age" in name else 2.0)
            for name in ("PatientAge", "Averages", "PatientTablePosition")
        ],
        userParameterString=[
            xsd.userParameterStringType(name="Buffer", value=PROTOCOL.decode()),
            xsd.userParameterStringType(name="Note", value="of P-4711"),
            xsd.userParameterStringType(name="Filter", value="gaussian"),
        ],
        userParameterBase64=[xsd.userParameterBase64Type(name="Meas", value=PROTOCOL)],
    )
    return str(scan.write(Path("raw.h5")))


def found_in(content):
    return [secret for secret in SECRETS if secret.encode() in content]


def test_no_other_output_and_no_log_has_them(raw, capfd):
    assert found_in(Path(raw).read_bytes()) == SECRETS
    for options in (["out.h5"], ["out.nii"], ["out.mrd", "--format", "stream"]):
        assert main(["recon", raw, "-o", *options]) == 0
    for name in ("out.h5", "out.nii", "out.json", "out.mrd"):
        assert not found_in(Path(name).read_bytes()), name
    assert not found_in("".join(capfd.readouterr()).encode())
    assert b"M\\u00fcller" not in Path("out.json").read_bytes()
    dataset = ismrmrd.Dataset("out.h5", create_if_needed=False)
    header = xsd.CreateFromDocument(dataset.read_xml_header())
    dataset.close()
    assert header.subjectInformation is None and header.studyInformation.studyTime.hour == 9
    assert header.encoding[0].reconSpace.matrixSize.x == 18
    kept = header.userParameters.userParameterDouble + header.userParameters.userParameterString
    assert [parameter.name for parameter in kept] == ["Averages", "PatientTablePosition", "Filter"]


def test_dicom_has_them_unless_asked_not_to(raw, capfd):
    assert main(["recon", raw, "-o", "with", "--format", "dicom"]) == 0
    file = pydicom.dcmread("with/0020_g/00001.dcm")
    assert (file.PatientName, file.PatientID, file.PatientBirthDate) == (NAME, "P-4711", "19610203")
    assert (file.AccessionNumber, file.ReferringPhysicianName) == ("998877665", "Dr^Who")
    assert not found_in(f"{list(Path().rglob('*'))} {capfd.readouterr()}".encode())
    assert main(["recon", raw, "-o", "without", "--format", "dicom", "--no-patient-details"]) == 0
    for path in Path("without").glob("*/*.dcm"):
        file = pydicom.dcmread(path)
        assert file.StudyInstanceUID == "1.2.3.4.5" and not file.PatientName
        text = " ".join(str(element.value) for element in file if element.VR not in ("UI", "OW"))
        assert set(found_in(text.encode())) <= {"1961"} and not file.PatientBirthDate


@pytest.mark.parametrize(
    "part",
    [
        "<!-- patient Smith -->",
        "<site><PatientName>Smith</PatientName></site>",
        "<site owner='subject Smith'/>",
        "<m:SubjectInformation xmlns:m='x'><m:patientName>Smith</m:patientName>"
        "</m:SubjectInformation>",
        "<waveformInformation><userParameters><userParameterString><name>a</name>"
        f"<value>{'Smith' * 99}</value></userParameterString></userParameters>"
        "</waveformInformation>",
    ],
)
def test_details_in_unusual_places_are_dropped(part):
    document = f"<ismrmrdHeader>{part}<version>2</version></ismrmrdHeader>".encode("utf-16")
    cleaned = without_patient_details(document)
    assert b"Smith" not in cleaned and b"<version>2</version>" in cleaned


def test_a_header_without_them_stays_as_it_is(shared):
    documents = [
        b"",
        cartesian((20, 18)).xml,
        b"<ismrmrdHeader><!-- a --><a  b='c' /></ismrmrdHeader>",
    ]
    documents += [path.read_bytes() for path in shared.glob("scans/headers/siemens-prisma*")]
    for path in shared.glob("siemens/*.h5"):
        with h5py.File(path) as file:
            documents.append(file["dataset/xml"][0])
    assert all(without_patient_details(document) == document for document in documents)
