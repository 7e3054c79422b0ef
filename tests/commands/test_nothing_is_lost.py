"""Runs that are stopped, raced or resumed, and outputs whose names say what they are."""

import csv
import json
import logging
import os
import shutil
import signal
import threading
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pydicom
import pytest

from pico_recon.base import pacing
from pico_recon.cli import main
from pico_recon.commands import progress
from pico_recon.commands.archive.earlier import EarlierTable
from pico_recon.commands.archive.table import Row, Status, TableFile
from pico_recon.formats.completeness import State
from pico_recon.formats.mrd import sinks
from pico_recon.formats.mrd.marks import STREAM_PROMISE
from pico_recon.formats.targets import plan
from pico_recon.formats.writers import WRITERS
from pico_recon.recon.maps_job import MapsJob
from support.cases import COVARIANCE, cartesian
from support.replay import IMAGE, SNR, read_file, read_reply

SCAN = cartesian((24, 24)).repeated(2).with_noise(COVARIANCE)
OUTPUTS = {"h5": "out.h5", "stream": "out.mrd", "dicom": "out"}
FORMS = [*OUTPUTS, "nifti"]


@pytest.fixture(autouse=True)
def _raw_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SCAN.write(Path("raw.h5"))


@pytest.fixture
def during_maps(monkeypatch):
    """Has something happen once, as the maps of that frame (from 1) begin."""

    def arrange(frame, action):
        run, begun = MapsJob.run, []

        def disturbed(job):
            begun.append(None)
            if len(begun) == frame:
                action()
            return run(job)

        monkeypatch.setattr(MapsJob, "run", disturbed)

    return arrange


def recon(form, *options):
    return main(["recon", "raw.h5", "-o", OUTPUTS[form], "--format", form, *options])


def counts(form, path):
    """Of the images and of the SNR maps."""
    if form == "dicom":
        return tuple(len(list(path.glob(f"{series:04}_*/*.dcm"))) for series in (IMAGE, SNR))
    if form == "h5":
        reply = read_file(path)
    else:
        with path.open("rb") as file:
            file.read(int.from_bytes(file.read(6)[2:], "little"))  # the header
            reply = read_reply(file)
    return len(reply.series(IMAGE)), len(reply.series(SNR))


def ctrl_c():
    signal.raise_signal(signal.SIGINT)


def fail():
    raise ArithmeticError("no luck")


def statuses():
    lines = Path("maps/summary.csv").read_text("utf-8-sig").splitlines()
    return [row["status"] for row in csv.DictReader(lines)]


@pytest.mark.parametrize("form", OUTPUTS)
def test_a_file_that_appears_during_a_run_stays_and_so_does_the_result(form, during_maps, capsys):
    theirs = Path("out/notes.txt" if form == "dicom" else OUTPUTS[form])
    during_maps(1, lambda: theirs.write_text("theirs"))
    assert recon(form) == 2 and theirs.read_text() == "theirs"
    (kept,) = Path().glob("out.kept-*")
    assert kept.name in capsys.readouterr().err and not list(Path().rglob(".*"))
    assert counts(form, kept) == (2, 2) and WRITERS[form].state(kept) is State.WHOLE


@pytest.mark.parametrize(
    ("form", "number"),
    [("h5", signal.SIGINT), ("stream", signal.SIGTERM), ("dicom", signal.SIGTERM)],
)
def test_a_stopped_run_keeps_what_is_finished(form, number, during_maps, capsys):
    during_maps(2, lambda: signal.raise_signal(number))
    assert recon(form) == 128 + number
    assert "the maps of slice 0, repetition 1 and any later" in capsys.readouterr().err
    output = Path(OUTPUTS[form])
    assert counts(form, output) == (2, 1) and WRITERS[form].state(output) is State.INCOMPLETE
    if form == "dicom":
        assert "missing" in pydicom.dcmread("out/0001_image/00001.dcm").ImageComments


def test_a_closed_terminal_stops_a_run_in_order_unless_under_nohup(during_maps):
    for handler, status in ((signal.SIG_DFL, 129), (signal.SIG_IGN, 0)):
        during_maps(1, lambda: signal.raise_signal(signal.SIGHUP))
        before = signal.signal(signal.SIGHUP, handler)
        try:
            assert recon("h5", "--overwrite") == status and Path("out.h5").exists()
        finally:
            signal.signal(signal.SIGHUP, before)


