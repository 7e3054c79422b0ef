"""Several echoes whose counter stays 0."""

import ismrmrd
import numpy as np
import pytest

from pico_recon.cli import main
from pico_recon.simulate.scans import RawScan, copy_of
from support.cases import COVARIANCE, cartesian
from support.dense import scaled_error
from support.replay import IMAGE, assert_same_maps, read_file, replay
from support.siemens import as_siemens
from support.twix import measurement_of, write_dat


def echoes(order="line by line"):
    """Three, each half as bright as the one before, with embedded calibration."""
    scan = cartesian((24, 16), calibration=12).repeated(3, "contrast")
    scan.header.sequenceParameters = ismrmrd.xsd.sequenceParametersType(TE=[2.0, 4.0, 6.0])
    lines = [copy_of(a, a.data / 2**a.idx.contrast) for a in scan.acquisitions]
    if order == "line by line":
        lines.sort(key=lambda a: a.idx.kspace_encode_step_1)
    return RawScan(scan.header, lines).with_noise(COVARIANCE / 16)


def uncounted(scan):
    return RawScan(scan.header, [copy_of(a, contrast=0) for a in scan.acquisitions])


def recon(path):
    output = path.with_name("out.h5")
    assert main(["recon", str(path), "-o", str(output)]) == 0
    return read_file(output)


@pytest.mark.parametrize("order", ["line by line", "image by image"])
def test_they_give_the_frames_of_counted_echoes(order, tmp_path):
    scan = echoes(order)
    counted = replay(scan)
    assert "frames_split" not in counted.codes
    for reply in replay(uncounted(scan)), recon(uncounted(scan).write(tmp_path / "raw.h5")):
        assert_same_maps(reply, counted)
        assert [image.contrast for image in reply.series(IMAGE)] == [0, 1, 2]
        assert reply.codes == ["frames_split"]


def test_averages_under_a_protocol_with_more_echoes_stay_averages(tmp_path):
    scan = as_siemens(cartesian((24, 24)).repeated(2, "average").with_noise(COVARIANCE))
    stale = {"lContrasts": 2, "alTE[0]": 2000, "alTE[1]": 4000}
    measurement = measurement_of(scan).changed(stale)
    measurement.lines[-1].flags.append("LASTSCANINMEAS")
    reply = recon(write_dat(tmp_path / "raw.dat", measurement))
    assert len(reply.series(IMAGE)) == 1
    assert all(code.startswith("noise") for code in reply.codes)


def test_a_stopped_scan_is_not_said_to_lack_its_uncounted_echoes(tmp_path):
    scan = as_siemens(uncounted(echoes()))
    protocol = {"lContrasts": 3, "alTE[0]": 2000, "alTE[1]": 4000, "alTE[2]": 6000}
    measurement = measurement_of(scan).changed(protocol)
    for line in measurement.lines:
        line.flags[:] = [flag for flag in line.flags if flag != "LASTSCANINMEAS"]
    reply = recon(write_dat(tmp_path / "raw.dat", measurement))
    assert len(reply.series(IMAGE)) == 3 and "no line" not in reply.warnings


def test_a_siemens_file_gives_each_echo_of_each_repetition(shared, tmp_path):
    (tmp_path / "raw.dat").symlink_to(shared / "faults/files/uncounted_echoes.dat")
    truth = np.load(shared / "faults/files/truth.npz")["uncounted_echoes"]
    assert scaled_error(recon(tmp_path / "raw.dat").stack(IMAGE), np.abs(truth)) < 0.05
