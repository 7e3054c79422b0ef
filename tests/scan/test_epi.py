import ismrmrd
import numpy as np
import pytest
from scipy.ndimage import binary_dilation

from pico_recon.cli import main
from pico_recon.simulate.epi import Gradient, epi_scan
from pico_recon.simulate.objects import loop_coils, phantom
from pico_recon.simulate.scans import VOXEL, RawScan, copy_of
from support.cases import COILS, COVARIANCE, assert_matches_repeats, changed, coil_images
from support.dense import error, scaled_error
from support.epi import (
    ERRORS,
    accelerated,
    through_gadgets,
    with_default_stylesheet,
    without_phase_correction,
)
from support.replay import IMAGE, NOISE, SNR, assert_same_maps, read_file, replay
from support.siemens import as_siemens

SHAPE = (40, 32)
IMAGES = coil_images(SHAPE)
TRUTH = np.linalg.norm(IMAGES, axis=0)
FAINT = 1e-7 * np.eye(COILS)
RSS = {"recon.method": "rss"}


def ghost(image, truth=TRUTH):
    """The mean magnitude half a view from the object, over that in the object."""
    inside = truth > 0
    return image[np.roll(inside, len(inside) // 2, 0) & ~inside].mean() / image[inside].mean()


@pytest.mark.parametrize("delay", [0, 3, -5])
def test_regridding_gives_the_object_and_removes_the_ghost(delay):
    images = coil_images((64, 64))
    truth = np.linalg.norm(images, axis=0)
    scan = epi_scan(images, delay=delay, phase_error=0.8).with_noise(FAINT)
    reply = replay(scan, RSS)
    assert not reply.warnings
    assert ghost(reply[IMAGE], truth) < 0.02
    assert scaled_error(reply[IMAGE], truth) < 0.01
    estimated = replay(without_phase_correction(scan), RSS)
    assert not estimated.warnings
    assert scaled_error(estimated[IMAGE], truth) < 0.01


def test_a_shift_of_whole_lines_is_not_taken_for_a_late_gradient():
    ramp = np.exp(2j * np.pi * 0.6 * np.linspace(-0.5, 0.5, SHAPE[1], endpoint=False))
    ahead, behind = epi_scan(IMAGES * ramp), epi_scan(IMAGES / ramp)
    lines = [
        b if a.is_flag_set(ismrmrd.ACQ_IS_REVERSE) else a
        for a, b in zip(ahead.acquisitions, behind.acquisitions, strict=True)
    ]
    assert ghost(replay(RawScan(ahead.header, lines).with_noise(FAINT), RSS)[IMAGE]) < 0.01


def test_each_slice_and_shot_has_its_own_correction():
    readouts = []
    for shot, number in np.ndindex(2, 2):  # the slices take turns
        scan = epi_scan(IMAGES, shots=2, delay=3 * (number - shot), phase_error=shot - number / 2)
        lines = scan.acquisitions[23 * shot : 23 * (shot + 1)]
        readouts += [copy_of(a, a.data * np.exp(0.9j * shot), slice=number) for a in lines]
    scan = RawScan(scan.repeated(2, "slice").header, readouts)
    frames = replay(scan.with_noise(FAINT), RSS).stack(IMAGE)
    assert len(frames) == 2
    for frame in frames:
        assert frame[~binary_dilation(TRUTH > 0)].mean() < 0.02 * frame[TRUTH > 0].mean()


def test_off_resonance_is_not_taken_for_a_phase_error():
    # 1 / (lines × echo spacing) moves the image by one voxel.
    field = np.full(SHAPE, 2e6 / (SHAPE[0] * Gradient(2 * SHAPE[1]).length))
    image = replay(epi_scan(IMAGES, field_map=field).with_noise(FAINT), RSS)[IMAGE]
    assert scaled_error(image, np.roll(TRUTH, 2, 0)) < 0.01


def test_a_view_that_siemens_moved_along_the_readout_stays_sharp():
    offset = 6  # voxels; the scanner demodulates with the frequency that holds on the flat top
    k = Gradient(2 * SHAPE[1]).kx(0)
    departure = k - (np.arange(len(k)) - (len(k) - 1) / 2) * np.diff(k).max()
    scan = as_siemens(epi_scan(IMAGES))
    for a in scan.acquisitions:
        sign = -1 if a.is_flag_set(ismrmrd.ACQ_IS_REVERSE) else 1
        a.data[:] *= np.exp(2j * np.pi * sign * offset * departure)
        a.position[0] = offset * VOXEL
    scan = scan.with_noise(FAINT)
    assert scaled_error(replay(scan, RSS)[IMAGE], TRUTH) < 0.02
    assert scaled_error(replay(scan, {**RSS, "input.vendor": "generic"})[IMAGE], TRUTH) > 0.05


@pytest.mark.parametrize("method", ["sense", "grappa"])
@pytest.mark.parametrize("reference", ["epi", "gradient echo", "gradient echo in its own space"])
def test_accelerated_epi_under_either_stylesheet(reference, method):
    scan = accelerated(IMAGES, reference).with_noise(FAINT)
    reply = replay(scan, {"recon.method": method})
    assert not reply.warnings
    assert scaled_error(reply[IMAGE], TRUTH) < 0.07
    assert_same_maps(replay(with_default_stylesheet(scan), {"recon.method": method}), reply)


@pytest.mark.parametrize("method", ["sense", "grappa"])
def test_the_maps_match_repeats_with_acceleration_partial_fourier_and_segments(method):
    scan = accelerated(IMAGES, "epi", 40, acceleration=3, shots=2, first_line=5)
    reply = replay(scan.with_noise(COVARIANCE / 25), {"recon.method": method})
    assert reply.meta()["PICO_Estimator"] == "exact"
    assert_matches_repeats(reply, uneven=True)


def test_the_noise_of_raw_epi_is_found_without_a_noise_scan():
    images = coil_images((64, 64))
    scan = epi_scan(images, **ERRORS).with_noise(COVARIANCE)
    estimated, measured = replay(RawScan(scan.header, scan.imaging)), replay(scan)
    inside = images.any(axis=0)
    assert np.median(estimated[SNR][inside] / measured[SNR][inside]) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("whitened", [True, False])
def test_the_maps_match_repeats_after_gadgetrons_epi_gadgets(whitened):
    variance = 0.004**2
    scan = epi_scan(IMAGES).repeated(30).with_noise(variance * np.eye(COILS))
    maps = loop_coils(COILS, SHAPE)
    reply = replay(through_gadgets(scan, variance), coil_maps=maps, whitened=whitened)
    assert reply.meta()["PICO_NoiseSource"] == ("upstream" if whitened else "estimated")
    # The gadgets' fit of 33 cells blurs a sharp phantom of 32 voxels a little.
    assert scaled_error(reply.stack(IMAGE).mean(0), np.abs(phantom(SHAPE))) < 0.06
    assert_matches_repeats(reply, 0.03 if whitened else 0.1, uneven=True)


def with_parameters(**changes):
    scan = changed(epi_scan(IMAGES))
    description = scan.header.encoding[0].trajectoryDescription
    values = {p.name: p.value for p in description.userParameterLong} | changes
    description.userParameterLong = [
        ismrmrd.xsd.userParameterLongType(name=name, value=value)
        for name, value in values.items()
        if value is not None
    ]
    return scan.with_noise(FAINT)


def test_missing_ramp_times_are_named():
    absent = dict.fromkeys(["rampUpTime", "rampDownTime", "flatTopTime", "acqDelayTime"])
    assert "ramp_times_missing" in replay(with_parameters(**absent)).codes
    assert "flatTopTime" in replay(with_parameters(flatTopTime=None)).errors[0]
    assert_same_maps(replay(with_parameters(acqDelayTime=None)), replay(with_parameters()), 0.01)


def test_averages_whose_phase_drifts_are_combined_without_a_warning():
    scan = epi_scan(IMAGES, **ERRORS).repeated(2, "average")
    for readout in scan.acquisitions:
        readout.data[:] *= np.exp(1j * readout.idx.average)
    reply = replay(scan.with_noise(FAINT), RSS)
    assert not reply.warnings and scaled_error(reply[IMAGE], TRUTH) < 0.02


def test_real_epi_shows_the_slice_of_the_gradient_echo(shared, tmp_path):
    def reconstructed(name):
        output = tmp_path / f"{name}.h5"
        assert main(["recon", str(shared / f"siemens/{name}.h5"), "-o", str(output)]) == 0
        return read_file(output)

    epi, default = reconstructed("epi"), reconstructed("epi_default_stylesheet")
    gradient_echo = reconstructed("gre")[IMAGE].reshape(80, 2, 80, 2).mean(axis=(1, 3))
    assert np.corrcoef(epi[IMAGE].ravel(), gradient_echo.ravel())[0, 1] > 0.92
    assert epi.codes == ["noise_estimated"]
    assert error(default[IMAGE], epi[IMAGE]) < 1e-4 and error(default[NOISE], epi[NOISE]) < 1e-4