def test_a_stopped_run_replaces_no_earlier_output_and_its_report_says_so(during_maps):
    assert recon("h5") == 0
    earlier = Path("out.h5").read_bytes()
    during_maps(2, ctrl_c)
    assert recon("h5", "--overwrite") == 130 and Path("out.h5").read_bytes() == earlier
    (kept,) = Path().glob("out.kept-*.h5")
    assert np.array_equal(read_file(kept).stack(IMAGE), read_file("out.h5").stack(IMAGE))
    with h5py.File(kept) as file:
        mark = json.loads(file["dataset"].attrs["PICO_Completeness"])
    assert (mark["whole"], mark["stopped"], mark["losses"]) == (False, True, 1)
    assert main(["report", str(kept), "--json", "report.json"]) == 0
    assert "repetition 1: no maps" in json.loads(Path("report.json").read_text())["notes"][0]


def test_a_signal_waits_until_the_maps_at_hand_are_all_written(monkeypatch):
    append = sinks._append

    def disturbed(series, image):
        if image.image_series_index == SNR:
            ctrl_c()
        append(series, image)

    monkeypatch.setattr(sinks, "_append", disturbed)
    assert recon("h5") == 130
    assert sorted(i.image_series_index for i in read_file("out.h5").images) == [1, 20, 300, 3000]


@pytest.mark.parametrize("form", FORMS)
def test_resuming_needs_no_table_to_know_what_is_whole(form, during_maps):
    command = ["recon", "raw.h5", "-o", "maps", "--format", form, "--skip-done"]
    for loses_maps, status, word in ((1, 1, "partial"), (1, 1, "partial"), (0, 0, "done")):
        during_maps(loses_maps, fail)
        assert main(command) == status and statuses() == [word]
        Path("maps/summary.csv").unlink()  # as if the run was killed before it saved that
    assert main(command) == 0 and statuses() == ["skipped"]


def test_a_stopped_archive_is_taken_up_again(during_maps):
    command = ["recon", "raw.h5", "-o", "maps", "--skip-done"]
    during_maps(1, ctrl_c)
    assert main(command) == 130 and statuses() == ["partial"]
    assert main(command) == 0 and counts("h5", Path("maps/raw.h5")) == (2, 2)
    assert sorted(os.listdir("maps")) == ["raw.h5", "summary.csv"]


@pytest.mark.parametrize("version", ["version_1", "version_2"])
def test_an_earlier_releases_output_is_skipped_and_a_damaged_one_is_not(version, capsys):
    command = ["recon", "raw.h5", "-o", "maps", "--skip-done"]
    Path("maps").mkdir()
    shutil.copy(Path(__file__).parents[1] / "data" / version / "float.h5", "maps/raw.h5")
    assert main(command) == 0 and statuses() == ["skipped"]
    assert "earlier release" in capsys.readouterr().err
    os.truncate("maps/raw.h5", 1000)
    assert main(command) == 2 and statuses() == ["failed"]


@pytest.mark.parametrize(("form", "name"), [("nifti", "raw.nii.gz"), ("stream", "raw.mrd")])
def test_another_programs_file_does_not_pass_for_an_output(form, name):
    theirs = Path("maps", name)
    theirs.parent.mkdir()
    if form == "nifti":
        nibabel.save(nibabel.Nifti1Image(np.ones((4, 4, 1)), np.eye(4)), theirs)
    else:
        theirs.write_bytes(SCAN.stream())
    content = theirs.read_bytes()
    assert main(["recon", "raw.h5", "-o", "maps", "--format", form, "--skip-done"]) == 2
    assert statuses() == ["failed"] and theirs.read_bytes() == content


def test_a_stream_of_an_earlier_release_is_known_as_ours():
    assert recon("stream") == 0
    path = Path("out.mrd")
    path.write_bytes(path.read_bytes().replace(STREAM_PROMISE, b" " * len(STREAM_PROMISE)))
    assert WRITERS["stream"].state(path) is State.UNMARKED


