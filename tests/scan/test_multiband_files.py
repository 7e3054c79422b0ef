"""The forms in which multiband scans come, and what is written of them."""

import copy
import json
import tracemalloc
from dataclasses import replace

import ismrmrd
import nibabel
import numpy as np
import pydicom
import pytest
from benchmarks.multiband_scan import GAP, Multiband, head

from pico_recon import read, reconstruct
from pico_recon.cli import main
from pico_recon.simulate.kspace import on_grid
from pico_recon.simulate.objects import channel_covariance
from support.dense import complex_noise, error
from support.peers import as_fire_sends, serving
from support.replay import IMAGE, NOISE, G, assert_same_maps, pipeline_of, read_file, replay
from support.siemens import as_siemens
from support.twix import measurement_of, write_dat

COILS, SHAPE = 10, (32, 16)
MAPS, IMAGES = head(COILS, 6, SHAPE)
COVARIANCE = channel_covariance(COILS, 0.001)
TRUTH = np.linalg.norm(MAPS * IMAGES, axis=0)
PLAIN = Multiband(MAPS * IMAGES, 2, 1 / 3)
INTERLEAVED = [3, 0, 4, 1, 5, 2]  # Siemens' counter of each slice


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def standard(repetitions=1):
    return PLAIN.scan(PLAIN.alone(24) + PLAIN.together(repetitions)).with_noise(COVARIANCE)


def recon(path, *options):
    assert main(["recon", str(path), "-o", "out.h5", "--overwrite", *options]) == 0
    return read_file("out.h5")


def assert_in_place(reply, repetitions=1, counters=range(6)):
    images = reply.series(IMAGE)
    assert not reply.errors and len(images) == len(reply.series(G)) == 6 * repetitions
    assert len({image.image_index for image in images}) == len(images)
    for image in images:
        n = list(counters).index(image.slice)
        assert image.position[2] == pytest.approx(GAP * n)
        others = [error(image.data[0, 0] / image.data.sum(), t / t.sum()) for t in TRUTH]
        assert others[n] == min(others) < 0.2


def test_a_file_a_stream_python_and_a_server_agree(tmp_path):
    scan = standard(2)
    written = recon(scan.write(tmp_path / "raw.h5"))
    assert_in_place(written, 2)
    assert not written.codes and written.meta(IMAGE)["PICO_MultibandFactor"] == "2"
    assert_same_maps(replay(scan), written, 1e-5)
    with serving("--standalone") as server:
        assert_same_maps(server.ask(as_fire_sends(scan, **{"output.format": "float"})), written)
    frames = list(read("raw.h5"))
    assert [frame.counters["slice"] for frame in frames] == [0, 3, 1, 4, 2, 5] * 2
    for n in (7, 0, 6):
        result = reconstruct(frames[n])
        assert error(result.noise, written.stack(NOISE)[n]) < 1e-5
        assert result.coil_maps.shape == (COILS, *SHAPE) and 0 < result.leakage < 0.1


def test_every_format_has_each_slice_at_its_place_with_its_regions(tmp_path):
    path = standard(2).write(tmp_path / "raw.h5")
    labels = (TRUTH > 0.1) * np.arange(1, 7)[:, None, None]
    np.save("labels.npy", labels)
    reply = recon(path, "--regions", "labels.npy")
    for n, image in enumerate(reply.series(300)):
        (region,) = json.loads(reply.meta(300, n)["PICO_Regions"])["regions"]
        assert region["label"] == image.slice + 1
    assert main(["recon", str(path), "-o", "out.nii"]) == 0
    volume = nibabel.load("out.nii")
    assert volume.shape == (*SHAPE[::-1], 6, 2) and volume.header.get_zooms()[2] == GAP
    assert json.loads((tmp_path / "out.json").read_text())["MultibandAccelerationFactor"] == 2
    assert main(["recon", str(path), "-o", "dicom", "--format", "dicom"]) == 0
    files = [pydicom.dcmread(file) for file in (tmp_path / "dicom").rglob("*.dcm")]
    assert {float(file.ImagePositionPatient[2]) for file in files} == {GAP * n for n in range(6)}


def test_single_band_lines_may_have_their_own_space_and_come_last(tmp_path):
    alone = PLAIN.alone(24, flagged=False)
    for readout in alone:
        readout.encoding_space_ref = 1
    scan = PLAIN.scan(PLAIN.together() + alone)
    scan.header.encoding.append(copy.deepcopy(scan.header.encoding[0]))
    scan.header.encoding[0].parallelImaging.multiband.calibration_encoding = 1
    scan.header.encoding[0].encodingLimits.slice.maximum = 2
    scan = scan.with_noise(COVARIANCE)
    assert_in_place(replay(scan))
    assert_in_place(recon(scan.write(tmp_path / "raw.h5")))


def test_a_group_may_have_its_mean_position():
    scan = standard()
    for readout in scan.imaging:
        if not readout.is_flag_set(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION):
            readout.position[2] += 1.5 * GAP
    assert_in_place(replay(scan))


