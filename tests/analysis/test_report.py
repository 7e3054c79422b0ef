"""`pico-recon report`."""

import json
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from pico_recon.cli import main
from pico_recon.pipeline.figures import object_mask
from pico_recon.simulate.objects import loop_coils, phantom
from support.cases import COVARIANCE, cartesian
from support.replay import SNR, G, read_file, replay

GAIN = np.diag([1, 1, 1, 1, 5, 1])
LABEL = '<img src=x onerror="document.title=1"> & $\\x$'


@pytest.fixture(autouse=True)
def _output(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scan = cartesian().repeated(2, "slice").with_noise(GAIN @ COVARIANCE @ GAIN)
    scan.header.acquisitionSystemInformation.coilLabel[4].coilName = LABEL
    scan.header.measurementInformation.measurementID = "PATIENT_4711"
    assert main(["recon", str(scan.write(Path("raw.h5"))), "-o", "out.h5"]) == 0


def figures(*options, status=0, name="out.h5"):
    assert main(["report", name, "--json", "out.json", "--overwrite", *options]) == status
    return json.loads(Path("out.json").read_text())


def test_the_figures_are_those_inside_the_object_and_of_the_channels():
    report, reply, inside = (
        figures("--png", "pictures"),
        read_file("out.h5"),
        phantom((40, 36)) != 0,
    )
    assert [frame["counters"]["slice"] for frame in report["frames"]] == [0, 1]
    for name, series in (("g", G), ("snr", SNR)):
        expected = np.percentile(reply[series][inside], [50, 95, 100])
        assert list(report["frames"][0]["maps"][name].values()) == pytest.approx(expected, rel=0.03)
    channels = report["channels"]
    np.testing.assert_allclose(
        channels["noise"], np.diag(GAIN) * np.abs(np.diag(COVARIANCE)) ** 0.5, 0.03
    )
    np.testing.assert_allclose(np.diag(channels["correlation"], 1), 0.35, atol=0.03)
    assert len(channels["outliers"]) == 1 and f"channel 4 ({LABEL})" in channels["outliers"][0]
    assert sorted(os.listdir("pictures")) == ["channels.png", "frame_0000.png", "frame_0001.png"]
    assert "4711" not in Path("out.html").read_text("utf-8") + json.dumps(report)


def test_the_scanner_format_is_reported_in_true_units():
    assert main(["recon", "raw.h5", "-o", "scaled.h5", "--preset", "scanner"]) == 0
    scaled, plain = (figures(name=name)["frames"][0]["maps"] for name in ("scaled.h5", "out.h5"))
    assert scaled["snr"] == pytest.approx(plain["snr"], rel=0.005)


def test_limits_set_the_exit_status():
    maps = figures()["frames"][0]["maps"]
    snr, g = maps["snr"]["median"], maps["g"]["p95"]
    assert not figures("--snr-floor", str(0.9 * snr), "--g-ceiling", str(1.1 * g))["failures"]
    assert "below" in figures("--snr-floor", str(1.1 * snr), status=1)["failures"][0]
    assert "above" in figures("--g-ceiling", str(0.9 * g), status=1)["failures"][0]


def test_a_frame_without_maps_is_shown_and_fails_a_limit():
    options = ["--preset", "tv", "--set", "noise_map.estimator=exact"]
    assert main(["recon", "raw.h5", "-o", "bare.h5", *options]) == 1
    assert "no maps" in figures("--snr-floor", "1", status=1, name="bare.h5")["failures"][0]


def test_raw_data_and_existing_files_are_refused(capsys):
    assert main(["report", "raw.h5"]) == 2 and "run `recon` first" in capsys.readouterr().err
    assert [main(["report", "out.h5"]) for _ in range(2)] == [0, 2]
    assert main(["report", "out.h5", "--json", "out.h5", "--overwrite"]) == 2


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not on the path")
def test_in_a_browser_labels_stay_text_and_nothing_is_fetched(tmp_path):
    figures("--inverse-g")
    flags = "--headless --disable-gpu --disable-background-networking --no-first-run --dump-dom"
    flags += " --no-sandbox" * (os.geteuid() == 0)
    command = [
        "chromium",
        *flags.split(),
        "--user-data-dir=profile",
        (tmp_path / "out.html").as_uri(),
    ]
    page = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    assert "<title>pico-recon report</title>" in page and "&lt;img src=x" in page
    assert page.count("<img") == page.count('src="data:image/png') == 3 and "http" not in page


def test_noise_does_not_hide_the_worst_voxels():
    maps = loop_coils(6, (40, 36))
    maps /= np.linalg.norm(maps, axis=0)
    reply = replay(cartesian(acceleration=(1, 4)).with_noise(COVARIANCE * 9), coil_maps=maps)
    inside, truth = object_mask(reply[1], reply[3000]), phantom((40, 36)) != 0
    assert np.median(reply[SNR][truth]) < 6
    assert np.percentile(reply[G][inside], 95) > 0.9 * np.percentile(reply[G][truth], 95)
