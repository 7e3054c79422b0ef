"""Field maps from a file, from the same measurement and from an earlier one."""

import ismrmrd
import numpy as np
import pytest

from pico_recon.cli import main
from pico_recon.formats.readers import read_field_map
from pico_recon.scan.field_map.slabs import Grid, Slab, resampled
from pico_recon.scan.placement import Placement
from pico_recon.settings import Settings
from pico_recon.simulate.epi import epi_scan
from pico_recon.simulate.kspace import along_with_field, radial
from pico_recon.simulate.objects import field_map, loop_coils, phantom
from pico_recon.simulate.scans import RawScan, acquisition, dual_echo_scan, trajectory_scan
from support.cases import assert_matches_repeats, cartesian, changed
from support.dense import scaled_error
from support.epi import accelerated
from support.field_maps import (
    COILS,
    DWELL,
    FIELD,
    IMAGES,
    NOISE,
    SHAPE,
    TRUTH,
    blurred_spiral,
    two_echoes,
)
from support.replay import IMAGE, assert_same_maps, read_file, replay

IMAGE_ONLY = {"noise_map.estimator": "none"}


def image_error(reply):
    assert not reply.errors
    return scaled_error(reply.series(IMAGE)[-1].data[0, 0], TRUTH)


def in_one_measurement(echoes, scan):
    scan, echoes = changed(scan), changed(echoes)
    scan.header.encoding.append(echoes.header.encoding[0])
    scan.header.sequenceParameters = echoes.header.sequenceParameters
    for readout in echoes.acquisitions:
        readout.encoding_space_ref, readout.sample_time_us = 1, DWELL
    return RawScan(scan.header, echoes.acquisitions + scan.acquisitions).with_noise(NOISE)


@pytest.mark.parametrize("kind", ["radial", "epi", "accelerated epi"])
def test_a_given_field_map_removes_most_of_the_error(kind):
    def scan(field):
        if kind == "radial":
            k = radial(40, 56)
            return trajectory_scan(along_with_field(k, IMAGES, field, 150.0), k, SHAPE, 150.0)
        return (
            epi_scan(IMAGES, field_map=field)
            if kind == "epi"
            else accelerated(IMAGES, field_map=field)
        )

    ideal = image_error(replay(scan(0 * FIELD).with_noise(NOISE), IMAGE_ONLY))
    blurred = scan(FIELD).with_noise(NOISE)
    plain, corrected = replay(blurred, IMAGE_ONLY), replay(blurred, IMAGE_ONLY, field_map=FIELD)
    assert image_error(corrected) - ideal < 0.3 * (image_error(plain) - ideal)
    assert int(corrected.meta(IMAGE)["PICO_TimeSegments"]) > 1 and not corrected.warnings


def test_the_maps_match_repeats():
    """With even coil maps and full sampling, only the field makes this map uneven."""
    maps = loop_coils(COILS, SHAPE)
    maps /= np.linalg.norm(maps, axis=0)
    scan = epi_scan(phantom(SHAPE) * maps, field_map=2 * FIELD).repeated(60).with_noise(NOISE)
    assert_matches_repeats(replay(scan, {}, maps, field_map=2 * FIELD), uneven=True)


def test_a_readout_that_is_cut_into_pieces_keeps_its_times():
    whole = blurred_spiral().with_noise(NOISE)
    readouts = whole.acquisitions[: -len(whole.imaging)]
    for a in whole.imaging:
        for segment, part in enumerate(np.array_split(np.arange(a.number_of_samples), 3)):
            line = a.idx.kspace_encode_step_1
            piece = acquisition(
                a.data[:, part], a.traj[part], kspace_encode_step_1=line, segment=segment
            )
            piece.sample_time_us = DWELL
            readouts.append(piece)
    pieces, truth = (
        replay(scan, IMAGE_ONLY, field_map=FIELD)
        for scan in (RawScan(whole.header, readouts), whole)
    )
    assert scaled_error(pieces[IMAGE], truth[IMAGE]) < 0.01


def test_the_command_takes_an_array_or_a_raw_dual_echo_scan(tmp_path):
    raw = blurred_spiral().with_noise(NOISE).write(tmp_path / "raw.h5")
    np.save(tmp_path / "hz.npy", FIELD)
    two_echoes().with_noise(NOISE).write(tmp_path / "echoes.h5")
    errors = []
    for options in (
        [],
        ["--field-map", tmp_path / "hz.npy"],
        ["--field-map", tmp_path / "echoes.h5"],
    ):
        command = ["recon", raw, "-o", tmp_path / "out.h5", "--overwrite", *options]
        assert main([*map(str, command), "--set=noise_map.estimator=none"]) == 0
        errors.append(image_error(read_file(tmp_path / "out.h5")))
    assert max(errors[1:]) < 0.55 * errors[0]


@pytest.mark.parametrize(
    ("values", "cause"),
    [(FIELD.T[1:], "this scan needs (28, 28)"), (FIELD * np.nan, "NaN"), (FIELD[0], "([z,] y, x)")],
)
def test_the_command_refuses_a_bad_field_map(tmp_path, capsys, values, cause):
    raw = blurred_spiral().with_noise(NOISE).write(tmp_path / "raw.h5")
    np.save(tmp_path / "hz.npy", values)
    command = ["recon", raw, "-o", tmp_path / "out.h5", "--field-map", tmp_path / "hz.npy"]
    assert main(list(map(str, command))) == 2
    assert cause in capsys.readouterr().err and not (tmp_path / "out.h5").exists()


