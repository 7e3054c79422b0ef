"""What Siemens scanners and their converter do differently."""

import logging

import ismrmrd
import nibabel
import numpy as np
import pytest
from ismrmrd import xsd
from scipy.spatial.transform import Rotation

from pico_recon.cli import main
from pico_recon.simulate.kspace import on_grid
from pico_recon.simulate.objects import loop_coils, phantom, textured_phantom
from pico_recon.simulate.scans import RawScan, acquisition, cartesian_scan, copy_of
from support.cases import COILS, COVARIANCE, cartesian, changed
from support.dense import complex_noise, error
from support.replay import IMAGE, NOISE, SNR, assert_same_maps, read_file, replay
from support.siemens import as_siemens, likeness_to_the_scanner, positions, voxel_positions

AXES = Rotation.from_rotvec([0.3, -0.5, 0.8]).as_matrix()  # rows: read, phase, slice
CENTRE = np.array([10, -20, 30.0])
SCAN = cartesian().with_noise(COVARIANCE)
SURFACE_COIL = ismrmrd.ACQ_IS_SURFACECOILCORRECTIONSCAN_DATA


def point_scan(shape, signs):
    """A point 8, -6 and 4 mm along the stated directions, seen with these signs of x, y and z."""
    point = np.zeros((1, *shape))
    offset = np.array([4, -3, 2 if shape[0] > 1 else 0])
    point[(0, *(np.array(shape) // 2 + (offset * signs)[::-1]))] = 1
    scan = cartesian_scan(on_grid(point))
    for a in scan.acquisitions:
        a.read_dir[:], a.phase_dir[:], a.slice_dir[:] = AXES
        a.position[:] = CENTRE
    return scan.with_noise(np.eye(1) * 1e-6), CENTRE + 2 * offset @ AXES


@pytest.mark.parametrize("shape", [(1, 10, 12), (1, 11, 13), (6, 10, 13)])
@pytest.mark.parametrize(
    ("vendor", "setting", "signs"),
    [
        ("SIEMENS", {}, (-1, -1, 1)),
        ("Siemens Healthineers", {}, (-1, -1, 1)),
        ("Philips", {}, (1, 1, 1)),
        (None, {"input.vendor": "siemens"}, (-1, -1, 1)),
        ("SIEMENS", {"input.vendor": "generic"}, (1, 1, 1)),
        ("SIEMENS", {"input.reversed_axes": "none"}, (1, 1, 1)),
        ("SIEMENS", {"input.reversed_axes": "xyz"}, (-1, -1, -1)),
    ],
)
def test_a_point_lies_where_it_is_in_the_patient(shape, vendor, setting, signs):
    scan, place = point_scan(shape, signs)
    plain = replay(scan)
    for form in ("float", "scanner"):
        reply = replay(as_siemens(scan, vendor), {**setting, "output.format": form})
        for series in (IMAGE, SNR):
            image, meta = reply.series(series)[0], reply.meta(series)
            index = np.unravel_index(image.data.argmax(), shape)[::-1]
            np.testing.assert_allclose(positions(image, np.array(index)), place, atol=1e-3)
            stated = np.array([meta["ImageRowDir"], meta["ImageColumnDir"]], float)
            np.testing.assert_allclose(stated, [image.read_dir, image.phase_dir], atol=1e-6)
        if form == "float":
            assert np.array_equal(reply[IMAGE], plain[IMAGE])
        else:
            np.testing.assert_allclose(stated, AXES[:2], atol=1e-6)


def test_nifti_has_the_point_there_too_and_the_log_names_the_vendor(tmp_path, capsys):
    scan, place = point_scan((6, 10, 12), (-1, -1, 1))
    raw = as_siemens(scan).write(tmp_path / "raw.h5")
    assert main(["recon", str(raw), "-o", str(tmp_path / "out.nii")]) == 0
    volume = nibabel.load(tmp_path / "out.nii")
    index = np.unravel_index(volume.get_fdata().argmax(), volume.shape)
    for affine in (volume.get_sform(), volume.get_qform()):
        found = nibabel.affines.apply_affine(affine, index)
        np.testing.assert_allclose(found, place * [-1, -1, 1], atol=0.01)
    assert "conventions: siemens" in capsys.readouterr().err


def test_the_console_gets_what_reversing_kspace_gives():
    kspace = on_grid(phantom((40, 36))[None])
    scan = as_siemens(cartesian_scan(kspace).with_noise(np.eye(1) * 1e-9))
    reply = replay(scan, {"output.format": "scanner"})
    expected = np.abs(np.fft.fftshift(np.fft.ifft2(np.flip(kspace[0]))))
    assert error(reply[IMAGE] / reply[IMAGE].max(), expected / expected.max()) < 1e-3


@pytest.mark.parametrize("flagged", [np.s_[:], np.s_[10:16]], ids=["all", "central"])
def test_lines_flagged_for_raw_data_correction_are_imaging_lines(flagged, tmp_path):
    scan = as_siemens(SCAN)
    for readout in scan.imaging[flagged]:
        readout.set_flag(SURFACE_COIL)
    if flagged.start:
        other = acquisition(complex_noise(0, 2, 17), kspace_encode_step_1=20)
        other.set_flag(SURFACE_COIL)
        scan.acquisitions.insert(40, other)
    assert main(["recon", str(scan.write(tmp_path / "raw.h5")), "-o", str(tmp_path / "o.h5")]) == 0
    for reply in (replay(scan), read_file(tmp_path / "o.h5")):
        assert_same_maps(reply, replay(SCAN))
        assert ("gain factors" in reply.warnings) == bool(flagged.start)


def described_as_epi(scan, **parameters):
    scan = as_siemens(scan)
    scan.header.encoding[0].trajectoryDescription = xsd.trajectoryDescriptionType(
        identifier="ConventionalEPI",
        userParameterLong=[
            xsd.userParameterLongType(name=k, value=v) for k, v in parameters.items()
        ],
    )
    return scan


@pytest.mark.parametrize("form", ["both directions", "ramps", "sequence type", "regridded"])
def test_raw_epi_does_not_pass_as_cartesian(form):
    samples = 36 if form == "ramps" else 72
    scan = described_as_epi(SCAN, rampUpTime=160, acqDelayTime=32, numSamples=samples)
    if form == "sequence type":
        scan.header.encoding[0].trajectoryDescription = None
        scan.header.sequenceParameters = xsd.sequenceParametersType(sequence_type="EPI")
    for readout in scan.imaging[::2] if form in ("both directions", "sequence type") else ():
        readout.set_flag(ismrmrd.ACQ_IS_REVERSE)
    if form == "regridded":
        assert_same_maps(replay(scan), replay(SCAN))
    else:
        assert "EPI" in replay(scan).errors[0]


@pytest.mark.parametrize(
    ("shape", "oversampling", "stated"),
    [
        ((40, 40), 1, (1, 20, 20)),
        ((40, 40), 2, (1, 20, 20)),
        ((36, 36), 1, (2, 24, 24)),
        ((40, 40), 1, (1, 40, 20)),
        ((12, 16, 16), 1, (2, 8, 8)),
    ],
)
def test_a_matrix_that_a_pulseq_sequence_did_not_set_gives_way(shape, oversampling, stated):
    good = cartesian(shape, (1, 1), 0, oversampling).with_noise(COVARIANCE)
    scan = as_siemens(good)
    encoding = scan.header.encoding[0]
    encoding.encodedSpace.fieldOfView_mm = encoding.reconSpace.fieldOfView_mm
    for space in (encoding.encodedSpace, encoding.reconSpace):
        space.matrixSize.z, space.matrixSize.y, space.matrixSize.x = stated
    limits = encoding.encodingLimits
    limits.kspace_encoding_step_1 = xsd.limitType(center=stated[1] // 2)
    limits.kspace_encoding_step_2 = xsd.limitType()
    reply = replay(scan)
    assert_same_maps(reply, replay(good))
    assert tuple(reply.images[0].field_of_view)[:2] == (2 * shape[-1], 2 * shape[-2])
    assert "in place of the header's" in reply.warnings


@pytest.mark.parametrize("noise", ["scan", "upstream", "estimated"])
@pytest.mark.parametrize("gain", [1, 0.7, 1.15, 2])
def test_an_echo_with_another_bandwidth_gets_its_own_noise(gain, noise):
    shape = (48, 48)
    level = 2 if noise == "upstream" else 1e-5
    echo = cartesian(shape, oversampling=2)
    echo = changed(echo, lambda data: data * np.sqrt(level / 1e-5))
    first = echo.with_noise(np.eye(COILS) * level, 1)
    second = changed(echo, lambda data: 0.6 * data).with_noise(np.eye(COILS) * level * gain**2, 2)
    readouts = first.acquisitions if noise == "scan" else first.imaging
    readouts += [copy_of(a, contrast=1) for a in second.imaging]
    scan = as_siemens(RawScan(echo.header, readouts))
    reply = replay(scan, coil_maps=loop_coils(COILS, shape), whitened=noise == "upstream")
    ratio = reply.stack(NOISE)[1] / reply.stack(NOISE)[0]
    assert np.median(ratio) == pytest.approx(gain, rel=0.03)
    assert reply.meta(NOISE, 1)["PICO_NoiseSource"] == (noise if gain == 1 else "estimated")
    assert ("another bandwidth" in reply.warnings) == (gain != 1)


def test_signal_that_passes_for_noise_is_not_taken_for_another_bandwidth():
    image = textured_phantom((48, 48))[None] + 0.3
    echoes = [cartesian_scan(on_grid(gain * image)) for gain in (1, 0.3)]
    readouts = [copy_of(a, contrast=n) for n, echo in enumerate(echoes) for a in echo.imaging]
    reply = replay(RawScan(echoes[0].header, readouts).with_noise(np.eye(1) * 1e-4))
    assert np.array_equal(*reply.stack(NOISE))


@pytest.mark.parametrize("oversampling", [1, 2])
def test_the_calibration_lines_of_a_pulseq_scan_follow_its_true_matrix(oversampling):
    good = cartesian((40, 40), (1, 2), 16, oversampling).with_noise(COVARIANCE)
    scan = as_siemens(good)
    encoding = scan.header.encoding[0]
    encoding.encodedSpace = (
        cartesian((40, 40), oversampling=3 - oversampling).header.encoding[0].encodedSpace
    )
    for space in (encoding.encodedSpace, encoding.reconSpace):
        space.matrixSize.y, space.matrixSize.x = 20, space.matrixSize.x // 2
    assert_same_maps(replay(scan), replay(good))


def test_other_vendors_are_not_logged(caplog):
    with caplog.at_level(logging.INFO, "pico_recon"):
        assert replay(SCAN).meta()["PICO_Vendor"] == "generic"
    assert "conventions" not in caplog.text


def real(shared, folder, name, *options):
    raw = shared / "siemens" / f"{name}.h5"
    assert main(["recon", str(raw), "-o", str(folder / "out.h5"), *options]) == 0
    return read_file(folder / "out.h5")


@pytest.mark.parametrize("preset", ["default", "scanner"])
def test_a_real_slice_matches_the_scanners_own_at_the_same_places(shared, tmp_path, preset):
    image = real(shared, tmp_path, "sagittal", "--preset", preset).series(IMAGE)[0]
    assert likeness_to_the_scanner(shared, image) > 0.995


def test_the_air_gap_of_a_real_phantom_is_anterior(shared, tmp_path):
    image = real(shared, tmp_path, "gre").series(IMAGE)[0]
    offsets = voxel_positions(image)[0] - image.position
    filled = offsets[image.data[0, 0] > 0.3 * image.data.max()]
    # The phantom is a cylinder whose top is cut off by the air.
    radius, middle = (
        np.ptp(filled[:, 0]) / 2,
        filled[np.abs(filled[:, 0]).argsort()[-50:], 1].mean(),
    )
    assert middle - filled[:, 1].min() < 0.95 * radius < filled[:, 1].max() - middle


def test_two_real_repetitions_differ_by_their_noise(shared, tmp_path):
    reply = real(shared, tmp_path, "two_repetitions")
    first, second = reply.stack(IMAGE)
    bright = reply[SNR] > 8
    spread = np.std((first - second)[bright] / reply[NOISE][bright]) / np.sqrt(2)
    assert spread == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(("name", "size"), [("raw_data_correction", 64), ("xa61", 128)])
def test_real_pulseq_scans_match_the_root_sum_of_squares(shared, tmp_path, name, size):
    with ismrmrd.File(str(shared / "siemens" / f"{name}.h5"), "r") as file:
        kspace = np.stack([a.data for a in file["dataset"].acquisitions], axis=1)
    combined = np.fft.fftshift(np.linalg.norm(np.fft.ifft2(kspace), axis=0))
    image = real(shared, tmp_path, name)[IMAGE]
    assert image.shape == (size, size)
    assert np.corrcoef(image.ravel(), combined.ravel())[0, 1] > 0.95
