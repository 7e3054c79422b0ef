"""Gradient delays along a trajectory, against direct sums with a known delay."""

import numpy as np
import pytest

import pico_recon
from pico_recon.simulate.kspace import radial, radial_3d, spiral
from pico_recon.simulate.objects import channel_covariance, loop_coils, phantom
from pico_recon.simulate.scans import RawScan, copy_of, trajectory_scan
from support.dense import error
from support.replay import IMAGE, NOISE, replay

SIZE, COILS = 24, 4
SHAPE = (SIZE, SIZE)
DELAY = np.array([[1.2, 0.15], [0.15, 0.7]])  # samples
TERMS = [1.2, 0.7, 0.15]
ON = {"input.correct_delays": True}
IMAGE_ALONE = {"noise_map.estimator": "none", "recon.method": "rss"}


def spokes(angles, samples=2 * SIZE):
    directions = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    return directions[:, None] * (np.arange(samples) / samples - 0.5)[:, None]


def late(k, delay=DELAY):
    return k - np.gradient(k, axis=1) @ delay


def measured(k, coils=COILS, shape=SHAPE):
    """(coil, readout, sample) at the true `k`, by a direct sum."""
    images = phantom(shape) * (loop_coils(coils, shape) if coils > 1 else np.ones((1, *shape)))
    inside = images.any(axis=0)
    positions = (np.argwhere(inside) - np.array(shape) // 2)[:, ::-1]
    waves = np.exp(-2j * np.pi * (k @ positions.T)) @ images[:, inside].T
    return np.moveaxis(waves, -1, 0).astype(np.complex64) / np.sqrt(inside.size)


def scan_of(data, k, shape=SHAPE):
    return trajectory_scan(data, k.astype(np.float32), shape)


def noisy(scan):
    return scan.with_noise(channel_covariance(len(scan.acquisitions[0].data), 0.002))


def delay_in(reply, frame=0):
    assert not reply.errors
    terms = reply.meta(IMAGE, frame).get("PICO_GradientDelay")
    return terms and np.array(terms, float)


@pytest.mark.parametrize(
    ("k", "coils", "sign"),
    [
        pytest.param(radial(38, 2 * SIZE), 4, 1, id="half a circle"),
        pytest.param(radial(38, SIZE), 1, 1, id="one coil and no oversampling"),
        pytest.param(spokes(np.arange(38) * np.pi / 19), 1, -2, id="a circle and a long lead"),
        pytest.param(radial(9, 2 * SIZE, golden=True), 4, -1, id="a few golden spokes"),
        pytest.param(radial(21, 2 * SIZE, golden=True)[:, 18:], 4, 1, id="an asymmetric echo"),
    ],
)
def test_the_delay_of_spokes_is_found(k, coils, sign):
    scan = noisy(scan_of(measured(late(k, sign * DELAY), coils), k))
    found = delay_in(replay(scan, ON | {"noise_map.estimator": "none"}))
    assert found == pytest.approx(np.multiply(sign, TERMS), abs=0.05)


def test_the_image_and_the_maps_are_those_of_the_true_trajectory():
    k, quick, maps = radial(38, 2 * SIZE), {"noise_map.samples": 4}, loop_coils(COILS, SHAPE)
    data = measured(late(k, DELAY / 2))
    truth = replay(noisy(scan_of(data, late(k, DELAY / 2))), quick, maps)
    scan = noisy(scan_of(data, k))
    reply, plain = replay(scan, quick | ON, maps), replay(scan, quick, maps)
    assert error(reply[IMAGE], truth[IMAGE]) < 0.01 < 0.05 < error(plain[IMAGE], truth[IMAGE])
    assert error(reply[NOISE], truth[NOISE]) < 0.01
    assert reply.meta(NOISE)["PICO_GradientDelay"] and delay_in(plain) is None


def test_eddy_currents_and_the_approach_to_the_steady_state_do_not_mislead():
    k, angles = radial(38, 2 * SIZE), np.arange(38) * np.pi / 38
    data = measured(late(k)) * (1 + 0.2 * np.exp(-np.arange(38) / 5))[:, None]
    turned = data * np.exp(1j * (0.5 * np.cos(angles) - 0.3 * np.sin(angles)))[:, None]
    reply = replay(noisy(scan_of(turned, k)), ON | IMAGE_ALONE)
    assert delay_in(reply) == pytest.approx(TERMS, abs=0.05)
    assert error(reply[IMAGE], replay(noisy(scan_of(data, late(k))), IMAGE_ALONE)[IMAGE]) < 0.03


def test_a_stack_of_stars_takes_the_delay_of_its_central_plane():
    shape, star = (4, SIZE, SIZE), radial(10, SIZE, golden=True)
    planes = [np.dstack([late(star), np.full(star.shape[:2], kz / 4)]) for kz in range(-2, 2)]
    scan = scan_of(measured(np.concatenate(planes), shape=shape), np.tile(star, (4, 1, 1)), shape)
    for number, readout in enumerate(scan.acquisitions):
        readout.idx.kspace_encode_step_2, readout.idx.kspace_encode_step_1 = divmod(number, 10)
    reply = replay(noisy(scan), ON | {"noise_map.estimator": "none", "recon.lambda": 0.1})
    assert delay_in(reply) == pytest.approx(TERMS, abs=0.05)


def test_spokes_in_3d_have_six_terms():
    shape, k = (12, 12, 12), radial_3d(80, 12)
    delay = np.array([[0.6, 0.1, 0.0], [0.1, 0.3, -0.1], [0.0, -0.1, 0.9]])
    scan = noisy(scan_of(measured(late(k, delay), shape=shape), k, shape))
    found = delay_in(replay(scan, ON | {"noise_map.estimator": "none", "recon.lambda": 0.1}))
    assert found == pytest.approx([0.6, 0.3, 0.1, 0.9, 0.0, -0.1], abs=0.05)


def test_frames_keep_one_trajectory_and_each_echo_gets_its_own_delay(tmp_path):
    k = radial(10, 2 * SIZE, golden=True)
    first = scan_of(measured(late(k)), k).repeated(2, "contrast")
    back = scan_of(measured(late(-k, DELAY / 2)), -k)
    readouts = first.acquisitions[:10] + [copy_of(a, contrast=1) for a in back.acquisitions]
    scan = noisy(RawScan(first.header, readouts).repeated(2))
    reply = replay(scan, ON | {"noise_map.estimator": "none"})
    for frame, share in enumerate([1, 0.5, 1, 0.5]):
        assert delay_in(reply, frame) == pytest.approx(np.multiply(share, TERMS), abs=0.05)
    frames = list(pico_recon.read(scan.write(tmp_path / "scan.h5"), settings=ON))
    assert not np.array_equal(frames[0].kspace, frames[2].kspace)
    assert np.array_equal(frames[0].trajectory, frames[2].trajectory)


@pytest.mark.parametrize(
    ("k", "delay", "gain", "warns"),
    [
        pytest.param(radial(12, 2 * SIZE), 0, 1, False, id="no delay"),
        pytest.param(spokes(np.arange(40) * np.pi / 20)[:, SIZE:], 1, 1, False, id="centre out"),
        pytest.param(spiral(SIZE, 4, 200), 1, 1, False, id="a spiral"),
        pytest.param(radial(5, 2 * SIZE), 1, 1, True, id="too few"),
        pytest.param(radial(38, 2 * SIZE), 1, 0, True, id="no signal"),
    ],
)
def test_a_delay_that_does_not_show_is_left(k, delay, gain, warns):
    scan = noisy(scan_of(gain * measured(late(k, delay * DELAY)), k))
    settings, maps = {"noise_map.estimator": "none"}, loop_coils(COILS, SHAPE)
    reply = replay(scan, settings | ON, maps)
    assert np.array_equal(reply[IMAGE], replay(scan, settings, maps)[IMAGE])
    assert ("delay_unknown" in reply.codes) == warns


def echo_train(size, lag):
    """(readout, sample, kx ky) under a sinusoidal gradient, in readouts that end anywhere."""
    rows = (np.arange(size * 64) + 0.5 - lag) / 64
    blips = np.clip((rows[:, None] - np.arange(1, size)) * 8 + 0.5, 0, 1).sum(axis=1)
    return np.stack([-0.5 * np.cos(np.pi * rows), blips / size - 0.5], axis=1).reshape(8, -1, 2)


def test_epi_along_a_trajectory_loses_its_ghost():
    shape, k, true = (32, 32), echo_train(32, 0), echo_train(32, 0.9)
    data = measured(true, shape=shape)
    scan = noisy(scan_of(data * np.exp(0.2j * np.sign(np.gradient(k[..., 0], axis=1))), k, shape))
    truth = replay(noisy(scan_of(data, true, shape)), IMAGE_ALONE)[IMAGE]
    reply, plain = replay(scan, IMAGE_ALONE | ON), replay(scan, IMAGE_ALONE)
    assert delay_in(reply) == pytest.approx([0.9, 0.9, 0], abs=0.1)
    assert error(reply[IMAGE], truth) < 0.04 < 0.2 < error(plain[IMAGE], truth)
    assert "delay_unknown" in replay(noisy(scan_of(0 * data, k, shape)), IMAGE_ALONE | ON).codes


def image_of(path, **settings):
    (frame,) = pico_recon.read(path, settings={"noise_map.estimator": "none"} | settings)
    return np.abs(pico_recon.reconstruct(frame).image)


def test_the_measured_radial_scan_comes_nearer_to_its_cartesian_twin(shared):
    twin = image_of(shared / "pulseq/radial_cartesian_twin.dat", **IMAGE_ALONE)
    corrected, plain = (
        np.corrcoef(image_of(shared / "pulseq/radial.dat", **settings).ravel(), twin.ravel())[0, 1]
        for settings in (IMAGE_ALONE, IMAGE_ALONE | {"input.correct_delays": False})
    )
    assert corrected > max(0.95, plain)


def test_the_measured_epi_scan_loses_its_ghost(shared):
    image = image_of(shared / "pulseq/epi_ramp.dat", **IMAGE_ALONE)
    assert image[100:, 40:90].mean() < 0.06 * image[35:75, 40:90].mean()
