"""The report's time against that of the reconstruction that it describes."""

import contextlib
import io
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from pico_recon.cli import main

from . import cases
from .speed import Bench, Row

_RUNS = 3  # the first also imports the command


def report(bench: Bench) -> Iterator[Row]:
    case = cases.cartesian((96, 96), 8, (1, 2))
    for counter in ("slice", "repetition"):
        yield _row(bench, cases.repeated(case, 20, counter), f"20 {counter}s", _RUNS)
    yield _row(bench, cases.repeated(case, 1000), "1,000 repetitions", 1)


def _row(bench: Bench, case: cases.Case, frames: str, runs: int) -> Row:
    with tempfile.TemporaryDirectory() as name:
        raw, output = Path(name) / "raw.mrd", Path(name) / "out.h5"
        raw.write_bytes(case.scan.stream())
        recon = ["recon", str(raw), "-o", str(output), f"--set=device={bench.device}"]
        theirs = min(_seconds(recon) for _ in range(runs))
        ours = min(_seconds(["report", str(output)]) for _ in range(runs))
        megabytes = output.with_suffix(".html").stat().st_size / 1e6
    return Row(
        f"The report of {frames}, 96², 8 coils, R = 2",
        f"{ours:.2f} s, {megabytes:.1f} MB",
        f"their reconstruction {theirs:.2f} s",
        ours / theirs,
        1,
    )


def _seconds(command: list[str]) -> float:
    started = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        if main([*command, "--overwrite"]):
            raise RuntimeError(f"{command[0]} failed")
    return time.perf_counter() - started