def test_given_maps_need_no_single_band_lines():
    reply = replay(PLAIN.scan(PLAIN.together(2)).with_noise(COVARIANCE), None, MAPS)
    assert [image.position[2] for image in reply.series(IMAGE)[:4]] == [0, 15, 5, 20]
    assert error(reply.stack(IMAGE)[:6], np.abs(IMAGES[[0, 3, 1, 4, 2, 5]])) < 0.03


def siemens(sequence, acceleration):
    """Every slice alone and then the groups, all from repetition 0 and without a flag."""
    shift = 1 / 3 / acceleration
    scan = replace(PLAIN, is_epi=True, shift=shift, acceleration=acceleration, counters=INTERLEAVED)
    readouts = scan.alone(24) if acceleration > 1 else []
    readouts += scan.alone(None, sequence == "cmrr", acceleration, flagged=False)
    return as_siemens(scan.scan(readouts + scan.together(2), stated=False).with_noise(COVARIANCE))


def in_place_for_siemens(reply):
    assert_in_place(reply, 2, INTERLEAVED)


@pytest.mark.parametrize("sequence", ["product", "cmrr"])
@pytest.mark.parametrize("acceleration", [1, 2])
def test_siemens_scans_as_the_converter_writes_them(sequence, acceleration, tmp_path, capsys):
    scan = siemens(sequence, acceleration)
    reply = recon(scan.write(tmp_path / "raw.h5"))
    in_place_for_siemens(reply)
    assert "taken as a simultaneous multi-slice scan" in reply.warnings
    assert_same_maps(replay(scan, {"multiband.factor": 2}), reply, 1e-5)
    (tmp_path / "raw.mrd").write_bytes(scan.stream())
    assert main(["recon", "raw.mrd", "-o", "stream.h5", "--set", "noise_map.estimator=none"])
    assert "set multiband.factor=2" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("sequence", "settings", "derived"),
    [
        (
            "product",
            {"sSliceAcceleration.lMultiBandFactor": 2, "sSliceAcceleration.lFOVShiftFactor": 3},
            {},
        ),
        (
            "cmrr",
            {"tSequenceFileName": "cmrr_mbep2d_bold"},
            {"alICEProgramPara": [*[0] * 11, 2, 0, 0, 3, 0]},
        ),
    ],
)
def test_siemens_own_files(sequence, settings, derived, tmp_path):
    scan = siemens(sequence, 1)
    epi, parameters = measurement_of(scan), scan.header.encoding[0].trajectoryDescription
    times = {one.name: one.value for one in parameters.userParameterLong}
    epi.derived |= derived | {
        "alRegridMode": 2,
        "alRegridRampupTime": times["rampUpTime"],
        "alRegridFlattopTime": times["flatTopTime"],
        "alRegridRampdownTime": times["rampDownTime"],
        "alRegridDelaySamplesTime": times["acqDelayTime"],
    }
    for line, readout in zip(epi.lines, scan.imaging, strict=True):
        line.head["SliceData"] = ((0, 0, readout.position[2]), np.sqrt([0.5, 0, 0, 0.5]))
    reply = recon(write_dat(tmp_path / "raw.dat", epi.changed(settings)))
    in_place_for_siemens(reply)
    assert not {"shift_uncertain", "header_incomplete"} & set(reply.codes)


def test_barts_partitions_on_a_grid_have_a_g_of_one(tmp_path):
    slices = on_grid((MAPS * IMAGES)[:, ::2].reshape(-1, *SHAPE)[:, None])
    kspace = np.fft.fft(slices.reshape(COILS, 3, *SHAPE), axis=1).swapaxes(0, 1)
    kspace = kspace + 1e-3 * complex_noise(0, *kspace.shape)
    (tmp_path / "k.hdr").write_text(f"# Dimensions\n16 32 1 {COILS} {'1 ' * 9}3 1 1\n")
    kspace.astype(np.complex64).tofile("k.cfl")
    reply = recon("k.cfl", "--set", "multiband.factor=3")
    for image, truth in zip(reply.stack(IMAGE), TRUTH[::2], strict=True):
        assert np.corrcoef(image.ravel(), truth.ravel())[0, 1] > 0.98
    assert reply.stack(G)[TRUTH[::2] > 0.1] == pytest.approx(1, abs=1e-3)


def test_missing_or_bad_calibration_is_named():
    lacking = [a for a in PLAIN.alone() if a.idx.slice != 4] + PLAIN.together()
    assert "slice 4 of this simultaneous" in replay(PLAIN.scan(lacking)).errors[0]
    assert "does not divide the 6" in replay(standard(), {"multiband.factor": 4}).errors[0]
    scan = standard()
    next(a for a in scan.imaging if a.idx.slice == 4).data[:] = np.nan
    reply = replay(scan)
    assert "slice 4's calibration" in reply.errors[0] and len(reply.series(G)) == 4


def test_memory_does_not_grow_along_a_series():
    pipeline, sizes = pipeline_of(standard(12)), []
    tracemalloc.start()
    for item in pipeline:
        if getattr(item, "text", "").startswith("slice 5"):
            sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[-1] - sizes[3] < COILS * IMAGES[0].nbytes
