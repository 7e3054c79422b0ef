"""The report's verdict, which the page, the terminal, the JSON and the exit status must share."""

import datetime
import html
import json
import re
import shutil
from pathlib import Path

import ismrmrd
import numpy as np
import pytest

from pico_recon.analysis.repeats.check import RepeatFigures
from pico_recon.analysis.repeats.judgement import judge
from pico_recon.analysis.report.changes import Change, channel_sentences, split_channels
from pico_recon.cli import main
from pico_recon.simulate.scans import RawScan, copy_of
from support.cases import COVARIANCE, cartesian

DATA = Path(__file__).parents[1] / "data"
UNCHECKED = "--set=input.check_noise=false"  # or `recon` would mend the noise scan


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def report(capsys):
    """Gives the JSON and the page, once they, the terminal and the exit status agree."""

    def run(name, *options):
        capsys.readouterr()
        status = main(["report", f"{name}.h5", "--json", f"{name}.json", "--overwrite", *options])
        found = json.loads(Path(f"{name}.json").read_text())
        page, terminal = Path(f"{name}.html").read_text("utf-8"), capsys.readouterr().err
        verdict = found["verdict"]
        assert status == (verdict["status"] == "failed") == bool(found["failures"])
        assert found["failures"] == verdict["failures"]
        grade, box = re.search(r'id="verdict" class="(\w+)">(.*?)</div>', page, re.DOTALL).groups()
        texts = [verdict["headline"], *verdict["failures"], verdict["repetitions"]["text"]]
        for shown in (html.unescape(box), terminal):
            for text in texts + verdict["caveats"]:
                assert shown.lower().count(text.lower()) == 1
        return found | {"grade": grade, "page": html.unescape(page.partition("<script")[0])}

    return run


def is_noise(readout):
    return readout.is_flag_set(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)


def reconstruct(name, scan, *options, noise_scan=1.0):
    """`noise_scan` scales it, and 0 leaves it out."""
    readouts = [
        copy_of(a, a.data * noise_scan) if is_noise(a) else a
        for a in scan.acquisitions
        if noise_scan or not is_noise(a)
    ]
    Path("raw.mrd").write_bytes(RawScan(scan.header, readouts).stream())
    assert main(["recon", "raw.mrd", "-o", f"{name}.h5", "--overwrite", *options]) == 0


def figures(ratio, error=0.01, moved=False):
    return RepeatFigures("slice 0", 2, ratio, error, ratio, 1000, 0.0, moved)


@pytest.mark.parametrize(
    ("sets", "outcome"),
    [
        ([figures(1.04)], "confirmed"),
        ([figures(1.25)], "disproved"),
        ([figures(0.8)], "disproved"),
        ([figures(0.0, 0.0)], "disproved"),
        ([figures(1.11)], "inconclusive"),
        ([figures(1.25, 0.1)], "inconclusive"),
        ([figures(1.0, 0.1)], "inconclusive"),  # it could not have shown a ratio of 1.25
        ([figures(1.25, 0.1)] * 14, "disproved"),
        ([figures(1.0)] * 13 + [figures(1.25)], "disproved"),
        ([figures(1.25), figures(0.8)], "disproved"),
        ([figures(2.0, moved=True)], "motion"),
        ([figures(1.0, moved=True)], "confirmed"),
        ([figures(0.5, moved=True)], "disproved"),
        ([figures(3.0, moved=True), figures(1.0)], "motion"),
        ([figures(3.0, moved=True), figures(2.0)], "disproved"),
        ([], "not_checked"),
    ],
)
def test_what_ratios_say_of_the_maps(sets, outcome):
    assert judge(sets, 0).outcome == outcome


