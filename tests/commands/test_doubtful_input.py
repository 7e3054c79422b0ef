"""Input that gives an image, or a finished run, which must not pass for a sound one."""

import csv
from pathlib import Path

import numpy as np
import pytest
from benchmarks.bart import write_cfl

from pico_recon import reconstruct
from pico_recon.cli import main
from pico_recon.simulate.kspace import along, on_grid, radial
from support.cases import COVARIANCE, cartesian, coil_images
from support.dense import complex_noise
from support.replay import IMAGE, read_file
from support.twix import measurement_of, write_dat

SHAPE = (32, 24)


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("raw").mkdir()


def test_one_coil_cannot_unfold_irregular_lines():
    y = np.arange(SHAPE[0])[:, None]
    mask = (y % 4 == 0) | (np.abs(y - 16) < 4)
    result = reconstruct(on_grid(coil_images(SHAPE, 1)), mask=mask, noise_covariance=1e-4)
    assert "underdetermined" in result.warning_codes


def test_barts_spokes_without_their_trajectory(capsys):
    k = radial(24, 32)
    data = along(k, coil_images(SHAPE, 1))
    write_cfl(Path("scan"), (data + 0.002 * complex_noise(0, *data.shape))[..., None])
    write_cfl(Path("k"), np.pad(k * 32, [(0, 0), (0, 0), (0, 1)]))
    assert main(["recon", "scan.cfl", "-o", "out.h5"]) == 0
    assert "trajectory_missing" in read_file("out.h5").codes
    assert main(["recon", "k.cfl", "-o", "other.h5"]) == 2
    assert "looks like a trajectory" in capsys.readouterr().err


def test_a_siemens_scan_that_was_stopped_names_its_absent_frames():
    planned = measurement_of(cartesian(SHAPE, oversampling=2)).changed({"lRepetitions": 2})
    for line in planned.lines:
        line.flags = [flag for flag in line.flags if flag != "LASTSCANINMEAS"]
    assert main(["recon", str(write_dat(Path("scan.dat"), planned)), "-o", "out.h5"]) == 0
    assert (
        "stopped; these frames have no line: slice 0, repetition 1" in read_file("out.h5").warnings
    )


def test_a_map_does_not_replace_another_inputs_image(capsys):
    for name in ("scan", "scan_g"):
        cartesian(SHAPE).with_noise(COVARIANCE, noise_readouts=4).write(Path(f"raw/{name}.h5"))
    assert main(["recon", "raw", "-o", "out", "--format", "nifti", "--overwrite"]) == 1
    assert "the output of another input" in capsys.readouterr().err
    assert not Path("out/scan.nii.gz").exists() and Path("out/scan_g_g.nii.gz").exists()


def test_running_again_repairs_a_partial_output_and_keeps_the_other_rows():
    def statuses(*inputs):
        main(["recon", *inputs, "-o", "out", "--skip-done"])
        with Path("out/summary.csv").open(encoding="utf-8-sig") as file:
            return {row["file"]: row["status"] for row in csv.DictReader(file)}

    whole = cartesian(SHAPE).repeated(2).with_noise(COVARIANCE, noise_readouts=4).stream()
    Path("raw/a.mrd").write_bytes(whole[:-5000])
    Path("raw/b.mrd").write_bytes(whole)
    assert statuses("raw") == statuses("raw/b.mrd") == {"a.mrd": "partial", "b.mrd": "done"}
    Path("raw/a.mrd").write_bytes(whole)
    assert statuses("raw") == {"a.mrd": "done", "b.mrd": "done"}
    assert len(read_file("out/a.h5").series(IMAGE)) == 2
