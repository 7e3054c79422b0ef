"""FFTs of a line of points, in place, and so of `LANES` lines of numbers at once.

Nothing is sorted. The forward FFT (decimation in frequency) leaves the frequencies in the order of
`frequencies`, and the inverse (decimation in time) takes them so. Neither is normalised.

Zero padding is not transformed. If a line is padded to twice its length, its even frequencies are
the FFT of the line itself, and its odd ones are the FFT of the line times a phase ramp.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.compiled import inlined
from ...base.lanes import load, store, zero
from .butterflies import HALF_POINT, LAST_RADICES, RADICES, forward_stage, inverse_stage


class Axis(NamedTuple):
    extent: int  # the voxels along it
    length: int  # of one FFT
    parities: int  # 2 if the even and the odd frequencies each take an FFT
    ramps: Array  # (parity, length)
    radices: Array  # (stage,); there are none along an axis that is not transformed
    spans: Array  # (stage,) the distance between the points of a butterfly
    twiddles: Array  # (stage, length)


@functools.lru_cache(256)
def plan(extent: int, grid: int) -> Axis:
    """For `extent` voxels on a `grid` that `is_fast`. A grid of 1 stands for no transform."""
    parities = _parities(extent, grid)
    length = extent if grid == 1 else grid // parities
    radices = _radices(grid // parities)
    assert radices is not None
    spans = [math.prod(radices[stage + 1 :]) for stage in range(len(radices))]
    twiddles = np.zeros((len(radices), length), np.complex64)
    for row, radix, span in zip(twiddles, radices, spans, strict=True):
        row[: span * radix] = _roots(span, radix, span * radix).ravel()
    ramps = _roots(parities, length, grid)
    return Axis(
        extent, length, parities, ramps, np.array(radices, int), np.array(spans, int), twiddles
    )


def is_fast(extent: int, grid: int) -> bool:
    return _radices(grid // _parities(extent, grid)) is not None


def frequencies(axis: Axis) -> Array:
    """(parity, length): the index in an ordinary FFT of each result. 0 with no transform."""
    order = np.zeros(1, int)
    for radix in axis.radices[::-1]:
        order = np.add.outer(np.arange(radix), radix * order).ravel()
    order = np.broadcast_to(order, axis.length)
    indices: Array = np.arange(axis.parities)[:, None] + axis.parities * order
    return indices


def _parities(extent: int, grid: int) -> int:
    return 2 if grid % 2 == 0 and grid >= 2 * extent else 1


@functools.cache
def _radices(length: int, last: bool = True) -> tuple[int, ...] | None:
    """The fewest stages, with radices as even as can be. None if no stages make that length."""
    if length == 1:
        return ()
    options = [
        (*earlier, radix)
        for radix in (LAST_RADICES if last else RADICES)
        if length % radix == 0 and (earlier := _radices(length // radix, False)) is not None
    ]
    return min(options, key=lambda radices: (len(radices), sum(radices), radices), default=None)


def _roots(rows: int, columns: int, n: int) -> Array:
    products = np.outer(np.arange(rows), np.arange(columns))
    roots: Array = np.exp(-2j * np.pi * products / n).astype(np.complex64)
    return roots


@inlined
def forward(line: Array, axis: Axis, soon: int, also_soon: int) -> None:
    """Meanwhile, the CPU fetches the lines at two addresses that will be needed `soon`."""
    for stage in range(len(axis.radices)):
        done = stage * axis.length * HALF_POINT
        radix, span, twiddles = axis.radices[stage], axis.spans[stage], axis.twiddles[stage]
        forward_stage(
            line.ctypes.data, line.strides[0], axis.length, radix, span, twiddles.ctypes.data,
            soon + done, also_soon + done,
        )  # fmt: skip


@inlined
def inverse(line: Array, axis: Axis, soon: int, also_soon: int) -> None:
    for step in range(len(axis.radices)):
        stage, done = len(axis.radices) - 1 - step, step * axis.length * HALF_POINT
        radix, span, twiddles = axis.radices[stage], axis.spans[stage], axis.twiddles[stage]
        inverse_stage(
            line.ctypes.data, line.strides[0], axis.length, radix, span, twiddles.ctypes.data,
            soon + done, also_soon + done,
        )  # fmt: skip


@inlined
def start(array: Array) -> int:
    """Its address."""
    return int(np.intp(array.ctypes.data))


@inlined
def after(array: Array) -> int:
    """The address of the line that follows this one."""
    return start(array) + len(array) * array.strides[0]


@inlined
def split(line: Array, odd: Array, axis: Axis) -> None:
    """Pad the line to the FFT's length, and make the line of the `odd` frequencies, if any."""
    for i in range(axis.extent, axis.length):
        store(line[i], zero())
    if axis.parities == 2:
        for i in range(axis.length):
            store(odd[i], load(line[i]) * axis.ramps[1, i])


@inlined
def merge(line: Array, odd: Array, axis: Axis) -> None:
    """The adjoint of `split`."""
    if axis.parities == 2:
        for i in range(axis.extent):
            store(line[i], load(line[i]) + load(odd[i]) * axis.ramps[1, i].conjugate())
