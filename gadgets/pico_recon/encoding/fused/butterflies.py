"""The stages of an FFT, written out as vector instructions.

`dft` is ordinary arithmetic on a few points. It runs once, while the code is compiled, and leaves
the instructions of a butterfly, whose points stay in the CPU's registers.
"""

import cmath
import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from ...base.arrays import Array
from ...base.lanes import CACHE_LINE, POINT, Complex, Vector, instructions, write_fetch

# Larger butterflies overflow the CPU's registers, and take longer than two stages.
RADICES = (2, 3, 4, 5, 6, 7, 8, 10, 12)
# A length may have one of these primes as well. The last stage needs no twiddle factors.
LAST_RADICES = (*RADICES, 11, 13, 17, 19, 23)

HALF_POINT = POINT.itemsize // 2  # bytes
_NUMBER = ir.LiteralStructType([ir.FloatType()] * 2)  # complex64


def dft(points: list[Complex], sign: int) -> list[Complex]:
    """X[k] = Σ_j points[j] · exp(sign · 2πi jk / n)."""
    n = len(points)
    if n == 2:
        return [points[0] + points[1], points[0] - points[1]]
    splits = [(a, n // a) for a in range(2, math.isqrt(n) + 1) if n % a == 0]
    if not splits:
        return _odd_dft(points, sign)
    for a, b in splits:
        if math.gcd(a, b) == 1:  # Good and Thomas: a 2D transform of the points in another order
            rows = [dft([points[(b * i + a * j) % n] for j in range(b)], sign) for i in range(a)]
            columns = [dft(list(column), sign) for column in zip(*rows, strict=True)]
            return [columns[k % b][k % a] for k in range(n)]
    a, b = splits[-1]  # Cooley and Tukey
    rows = [dft(points[i::a], sign) for i in range(a)]
    columns = [
        dft([_turned(rows[i][k], sign * i * k, n) for i in range(a)], sign) for k in range(b)
    ]
    return [columns[k % b][k // b] for k in range(n)]


def _odd_dft(points: list[Complex], sign: int) -> list[Complex]:
    """Points j and n - j share their cosines and sines, and so do results k and n - k."""
    n = len(points)
    half = range(1, n // 2 + 1)
    sums = [points[j] + points[n - j] for j in half]
    differences = [points[j] - points[n - j] for j in half]
    angles = [[sign * 2 * math.pi * (j * k % n) / n for j in half] for k in half]
    results = {0: sum(sums, points[0])}
    evens, odds = _mixed(np.cos(angles), sums), _mixed(np.sin(angles), differences)
    for k, even, odd in zip(half, evens, odds, strict=True):
        even, odd = even + points[0], odd.times_i()
        results[k], results[n - k] = even + odd, even - odd
    return [results[k] for k in range(n)]


def _mixed(matrix: Array, points: list[Complex]) -> list[Complex]:
    """matrix · points, for a real matrix. One part at a time, the sums all fit in registers."""

    def product(vectors: list[Vector]) -> list[Vector]:
        totals = [vectors[0] * float(weight) for weight in matrix[:, 0]]
        for column, vector in zip(matrix.T[1:], vectors[1:], strict=True):
            totals = [vector * float(w) + total for total, w in zip(totals, column, strict=True)]
        return totals

    return list(map(Complex, product([p.re for p in points]), product([p.im for p in points])))


def _turned(point: Complex, steps: int, n: int) -> Complex:
    """point · exp(2πi steps / n). Quarter turns cost nothing."""
    quarters, rest = divmod(4 * (steps % n), n)
    for _ in range(quarters):
        point = point.times_i()
    if rest == 0:
        return point
    factor = cmath.exp(0.5j * math.pi * rest / n)
    return point * factor.real + point.times_i() * factor.imag


def _stage(sign: int) -> Any:
    @instructions(types.none)
    def stage(builder: Any, *arguments: Any) -> None:
        """One copy of the butterflies serves all the calls in a compiled function."""
        kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(builder.module, kind, f"fft_stage_{sign + 1}")
        if function.is_declaration:
            function.linkage = "internal"
            function.attributes.add("noinline")
            _write_stage(ir.IRBuilder(function.append_basic_block()), sign, *function.args)
        builder.call(function, arguments)

    return stage


def _write_stage(builder: Any, sign: int, *arguments: Any) -> None:
    """Butterflies of `radix` points that are `span` apart, in place.

    `line` and `table` are addresses: of `length` points, `stride` bytes apart, and of the twiddle
    factors (span, radix). The forward stage multiplies by those last, and the inverse undoes that.
    For each point, half a point from each of the addresses `soon` is fetched into the cache.
    """
    line, stride, length, radix, span, table, *soon = arguments
    index = cgutils.intp_t
    step = builder.mul(span, stride)

    def butterfly(size: int, start: Any, row: Any = None) -> None:
        first, done = start, start
        if row is not None:
            first, done = builder.add(start, row), builder.add(start, builder.mul(row, index(size)))
        for address in soon:
            fetched = builder.add(address, builder.mul(done, index(HALF_POINT)))
            for offset in range(0, size * HALF_POINT, CACHE_LINE):
                write_fetch(builder, builder.add(fetched, index(offset)))
        addresses = [builder.add(line, builder.mul(first, stride))]
        while len(addresses) < size:
            addresses.append(builder.add(addresses[-1], step))
        addresses = [builder.inttoptr(address, cgutils.voidptr_t) for address in addresses]

        def twiddled(point: Complex, k: int) -> Complex:
            if row is None or k == 0:
                return point
            place = builder.add(builder.mul(row, index(size)), index(k))
            address = builder.gep(builder.inttoptr(table, _NUMBER.as_pointer()), [place])
            factor = Complex.of(builder, builder.load(address))
            return point * (factor if sign < 0 else factor.conj())

        points = [Complex.at(builder, address) for address in addresses]
        if sign > 0:
            points = [twiddled(point, k) for k, point in enumerate(points)]
        for k, point in enumerate(dft(points, sign)):
            (twiddled(point, k) if sign < 0 else point).store(addresses[k])

    is_last = builder.icmp_signed("==", span, index(1))
    for size in LAST_RADICES:
        with builder.if_then(builder.icmp_signed("==", radix, index(size))):
            block = builder.mul(span, index(size))
            with builder.if_else(is_last) as (last, earlier):
                with last, cgutils.for_range_slice(builder, index(0), length, block) as (first, _):
                    butterfly(size, first)
                with earlier:
                    if size in RADICES:
                        with (
                            cgutils.for_range_slice(builder, index(0), length, block) as (first, _),
                            cgutils.for_range(builder, span) as row,
                        ):
                            butterfly(size, first, row.index)
    builder.ret_void()


forward_stage = _stage(-1)
inverse_stage = _stage(+1)
