"""NIfTI, several files, and pipes."""

import io
import json
import os
import subprocess
import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from pico_recon.cli import main
from pico_recon.simulate.kspace import on_grid
from pico_recon.simulate.scans import cartesian_scan
from support.cases import COVARIANCE, cartesian
from support.replay import IMAGE, NOISE, SNR, G, assert_same_maps, read_file, read_reply, replay

SCAN = cartesian().with_noise(COVARIANCE)
AXES = Rotation.from_rotvec([0.3, -0.5, 0.8]).as_matrix()  # rows: read, phase, slice
CENTRE = np.array([10, -20, 30.0])


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def placed(scan, offsets):
    for a in scan.acquisitions:
        a.read_dir[:], a.phase_dir[:], a.slice_dir[:] = AXES
        a.position[:] = CENTRE + offsets[a.idx.slice] * AXES[2]
    return scan


def test_a_point_in_an_oblique_volume_lies_where_the_scanner_saw_it():
    point = np.zeros((1, 7, 10, 12))
    point[0, 3 + 2, 5 - 3, 6 + 4] = 1
    scan = placed(cartesian_scan(on_grid(point)), [0]).with_noise(np.eye(1) * 1e-6)
    assert main(["recon", str(scan.write(Path("raw.h5"))), "-o", "out.nii"]) == 0
    volume = nibabel.load("out.nii")
    index = np.unravel_index(volume.get_fdata().argmax(), volume.shape)
    expected = (CENTRE + 2 * np.array([4, -3, 2]) @ AXES) * [-1, -1, 1]
    for affine in (volume.get_sform(), volume.get_qform()):
        np.testing.assert_allclose(nibabel.affines.apply_affine(affine, index), expected, atol=0.01)


def test_slices_are_stacked_by_position_and_repetitions_are_the_fourth_axis():
    scan = cartesian().repeated(3, "slice").repeated(2)
    scan = placed(scan, [0, 10, 5]).with_noise(COVARIANCE)
    assert main(["recon", str(scan.write(Path("raw.h5"))), "-o", "out.nii.gz"]) == 0
    reply = replay(scan)
    for name, series in (("", IMAGE), ("_g", G), ("_snr", SNR), ("_noise", NOISE)):
        volume = nibabel.load(f"out{name}.nii.gz")
        expected = reply.stack(series).reshape(2, 3, 40, 36)[:, [0, 2, 1]].T
        np.testing.assert_allclose(volume.get_fdata(), expected, rtol=1e-4)
    last = nibabel.affines.apply_affine(volume.affine, (18, 20, 2))
    np.testing.assert_allclose(last, (CENTRE + 10 * AXES[2]) * [-1, -1, 1], atol=0.01)
    frames = json.loads(Path("out.json").read_text())["frames"]
    assert [(f["slice"], f["PICO_Estimator"]) for f in frames[::2]] == [
        (n, "exact") for n in (0, 2, 1)
    ]


def test_unevenly_spaced_slices_get_files_of_their_own():
    scan = placed(cartesian().repeated(3, "slice"), [0, 4, 20]).with_noise(COVARIANCE)
    assert main(["recon", str(scan.write(Path("raw.h5"))), "-o", "out.nii"]) == 0
    centre = nibabel.affines.apply_affine(nibabel.load("out_3_g.nii").affine, (18, 20, 0))
    np.testing.assert_allclose(centre, (CENTRE + 20 * AXES[2]) * [-1, -1, 1], atol=0.01)


def test_a_folder_goes_on_past_a_bad_file_and_keeps_its_inputs(capsys):
    os.mkdir("raw")
    Path("raw/a.h5").write_text("nonsense")
    Path("raw/b.mrd").write_bytes(SCAN.stream())
    before = SCAN.write(Path("raw/c.h5")).read_bytes()
    assert main(["recon", "raw", "-o", "maps"]) == 1 and "a.h5" in capsys.readouterr().err
    assert sorted(os.listdir("maps")) == ["b.h5", "c.h5"]
    assert_same_maps(read_file("maps/b.h5"), read_file("maps/c.h5"), 1e-6)
    assert main(["recon", "raw", "-o", "maps"]) == 2
    assert main(["recon", "raw", "-o", "raw", "--overwrite"]) == 1
    assert Path("raw/c.h5").read_bytes() == before
    assert main(["recon", "raw/b.mrd", "raw/c.h5", "-o", "nifti", "--format", "nifti"]) == 0
    assert len(os.listdir("nifti")) == 10
    assert main(["recon", "raw/c.h5", "maps/c.h5", "-o", "other"]) == 2


def test_an_ismrmrd_file_is_little_larger_than_its_pixels():
    raw = cartesian((160, 144)).write(Path("raw.h5"))
    assert main(["recon", str(raw), "-o", "out.h5"]) == 0
    pixel_bytes = sum(read_file("out.h5").stack(s).nbytes for s in (IMAGE, G, SNR, NOISE))
    assert pixel_bytes < Path("out.h5").stat().st_size < 2 * pixel_bytes


def test_a_stream_goes_in_and_out_through_pipes():
    command = [sys.executable, "-m", "pico_recon", "recon", "-", "-o", "-"]
    run = subprocess.run(command, input=SCAN.stream(), capture_output=True, check=True)
    stream = io.BytesIO(run.stdout)
    assert stream.read(2) == b"\3\0"
    assert b"ismrmrdHeader" in stream.read(int.from_bytes(stream.read(4), "little"))
    assert_same_maps(read_reply(stream), replay(SCAN), 1e-6)
    assert not stream.read() and b"median SNR" in run.stderr


def test_help_loads_nothing_heavy():
    heavy = {"numpy", "torch", "h5py", "pydantic"}
    code = f"import sys, pico_recon.cli; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code]).strip() == b"set()"


def test_a_drifting_slice_without_a_normal_stays_one_slice(capsys):
    scan = cartesian().repeated(3)
    for a in scan.acquisitions:
        a.slice_dir[2], a.position[2] = 0, 0.2 * a.idx.repetition
    raw = scan.with_noise(COVARIANCE).write(Path("raw.h5"))
    assert main(["recon", str(raw), "-o", "out.nii"]) == 0
    volume = nibabel.load("out_snr.nii")
    assert volume.shape == (36, 40, 1, 3) and np.diag(volume.affine).tolist() == [-2, -2, 2, 1]
    assert "moves between frames" in capsys.readouterr().err
