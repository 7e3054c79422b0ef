"""EPI without phase-correction lines, and EPI that its header does not name."""

import ismrmrd
import numpy as np
import pytest

from pico_recon.cli import main
from pico_recon.simulate.epi import epi_scan
from pico_recon.simulate.objects import channel_covariance, loop_coils, phantom
from pico_recon.simulate.scans import RawScan, copy_of
from support.cases import COILS, COVARIANCE, assert_matches_repeats, changed, coil_images
from support.dense import error, scaled_error
from support.epi import ERRORS, accelerated, unnamed_epi, without_phase_correction
from support.replay import IMAGE, SNR, assert_same_maps, read_file, replay

SHAPE = (40, 32)
IMAGES = coil_images(SHAPE)
TRUTH = np.linalg.norm(IMAGES, axis=0)
FAINT = 1e-7 * np.eye(COILS)
RSS = {"recon.method": "rss"}


def from_the_data(scan, settings=RSS, noise=FAINT):
    return replay(without_phase_correction(scan).with_noise(noise), settings)


def correlation(image, truth):
    return np.corrcoef(image.ravel(), np.abs(truth).ravel())[0, 1]


@pytest.mark.parametrize(
    ("acceleration", "reference"),
    [(3, "epi"), (4, "gradient echo"), (3, "embedded")],
)
def test_accelerated_epi_gives_the_maps_of_phase_correction_lines(acceleration, reference):
    images = coil_images((48, 32), 8)
    if reference == "embedded":
        scan = epi_scan(images, acceleration, embedded=20, **ERRORS)
    else:
        scan = accelerated(images, reference, acceleration=acceleration)
    scan = scan.with_noise(channel_covariance(8, 0.001))
    reply = replay(without_phase_correction(scan))
    assert not reply.warnings
    assert correlation(reply[IMAGE], np.linalg.norm(images, axis=0)) > 0.95
    assert_same_maps(reply, replay(scan), 0.02)


def test_the_maps_match_repeats_that_each_estimate_their_ghost():
    reply = from_the_data(accelerated(IMAGES, "gradient echo", 30, 3), {}, COVARIANCE / 25)
    assert not reply.warnings
    assert_matches_repeats(reply, uneven=True)


def test_the_ghost_does_not_pass_for_noise():
    images = coil_images((64, 64))
    scan = without_phase_correction(epi_scan(images, **ERRORS)).with_noise(COVARIANCE)
    estimated, measured = replay(RawScan(scan.header, scan.imaging), RSS), replay(scan, RSS)
    inside = images.any(axis=0)
    assert np.median(estimated[SNR][inside] / measured[SNR][inside]) == pytest.approx(1, abs=0.1)


def test_a_slice_of_noise_gets_no_correction():
    assert from_the_data(epi_scan(0 * IMAGES)).codes == ["phase_correction_missing"]


def test_a_frame_of_noise_takes_the_correction_of_an_earlier_one():
    scan = epi_scan(IMAGES, **ERRORS).repeated(2)
    lines = [copy_of(a, a.data * (1 - a.idx.repetition)) for a in scan.acquisitions]
    reply = from_the_data(RawScan(scan.header, lines))
    assert reply.codes == ["ghost_uncertain"] and "an earlier frame" in reply.warnings


def test_a_noisy_frame_takes_the_correction_of_its_calibration_lines():
    scan = accelerated(IMAGES, "epi", acceleration=4).with_noise(400 * COVARIANCE)
    reply = replay(without_phase_correction(scan))
    assert "its calibration lines" in reply.warnings
    assert error(reply[IMAGE], replay(scan)[IMAGE]) < 0.1


def test_over_a_quarter_turn_the_object_is_kept_off_the_edge_with_a_warning():
    reply = from_the_data(epi_scan(IMAGES, phase_error=2.5))
    assert scaled_error(reply[IMAGE], TRUTH) < 0.01
    assert "check its position" in reply.warnings


