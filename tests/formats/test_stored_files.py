"""Files that users have stored, in each format version, and the C++ library's view of ours."""

import csv
import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

from pico_recon.cli import main
from pico_recon.settings import Settings
from pico_recon.settings_files import with_file, with_properties
from support.cases import COVARIANCE, cartesian
from support.dense import error
from support.replay import IMAGE, NOISE, SNR, G, assert_same_maps, read_file

VERSION_1, VERSION_2 = (Path(__file__).parents[1] / f"data/version_{n}" for n in (1, 2))


def assert_still_holds(now, then, tolerance):
    """A later release may add keys, and must keep each one that was stored."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert_still_holds(now[key], value, tolerance)
    elif isinstance(then, list):
        for ours, theirs in zip(now, then, strict=True):
            assert_still_holds(ours, theirs, tolerance)
    else:
        assert now == (pytest.approx(then, rel=tolerance) if isinstance(then, float) else then)


@pytest.mark.parametrize(
    "stored", [VERSION_1 / "float.h5", VERSION_1 / "scanner.h5", VERSION_2 / "float.h5"]
)
def test_a_stored_output_gives_the_report_that_it_gave(stored, tmp_path):
    options = ["-o", str(tmp_path / "page.html"), "--json", str(tmp_path / "report.json")]
    assert main(["report", str(stored), *options]) == 0
    now, then = (
        json.loads(path.read_text())
        for path in (tmp_path / "report.json", stored.with_suffix(".json"))
    )
    assert_still_holds(now, then, 1e-5)


def recon_with_the_inputs_of_version_2(output):
    given = ["--config", VERSION_2 / "settings.yaml", "--regions", VERSION_2 / "labels.npy"]
    assert main(list(map(str, ["recon", VERSION_2 / "raw.mrd", "-o", output, *given]))) == 0


def test_the_settings_and_labels_of_version_2_give_the_output_that_they_gave(tmp_path):
    recon_with_the_inputs_of_version_2(tmp_path / "out.h5")
    now, then = read_file(tmp_path / "out.h5"), read_file(VERSION_2 / "float.h5")
    for series in (IMAGE, G, SNR, NOISE, 4000, 5000):
        # The phase of later frames was that of their own coil maps, which was a fault.
        assert error(now[series], then[series]) < 1e-3
        assert error(np.abs(now.stack(series)), np.abs(then.stack(series))) < 1e-3
        assert set(now.meta(series)) >= set(then.meta(series))
    for attribute in ("PICO_Settings", "PICO_Regions"):
        assert_still_holds(*(json.loads(one.meta(SNR)[attribute]) for one in (now, then)), 1e-3)


def test_a_sidecar_has_the_keys_of_version_2(tmp_path):
    recon_with_the_inputs_of_version_2(tmp_path / "volume.nii.gz")
    now, then = (json.loads((f / "volume.json").read_text()) for f in (tmp_path, VERSION_2))
    assert set(now) >= set(then)
    for ours, theirs in zip(now["frames"], then["frames"], strict=True):
        assert set(ours) >= set(theirs)
        place = {key: value for key, value in theirs.items() if key.islower() and key != "response"}
        assert_still_holds(ours, place, 1e-6)


def test_an_archive_resumes_from_a_summary_of_version_2(tmp_path):
    raw, maps = tmp_path / "raw", tmp_path / "maps"
    for folder in (raw, maps):
        folder.mkdir()
    for name in "ab":
        shutil.copy(VERSION_2 / "raw.mrd", raw / f"{name}.mrd")
        shutil.copy(VERSION_2 / "float.h5", maps / f"{name}.h5")
    shutil.copy(VERSION_2 / "summary.csv", maps)
    assert main(["recon", str(raw), "-o", str(maps), "--skip-done"]) == 0
    now, then = (
        list(csv.DictReader((f / "summary.csv").read_text("utf-8-sig").splitlines()))
        for f in (maps, VERSION_2)
    )
    assert now[0].items() >= then[0].items()
    assert (then[1]["status"], now[1]["status"], now[1]["frames"]) == ("partial", "done", "2")


def test_the_settings_and_chains_of_version_1_mean_what_they_meant(tmp_path):
    stored = read_file(VERSION_1 / "float.h5")
    settings = json.loads(stored.meta()["PICO_Settings"])
    assert with_file(Settings(), VERSION_1 / "settings.yaml").flat().items() >= settings.items()
    chain = with_properties(Settings(), (VERSION_1 / "pico_connect.xml").read_bytes())
    assert chain.output.format == "scanner"
    options = ["-o", str(tmp_path / "out.h5"), "--config", str(VERSION_1 / "settings.yaml")]
    assert main(["recon", str(VERSION_1 / "raw.mrd"), *options]) == 0
    assert_same_maps(read_file(tmp_path / "out.h5"), stored)


def test_attributes_have_the_type_and_the_length_that_the_cpp_library_needs(tmp_path):
    scan = cartesian().repeated(2).with_noise(COVARIANCE)
    scan.header.acquisitionSystemInformation.coilLabel[0].coilName = "Kopf ü <1>"
    out = tmp_path / "out.h5"
    assert main(["recon", str(scan.write(tmp_path / "raw.h5")), "-o", str(out)]) == 0
    with h5py.File(out) as file:
        for series in (
            group for group in file["dataset"].values() if isinstance(group, h5py.Group)
        ):
            assert h5py.check_string_dtype(series["attributes"].dtype) == ("ascii", None)
            lengths = series["header"]["attribute_string_len"]
            assert np.array_equal(lengths, list(map(len, series["attributes"])))
    assert read_file(out).meta(IMAGE)["PICO_ChannelNames"][0] == "0 (Kopf ü <1>)"
