"""The noise that the imaging data show: without a noise scan, and against one."""

import numpy as np
import pytest

from pico_recon import reconstruct
from pico_recon.calibration.noise_patches import shows_about
from pico_recon.calibration.outer_patches import _slepian_tapers
from pico_recon.calibration.whitening import PASSBAND
from pico_recon.simulate.kspace import along, on_grid, radial, spiral
from pico_recon.simulate.objects import channel_covariance, loop_coils, texture
from pico_recon.simulate.scans import RawScan, cartesian_scan, trajectory_scan
from support.cases import (
    COILS,
    COVARIANCE,
    cartesian,
    changed,
    coil_images,
    filtered,
    non_cartesian,
)
from support.dense import complex_noise, error
from support.replay import IMAGE, SNR, replay

SHAPE = (64, 64)
QUICK = {"noise_map.samples": 2, "recon.lambda": 0.1}
MISMATCH = "times the noise level of the noise scan"


def filling(coils=COILS, acceleration=1):
    """An object with detail at every scale, which fills the field of view."""
    kspace = on_grid(texture(SHAPE) * loop_coils(coils, SHAPE))
    return cartesian_scan(kspace, None, 16, SHAPE, (1, acceleration))


SCANS = {
    "oversampled": (SHAPE, lambda: cartesian(SHAPE, oversampling=2)),
    "plain": (SHAPE, lambda: cartesian(SHAPE)),
    "small": ((32, 32), lambda: cartesian((32, 32))),
    "filled": (SHAPE, filling),
    "3D": ((16, 20, 32), lambda: cartesian((16, 20, 32), (1, 2), 10)),
    "radial": (SHAPE, lambda: non_cartesian(radial(50, 128), SHAPE)),
    "spiral": (SHAPE, lambda: non_cartesian(spiral(64, 8, 1200), SHAPE)),
    "tight spiral": (SHAPE, lambda: non_cartesian(spiral(64, 8, 650), SHAPE)),
}


def without_noise_scan(scan):
    return RawScan(scan.header, scan.imaging)


def with_noise_scan_times(scan, factor):
    noise = changed(RawScan(scan.header, scan.acquisitions[:32]), lambda data: data * factor)
    return RawScan(scan.header, noise.acquisitions + scan.imaging)


@pytest.mark.parametrize(("level", "inline"), [(50, False), (1, True), (0.01, False)])
@pytest.mark.parametrize("name", SCANS)
def test_without_noise_data_the_noise_is_estimated_and_signal_kept_out(name, level, inline):
    shape, make = SCANS[name]
    scan, maps = make().with_noise(COVARIANCE * level), loop_coils(COILS, shape)
    reply = replay(without_noise_scan(scan), QUICK, maps, whitened=inline)
    assert reply.meta()["PICO_NoiseSource"] == "estimated" and "no noise data" in reply.warnings
    known = replay(scan, QUICK, maps)
    assert known.meta()["PICO_NoiseSource"] == "scan" and MISMATCH not in known.warnings
    assert error(reply[SNR], known[SNR]) < 0.25


@pytest.mark.parametrize("level", [50, 1])
@pytest.mark.parametrize("name", ["oversampled", "radial", "spiral"])
def test_the_stop_band_of_a_receiver_is_not_taken_for_the_noise(name, level):
    scan, maps = SCANS[name][1]().with_noise(COVARIANCE * level), loop_coils(COILS, SHAPE)
    reply = replay(without_noise_scan(filtered(scan)), QUICK, maps)
    assert error(reply[SNR], replay(scan, QUICK, maps)[SNR]) < 0.1


@pytest.mark.parametrize("coils", [2, 8])
def test_the_stop_band_of_a_receiver_casts_no_doubt_on_a_noise_scan(coils):
    k = radial(100, 128)
    scan = trajectory_scan(along(k, coil_images(SHAPE, coils)), k, SHAPE)
    scan.header.acquisitionSystemInformation.relativeReceiverNoiseBandwidth = None
    scan = filtered(scan.with_noise(channel_covariance(coils, 0.001)))
    reply = replay(scan, QUICK, loop_coils(coils, SHAPE))
    assert reply.meta()["PICO_NoiseSource"] == "scan" and MISMATCH not in reply.warnings


@pytest.mark.parametrize("channels", [[0, 1, 0, 3, 4, 5], [0, 1, 6, 3, 4, 5]])
def test_a_duplicated_or_dead_channel_does_not_lower_the_estimate(channels):
    scan = cartesian(SHAPE).with_noise(COVARIANCE)
    scan = changed(scan, lambda data: np.eye(7, COILS)[channels] @ data)
    reply = replay(without_noise_scan(scan))
    assert "channel 2 (C2)" in reply.warnings
    assert error(reply[SNR], replay(scan)[SNR]) < 0.15