def test_the_position_of_an_object_that_fills_the_view_is_doubted():
    images = phantom((60, 32))[10:50] * loop_coils(COILS, SHAPE)
    assert "check its position" in from_the_data(epi_scan(images, phase_error=2.8)).warnings
    assert not from_the_data(epi_scan(images)).warnings


def test_two_empty_rows_do_not_decide_the_position():
    legs = np.tile(np.pad(phantom((12, 32)), ((4, 4), (0, 0))), (2, 1))
    scan = epi_scan(legs * loop_coils(COILS, SHAPE), **ERRORS)
    reply = from_the_data(scan)
    assert error(reply[IMAGE], replay(scan.with_noise(FAINT), RSS)[IMAGE]) < 0.01
    assert "check its position" in reply.warnings


def test_one_coil_is_corrected_with_a_warning():
    images = phantom(SHAPE)[None]
    reply = from_the_data(epi_scan(images, **ERRORS), noise=FAINT[:1, :1])
    assert scaled_error(reply[IMAGE], np.abs(images[0])) < 0.02
    assert reply.codes == ["ghost_uncertain"]


@pytest.mark.parametrize(("shots", "drift"), [(2, 0), (2, 0.5), (4, 0.5)])
def test_shots_that_differ_in_phase_are_named(shots, drift):
    scan = changed(epi_scan(IMAGES, shots=shots, **ERRORS))
    for readout in scan.acquisitions[-SHAPE[0] // shots :]:
        readout.data[:] *= np.exp(1j * drift)
    assert ("the shots may differ" in from_the_data(scan).warnings) == bool(drift)


@pytest.mark.parametrize(
    ("sampling", "keep"),
    [((2, 16), changed), ((1, 0), without_phase_correction), ((2, 16), without_phase_correction)],
)
def test_epi_under_a_cartesian_header_is_corrected(sampling, keep):
    reply = replay(keep(unnamed_epi(IMAGES, *sampling)).with_noise(FAINT))
    assert scaled_error(reply[IMAGE], TRUTH) < 0.05
    assert reply.codes == ["ramp_times_missing"]


def recon(path, tmp_path):
    assert main(["recon", str(path), "-o", str(tmp_path / "out.h5")]) == 0
    return read_file(tmp_path / "out.h5")


def test_pulseq_epi_is_corrected_by_its_phase_correction_lines(shared, tmp_path, monkeypatch):
    monkeypatch.setattr("pico_recon.scan.epi.estimated_ghost._estimated", lambda *_: None)
    reply = recon(shared / "faults/files/pulseq_epi.dat", tmp_path)
    truth = np.load(shared / "faults/files/truth.npz")["pulseq_epi"]
    assert scaled_error(reply.stack(IMAGE), np.abs(truth)) < 0.05


@pytest.mark.parametrize("name", ["ge_epi_r1", "ge_epi_r2"])
def test_real_epi_correlates_with_the_cartesian_scan(name, shared, tmp_path):
    reply = recon(shared / f"faults/{name}.h5", tmp_path)
    assert correlation(reply[IMAGE], np.load(shared / "faults/ge_epi_truth.npy")) > 0.95
    assert reply.codes == ["noise_estimated"]


def test_every_third_line_of_real_epi_correlates_with_the_cartesian_scan(shared):
    def read(name):
        with ismrmrd.File(str(shared / f"faults/{name}.h5"), "r") as file:
            return file["dataset"].header, file["dataset"].acquisitions[:]

    (_, lines), (header, others) = read("ge_epi_r1"), read("ge_epi_r2")
    header.encoding[0].parallelImaging.accelerationFactor.kspace_encoding_step_1 = 3
    calibration = [a for a in others if a.is_flag_set(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION)]
    reply = replay(RawScan(header, calibration + lines[2::3]))
    assert correlation(reply[IMAGE], np.load(shared / "faults/ge_epi_truth.npy")) > 0.95
