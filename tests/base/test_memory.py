"""The memory that is free within the process's limits."""

import subprocess
import sys

import pytest

from pico_recon.base import memory

GB = 10**9


@pytest.mark.parametrize(
    ("own", "folder", "names"),
    [
        ("0::/", "", memory._VERSION_2),
        ("0::/site/job", "site", memory._VERSION_2),
        ("3:cpu:/\n4:memory:/docker/abc", "memory", memory._VERSION_1),
    ],
)
def test_a_containers_limit_counts_all_its_processes(tmp_path, monkeypatch, own, folder, names):
    group = tmp_path / folder
    group.mkdir(exist_ok=True)
    (tmp_path / "own").write_text(own)
    (group / names[0]).write_text(f"{GB}\n")
    (group / names[1]).write_text(f"{GB * 9 // 10}\n")
    (group / "memory.stat").write_text(f"anon 5\n{names[2]} {GB // 10}\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    assert memory.host_memory() == GB // 5


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce it")
def test_ulimit_counts():
    code = "from pico_recon.base.memory import host_memory; print(host_memory())"
    command = ["sh", "-c", 'ulimit -v 500000; "$0" -c "$1"', sys.executable, code]
    assert 0.3 * GB < int(subprocess.check_output(command)) < 500_000 * 1024