def test_where_signal_cannot_be_kept_out_snr_is_too_low_and_says_so():
    scan = filling(coils=1).with_noise(np.eye(1) * 1e-7)
    reply = replay(without_noise_scan(scan))
    assert "SNR may be too low" in reply.warnings
    assert reply[SNR].mean() < replay(scan)[SNR].mean()


@pytest.mark.parametrize("name", ["oversampled", "radial", "spiral"])
def test_without_any_noise_the_channels_count_equally(name):
    reply = replay(SCANS[name][1](), QUICK)
    assert "no noise at all" in reply.warnings
    white = replay(SCANS[name][1]().with_noise(np.eye(COILS) * 1e-8, 1), QUICK)
    ours, theirs = (r[IMAGE] / np.linalg.norm(r[IMAGE]) for r in (reply, white))
    assert error(ours, theirs) < 0.02


def test_the_python_door_estimates_the_noise_of_an_object_that_fills_the_view():
    maps = loop_coils(COILS, SHAPE)
    noise = np.random.default_rng(0).standard_normal((COILS, *SHAPE, 2)) @ [1e-3, 1e-3j]
    kspace = on_grid(texture(SHAPE) * maps) + noise
    known = reconstruct(kspace, maps, noise_covariance=2e-6)
    assert error(reconstruct(kspace, maps).snr, known.snr) < 0.1


@pytest.mark.parametrize("factor", [1 / 256, 0.5**0.5, 2**0.5, 50])
@pytest.mark.parametrize("name", ["oversampled", "plain", "filled"])
def test_a_noise_scan_of_another_scale_gives_way_to_the_data(name, factor):
    scan = SCANS[name][1]().with_noise(COVARIANCE * 10)
    reply = replay(with_noise_scan_times(scan, factor))
    assert MISMATCH in reply.warnings and reply.meta()["PICO_NoiseSource"] == "estimated"
    assert ("filtered upstream" in reply.warnings) == (factor > 1)
    assert error(reply[SNR], replay(scan)[SNR]) < 0.1


def test_the_check_can_be_turned_off():
    scan, maps = cartesian(SHAPE).with_noise(COVARIANCE), loop_coils(COILS, SHAPE)
    reply = replay(with_noise_scan_times(scan, 4), {"input.check_noise": False}, maps)
    assert reply.meta()["PICO_NoiseSource"] == "scan" and MISMATCH not in reply.warnings
    assert error(4 * reply[SNR], replay(scan, None, maps)[SNR]) < 1e-3


@pytest.mark.parametrize("factor", [0.2, 5])
def test_along_a_trajectory_a_noise_scan_of_another_scale_is_kept_with_a_warning(factor):
    scan = SCANS["radial"][1]().with_noise(COVARIANCE)
    reply = replay(with_noise_scan_times(scan, factor), QUICK, loop_coils(COILS, SHAPE))
    assert reply.meta()["PICO_NoiseSource"] == "scan"
    shown = float(reply.warnings.partition("the data show ")[2].split()[0])
    assert shown == pytest.approx(1 / factor, rel=0.1)


@pytest.mark.parametrize("kind", ["no noise", "white object", "one white coil", "tapered", "R = 3"])
def test_a_right_noise_scan_is_not_overruled(kind):
    random = np.random.default_rng(0)
    coils = 1 if kind == "one white coil" else COILS
    images = coil_images(SHAPE)
    if "white" in kind:
        images = random.standard_normal((coils, *SHAPE)) + (coils == 1)
    clean = filling(acceleration=3) if kind == "R = 3" else cartesian_scan(on_grid(images))
    scan = clean.with_noise(np.eye(coils) * 1e-7)
    if kind == "no noise":
        scan.acquisitions[32:] = clean.acquisitions
    elif kind == "tapered":
        scan = changed(scan, lambda data: data * np.hamming(64), noise=False)
    assert replay(scan, None, loop_coils(coils, SHAPE)).meta()["PICO_NoiseSource"] == "scan"


@pytest.mark.parametrize(("length", "count"), [(5, 3), (24, 12)])
def test_the_tapers_are_scipys(length, count):
    from scipy.signal.windows import dpss

    overlaps = _slepian_tapers(length, count) @ dpss(length, length * PASSBAND, count).T
    np.testing.assert_allclose(np.abs(overlaps), np.eye(count), atol=1e-9)


@pytest.mark.parametrize("level", [100, 1, 0.01])
def test_the_rough_check_passes_the_true_noise_and_none_that_would_be_doubted(level):
    shape = (96, 128)
    covariance = level * COVARIANCE
    noise = np.tensordot(np.linalg.cholesky(covariance), complex_noise(0, COILS, *shape), 1)
    readouts = list((on_grid(coil_images(shape)) + noise).astype(np.complex64).swapaxes(0, 1))
    lines = np.array([(0, y) for y in range(shape[0])])
    assert shows_about(covariance, readouts, lines)
    for factor in (0.01, 1 / 1.3, 1 / 1.2, 1.2, 1.3, 100):
        assert not shows_about(factor**2 * covariance, readouts, lines)
