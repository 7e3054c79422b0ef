"""Trajectories as converters write them."""

import functools
import logging

import ismrmrd
import numpy as np
import pytest

from pico_recon.simulate.kspace import along, radial, spiral
from pico_recon.simulate.objects import loop_coils, phantom
from pico_recon.simulate.scans import RawScan, copy_of, trajectory_scan
from support.cases import (
    COILS,
    COVARIANCE,
    assert_matches_repeats,
    cartesian,
    changed,
    coil_images,
    non_cartesian,
)
from support.dense import DenseSense, error
from support.replay import IMAGE, NOISE, assert_same_maps, replay

SHAPE = (32, 32)
K = spiral(32, 6, 300)
SCAN = non_cartesian(K, SHAPE).with_noise(COVARIANCE)
MAPS = loop_coils(COILS, SHAPE)
QUICK = {"noise_map.samples": 3}


@functools.cache
def clean():
    return replay(SCAN, QUICK, MAPS)


def with_trajectory(change, scan=SCAN):
    result = changed(scan)
    result.acquisitions[32:] = [copy_of(a, None, change(a)) for a in result.imaging]
    return result


@pytest.mark.parametrize(
    ("unit", "scale"),
    [("normalised", 1), ("radians", 2 * np.pi), ("cycles_per_fov", 32), ("per_metre", 500)],
)
def test_the_unit_is_found_and_logged(unit, scale, caplog):
    with caplog.at_level(logging.INFO, "pico_recon"):
        reply = replay(with_trajectory(lambda a: a.traj * scale), QUICK, MAPS)
    assert_same_maps(reply, clean())
    assert f"trajectory units: {unit}" in caplog.text


def test_two_units_that_fit_need_the_setting():
    scan = with_trajectory(lambda a: a.traj * 32)
    for space in (scan.header.encoding[0].encodedSpace, scan.header.encoding[0].reconSpace):
        space.fieldOfView_mm.x = space.fieldOfView_mm.y = 800
    assert "input.trajectory_units" in replay(scan, QUICK, MAPS).errors[0]
    settings = {**QUICK, "input.trajectory_units": "cycles_per_fov"}
    assert_same_maps(replay(scan, settings, MAPS), clean())


def test_a_trajectory_slightly_past_the_edge_is_used_whole():
    reply = replay(non_cartesian(K * 1.04, SHAPE).with_noise(COVARIANCE), QUICK, MAPS)
    assert error(reply[IMAGE], clean()[IMAGE]) < 0.06 and not reply.warnings


def test_a_third_column_of_zeros_is_nothing_and_a_positive_one_is_a_weight():
    zeros = with_trajectory(lambda a: np.pad(a.traj, [(0, 0), (0, 1)]))
    assert_same_maps(replay(zeros, QUICK, MAPS), clean())
    weights = np.linspace(0.01, 0.4, 300)
    scan = with_trajectory(lambda a: np.c_[a.traj, weights])
    dense = DenseSense(MAPS, K.reshape(-1, 2), 0.1, np.tile(weights, 6))
    settings = {**QUICK, "recon.lambda": 0.1, "input.prewhitened": True, "output.complex": True}
    image = replay(RawScan(scan.header, scan.imaging), settings, MAPS)[IMAGE]
    assert error(image, dense.image(np.stack([a.data for a in scan.imaging], 1))) < 1e-3


@pytest.mark.parametrize("stated", ["cartesian", "spiral"])
def test_the_data_decide_whatever_the_header_says(stated):
    scan = changed(SCAN)
    scan.header.encoding[0].trajectory = ismrmrd.xsd.trajectoryType(stated)
    assert_same_maps(replay(scan, QUICK, MAPS), clean())


def test_a_cartesian_scan_that_carries_a_trajectory_stays_exact():
    scan = cartesian((40, 36)).with_noise(COVARIANCE)
    x = np.arange(36) / 36 - 0.5
    carrying = with_trajectory(
        lambda a: np.c_[x, 0 * x + a.idx.kspace_encode_step_1 / 40 - 0.5], scan
    )
    reply = replay(carrying)
    assert_same_maps(reply, replay(scan))
    assert reply.meta()["PICO_Estimator"] == "exact"


