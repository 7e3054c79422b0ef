"""GRAPPA, EPI, multiband and off-resonance, each against our plain one in the same run."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch

from pico_recon.base.compute import select
from pico_recon.base.threads import single_threaded
from pico_recon.encoding.coil_encoding import Encoding
from pico_recon.encoding.noncartesian import NonCartesianSampling
from pico_recon.encoding.off_resonance import OffResonance, OffResonantEncoding
from pico_recon.formats.readers import open_scan
from pico_recon.pipeline.run import Outcome, Pipeline
from pico_recon.settings import Settings
from pico_recon.simulate.epi import as_reference, epi_scan
from pico_recon.simulate.kspace import spiral
from pico_recon.simulate.objects import channel_covariance, field_map, loop_coils, phantom
from pico_recon.simulate.scans import NOISE_LEVEL, RawScan

from . import cases
from .measure import cold
from .multiband_scan import Multiband, head
from .speed import Bench, Row

_REPEATS = 5
_LEAST_SECONDS = 15  # a small scan is repeated for this long, to even out the host's load


def grappa(bench: Bench) -> Iterator[Row]:
    scans = {
        "Cartesian 320², 16 coils, R = 3": cases.cartesian((320, 320), 16, (1, 3)),
        "Cartesian 96×96×48, 16 coils, 2×2": cases.cartesian((48, 96, 96), 16, (2, 2)),
    }
    files = {
        name: case.scan.write(bench.folder / f"{len(name)}.h5") for name, case in scans.items()
    }
    if cases.SHARED.is_dir():
        files["Real Skyra 192×144, 14 coils, R = 3"] = cases.SHARED / "scans/skyra_r3.h5"
    for name, path in files.items():
        seconds: list[list[float]] = []
        while len(seconds) < _REPEATS or np.sum(seconds) < _LEAST_SECONDS:
            seconds.append([sum(_frame_seconds(path, m, bench)) for m in ("grappa", "sense")])
        ours, sense = np.median(seconds, axis=0)
        yield Row(f"GRAPPA: {name}", f"{ours:.2f} s", f"SENSE {sense:.2f} s", ours / sense, 1)
        if name in scans:
            path.unlink()


def epi_series(bench: Bench) -> Iterator[Row]:
    path = _epi(4, 20).scan.write(bench.folder / "epi.h5")
    for method in ("sense", "grappa"):
        _frame_seconds(path, method, bench)
        seconds = np.median([_frame_seconds(path, method, bench) for _ in range(_REPEATS)], axis=0)
        first, later = np.mean(seconds[:4]), np.mean(seconds[4:])
        name = f"EPI 64², 32 coils, R = 2, 4 slices, {method}: a slice after the first volume"
        yield Row(name, f"{later:.3f} s", f"in the first {first:.2f} s", later / first, 0.2)
    path.unlink()
    peaks = {n: cold(_epi(4, n), {"device": bench.device})[1] for n in (200, 20)}
    sizes = [f"{peak / 1e6:.0f} MB for {n} volumes" for n, peak in peaks.items()]
    yield Row("… peak memory", *sizes, peaks[200] / peaks[20])


def multiband(bench: Bench) -> Iterator[Row]:
    """Both scans have the same single-band lines. 104 / 3 is no whole number of voxels."""
    maps, images = head(32, 60, (104, 104))
    together = Multiband(maps * images, 6, 1 / 3, is_epi=True)
    alone, noise = together.alone(24), channel_covariance(32, NOISE_LEVEL)
    one_by_one = Multiband(maps * images, 1, 0, is_epi=True).together()
    scans = together.scan(alone + together.together(3)), together.scan(alone + one_by_one, False)
    paths = [s.with_noise(noise).write(bench.folder / f"{n}.h5") for n, s in enumerate(scans)]
    for method in ("sense", "grappa"):
        ours, single = (_frame_seconds(path, method, bench) for path in paths)
        first, later, single = sum(ours[:60]), sum(ours[60:]) / 2, sum(single)
        name = f"Multiband EPI 104², 32 coils, factor 6, 60 slices, {method}"
        yield Row(name, f"{first:.1f} s", f"one by one {single:.1f} s", first / single, 2)
        yield Row(
            "… a later volume", f"{later:.1f} s", f"the first {first:.1f} s", later / first, 0.2
        )
    for path in paths:
        path.unlink()


@single_threaded()
def off_resonance(bench: Bench) -> Iterator[Row]:
    shape, k = (1, 160, 160), spiral(160, 12, 3750)
    sampling = NonCartesianSampling(shape, np.pad(k.reshape(-1, 2)[:, ::-1], [(0, 0), (1, 0)]))
    field = OffResonance(field_map(shape, 250), np.tile(np.arange(3750) * 4e-6, len(k)), 1e-3)
    maps, compute = torch.from_numpy(loop_coils(8, shape))[:, None], select(bench.device)
    corrected = OffResonantEncoding(maps, sampling, field, compute)
    plain = Encoding(maps, sampling, compute)
    image = torch.from_numpy(phantom(shape))[None, None].to(compute.device)
    seconds = [
        [_seconds(lambda e=e: e.normal(image).cpu()) for e in (corrected, plain)]
        for _ in range(4 * _REPEATS)
    ]
    ours, one = np.median(seconds, axis=0)
    name = f"A product with 250 Hz over a 15 ms spiral, 160², 8 coils: rank {corrected.rank}"
    peer = f"the rank times a plain one, {corrected.rank * one * 1e3:.0f} ms"
    yield Row(name, f"{ours * 1e3:.0f} ms", peer, ours / (corrected.rank * one), 1.5)


def _epi(slices: int, volumes: int) -> cases.Case:
    images, errors = phantom((64, 64)) * loop_coils(32, (64, 64)), {"delay": 2, "phase_error": 0.3}
    full = epi_scan(images, shots=2, **errors)
    reference = RawScan(full.header, as_reference(full, 24)).repeated(slices, "slice")
    series = epi_scan(images, 2, **errors).repeated(slices, "slice").repeated(volumes)
    scan = RawScan(series.header, reference.acquisitions + series.acquisitions)
    return cases.Case(scan.with_noise(channel_covariance(32, NOISE_LEVEL)), (64, 64), np.empty(0))


def _frame_seconds(path: Path, method: str, bench: Bench) -> list[float]:
    """From the raw file to each frame's image and maps."""
    settings = Settings().updated({"device": bench.device, "recon.method": method})
    ends = [time.perf_counter()]
    with open_scan(path) as scan:
        for item in Pipeline(scan, settings):
            if isinstance(item, Outcome):
                if item.lost:
                    raise RuntimeError(item.text)
                ends.append(time.perf_counter())
    return np.diff(ends).tolist()


def _seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started