def test_a_disproved_map_fails_any_limit_and_is_never_green(report):
    scan = cartesian((48, 44)).repeated(4).with_noise(COVARIANCE)
    reconstruct("right", scan)
    right = report("right", "--snr-floor", "5")
    assert (right["grade"], right["repeats"][0]["outcome"]) == ("good", "confirmed")

    lax_baseline = ["--baseline", "right.json", "--max-change", "500"]
    limits = {1.25: ["--g-ceiling", "50"], 0.5: lax_baseline, 2: ["--snr-floor", "5"]}
    for wrong, limit in limits.items():
        reconstruct("out", scan, UNCHECKED, noise_scan=1 / wrong)
        found = report("out", *limit)
        assert found["repeats"][0]["measured_over_claimed"] == pytest.approx(wrong, rel=0.06)
        (failure,) = found["failures"]
        assert "disprove" in failure and "the tolerance is 10%" in failure
        assert "within the limits" not in found["page"]
    found = report("out")
    assert (found["verdict"]["status"], found["grade"]) == ("no_limits", "bad")


def test_motion_fails_no_limit_and_is_not_green(report):
    scan = cartesian((48, 44)).repeated(2)
    for readout in scan.acquisitions:  # half a voxel along x
        readout.data[:] *= np.exp(1j * np.pi * readout.idx.repetition * np.linspace(-0.5, 0.5, 44))
    reconstruct("out", scan.with_noise(COVARIANCE / 25))
    found = report("out", "--snr-floor", "5")
    assert found["repeats"][0]["measured_over_claimed"] > 1.25
    assert found["verdict"]["repetitions"]["outcome"] == "motion"
    assert (found["verdict"]["status"], found["grade"]) == ("passed", "doubtful")


@pytest.mark.parametrize(
    ("repetitions", "noise", "why"), [(1, 1, "is repeated"), (2, 1e4, "too few voxels")]
)
def test_it_says_why_the_maps_cannot_be_checked(report, repetitions, noise, why):
    reconstruct("out", cartesian((24, 24)).repeated(repetitions).with_noise(noise * COVARIANCE))
    judgement = report("out")["verdict"]["repetitions"]
    assert judgement["outcome"] == "not_checked" and why in judgement["text"]


def test_the_real_repetitions_confirm_their_maps(report, shared):
    assert main(["recon", str(shared / "siemens/two_repetitions.h5"), "-o", "out.h5"]) == 0
    found = report("out", "--snr-floor", "5")
    assert (
        found["grade"] == "good" and "confirm the noise maps: their noise is 1.04" in found["page"]
    )


def test_a_noisy_channel_comes_first_and_once_and_its_effects_are_merged(report):
    scan, gain = cartesian((24, 24)).repeated(6, "slice"), np.diag([1, 1, 6, 1, 1, 1])
    reconstruct("then", scan.with_noise(COVARIANCE))
    report("then")
    reconstruct("out", scan.with_noise(gain @ COVARIANCE @ gain, 1))
    found = report("out", "--baseline", "then.json", "--max-change=snr=1", "--max-change=g=500")
    cause, effect = found["failures"]
    assert cause.startswith("channel 2 (C2)") and "the worst of 6 such frames" in effect
    worst = min(c["percent"] for c in found["changes"] if c["figure"] == "snr")
    assert f"{worst:+.1f}%" in effect
    assert found["frames"][0]["warning_codes"] == ["channel_noise_level"]
    assert found["page"].partition('id="summary"')[0].count("(C2)") == 1


@pytest.mark.parametrize("noise_scan", [1, 0], ids=["noise scan", "none"])
def test_one_channel_of_a_real_scan_is_three_times_noisier(report, shared, noise_scan):
    with ismrmrd.File(str(shared / "scans/skyra_r3.h5"), "r") as file:
        scan = RawScan(file["dataset"].header, list(file["dataset"].acquisitions))
    reconstruct("then", scan)
    report("then")
    for readout in scan.acquisitions:
        readout.data[3] *= 3
    reconstruct("out", scan, noise_scan=noise_scan)
    found = report("out", "--baseline", "then.json", "--max-change", "noise=3")
    (failure,) = found["failures"]
    assert failure.startswith("channel 3 (") and not found["channels"]["outliers"]
    section = found["page"].partition('id="channels"')[2]
    assert "since the baseline: channel 3 (" in section and "No channel stands out" not in section


