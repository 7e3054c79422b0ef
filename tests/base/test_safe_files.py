"""No file is replaced unasked, no finished result is dropped, and no killed run leaves litter."""

import errno
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from pico_recon.base import safe_files
from pico_recon.base.safe_files import NameTaken, publish, replacing, staging, write_all

WRITER = """
import pathlib, sys
from pico_recon.base.safe_files import replacing
with replacing(pathlib.Path(sys.argv[1])) as partial:
    partial.write_text("theirs")
    print(flush=True)
    sys.stdin.read()
"""


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=["hard links", "no hard links"])
def _any_disk(request, monkeypatch):
    def refuse(*_paths, **_options):
        raise OSError(errno.EPERM, "Operation not permitted")

    if request.param == "no hard links":
        monkeypatch.setattr(os, "link", refuse)


def files():
    return {str(path): path.read_text() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.usefixtures("_any_disk")
@pytest.mark.parametrize("after_the_last_test", [False, True])
def test_a_file_that_appears_stays_and_so_does_the_result(after_the_last_test, monkeypatch):
    if after_the_last_test:
        monkeypatch.setattr(safe_files, "check_target", lambda *_: None)
    with (
        pytest.raises(NameTaken, match=r"out\.h5 exists") as caught,
        replacing(Path("out.h5"), overwrite=False) as partial,
    ):
        partial.write_text("ours")
        Path("out.h5").write_text("theirs")
    kept = caught.value.kept
    assert files() == {"out.h5": "theirs", kept: "ours"}
    assert kept in str(caught.value) and kept.endswith(".h5")


@pytest.mark.usefixtures("_any_disk")
def test_files_take_their_names_together_or_are_kept_together(monkeypatch):
    monkeypatch.setattr(safe_files, "check_target", lambda *_: None)
    ours = [(Path("a"), b"1"), (Path("b"), b"2")]
    write_all(ours, False, [])
    assert files() == {"a": "1", "b": "2"}
    Path("a").unlink()
    Path("b").write_text("theirs")
    with pytest.raises(NameTaken, match="b exists") as caught:
        write_all(ours, False, [])
    kept = caught.value.kept
    assert files() == {"b": "theirs", f"{kept}/a": "1", f"{kept}/b": "2"}


def test_an_earlier_output_goes_only_on_request_and_an_input_never():
    for name in ("stale", "input"):
        Path(name).write_text(name)

    def write(overwrite):
        with staging(Path("a")) as folder:
            (folder / "a").write_text("new")
            earlier = [Path("stale"), Path("input")]
            publish([(folder / "a", Path("a"))], overwrite, [Path("input")], earlier)

    with pytest.raises(NameTaken, match="stale exists") as caught:
        write(overwrite=False)
    write(overwrite=True)
    assert files() == {"a": "new", "input": "input", caught.value.kept: "new"}


def test_a_later_run_removes_what_a_killed_one_left_and_nothing_of_a_living_one():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with (
        subprocess.Popen([sys.executable, "-c", WRITER, "other"], **pipes) as killed,
        subprocess.Popen([sys.executable, "-c", WRITER, "out"], **pipes) as alive,
    ):
        assert killed.stdout.readline() and alive.stdout.readline()
        killed.kill()
        killed.wait()
        assert len(os.listdir()) == 2
        write_all([(Path("out"), b"ours")], False, [])
        assert sorted(name[:4] for name in os.listdir()) == [".out", "out"]
        alive.stdin.close()
        assert alive.wait() == 0
    assert os.listdir() == ["out"] and files() == {"out": "theirs"}


def test_without_a_lock_to_go_by_only_this_outputs_or_old_leftovers_are_removed():
    for name in (".out.0123abcd.partial", ".other.0123abcd.partial"):
        Path(name).write_text("of an earlier release")
    for name, days in ((".recent.0123abcd.partial", 1), (".old.0123abcd.partial", 8)):
        lock = Path(name, ".pico-recon.lock")
        lock.parent.mkdir()
        lock.write_text("a host whose locks we may not see")
        for path in (lock, lock.parent):
            os.utime(path, (time.time() - days * 86400,) * 2)
    write_all([(Path("out"), b"")], False, [])
    assert sorted(os.listdir()) == [".other.0123abcd.partial", ".recent.0123abcd.partial", "out"]