def test_each_slice_takes_its_own_plane_of_the_array():
    scan = epi_scan(IMAGES, field_map=FIELD).repeated(2, "slice").with_noise(NOISE)
    frames = replay(scan, IMAGE_ONLY, field_map=np.stack([0 * FIELD, FIELD])).stack(IMAGE)
    assert scaled_error(frames[1], TRUTH) < 0.3 * scaled_error(frames[0], TRUTH)
    assert "has no slice 1" in replay(scan, IMAGE_ONLY, field_map=FIELD).errors[0]
    assert "has shape" in replay(scan, IMAGE_ONLY, field_map=np.stack([FIELD] * 3)).errors[0]


def test_segmented_epi_is_taken_to_shift_its_echo_times():
    scan = epi_scan(IMAGES, shots=3, field_map=3 * FIELD).with_noise(NOISE)
    shifted, unshifted = (
        replay(scan, {**IMAGE_ONLY, "input.echo_time_shifting": value}, field_map=3 * FIELD)
        for value in (True, False)
    )
    assert image_error(shifted) < 0.3 * image_error(unshifted) and not shifted.warnings


@pytest.mark.parametrize("case", ["grappa", "cartesian"])
def test_a_field_map_that_cannot_be_used_says_so(case):
    scan = accelerated(IMAGES) if case == "grappa" else cartesian(SHAPE)
    scan = scan.with_noise(1e-5 * np.eye(len(scan.acquisitions[0].data)))
    settings = {"recon.method": "grappa"} if case == "grappa" else {}
    reply = replay(scan, settings, field_map=FIELD)
    assert reply.codes == ["field_map_unused"]
    assert_same_maps(reply, replay(scan, settings))


@pytest.mark.parametrize("shape", [(48, 40), (24, 32, 28)])
def test_two_echoes_give_the_field_beyond_a_phase_wrap(tmp_path, shape):
    field = field_map(shape, 300)  # it wraps at 200 Hz
    scan = dual_echo_scan(phantom(shape) * loop_coils(COILS, shape), field, (5.0, 7.5))
    (slab,) = read_field_map(scan.with_noise(NOISE).write(tmp_path / "raw.h5"), Settings())
    inside = np.abs(phantom(shape)) > 0
    difference = slab.values.reshape(shape)[inside] - field[inside]
    assert np.sqrt(np.mean(difference**2)) < 8 and np.abs(difference).max() < 50


def test_a_real_dual_echo_scan_gives_a_smooth_field(shared):
    (slab,) = read_field_map(shared / "scans/prisma_two_echoes.h5", Settings())
    wrap = 1000 / (7.38 - 4.92)
    assert 5 < np.ptp(slab.values) < wrap
    assert max(np.abs(np.diff(slab.values, axis=axis)).max() for axis in (1, 2)) < wrap / 10


@pytest.mark.parametrize("volume", [False, True])
def test_slabs_are_resampled_by_their_place_in_the_patient(volume):
    def field(grid):
        return (grid.positions() @ [1.0, -2.0, 3.0]).astype(np.float32)

    axial = np.eye(3)
    grids = [
        Grid(Placement(np.array([5, 0, z]), axial), (1, 30, 40), (4, 5, 4))
        for z in range(-60, 61, 6)
    ]
    if volume:
        grids = [Grid(Placement(np.array([5, 0, 0]), -axial), (30, 30, 40), (4, 5, 4))]
    slabs = [Slab(grid, field(grid)) for grid in grids]
    oblique = np.array([[0, 0.8, 0.6], [1, 0, 0], [0, 0.6, -0.8]])
    target = Grid(Placement(np.array([-4, 9, 7]), oblique), (1, 20, 24), (3, 3, 3))
    np.testing.assert_allclose(resampled(slabs, target, target.shape), field(target), atol=1e-3)
    beyond = Grid(Placement(np.array([0, 0, 70]), axial), (1, 20, 24), (3, 3, 3))
    assert resampled(slabs, beyond, beyond.shape) is None


@pytest.mark.parametrize("as_calibration", [False, True])
def test_a_dual_echo_scan_in_the_same_measurement_corrects_the_spiral(as_calibration):
    echoes = two_echoes()
    for readout in echoes.acquisitions if as_calibration else ():
        readout.set_flag(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION)
    scan = in_one_measurement(echoes, blurred_spiral())
    plain = replay(scan, {**IMAGE_ONLY, "field_map.from_dual_echo": False})
    corrected = replay(scan, IMAGE_ONLY)
    assert image_error(corrected) < 0.55 * image_error(plain) and not corrected.warnings


@pytest.mark.parametrize("fault", ["does not cover", "echo_time_difference", "monopolar"])
def test_a_dual_echo_scan_that_cannot_serve_costs_no_image(fault):
    echoes = two_echoes()
    if fault == "does not cover":
        for readout in echoes.acquisitions:
            readout.position[2] = 10
    elif fault == "monopolar":
        for readout in echoes.acquisitions[SHAPE[0] :]:
            readout.set_flag(ismrmrd.ACQ_IS_REVERSE)
    else:
        echoes.header.sequenceParameters = None
    reply = replay(in_one_measurement(echoes, blurred_spiral()), IMAGE_ONLY)
    assert len(reply.series(IMAGE)) == 3 and fault in reply.warnings
    assert int(reply.meta(IMAGE, 2)["PICO_TimeSegments"]) == 0
