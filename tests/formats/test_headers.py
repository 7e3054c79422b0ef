"""Header fields that are no plain numbers, and fields of view that are rounded."""

import json
import re
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest

from pico_recon.base.errors import InputError
from pico_recon.base.text import parse_xml
from pico_recon.cli import main
from pico_recon.formats.mrd.header import parse_header
from pico_recon.scan.header import EncodingSpace, Space
from pico_recon.scan.kspace.geometry import geometry_of
from pico_recon.simulate.epi import epi_scan
from support.cases import COVARIANCE, cartesian
from support.field_maps import FIELD, IMAGES, NOISE
from support.peers import text_message
from support.replay import IMAGE, replay

SCAN = cartesian((24, 20), calibration=12).with_noise(COVARIANCE)
EPI = epi_scan(IMAGES).with_noise(NOISE)
IMAGE_ONLY = {"noise_map.estimator": "none"}
END = b"</ismrmrdHeader>"
UNNEEDED = (
    b"<measurementInformation><protocolName>R&D <1 min\x01</protocolName></measurementInformation>"
    b"<sequenceParameters><TR>5500.0ms</TR><TE>N/A</TE><TI>inf</TI><flipAngle_deg>-</flipAngle_deg>"
    b"<echo_spacing>N/A</echo_spacing></sequenceParameters><userParameters><userParameterLong>"
    b"<name>MultiBandFactor</name><value>off</value></userParameterLong></userParameters>"
    b"<encoding><encodedSpace><matrixSize><x>?</x></matrixSize></encodedSpace></encoding>"
    b"<encoding><reconSpace><matrixSize><y>99999</y></matrixSize></reconSpace></encoding>"
)


def with_header(scan, xml):
    return text_message(3, xml) + scan.stream()[6 + len(scan.xml) :]


def replaced(xml, before, text):
    """With `text` in every element that the pattern `before` opens."""
    changed, count = re.subn(rb"(%b)[^<]*" % before, rb"\g<1>" + text, xml, flags=re.DOTALL)
    assert count
    return changed


def test_fields_that_the_scan_does_not_need_may_hold_any_text():
    xml = SCAN.xml.replace(END, UNNEEDED + END)
    for field in (b"<receiverChannels>", b"Frequency_Hz>(?=\\d)", b"<z>", b"step_[12]>(?=\\d)"):
        xml = replaced(xml, field, b"N/A")
    reply = replay(with_header(SCAN, xml), IMAGE_ONLY)
    np.testing.assert_array_equal(reply[IMAGE], replay(SCAN, IMAGE_ONLY)[IMAGE])


def test_every_writer_and_the_report_take_such_a_header(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("raw.mrd").write_bytes(with_header(SCAN, SCAN.xml.replace(END, UNNEEDED + END)))
    for output in ("out.h5", "out.nii", "out.mrd --format stream", "folder --format dicom"):
        assert main(["recon", "raw.mrd", "-o", *output.split()]) == 0
    assert main(["report", "out.h5"]) == 0
    sidecar = json.loads(Path("out.json").read_text())
    assert sidecar["RepetitionTime"] == 5.5 and "EchoTime" not in sidecar
    assert sidecar["ProtocolName"] == "R&D <1 min"
    with h5py.File("out.h5") as file:
        assert "R&D <1 min " in ElementTree.fromstring(file["dataset/xml"][0]).itertext()


def test_well_formed_text_is_left_as_it_is():
    root = parse_xml(b"<a>&amp;&#65;&#x42;<![CDATA[& < 1]]>&lt;</a>", "it")
    assert root.text == "&AB& < 1<"


def test_a_number_may_carry_the_standards_unit():
    times = b"<sequenceParameters><TE>4 ms</TE><TE>5s</TE><echo_spacing>16.0ms</echo_spacing>"
    xml = SCAN.xml.replace(END, times + b"</sequenceParameters>" + END)
    header = parse_header(replaced(xml, rb"<fieldOfView_mm>\s*<x>", b"123.5 mm"))
    assert header.echo_times == (4, 0) and header.encoding(0).echo_spacing == 16_000
    assert header.encoding(0).recon.fov[2] == 123.5


@pytest.mark.parametrize(
    ("field", "cause"),
    [(rb"<matrixSize>\s*<x>", "matrixSize x"), (rb"<fieldOfView_mm>\s*<x>", "fieldOfView_mm x")],
)
def test_a_grid_that_cannot_be_read_is_named(field, cause):
    with pytest.raises(InputError, match=f"{cause} is not a usable number.*'4 cm'"):
        replay(with_header(SCAN, replaced(SCAN.xml, field, b"4 cm")))


def test_epi_needs_its_ramp_times_and_a_field_map_its_echo_spacing():
    xml = replaced(EPI.xml, rb"rampUpTime</name>\s*<value>", b"fast")
    assert "rampUpTime is not a usable number" in replay(with_header(EPI, xml)).errors[0]
    xml = re.sub(rb"<(trajectoryDescription|sequenceParameters)>.*</\1>", b"", EPI.xml, flags=re.S)
    spacing = b"<sequenceParameters><echo_spacing>5e-4 s</echo_spacing></sequenceParameters>"
    scan = with_header(EPI, xml.replace(END, spacing + END))
    assert not replay(scan, IMAGE_ONLY).errors
    with pytest.raises(InputError, match="echo_spacing is not a usable number of ms: '5e-4 s'"):
        replay(scan, field_map=FIELD)


@pytest.mark.parametrize(
    ("lines", "height", "rows", "image_height", "grid"),
    [
        (368, 161.42, 320, 140, 368),  # fastMRI's knee
        (322, 221.98, 320, 220, 322),  # and its brain
        (368, 162, 320, 140, 368),
        (372, 163.1, 320, 140, 372),
        (372, 163.52, 320, 140, 372),
        (372, 162.26, 320, 140, 372),
        (396, 227.48, 384, 220, 396),
        (451, 360, 320, 180, 640),  # a reduced phase resolution
        (360, 161, 320, 140, 368),
        (318, 220, 320, 220, 320),
        (322, 220, 320, 220, 320),
        (46, 96, 32, 64, 48),
    ],
)
def test_rounded_phase_oversampling_keeps_its_lines(lines, height, rows, image_height, grid):
    encoded = Space((1, lines, 640), (5, height, 280))
    image = Space((1, rows, 320), (5, image_height, 140))
    geometry = geometry_of(EncodingSpace(encoded, image), encoded.matrix, False, [])
    assert geometry.grid == (1, grid, 640) and geometry.image == image
