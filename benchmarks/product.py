"""One product with the normal operator on one core, and its GFLOP/s beside that core's peak.

An FFT of n points counts as 5 n log₂ n operations, by the usual convention. Lines that are all
padding are skipped, and not counted. The peak is a loop of nothing but fused multiply-adds, at two
operations each. An FFT is mostly additions, at one.
"""

import math
import time
from collections.abc import Callable, Iterator

import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils

from pico_recon.base.compiled import compiled
from pico_recon.base.compute import HOST, Compute
from pico_recon.base.lanes import LANES, REAL, Vector, instructions
from pico_recon.base.memory import host_memory
from pico_recon.base.threads import single_threaded
from pico_recon.encoding.convolution import CoilConvolution
from pico_recon.encoding.fused import layout

from .speed import Bench, Row

# Coils, batch, the maps' extent, and the spectrum's grid.
CASES = {
    "13 coils, 193×167 on 400×360": (13, 1, (1, 193, 167), (1, 400, 360)),
    "16 coils, 256² on 512²": (16, 1, (1, 256, 256), (1, 512, 512)),
    "8 coils, 230×180 Cartesian, 8 replicas": (8, 8, (1, 230, 180), (1, 230, 180)),
    "16 coils, 320², whole readouts": (16, 1, (1, 320, 320), (1, 320, 1)),
    "8 coils, 96×96×64, whole readouts": (8, 1, (64, 96, 96), (64, 96, 1)),
    "8 coils, 64³ on 128³": (8, 1, (64, 64, 64), (128, 128, 128)),
}
_CHAINS = 12  # of independent multiply-adds: more than the CPU overlaps, and within its registers
_STEPS = 1_000_000
_SECONDS = 0.5  # for each timing


def product(_bench: Bench) -> Iterator[Row]:
    with single_threaded():
        peak = _peak()
        for name, case in CASES.items():
            yield _row(name, peak, *case)


def _row(name: str, peak: float, coils: int, batch: int, extent: tuple, grid: tuple) -> Row:
    generator = torch.Generator().manual_seed(0)
    maps, images = (
        torch.randn(count, 1, *extent, dtype=torch.complex64, generator=generator)
        for count in (coils, batch)
    )
    one_core = Compute(HOST, host_memory(), parallel=False)
    spectrum = torch.rand(grid, generator=generator)
    convolution = CoilConvolution(maps, tuple(map(slice, extent)), spectrum, one_core)
    fused = _seconds(lambda: convolution.fused(images)) / batch
    plain = _seconds(lambda: convolution.plain(images)) / batch
    rate = coils * _operations(extent, grid) / fused
    return Row(
        f"One product: {name}",
        f"{fused * 1e3:.2g} ms, {rate / 1e9:.0f} GFLOP/s of a peak of {peak / 1e9:.0f}",
        f"Plain torch, {plain * 1e3:.3g} ms",
        fused / plain,
    )


def _operations(extent: tuple, grid: tuple) -> float:
    """For one coil."""
    shape, ffts = list(extent), 0.0
    for axis in (1, 0, 2):  # the order of the passes; each pads only its own axis
        shape[axis] = max(grid[axis], extent[axis])
        ffts += 2 * 5 * math.prod(shape) * math.log2(grid[axis])
    return ffts + 14 * math.prod(extent) + 2 * math.prod(shape)


def _seconds(work: Callable[[], object]) -> float:
    """The median of this thread's CPU time, after one call to warm up."""
    work()
    times: list[float] = []
    while len(times) < 3 or sum(times) < _SECONDS:
        started = time.thread_time()
        work()
        times.append(time.thread_time() - started)
    return sorted(times)[len(times) // 2]


def _peak() -> float:
    vectors = layout.empty((_CHAINS,), REAL)
    layout.numbers(vectors).fill(1)
    return 2 * LANES * _CHAINS * _STEPS / _seconds(lambda: _multiply_adds(vectors))


@instructions(types.none)
def _chains(builder: ir.IRBuilder, address: ir.Value) -> None:
    half = Vector.filled(builder, ir.FloatType()(0.5))
    with cgutils.for_range(builder, cgutils.intp_t(_STEPS)):
        for chain in range(_CHAINS):
            (Vector.at(builder, address, chain) * half + half).store(address, chain)


@compiled
def _multiply_adds(vectors) -> None:
    _chains(vectors[0])