@pytest.mark.parametrize("form", ["ky falls", "kx falls", "shots", "kz"])
def test_a_trajectory_on_a_grid_wins_over_counters_that_disagree(form):
    shape = (6, 20, 16) if form == "kz" else (1, 40, 36)
    scan = cartesian(shape, (1, 2), 0).with_noise(COVARIANCE / 100)
    for number, readout in enumerate(scan.imaging, start=32):
        z, y = readout.idx.kspace_encode_step_2, readout.idx.kspace_encode_step_1
        k = np.stack(np.broadcast_arrays(np.arange(shape[2]), y, z), 1) - np.array(shape[::-1]) // 2
        order = np.s_[:: -1 if form == "kx falls" else 1]
        step = {"ky falls": 39 - y, "shots": y // 2}.get(form, y)
        counters = {"kspace_encode_step_1": step, "kspace_encode_step_2": 0}
        path = (k / shape[::-1])[order]
        scan.acquisitions[number] = copy_of(readout, readout.data[:, order], path, **counters)
    settings, truth = {**QUICK, "recon.lambda": 1e-4}, np.abs(phantom(shape)).squeeze()
    assert error(replay(scan, settings, loop_coils(COILS, shape))[IMAGE], truth) < 0.03
    assert "--coil-maps" in replay(scan, settings).errors[0]


@pytest.mark.parametrize("unit", ["normalised", "cycles of the image", "per_metre", "spokes as y"])
def test_a_radial_scan_whose_header_is_oversampled_along_x_alone(unit):
    scan = non_cartesian(radial(52, 64), SHAPE).with_noise(COVARIANCE)
    scale = {"cycles of the image": 32, "per_metre": 500}.get(unit, 1)
    wide = with_trajectory(lambda a: a.traj * scale, scan)
    space = wide.header.encoding[0].encodedSpace
    space.matrixSize.x, space.fieldOfView_mm.x = 64, 128
    space.matrixSize.y = 52 if unit == "spokes as y" else 32
    settings = {**QUICK, "recon.lambda": 0.03}
    reply = replay(wide, settings, MAPS)
    # The FFT is unitary on a grid of twice the size.
    assert error(reply[IMAGE] / 2**0.5, replay(scan, settings, MAPS)[IMAGE]) < 0.03
    assert ("counts the readouts" in reply.warnings) == (unit == "spokes as y")


def test_a_trajectory_that_fills_the_matrix_unevenly_is_named():
    scan = changed(SCAN)
    scan.header.encoding[0].encodedSpace.matrixSize.y = 24
    assert "0.73 times as far along y" in replay(scan, QUICK, MAPS).warnings


@pytest.mark.parametrize("third", [lambda k: 0 * k + 1e-9, lambda k: k * 6e-17])
def test_a_third_column_of_rounding_errors_is_nothing(third):
    scan = with_trajectory(lambda a: np.c_[a.traj, third(a.traj[:, 0])])
    assert_same_maps(replay(scan, QUICK, MAPS), clean())


def test_a_fourth_column_is_a_weight():
    weights = np.linspace(0.01, 0.4, 300)
    three = with_trajectory(lambda a: np.c_[a.traj, weights])
    four = with_trajectory(lambda a: np.c_[a.traj, 0 * weights, weights])
    assert_same_maps(replay(four, QUICK, MAPS), replay(three, QUICK, MAPS))


def test_frames_may_differ_in_their_number_of_spokes():
    spokes = radial(90, 64, golden=True)
    frames = [non_cartesian(part, SHAPE) for part in np.split(spokes, [34, 67])]
    readouts = [copy_of(a, repetition=n) for n, f in enumerate(frames) for a in f.imaging]
    for readout in readouts:
        readout.clear_all_flags()
    reply = replay(RawScan(frames[0].header, readouts).with_noise(COVARIANCE), QUICK, MAPS)
    assert [error(image, clean()[IMAGE]) < 0.1 for image in reply.stack(IMAGE)] == [True] * 3


def test_a_readout_cut_into_pieces_is_the_same():
    scan = changed(SCAN)
    scan.acquisitions[32:] = [
        copy_of(a, a.data[:, n : n + 50], a.traj[n : n + 50])
        for a in scan.imaging
        for n in range(0, 300, 50)
    ]
    assert_same_maps(replay(scan, QUICK, MAPS), clean())


def test_other_spokes_in_each_frame_give_each_its_own_map():
    spokes = radial(40, 64, golden=True)
    frames = [non_cartesian(part, SHAPE) for part in (spokes[:25], spokes[25:])]
    readouts = [copy_of(a, repetition=n) for n, f in enumerate(frames) for a in f.imaging]
    scan = RawScan(frames[0].header, readouts).with_noise(COVARIANCE)
    both = replay(scan, QUICK, MAPS)
    alone = replay(RawScan(scan.header, scan.acquisitions[:32] + scan.imaging[25:]), QUICK, MAPS)
    for series in (IMAGE, NOISE):
        assert error(both.stack(series)[1], alone[series]) < 1e-4


def test_a_stack_of_stars_is_the_same_with_kz_as_a_column_or_a_counter():
    shape, star = (6, 16, 16), radial(20, 32)
    k = np.concatenate([np.dstack([star, 0 * star[..., 0] + (z - 3) / 6]) for z in range(6)])
    scan = trajectory_scan(along(k, coil_images(shape)), k, shape)
    for number, readout in enumerate(scan.acquisitions):
        readout.idx.kspace_encode_step_2, readout.idx.kspace_encode_step_1 = divmod(number, 20)
    limits = scan.header.encoding[0].encodingLimits
    limits.kspace_encoding_step_1.maximum = 19
    limits.kspace_encoding_step_2.maximum, limits.kspace_encoding_step_2.center = 5, 3
    scan = scan.repeated(30).with_noise(COVARIANCE / 4)
    settings, maps = {"noise_map.samples": 24}, loop_coils(COILS, shape)
    by_counter = replay(with_trajectory(lambda a: a.traj[:, :2], scan), settings, maps)
    assert_matches_repeats(by_counter)
    image, truth = by_counter[IMAGE], np.abs(phantom(shape))
    assert error(image * np.linalg.norm(truth) / np.linalg.norm(image), truth) < 0.25
    first = RawScan(scan.header, scan.acquisitions[:152])
    for depth in (1, 6):  # kz in the unit of kx and ky, and in whole partitions
        by_column = with_trajectory(lambda a, n=depth: a.traj * [1, 1, n], first)
        assert error(replay(by_column, QUICK, maps)[IMAGE], image) < 1e-3


@pytest.mark.parametrize("central", [1, 3, 5])
def test_a_stack_of_stars_at_every_other_plane_calibrates_from_its_central_ones(central):
    shape, star = (16, 16, 16), radial(20, 32)
    planes = [z for z in range(-8, 8) if abs(z) <= central // 2 or (z - central // 2) % 2 == 0]
    k = np.concatenate([np.dstack([star, 0 * star[..., 0] + z / 16]) for z in planes])
    scan = non_cartesian(k, shape).with_noise(COVARIANCE / 100)
    reply = replay(scan, {"noise_map.samples": 1})
    if central == 1:
        assert not reply.images and "--coil-maps" in reply.errors[0]
    else:
        image, truth = reply[IMAGE], np.linalg.norm(coil_images(shape), axis=0)
        assert ("coil maps may be poor" in reply.warnings) == (central == 3)
        assert error(image * np.linalg.norm(truth) / np.linalg.norm(image), truth) < 0.3


@pytest.mark.parametrize(
    ("stated", "advice"), [("radial", "attach kx"), ("spiral", "SpiralToGeneric"), ("epi", "EPI")]
)
def test_a_missing_trajectory_says_what_to_do(stated, advice):
    scan = with_trajectory(lambda a: np.zeros((300, 0)))
    scan.header.encoding[0].trajectory = ismrmrd.xsd.trajectoryType(stated)
    assert advice in replay(scan).errors[0]


@pytest.mark.parametrize("fault", ["maps", "trajectory"])
def test_a_model_that_does_not_explain_the_data_is_not_presented_as_right(fault):
    wrong = with_trajectory(lambda a: a.traj * [1, -1]) if fault == "trajectory" else SCAN
    reply = replay(wrong, QUICK, MAPS[::-1] if fault == "maps" else MAPS)
    assert "does not explain" in reply.meta()["PICO_Warning"]
    assert float(clean().meta()["PICO_UnexplainedSignal"]) < 0.03


def test_readouts_of_zeros_were_not_acquired():
    zeroed = changed(SCAN)
    for readout in zeroed.imaging[1::2]:
        readout.data[:] = 0
    dropped = RawScan(SCAN.header, SCAN.acquisitions[:32] + SCAN.imaging[::2])
    assert_same_maps(replay(zeroed, QUICK, MAPS), replay(dropped, QUICK, MAPS))