def test_a_stopped_run_keeps_its_nifti_volume_and_says_which_map_is_missing(during_maps):
    during_maps(2, ctrl_c)
    assert main(["recon", "raw.h5", "-o", "out.nii"]) == 130
    image, snr = (nibabel.load(name).get_fdata() for name in ("out.nii", "out_snr.nii"))
    assert image.any(axis=(0, 1, 2)).all() and list(snr.any(axis=(0, 1, 2))) == [True, False]
    (missing,) = json.loads(Path("out.json").read_text())["missing"]
    assert missing == {"z": 0, "volume": 1, "series": ["g", "snr", "noise"]}


def test_a_long_run_gives_freed_memory_back(monkeypatch):
    calls = []
    monkeypatch.setattr("pico_recon.commands.recording.return_memory", lambda: calls.append(None))
    cartesian((16, 16)).repeated(16).with_noise(COVARIANCE).write(Path("raw.h5"))
    assert recon("h5", "--set", "noise_map.estimator=none") == 0 and calls


ROW = Row("é.h5", Status.DONE, 2, 80.107, 1.25, 3.5)
SPREADSHEETS = {
    "no mark, LF": lambda text: text.replace("\r", "").encode(),
    "German Excel": lambda text: (
        text.replace(",", ";").replace(".", ",").replace(",h5", ".h5").encode("cp1252")
    ),
    "Unicode text": lambda text: text.replace(",", "\t").encode("utf-16"),
    "a title and a column": lambda text: ("Study\r\n" + text.replace("\r", ",mine\r")).encode(),
}


@pytest.mark.parametrize("save", SPREADSHEETS.values(), ids=SPREADSHEETS)
def test_a_table_that_a_spreadsheet_saved_keeps_its_figures(save):
    path = Path("summary.csv")
    TableFile(path, overwrite=False).save([ROW])
    assert EarlierTable(path).is_as_written
    path.write_bytes(save(path.read_bytes().decode("utf-8-sig")))
    assert EarlierTable(path).row(ROW.file) == ROW


def test_a_table_beyond_reading_does_not_block_resuming_and_is_kept():
    command = ["recon", "raw.h5", "-o", "maps", "--skip-done"]
    assert main(command) == 0
    path = Path("maps/summary.csv")
    edited = "".join(f'"{line}"\n' for line in path.read_text("utf-8-sig").splitlines())
    path.write_text(edited)
    assert main(command) == 0 and statuses() == ["skipped"]
    assert [kept.read_text() for kept in Path("maps").glob("summary.kept-*.csv")] == [edited]


@pytest.mark.parametrize(
    ("name", "form"),
    [("o.NII.GZ", "nifti"), ("o.Nii", "nifti"), ("o.H5", "h5"), ("o.mrd", "h5"), ("o", "h5")],
)
def test_the_name_chooses_the_format_in_any_case(name, form):
    ((_, target),) = plan([Path("raw.h5")], Path(name), None, False, [])
    assert target.writer is WRITERS[form] and target.destination.path == Path(name)


def test_a_name_that_ends_in_a_slash_is_a_folder():
    assert main(["recon", "raw.h5", "-o", "new/"]) == 0
    assert counts("h5", Path("new/raw.h5")) == (2, 2)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["o.dcm"], "--format dicom -o o"),
        (["o.IMA"], "--format dicom"),
        (["o.npy"], "does not write"),
        (["o.h5.gz"], "does not write"),
        (["o.h5", "--format", "stream"], "does not suit"),
        (["o.NII", "--skip-done"], "need a folder"),
        (["raw.h5/"], "is a file"),
    ],
)
def test_a_name_that_cannot_be_followed_is_refused(options, cause, capsys):
    assert main(["recon", "raw.h5", "-o", *options]) == 2
    assert cause in capsys.readouterr().err and os.listdir() == ["raw.h5"]


def test_a_log_gets_the_forecast_of_a_slow_map(monkeypatch):
    lines, logged = [], threading.Event()

    def note(text, *values):
        lines.append(text % values)
        logged.set()

    monkeypatch.setattr(logging.getLogger("pico_recon"), "info", note)
    with pacing.Work(), progress.progress(1, "frame"):
        pacing.show("maps: 8 probes", seconds_left=600)
        assert logged.wait(60)
    assert lines == ["about 10 min left for maps: 8 probes"]
