"""`recon` of many files: in one process, on a local cluster, and on a real Dask cluster."""

import contextlib
import csv
import os
import shutil
import sys
import threading
from pathlib import Path

import numpy as np
import psutil
import pytest
from benchmarks.dask_cluster import dask_cluster

from pico_recon.cli import main
from pico_recon.commands.archive import cluster
from pico_recon.commands.archive.task import on_own_gpu
from pico_recon.settings import Settings
from pico_recon.simulate.objects import phantom
from support.cases import COVARIANCE, cartesian
from support.replay import SNR, G, read_file

NAMES = ["=1+1.h5", "bad.h5", 'b, "é".h5', "c.h5"]


@pytest.fixture(autouse=True)
def _raw_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("raw").mkdir()
    for seed, name in enumerate(NAMES):
        cartesian((32, 24)).with_noise(COVARIANCE * (1 + seed), seed, 4).write(Path("raw", name))
    Path("raw/bad.h5").write_text("no scan")


def recon(output, *options):
    status = main(["recon", "raw", "-o", output, *options])
    with Path(output, "summary.csv").open(encoding="utf-8-sig", newline="") as file:
        return status, {row["file"]: row for row in csv.DictReader(file)}


def assert_equals_one_process(output, rows):
    assert main(["recon", "raw", "-o", "plain"]) == 1
    for name in set(NAMES) - {"bad.h5"}:
        ours, plain = read_file(Path(output, name)), read_file(Path("plain", name))
        assert len(ours.images) == 4
        for image, expected in zip(ours.images, plain.images, strict=True):
            np.testing.assert_array_equal(image.data, expected.data)
        row = rows["'" + name if name.startswith("=") else name]
        inside = phantom((32, 24)) != 0
        assert (row["status"], row["frames"]) == ("done", "1")
        assert float(row["snr_median"]) == pytest.approx(np.median(plain[SNR][inside]), rel=0.1)
        assert float(row["g_median"]) == pytest.approx(np.median(plain[G][inside]), rel=0.02)
    assert rows["bad.h5"]["status"] == "failed" and "bad.h5 is" in rows["bad.h5"]["message"]


def test_running_again_skips_what_is_done_and_keeps_its_figures(capsys):
    status, first = recon("out", "--skip-done")
    assert status == 1 and "snr_median" in capsys.readouterr().out
    assert_equals_one_process("out", first)
    written = Path("out/c.h5").stat().st_mtime_ns
    shutil.copyfile("raw/c.h5", "raw/bad.h5")
    status, second = recon("out", "--skip-done")
    assert status == 0 and Path("out/c.h5").stat().st_mtime_ns == written
    assert second["bad.h5"]["snr_median"] == first["c.h5"]["snr_median"]
    assert all(second[name] == first[name] for name in first if name != "bad.h5")


def test_a_table_that_is_not_ours_is_not_replaced(capsys):
    Path("out").mkdir()
    Path("out/summary.csv").write_text("file,dose\na,1\n")
    assert main(["recon", "raw", "-o", "out", "--skip-done"]) == 2
    assert (
        "--overwrite" in capsys.readouterr().err and "dose" in Path("out/summary.csv").read_text()
    )


def test_a_local_cluster_listens_on_loopback_and_gives_the_same_results(monkeypatch):
    results, addresses, environment = cluster.results, set(), dict(os.environ)

    def watched(client, tasks):
        for process in (psutil.Process(), *psutil.Process().children(recursive=True)):
            with contextlib.suppress(psutil.NoSuchProcess):
                listening = [c for c in process.net_connections() if c.status == "LISTEN"]
                addresses.update(connection.laddr.ip for connection in listening)
        return results(client, tasks)

    monkeypatch.setattr(cluster, "results", watched)
    status, rows = recon("out", "--jobs", "1")
    assert status == 1 and addresses == {"127.0.0.1"} and dict(os.environ) == environment
    assert_equals_one_process("out", rows)


def test_a_killed_worker_of_a_real_cluster_costs_no_file(tmp_path):
    # A worker that opens this pipe waits until it is killed. The file then takes the pipe's place.
    Path("raw/c.h5").rename("c.h5")
    os.mkfifo("raw/c.h5")
    (tmp_path / "elsewhere").mkdir()
    with dask_cluster(tmp_path / "elsewhere", workers=2) as client:
        workers = [psutil.Process(pid) for pid in client.run(os.getpid).values()]
        killed = []

        def holds_the_pipe(worker):
            return any(
                Path(fd).resolve().name == "c.h5" for fd in Path(f"/proc/{worker.pid}/fd").iterdir()
            )

        def kill():
            with Path("raw/c.h5").open("wb"):
                while not killed:
                    with contextlib.suppress(OSError):
                        killed.extend(filter(holds_the_pipe, workers))
                Path("c.h5").replace("raw/c.h5")
                killed[0].kill()

        threading.Thread(target=kill, daemon=True).start()
        status, rows = recon("out", "--scheduler", client.scheduler.address)
    assert status == 1 and len(killed) == 1
    assert_equals_one_process("out", rows)


def test_workers_of_one_host_take_its_gpus_in_turn(monkeypatch):
    monkeypatch.setattr("torch.cuda.is_available", lambda: True)
    monkeypatch.setattr("torch.cuda.device_count", lambda: 2)
    before = {"tcp://a:1": 0, "tcp://a:2": 1}
    numbers = cluster._numbered(["tcp://a:2", "tcp://a:3", "tcp://a:4", "tcp://b:1"], before)
    devices = [on_own_gpu(Settings(), number).device for number in numbers.values()]
    assert devices == ["cuda:1", "cuda:0", "cuda:0", "cuda:0"]
    assert on_own_gpu(Settings(device="cpu"), 1).device == "cpu"


def test_workers_whose_gpus_dask_cuda_has_rotated_get_one_each(monkeypatch):
    monkeypatch.setattr("torch.cuda.is_available", lambda: True)
    monkeypatch.setattr("torch.cuda.device_count", lambda: 4)
    for lists in (["0,1,2,3", "1,2,3,0", "2,3,0,1", "3,0,1,2"], ["0,1,2,3"] * 4):
        visible = {f"tcp://a:{port}": gpus for port, gpus in enumerate(lists)}
        used = [
            visible[address].split(",")[int(on_own_gpu(Settings(), number).device[-1])]
            for address, number in cluster._numbered(list(visible), {}, visible).items()
        ]
        assert sorted(used) == ["0", "1", "2", "3"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["-o", "out", "--jobs", "2"], "pico-recon[cluster]"),
        (["-o", "out", "--jobs", "0"], "1 or more"),
        (["-o", "out", "--jobs", "100000"], "limit"),
        (["-o", "out.h5", "--jobs", "2"], "need a folder"),
        (["-o", "-", "--skip-done"], "not a stream"),
    ],
)
def test_what_cannot_run_names_its_cause(options, cause, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert main(["recon", "raw", *options]) == 2
    assert cause in capsys.readouterr().err and not Path("out").exists()
