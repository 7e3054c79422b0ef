"""Multiband scans as other writers and sequences make them, and scans that only look like them."""

import json
from dataclasses import replace
from pathlib import Path

import ismrmrd
import nibabel
import numpy as np
import pydicom
import pytest

from pico_recon import InputError, read, reconstruct
from pico_recon.cli import main
from support.bands import GAP, VOXEL, Bands
from support.dense import error
from support.replay import IMAGE, NOISE, read_file, replay

PLAIN = Bands()
INTERLEAVED = Bands(slices=6, counters=(3, 0, 4, 1, 5, 2))
SINGLE = Bands(factor=1, is_epi=True, spacing=2)
IMAGE_ALONE = {"noise_map.estimator": "none"}


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def streamed(scan, readouts=None, settings=None, **header):
    readouts = readouts or scan.alone() + scan.volume()
    return replay(scan.stream(readouts, **header), IMAGE_ALONE | (settings or {}))


def from_a_file(scan, readouts, **header):
    scan.write("raw.h5", readouts, **header)
    assert main(["recon", "raw.h5", "-o", "out.h5", "--set", "noise_map.estimator=none"]) == 0
    return read_file("out.h5")


def assert_true(reply, scan, slices=None, tolerance=0.03):
    """It has those `slices`, counted from the lowest, each at its place."""
    found = []
    for image in reply.series(IMAGE):
        n = (scan.counters or range(scan.slices)).index(image.slice)
        assert list(image.position) == pytest.approx(scan.position(n), abs=1e-3)
        truth = scan.truth(n)
        assert error(image.data[0, 0] / image.data.sum(), truth / truth.sum()) < tolerance
        found.append(n)
    assert not reply.errors and sorted(found) == sorted(slices or range(scan.slices))


@pytest.mark.parametrize(
    "scan",
    [
        Bands(counters=(3, 2, 1, 0), angles=(20, 50, 100), centre=(10, -20, 33)),
        Bands(counters=(1, 2, 3, 4)),
        Bands(height=31, width=19, shift=1 / 3, extra_lines=8),
    ],
    ids=["descending and oblique", "counted from 1", "odd and oversampled"],
)
def test_any_order_and_size(scan):
    reply = streamed(scan)
    assert_true(reply, scan)
    assert not reply.codes


@pytest.mark.parametrize("is_central", [False, True])
def test_a_group_is_known_by_its_position_or_else_by_its_counter(is_central):
    groups = [INTERLEAVED.together(n, **({} if is_central else {"slice": n})) for n in range(3)]
    readouts = [readout for group in groups for readout in group]
    for readout in readouts if is_central else []:
        readout.position[:] = INTERLEAVED.centre
    assert_true(streamed(INTERLEAVED, INTERLEAVED.alone() + readouts), INTERLEAVED)


@pytest.mark.parametrize("run", [streamed, from_a_file])
def test_a_first_pass_may_have_only_central_lines(run):
    assert_true(run(PLAIN, PLAIN.alone(16, flagged=False) + PLAIN.volume()), PLAIN)


@pytest.mark.parametrize(
    ("scan", "method"),
    [
        (Bands(slices=2, blip_start=0, centre=(0, 0, 5)), "sense"),
        (
            Bands(slices=3, factor=3, shift=-1 / 3, coils=16, blip_start=1, centre=(0, 0, 5)),
            "grappa",
        ),
        (
            Bands(slices=2, shift=1 / 6, spacing=2, height=47, blip_start=2, centre=(0, 0, 41)),
            "sense",
        ),
    ],
    ids=["a faint ghost", "three slices", "far out at R = 2"],
)
def test_the_phase_of_the_blips_is_removed(scan, method):
    readouts = scan.alone() + scan.volume() + scan.volume(repetition=1)
    reply = streamed(scan, readouts, {"recon.method": method}, repetition=2)
    assert_true(reply, scan, [*range(scan.slices)] * 2)
    assert not reply.codes


def test_the_blips_leave_the_noise_map_as_it_is():
    scans = [Bands(slices=2, blip_start=start, centre=(0, 0, 7)) for start in (0, None)]
    ours, plain = (replay(scan.stream(scan.alone() + scan.volume())) for scan in scans)
    assert error(ours.stack(NOISE), plain.stack(NOISE)) < 1e-4


def lacking_slices():
    return [r for n in range(2) for one in range(2) for r in SINGLE.together(one, repetition=n)]


@pytest.mark.parametrize(
    ("readouts", "slices"),
    [
        (lambda: SINGLE.together(0), [0]),
        (lambda: SINGLE.together(0) + SINGLE.together(1), [0, 1]),
        (lambda: SINGLE.volume() + SINGLE.together(0) + SINGLE.together(1), range(4)),
    ],
    ids=["at a quarter", "at half", "in an uncounted repeat"],
)
@pytest.mark.parametrize("run", [streamed, from_a_file])
def test_a_scan_that_was_stopped_is_not_multiband(readouts, slices, run):
    reply = run(SINGLE, SINGLE.alone() + readouts(), stated=False)
    assert_true(reply, SINGLE, slices)
    assert "PICO_MultibandFactor" not in reply.meta(IMAGE)


