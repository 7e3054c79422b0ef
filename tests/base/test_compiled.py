"""Compiled code is kept where it can be, and is never stale."""

import importlib
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from numba.core import event
from numba.core.codegen import JITCPUCodegen

from pico_recon.base import compiled, compiled_cache, compiled_files, pacing
from pico_recon.base.compiled import LEAST_VALUES, takes_compiled_form

LOOP = """
from pico_recon.base.compiled import compiled
from .helper import FACTOR

@compiled
def scale(values):
    values[0] *= FACTOR
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Import a small package afresh, and call it. Gives its result, and whether it compiled."""
    package = tmp_path / "loops"
    package.mkdir()
    (package / "loop.py").write_text(LOOP)
    (package / "helper.py").write_text("from .constants import FACTOR")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def run(*folders, factor=2):
        (package / "constants.py").write_text(f"FACTOR = {factor}")
        monkeypatch.setattr(compiled_files, "folders", lambda: [tmp_path / f for f in folders])
        compiled_cache._hash_of_sources.cache_clear()
        importlib.invalidate_caches()
        for name in [name for name in sys.modules if name.partition(".")[0] == "loops"]:
            del sys.modules[name]
        scale, values = importlib.import_module("loops.loop").scale, np.ones(1)
        scale(values)
        return values[0], bool(scale.stats.cache_misses)

    return run


def test_a_change_in_a_helper_or_another_cpu_compiles_anew(run, monkeypatch):
    assert run("cache") == (2, True)
    assert run("cache") == (2, False)
    assert run("cache", factor=3) == (3, True)
    monkeypatch.setattr(JITCPUCodegen, "magic_tuple", lambda _: ("another", "cpu", ""))
    assert run("cache") == (2, True)


def test_folders_that_cannot_be_written_are_read_or_passed_over(run, tmp_path):
    unusable = "loops/loop.py/cache"
    assert run(unusable) == (2, True)
    assert run(unusable, "installed") == (2, True)
    (tmp_path / "installed").chmod(0o555)
    assert run("home", "installed") == (2, False)
    (tmp_path / "installed").chmod(0o755)


def test_a_damaged_file_is_replaced(run, tmp_path):
    run("cache")
    (path,) = (tmp_path / "cache").iterdir()
    path.write_bytes(path.read_bytes().replace(b"ELF", b"elf")[:-1])
    assert run("cache") == (2, True)
    assert run("cache") == (2, False)


def test_only_our_files_that_have_long_been_unused_are_deleted(run, tmp_path):
    folder = tmp_path / "cache"
    run("cache")
    (used,) = folder.iterdir()
    names = [f"scale-{digit * 32}.numba" for digit in "0123"]
    unused, recent, foreign, link, renamed = (folder / name for name in [*names, "mine.numba"])
    for path in (unused, recent, renamed):
        path.write_bytes(used.read_bytes())
    foreign.write_bytes(b"another program's")
    link.symlink_to(renamed)
    for path in (used, unused, foreign, renamed):
        os.utime(path, (0, time.time() - 31 * 86_400))
    assert run("cache") == (2, False)
    before = set(folder.iterdir())
    run("cache", factor=3)
    assert before - set(folder.iterdir()) == {unused}


def test_a_version_or_the_api_is_no_source_of_compiled_code(monkeypatch):
    """Reading all of the package would add a second to each start."""
    read, read_bytes = [], Path.read_bytes
    monkeypatch.setattr(Path, "read_bytes", lambda path: read.append(path) or read_bytes(path))
    compiled_cache._hash_of_sources.__wrapped__(Path(compiled.__file__))
    assert {path.parent.name for path in read} == {"base"}


SMALL, IMAGES = LEAST_VALUES + 1, torch.zeros(8, 1)


@pytest.fixture
def new_process(monkeypatch, tmp_path):
    def start():
        monkeypatch.setattr(compiled_files, "folders", lambda: [tmp_path / "cache"])
        monkeypatch.setattr(compiled, "_payback", compiled._Payback())

    start()
    return start


def test_a_small_problem_is_compiled_only_once_it_has_run_for_long(new_process):
    forms = [takes_compiled_form(IMAGES, SMALL) for _ in range(2000)]
    assert forms == sorted(forms)
    assert forms.index(True) > 300
    assert not takes_compiled_form(IMAGES, LEAST_VALUES)


def test_a_real_scan_is_compiled_at_once_and_so_are_its_smaller_steps(new_process):
    assert takes_compiled_form(IMAGES, 8 * 512**2)
    assert takes_compiled_form(IMAGES, SMALL)


def test_a_small_problem_takes_code_that_is_at_hand(run, new_process, monkeypatch):
    run("loops/loop.py/unusable")
    assert takes_compiled_form(IMAGES, SMALL)
    run("cache")
    new_process()
    assert takes_compiled_form(IMAGES, SMALL)
    new_process()
    monkeypatch.setattr(compiled_cache, "__version__", "another")
    assert not takes_compiled_form(IMAGES, SMALL)


class LongStep(event.Listener):
    """The compiler asks for a stop, and goes on with its step until it is released."""

    def __init__(self, stop):
        self.stop, self.released, self.ended = stop, threading.Event(), threading.Event()

    def on_start(self, _event):
        self.stop()
        self.released.wait(20)

    def on_end(self, _event):
        self.ended.set()


@pytest.mark.parametrize("error", [KeyboardInterrupt, pacing.Stopped])
def test_a_stop_does_not_wait_for_the_compiler(run, error):
    with pacing.Work() as work:
        stops = {KeyboardInterrupt: lambda: os.kill(os.getpid(), signal.SIGINT)}
        step = LongStep(stops.get(error, work.stop.set))
        event.register("numba:compile", step)
        try:
            with pytest.raises(error):
                run("cache")
            assert not step.ended.is_set()
        finally:
            step.released.set()
            step.ended.wait(20)
            event.unregister("numba:compile", step)
    for thread in threading.enumerate():
        if thread.name == "pico-recon compiler":
            thread.join()
    assert run("cache") == (2, False)


STOPPED_PROGRAM = """
import atexit, os, signal, sys, time
from pico_recon import cli
from pico_recon.base.compiler_thread import in_compiler_thread
from pico_recon.commands import health

def compile_for_long():
    os.kill(os.getpid(), signal.SIGINT)
    time.sleep(60)

def run(_arguments):
    print("begun")
    in_compiler_thread(compile_for_long)

atexit.register(print, "an ordinary exit")
health.run, sys.argv[1:] = run, ["health"]
sys.exit(cli.program())
"""


def test_the_program_ends_with_its_output_while_the_compiler_runs():
    done = subprocess.run([sys.executable, "-c", STOPPED_PROGRAM], capture_output=True, timeout=30)
    assert (done.returncode, done.stdout, done.stderr) == (130, b"begun\n", b"")
