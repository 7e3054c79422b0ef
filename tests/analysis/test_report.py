"""`pico-recon report`."""

import json
import os
import re
import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from ismrmrd import xsd

from pico_recon.analysis.report import planes
from pico_recon.calibration.object import object_mask
from pico_recon.cli import main
from pico_recon.formats.mrd.saved import SavedFrame, read_frames
from pico_recon.formats.output import IMAGE
from pico_recon.simulate.objects import loop_coils, phantom
from support.cases import COVARIANCE, cartesian
from support.replay import SNR, G, read_file, replay

GAIN = np.diag([1, 1, 1, 1, 5, 1])
LABEL = '<img src=x onerror="document.title=1"> & $\\x$'


@pytest.fixture(scope="module")
def reconstructed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    scan = cartesian().repeated(2, "slice").with_noise(GAIN @ COVARIANCE @ GAIN)
    system = scan.header.acquisitionSystemInformation
    system.systemVendor, system.systemModel = "Maker", "Model 3"
    system.coilLabel[0].coilName, system.coilLabel[4].coilName = "Head_6:1:H1", LABEL
    scan.header.measurementInformation.measurementID = "PATIENT_4711"
    scan.header.measurementInformation.protocolName = "daily_qa"
    scan.header.sequenceParameters = xsd.sequenceParametersType(
        TR=[400], TE=[4.92, 7.38], flipAngle_deg=[60]
    )
    assert main(["recon", str(scan.write(folder / "raw.h5")), "-o", str(folder / "out.h5")]) == 0
    return folder


@pytest.fixture(autouse=True)
def _output(reconstructed, tmp_path, monkeypatch):
    shutil.copytree(reconstructed, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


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


def test_the_low_percentile_of_snr_is_that_of_the_object():
    frames, snr = figures()["frames"], read_file("out.h5").stack(SNR)
    inside = phantom((40, 36)) != 0
    expected = [np.percentile(plane[inside], 5) for plane in snr]
    assert [frame["snr_p5"] for frame in frames] == pytest.approx(expected, rel=0.05)
    assert not list(Path().rglob("*.png"))


@pytest.mark.parametrize("name", ["raw.h5", "lowfield_3d.mrd"])
def test_recon_prints_the_medians_of_the_report(name, request, capsys):
    raw = name if name == "raw.h5" else request.getfixturevalue("shared") / "scans" / name
    assert main(["recon", str(raw), "-o", "same.h5"]) == 0
    printed = re.findall(r"median g ([\d.]+), median SNR ([\d.]+)", capsys.readouterr().out)
    maps = [frame["maps"] for frame in figures(name="same.h5")["frames"]]
    assert printed == [(f"{m['g']['median']:.2f}", f"{m['snr']['median']:.1f}") for m in maps]
    # The median over the whole view, which is mostly air in the low-field scan, is far lower.
    assert name == "raw.h5" or maps[0]["snr"]["median"] > 10 * np.median(read_file("same.h5")[SNR])


def test_it_says_which_scan_it_is():
    assert main(["recon", "raw.h5", "-o", "set.h5", "--set", "recon.lambda=0.02"]) == 0
    expected = {
        "Protocol": "daily_qa",
        "Scanner": "Maker Model 3",
        "Coil": "Head_6",
        "Channels": "6",
        "TR": "400 ms",
        "TE": "4.92 ms",
        "Flip angle": "60°",
        "Nominal acceleration": "2",
        "Matrix": "36 × 40",
        "λ": "0.02",
        "Changed settings": "recon.lambda=0.02",
    }
    assert figures(name="set.h5")["scan"].items() >= expected.items()
    assert "daily_qa" in Path("set.html").read_text("utf-8")


def test_patient_details_in_the_output_of_an_earlier_release_stay_out():
    with h5py.File("out.h5", "r+") as file:
        header = file["dataset/xml"][0].replace(b"daily_qa", b"Roentgen knee")
        subject = b"<subjectInformation><patientName>Roentgen^W</patientName></subjectInformation>"
        start = b"<measurementInformation>"
        file["dataset/xml"][0] = header.replace(start, subject + start)
    report = figures()
    assert "Roentgen" not in Path("out.html").read_text("utf-8") + json.dumps(report)
    assert report["scan"]["TR"] == "400 ms"


def test_two_runs_of_gadgetrons_client_open_without_a_header(capsys):
    with h5py.File("out.h5") as ours, h5py.File("client.h5", "w") as client:
        for run in ("2026-01-05 10:00:00", "2026-01-06 10:00:00"):
            ours.copy("dataset", client, run)
            del client[run]["xml"]
    report = figures(name="client.h5")
    assert report["frames"] == 2 * figures()["frames"] and report["repeats"] == []
    assert report["scan"]["Coil"] == "Head_6" and "Protocol" not in report["scan"]
    assert "2 runs" in capsys.readouterr().err


def test_repetitions_are_set_against_the_claimed_noise():
    cartesian().repeated(3).with_noise(COVARIANCE).write(Path("repeated.h5"))
    assert main(["recon", "repeated.h5", "-o", "three.h5"]) == 0
    (repeat,) = figures(name="three.h5")["repeats"]
    assert repeat["repetitions"] == 3
    assert repeat["measured_over_claimed"] == pytest.approx(1, abs=0.15)
    assert f"{repeat['measured_over_claimed']:.3f}" in Path("three.html").read_text("utf-8")


def test_a_page_that_would_be_too_large_keeps_evenly_spaced_planes(monkeypatch):
    frame = next(read_frames(Path("out.h5")))
    random = np.random.default_rng(0)

    def held(largest, repetitions, depth):
        monkeypatch.setattr(planes, "LARGEST_PAGE", largest)
        store = planes.Planes(inverse_g=False)
        for repetition in range(repetitions):
            image = replace(frame.images[IMAGE], pixels=random.random((depth, 16, 16), "f4"))
            store.add(SavedFrame(frame.key._replace(repetition=repetition), {IMAGE: image}), False)
        assert sum(map(len, store.blocks.values())) <= largest
        return {n: list(f.partitions) for n, f in enumerate(store.frames) if f.partitions}

    # A plane takes about 1,250 characters.
    assert held(50_000, 10, 3) == {n: [0, 1, 2] for n in range(10)}
    assert held(15_000, 10, 3) == {n: [0, 1, 2] for n in (0, 4, 8)}
    assert held(7_000, 2, 18) == {0: [1, 5, 9, 13, 17]}


def test_noise_does_not_hide_the_worst_voxels():
    maps = loop_coils(6, (40, 36))
    maps /= np.linalg.norm(maps, axis=0)
    reply = replay(cartesian(acceleration=(1, 4)).with_noise(COVARIANCE * 9), coil_maps=maps)
    inside, truth = object_mask(reply[1], reply[3000]), phantom((40, 36)) != 0
    assert np.median(reply[SNR][truth]) < 6
    assert np.percentile(reply[G][inside], 95) > 0.9 * np.percentile(reply[G][truth], 95)