def test_the_data_tell_a_file_that_lacks_slices_from_a_multiband_one():
    reply = from_a_file(SINGLE, SINGLE.alone() + lacking_slices(), stated=False, repetition=2)
    assert_true(reply, SINGLE, [0, 1] * 2)
    assert "do not seem to hold the others" in reply.warnings
    scan = replace(SINGLE, factor=2, shift=1 / 4)
    scan.write("bands.h5", scan.alone() + scan.volume(), stated=False)
    assert [frame.counters["slice"] for frame in read("bands.h5")] == [0, 2, 1, 3]


def test_a_stream_that_ends_or_breaks_off_with_too_few_slices_says_so():
    scan = replace(PLAIN, is_epi=True)
    readouts = scan.alone() + scan.volume()
    readouts[-1].set_flag(ismrmrd.ACQ_LAST_IN_MEASUREMENT)
    with pytest.raises(InputError, match=r"set multiband\.factor=2"):
        streamed(scan, readouts, stated=False)
    with pytest.raises(InputError, match=r"also, .* set multiband\.factor=2"):
        replay(scan.stream(readouts, stated=False)[:-99], IMAGE_ALONE)


def test_folded_calibration_lines_are_not_taken_for_single_band_ones(capsys):
    folded = [r for r in PLAIN.volume() if abs(r.idx.kspace_encode_step_1 - 16) < 8]
    for readout in folded:
        readout.set_flag(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION)
    readouts = folded + PLAIN.volume() + PLAIN.volume(repetition=1)
    PLAIN.write("raw.h5", readouts, repetition=2)
    assert main(["recon", "raw.h5", "-o", "out.h5"]) == 2
    assert "only 2 slices have single-band lines" in capsys.readouterr().err
    maps = np.stack([PLAIN.coil_images(n) / (PLAIN.truth(n) + 1e-9) for n in range(4)], 1)
    reply = replay(PLAIN.stream(readouts, distance=16, repetition=2), IMAGE_ALONE, maps)
    assert_true(reply, PLAIN, [*range(4)] * 2)


def test_every_output_has_each_voxel_at_its_place_in_the_patient():
    scan = replace(INTERLEAVED, angles=(20, 50, 100), centre=(10, -20, 33), height=31, width=19)
    scan.write("raw.h5", scan.alone() + scan.volume())

    def assert_in_place(values, places):
        """`places` (..., 3) are in LPS."""
        x, y, z = np.moveaxis((places - scan.position(0)) @ scan.axes.T, -1, 0)
        index = np.array([z / GAP, y / VOXEL + scan.height // 2, x / VOXEL + scan.width // 2])
        assert np.abs(index - index.round()).max() < 1e-3
        truth = np.stack([scan.truth(n) for n in range(6)])[tuple(index.round().astype(int))]
        assert error(values / values.sum(), truth / truth.sum()) < 0.03

    def assert_nifti(name):
        volume = nibabel.load(name)
        values = volume.get_fdata().reshape(volume.shape[:3])
        ras = nibabel.affines.apply_affine(
            volume.affine, np.moveaxis(np.indices(values.shape), 0, -1)
        )
        assert_in_place(values, ras * [-1, -1, 1])
        with open(name.replace("nii", "json")) as sidecar:
            assert json.load(sidecar)["MultibandAccelerationFactor"] == 2
        return values.shape

    options = ["--set", "noise_map.estimator=none"]
    assert main(["recon", "raw.h5", "-o", "out.nii", *options]) == 0
    assert assert_nifti("out.nii")[2] == 6
    reconstruct(list(read("raw.h5"))[3]).save("one.nii")
    assert assert_nifti("one.nii")[2] == 1
    assert main(["recon", "raw.h5", "-o", "dicom", "--format", "dicom", *options]) == 0
    files = [pydicom.dcmread(file) for file in Path("dicom").rglob("*.dcm")]
    assert len(files) == 6
    for file in files:
        across, down = np.reshape(file.ImageOrientationPatient, (2, 3)).astype(float) * VOXEL
        rows, columns = np.indices(file.pixel_array.shape)[..., None]
        corner = np.array(file.ImagePositionPatient, float)
        assert_in_place(file.pixel_array, corner + rows * down + columns * across)


def test_each_slice_of_several_echoes_has_its_own_fit():
    times = "<sequenceParameters><TE>10</TE><TE>30</TE></sequenceParameters>"
    readouts = PLAIN.alone()
    for group, t2 in enumerate((40, 80)):
        readouts += PLAIN.together(group) + PLAIN.together(group, np.exp(-20 / t2), contrast=1)
    reply = replay(PLAIN.stream(readouts, more=times, contrast=2), {"fit.model": "decay"})
    fits = {image.slice: image.data[0, 0] for image in reply.series(6000)}
    medians = [np.median(fits[n][PLAIN.truth(n) > 0]) for n in range(4)]
    assert not reply.errors and medians == pytest.approx([40, 80, 40, 80], rel=0.01)
