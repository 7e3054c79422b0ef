"""Compiled code is kept where it can be, and is never stale."""

import importlib
import os
import signal
import sys

import numpy as np
import pytest
from numba.core import event
from numba.core.codegen import JITCPUCodegen

from pico_recon.base import compiled_cache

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
        monkeypatch.setattr(compiled_cache, "folders", lambda: [tmp_path / f for f in folders])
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


def test_a_ctrl_c_that_the_compiler_swallows_still_stops_the_run(run):
    class Swallows(event.Listener):
        def on_start(self, _event):
            with pytest.raises(KeyboardInterrupt):
                os.kill(os.getpid(), signal.SIGINT)

        def on_end(self, _event):
            pass

    with event.install_listener("numba:compile", Swallows()), pytest.raises(KeyboardInterrupt):
        run("cache")