@pytest.mark.parametrize(
    ("shape", "seeds", "caveat"),
    [((40, 36), (0, 2), "less certain"), ((24, 24), (0, 3), "not compared")],
)
def test_without_a_noise_scan_no_healthy_channel_is_blamed(report, shape, seeds, caveat):
    for name, seed in zip(("then", "out"), seeds, strict=True):
        reconstruct(name, cartesian(shape).with_noise(COVARIANCE, seed), noise_scan=0)
    then, found = report("then"), report("out", "--baseline", "then.json")
    assert np.divide(found["channels"]["noise"], then["channels"]["noise"]).min() < 0.8
    assert not any("channel" in failure for failure in found["failures"])
    assert caveat in found["verdict"]["caveats"][0]


def test_the_limit_for_an_estimated_level_follows_the_range_that_its_warning_states(report):
    scan = cartesian((40, 36)).with_noise(COVARIANCE)
    reconstruct("then", scan)
    report("then")
    reconstruct("out", scan, noise_scan=0)
    found = report("out", "--baseline", "then.json")
    greatest = float(found["frames"][0]["warnings"][0].split()[-4])
    risen = [c["limit"] for c in found["changes"] if c["figure"] == "noise" and c["percent"] > 0]
    assert max(risen) == pytest.approx(110 * greatest - 100, abs=0.1)


@pytest.mark.parametrize(
    ("levels", "alone", "sentences"),
    [
        ([2, 2, 2.1, 2, 1.9, 2], [], 1),
        ([2, 2, 2, 6, 2, 2], ["3"], 2),
        ([1, 2, 1, 0, 1, 3], ["3", "5", "1"], 1),
        ([1, 1, 1, 2, 2, 2], ["3", "4", "5"], 1),
    ],
)
def test_a_change_that_most_channels_share_is_the_fault_of_none(levels, alone, sentences):
    changes = [Change.of(str(n), "noise", 1, level, 10) for n, level in enumerate(levels)]
    own, together = split_channels(changes)
    assert [change.name for change in own] == alone
    assert len(channel_sentences(own, together, len(changes))) == sentences


def test_the_title_names_the_scan_and_both_dates_and_other_settings_stand_by_the_verdict(report):
    scan = cartesian((24, 24)).with_noise(COVARIANCE)
    scan.header.measurementInformation.protocolName = "</title><b>qa & {{ 1 }}"
    system = scan.header.acquisitionSystemInformation
    system.systemVendor, system.systemModel = "Maker", "Model 3"
    reconstruct("then", scan)
    report("then")
    earlier = json.loads(Path("then.json").read_text()) | {"date": "2020-02-03"}
    Path("Roentgen.json").write_text(json.dumps(earlier))
    reconstruct("out", scan, "--set=recon.lambda=0.001")
    found = report("out", "--baseline", "Roentgen.json")

    assert abs(datetime.date.fromisoformat(found["date"]) - datetime.date.today()).days <= 1
    assert found["title"] == (
        f"</title><b>qa & {{{{ 1 }}}} on Maker Model 3: SNR report of {found['date']}, "
        "against the baseline of 2020-02-03"
    )
    source = Path("out.html").read_text("utf-8")
    assert html.unescape(re.search("<title>(.*?)</title>", source)[1]) == found["title"]
    assert "<b>qa" not in source and "Roentgen" not in source
    assert (found["verdict"]["status"], found["grade"]) == ("passed", "doubtful")
    assert "recon.lambda=0.001, where the baseline has none" in found["verdict"]["caveats"][0]


@pytest.mark.parametrize("stored", ["version_1/float", "version_1/scanner", "version_2/float"])
def test_the_reports_of_earlier_releases_are_undated_baselines(report, stored):
    shutil.copy(DATA / f"{stored}.h5", "out.h5")
    found = report("out", "--baseline", str(DATA / f"{stored}.json"))
    assert found["verdict"]["status"] == "passed" and found["title"].endswith("an undated baseline")
