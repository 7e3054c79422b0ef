"""Files that users have stored, in each format version, and the C++ library's view of ours."""

import json
from pathlib import Path

import h5py
import numpy as np
import pytest

from pico_recon.cli import main
from pico_recon.settings import Settings
from pico_recon.settings_files import with_file, with_properties
from support.cases import COVARIANCE, cartesian
from support.replay import IMAGE, assert_same_maps, read_file

VERSION_1 = Path(__file__).parents[1] / "data/version_1"


@pytest.mark.parametrize("name", ["float", "scanner"])
def test_an_output_of_version_1_gives_the_report_that_it_gave(name, tmp_path):
    options = ["-o", str(tmp_path / "page.html"), "--json", str(tmp_path / "report.json")]
    assert main(["report", str(VERSION_1 / f"{name}.h5"), *options]) == 0
    (now,), (then,) = (
        json.loads(path.read_text())["frames"]
        for path in (tmp_path / "report.json", VERSION_1 / f"{name}.json")
    )
    for series, figures in then.pop("maps").items():
        assert now["maps"][series] == pytest.approx(figures, rel=1e-5)
    assert {key: now[key] for key in then} == then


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
