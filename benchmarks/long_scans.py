"""The peak memory for long scans, by the order of the input's lines and the output's format."""

import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from pico_recon.simulate.kspace import on_grid
from pico_recon.simulate.objects import channel_covariance, loop_coils, phantom
from pico_recon.simulate.scans import NOISE_LEVEL, RawScan, cartesian_scan

from .measure import in_new_process
from .speed import Bench, Row

SHAPE, COILS = (256, 256), 2  # 1 MB for each slice, both as raw data and as four series
SLICES = (250, 2500)
TARGET = 1.15
CASES = {
    "ISMRMRD in slice order, to ISMRMRD": ("ordered.h5", "out.h5"),
    "… interleaved": ("interleaved.h5", "out.h5"),
    "… interleaved, to NIfTI": ("interleaved.h5", "out.nii"),
}


def long_scans(bench: Bench) -> Iterator[Row]:
    """Each against the first case of the shortest scan. It needs 11 GB in the output folder."""
    usual = 0
    for slices in SLICES:
        with tempfile.TemporaryDirectory(dir=bench.folder) as name:
            raw, out = Path(name).absolute(), Path(name, "out")
            _write_inputs(raw, slices)
            for case, (source, output) in CASES.items():
                out.mkdir()
                options = ["--set=recon.method=rss", f"--set=device={bench.device}"]
                seconds, peak = in_new_process([str(raw / source), "-o", output, *options], out)
                shutil.rmtree(out)
                usual = usual or peak
                ours = f"{seconds:.0f} s, peak {peak / 1e6:.0f} MB"
                yield Row(f"{case}: {slices} slices", ours, ratio=peak / usual, target=TARGET)


def _write_inputs(folder: Path, slices: int) -> None:
    kspace = on_grid(phantom(SHAPE) * loop_coils(COILS, SHAPE))
    scan = cartesian_scan(kspace).with_noise(channel_covariance(COILS, NOISE_LEVEL))
    _write_ismrmrd(folder / "ordered.h5", scan, slices, interleaved=False)
    _write_ismrmrd(folder / "interleaved.h5", scan, slices, interleaved=True)


def _write_ismrmrd(path: Path, scan: RawScan, slices: int, interleaved: bool) -> None:
    """Copies of one slice, 2 mm apart. The `ismrmrd` package would hold them all in memory."""
    header = RawScan(scan.header, []).repeated(slices, "slice").header
    RawScan(header, scan.acquisitions).write(path)
    with h5py.File(path, "r+") as file:
        table = file["dataset/data"]
        lines, start = table[-SHAPE[0] :], len(table) - SHAPE[0]
        count = slices * len(lines)
        table.resize(start + count, axis=0)
        for places in np.split(np.arange(count), slices):
            line, number = divmod(places, slices) if interleaved else divmod(places, SHAPE[0])[::-1]
            rows = lines[line]
            rows["head"]["idx"]["slice"] = number
            rows["head"]["position"][:, 2] = 2 * number
            table[start + places[0] : start + places[-1] + 1] = rows
