"""Quality assurance with `pico-recon report`: empty slices, and changes from a baseline."""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

from pico_recon.cli import main
from pico_recon.pipeline.figures import is_empty
from support.cases import COVARIANCE, cartesian

VERSION_1 = Path(__file__).parents[1] / "data/version_1"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def reconstruct(name, signals, *options, covariance=COVARIANCE, seed=0, counter="slice", lines=2):
    """A frame for each of `signals`, which scale the phantom."""
    scan = cartesian((24, 24), (1, lines)).repeated(len(signals), counter)
    for readout in scan.acquisitions:
        readout.data[:] *= signals[getattr(readout.idx, counter)]
    Path("raw.mrd").write_bytes(scan.with_noise(covariance, seed).stream())
    assert main(["recon", "raw.mrd", "-o", f"{name}.h5", *options]) == 0


def report(name, *options, status=0):
    command = ["report", f"{name}.h5", "--json", f"{name}.json", "--overwrite", *options]
    assert main(command) == status
    return json.loads(Path(f"{name}.json").read_text())


@pytest.fixture(scope="module")
def monday(tmp_path_factory):
    """The JSON of a phantom in slice 0, and nothing in slice 1."""
    folder = tmp_path_factory.mktemp("baseline")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        reconstruct("monday", [1, 0])
        report("monday")
    return folder / "monday.json"


@pytest.mark.parametrize(("method", "lines"), [("sense", 2), ("rss", 1)])
def test_a_slice_beyond_the_phantom_is_empty_and_fails_nothing(method, lines):
    reconstruct("out", [1, 0, 0.03], f"--set=recon.method={method}", lines=lines)
    found = report("out", "--snr-floor", "20", status=1)
    assert [frame["empty"] for frame in found["frames"]] == [False, True, False]
    assert [text[:7] for text in found["failures"]] == ["slice 2"]


@pytest.mark.parametrize(("signals", "counter"), [([0, 0], "slice"), ([1, 0], "repetition")])
def test_a_scan_or_a_repetition_without_signal_fails(signals, counter):
    reconstruct("out", signals, counter=counter)
    for limit in (["--snr-floor", "20"], ["--g-ceiling", "1000"]):
        assert len(report("out", *limit, status=1)["failures"]) == signals.count(0)


def test_neither_a_small_object_nor_a_faint_one_is_empty():
    noise = np.linspace(1, 8, 128) * np.ones((1, 128, 1))
    image = noise * np.random.default_rng(0).standard_normal((1, 128, 256)).view(complex)
    vial = np.zeros(noise.shape)
    vial[0, 60:62, 3:5] = 12
    assert is_empty(image, noise)
    assert not is_empty(image + vial, noise)
    assert not is_empty(image + 1.2 * noise, noise)
    assert not is_empty(image, noise * np.nan)


def test_the_same_scanner_on_another_day_passes(monday):
    reconstruct("out", [1, 0], seed=1)
    found = report("out", "--baseline", str(monday))
    assert [change["figure"] for change in found["changes"]] == ["snr", "g", *["noise"] * 6]
    assert "within the limits" in Path("out.html").read_text("utf-8")


def test_a_loss_of_signal_is_measured_and_its_limit_can_be_set(monday):
    reconstruct("out", [0.8], seed=1)
    baseline = ["--baseline", str(monday)]
    (change,) = (c for c in report("out", *baseline, status=1)["changes"] if c["failed"])
    assert change["figure"] == "snr" and change["percent"] == pytest.approx(-20, abs=2)
    report("out", *baseline, "--max-change", "snr=25", "--max-change", "10")
    report("out", *baseline, "--max-change", "g=25", status=1)


def test_a_noisy_channel_is_named(monday):
    gain = np.diag([1, 1, 1.3, 1, 1, 1])
    reconstruct("out", [1], covariance=gain @ COVARIANCE @ gain, seed=1)
    found = report("out", "--baseline", str(monday), "--max-change", "snr=50", status=1)
    (change,) = (change for change in found["changes"] if change["failed"])
    assert change["name"] == "channel 2 (C2)" and change["percent"] == pytest.approx(30, abs=4)


def test_a_higher_g_fails_and_the_other_protocol_is_pointed_out(monday, capsys):
    reconstruct("out", [1], lines=3)
    found = report("out", "--baseline", str(monday), "--max-change", "snr=90", status=1)
    assert [change["figure"] for change in found["changes"] if change["failed"]] == ["g"]
    assert "Nominal acceleration: 3, where the baseline has 2" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("signals", "expected"),
    [([0, 1], "has an object in the baseline"), ([1, 0, 1], "no maps of this frame")],
)
def test_frames_that_do_not_match_the_baseline_fail(monday, signals, expected):
    reconstruct("out", signals)
    (failure,) = report("out", "--baseline", str(monday), status=1)["failures"]
    assert expected in failure


def test_a_missing_frame_or_channel_and_a_damaged_map_fail(monday):
    shutil.copy(monday.with_suffix(".h5"), "out.h5")
    earlier = json.loads(monday.read_text())
    earlier["frames"].append(earlier["frames"][0] | {"name": "slice 7, repetition 0"})
    earlier["channels"]["names"][0] = "0 (other)"
    Path("earlier.json").write_text(json.dumps(earlier))
    with h5py.File("out.h5", "r+") as file:
        file["dataset/image_300/data"][0] = np.nan
    failures = report("out", "--baseline", "earlier.json", status=1)["failures"]
    expected = ["channel 0 (other)", "channel 0 (C0)", "slice 0, repetition 0"]
    assert [text.partition(":")[0] for text in failures] == [*expected, "slice 7, repetition 0"]


def test_the_json_of_an_earlier_release_is_a_baseline():
    shutil.copy(VERSION_1 / "float.h5", "out.h5")
    found = report("out", "--baseline", str(VERSION_1 / "float.json"), "--max-change", "0.01")
    assert len(found["changes"]) == 6


def test_a_bad_baseline_is_refused_and_a_good_one_is_never_replaced(monday, capsys):
    command = ["report", str(monday.with_suffix(".h5")), "-o", "out.html", "--overwrite"]
    Path("other.json").write_text('{"frames": [{"name": "a"}]}')
    for options, cause in (
        (["--baseline", "absent.json"], "No such file"),
        (["--baseline", "other.json"], "it has no 'maps'"),
        (["--baseline", str(monday.with_suffix(".h5"))], "report --json"),
        (["--baseline", str(monday), "--json", str(monday)], "never replaced"),
        (["--max-change", "5"], "needs --baseline"),
    ):
        assert main([*command, *options]) == 2 and cause in capsys.readouterr().err
    assert not Path("out.html").exists()
