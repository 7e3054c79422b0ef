"""Siemens files from scanners, against their conversion by siemens_to_ismrmrd."""

import copy

import ismrmrd
import numpy as np
import pytest
import twixtools

from pico_recon.formats.readers import open_scan
from pico_recon.pipeline.run import Pipeline
from pico_recon.settings import Settings
from support.dense import complex_noise
from support.replay import NOISE, assert_same_maps, reply_of
from support.siemens import likeness_to_the_scanner, voxel_positions

QUICK = Settings().updated({"recon.method": "rss"})


def recon(path, settings=QUICK):
    with open_scan(path) as scan:
        return reply_of(Pipeline(scan, settings))


@pytest.mark.parametrize("name", ["gre", "epi", "sagittal", "xa61"])
def test_a_file_gives_the_image_snr_and_place_of_its_conversion(name, shared, capsys):
    reply, converted = (recon(shared / f"siemens/{name}.{kind}") for kind in ("dat", "h5"))
    assert_same_maps(reply, converted, 1e-5)
    places = [voxel_positions(one.images[0]) for one in (reply, converted)]
    np.testing.assert_allclose(*places, atol=1e-3)
    assert reply.codes == converted.codes
    assert -1300 < reply.images[0].patient_table_position[2] < -1000  # mm
    assert tuple(capsys.readouterr()) == ("", "")
    if name == "sagittal":
        assert likeness_to_the_scanner(shared, reply.images[0]) > 0.995


def test_the_header_has_the_protocols_details(shared):
    with open_scan(shared / "siemens/epi.dat") as scan:
        header = ismrmrd.xsd.CreateFromDocument(scan.document)
        assert scan.header.coil_names == ("Body:1:BC2", "Body:1:BC")
        assert scan.header.measurement_id == "45385_6327770_6327775_360"
    sequence, study = header.sequenceParameters, header.studyInformation
    assert (sequence.TR, sequence.TE, sequence.flipAngle_deg) == ([2000], [27], [90])
    assert (str(study.studyDate), str(study.studyTime)) == ("2021-06-22", "15:30:23")
    assert header.subjectInformation.patientBirthdate is None  # it is masked


def test_a_file_of_twixtools_with_an_adjustment_and_lines_of_the_low_gain(shared, tmp_path):
    (scan,) = twixtools.read_twix(
        str(shared / "siemens/gre.dat"), verbose=False, parse_pmu=False, keep_acqend=True
    )
    *lines, end = scan["mdb"]
    lines = [line.convert_to_local() for line in lines]
    factors = np.array([[2.010299 - 0.193098j], [2.003815 + 0.141164j]])  # in its protocol
    for line in lines[70:90]:
        line.data = line.data / factors
        line.add_flag("RAWDATACORRECTION")
    # Noise of the scan's own level, with the receiver's filter.
    level = np.stack([line.data for line in lines[:4]]).std()
    passband = np.abs(np.fft.fftfreq(320)) < 0.4
    noise = copy.deepcopy(lines[:40])
    for seed, line in enumerate(noise):
        white = complex_noise(seed, 2, 320)
        line.data = np.fft.ifft(np.fft.fft(white) * passband) * level / white.std() / np.sqrt(0.8)
        line.add_flag("NOISEADJSCAN")
    path = tmp_path / "two.dat"
    twixtools.write_twix([scan | {"mdb": [*noise, end]}, scan | {"mdb": [*lines, end]}], str(path))
    with open_scan(path) as ours, open_scan(shared / "siemens/gre.h5") as theirs:
        assert ours.header.noise_bandwidth == 0.793
        for one, other in zip(list(ours.readouts)[40:], theirs.readouts, strict=True):
            np.testing.assert_allclose(one.data, other.data, rtol=1e-5)
    reply = recon(path)
    assert reply.meta(NOISE)["PICO_NoiseSource"] == "scan" and not reply.codes
