"""The CPU's vectors, as a kind of complex number for compiled code.

A vector has `LANES` numbers side by side. A `POINT` in memory is one vector of real parts and one
of imaginary parts, so complex arithmetic on it never moves a number from one lane to another.
Compiled code can `load` and `store` a point, and use `+`, `*`, `conj` and `scaled` in between.
"""

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable


def _lanes_of_this_cpu() -> int:
    """In single precision. Any number gives the right result on any CPU."""
    _, _, features = cpu_target.target_context.codegen().magic_tuple()
    return 16 if "+avx512f" in features else 8 if "+avx" in features else 4


LANES = _lanes_of_this_cpu()
REAL = np.dtype([("re", np.float32, LANES)])
POINT = np.dtype([("re", np.float32, LANES), ("im", np.float32, LANES)])

_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_PAIR = ir.LiteralStructType([_VECTOR, _VECTOR])
_NUMBERS = ir.VectorType(ir.DoubleType(), LANES // 2)  # complex64, each moved as one piece
CACHE_LINE = 64  # bytes
_MAY_FUSE = ("contract",)  # a product and a sum into one instruction


@dataclass(frozen=True)
class Vector:
    """Real numbers in a register. Arithmetic on it writes instructions with the `builder`."""

    builder: Any
    value: Any

    @classmethod
    def at(cls, builder: Any, address: Any, index: int = 0) -> "Vector":
        return cls(builder, builder.load(_vector_at(builder, address, index), align=4))

    @classmethod
    def filled(cls, builder: Any, number: Any) -> "Vector":
        first = builder.insert_element(_VECTOR(None), number, cgutils.int32_t(0))
        return cls(builder, first).shuffled(cls(builder, first), [0] * LANES)

    def store(self, address: Any, index: int = 0) -> None:
        self.builder.store(self.value, _vector_at(self.builder, address, index), align=4)

    def shuffled(self, other: "Vector", lanes: list[int]) -> "Vector":
        """These `lanes` of the two vectors, laid end to end."""
        mask = ir.VectorType(cgutils.int32_t, LANES)(lanes)
        return Vector(self.builder, self.builder.shuffle_vector(self.value, other.value, mask))

    def __add__(self, other: "Vector") -> "Vector":
        return Vector(self.builder, self.builder.fadd(self.value, other.value, flags=_MAY_FUSE))

    def __sub__(self, other: "Vector") -> "Vector":
        return Vector(self.builder, self.builder.fsub(self.value, other.value, flags=_MAY_FUSE))

    def __mul__(self, other: "Vector | float") -> "Vector":
        factor = other.value if isinstance(other, Vector) else _VECTOR([other] * LANES)
        return Vector(self.builder, self.builder.fmul(self.value, factor, flags=_MAY_FUSE))

    def __neg__(self) -> "Vector":
        return Vector(self.builder, self.builder.fneg(self.value, flags=_MAY_FUSE))


def _vector_at(builder: Any, address: Any, index: int) -> Any:
    return builder.gep(builder.bitcast(address, _VECTOR.as_pointer()), [cgutils.intp_t(index)])


@dataclass(frozen=True)
class Complex:
    """A point in two registers."""

    re: Vector
    im: Vector

    @classmethod
    def at(cls, builder: Any, address: Any) -> "Complex":
        return cls(Vector.at(builder, address), Vector.at(builder, address, 1))

    @classmethod
    def of(cls, builder: Any, pair: Any) -> "Complex":
        """From numba's form of a point, or of one complex number, which then fills every lane."""
        make = Vector if pair.type == _PAIR else Vector.filled
        return cls(*(make(builder, builder.extract_value(pair, part)) for part in (0, 1)))

    def pair(self) -> Any:
        return cgutils.make_anonymous_struct(self.re.builder, [self.re.value, self.im.value])

    def store(self, address: Any) -> None:
        self.re.store(address)
        self.im.store(address, 1)

    def conj(self) -> "Complex":
        return Complex(self.re, -self.im)

    def times_i(self) -> "Complex":
        return Complex(-self.im, self.re)

    def __add__(self, other: "Complex") -> "Complex":
        return Complex(self.re + other.re, self.im + other.im)

    def __sub__(self, other: "Complex") -> "Complex":
        return Complex(self.re - other.re, self.im - other.im)

    def __mul__(self, other: "Complex | Vector | float") -> "Complex":
        if not isinstance(other, Complex):
            return Complex(self.re * other, self.im * other)
        return Complex(
            self.re * other.re - self.im * other.im, self.re * other.im + self.im * other.re
        )


def write_fetch(builder: Any, address: Any) -> None:
    """Ask for a cache line to be brought into the second-level cache. Any address is harmless."""
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
    function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
    for_reading, second_level, of_data = map(cgutils.int32_t, (0, 2, 1))
    pointer = builder.inttoptr(address, cgutils.voidptr_t)
    builder.call(function, [pointer, for_reading, second_level, of_data])


class _PointType(types.Type):  # type: ignore[misc]
    """numba's name for a `Complex`."""


_point = _PointType("point")
register_model(_PointType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _PAIR))


def _define(symbol: Callable[[Complex, Complex], Complex], second_kind: type) -> None:
    """Let compiled code use `symbol` between a point and a value of the `second_kind`."""

    def result(first: Any, second: Any) -> Any:
        return _point if first == _point and isinstance(second, second_kind) else None

    def lower(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return symbol(*(Complex.of(builder, value) for value in values)).pair()

    type_callable(symbol)(lambda _context: result)
    lower_builtin(symbol, _PointType, second_kind)(lower)


_define(operator.add, _PointType)
_define(operator.mul, _PointType)
_define(operator.mul, types.Complex)


def instructions(result: Any) -> Callable[[Callable[..., Any]], Any]:
    """Makes `write(builder, *arguments)` callable from compiled code, without the `builder`.

    An element of an array of points arrives as its address.
    """

    def decorate(write: Callable[..., Any]) -> Any:
        def lower(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
            written = write(builder, *cgutils.unpack_tuple(builder, values[0]))
            return context.get_dummy_value() if written is None else written

        def typed(_context: Any, *arguments: Any) -> Any:
            return result(types.StarArgTuple.from_types(arguments)), lower

        typed.__name__ = write.__name__
        return intrinsic(typed)

    return decorate


fetch = instructions(types.none)(write_fetch)


@instructions(_point)
def load(builder: Any, address: Any) -> Any:
    return Complex.at(builder, address).pair()


@instructions(_point)
def load_parts(builder: Any, real: Any, imaginary: Any) -> Any:
    """From two elements of an array of `REAL`."""
    return Complex(Vector.at(builder, real), Vector.at(builder, imaginary)).pair()


@instructions(types.none)
def store(builder: Any, address: Any, point: Any) -> None:
    Complex.of(builder, point).store(address)


@instructions(_point)
def zero(builder: Any) -> Any:
    return _PAIR(None)


@instructions(_point)
def conj(builder: Any, point: Any) -> Any:
    return Complex.of(builder, point).conj().pair()


@instructions(_point)
def scaled(builder: Any, point: Any, real: Any) -> Any:
    """The point times an element of an array of `REAL`."""
    return (Complex.of(builder, point) * Vector.at(builder, real)).pair()


@instructions(_point)
def gather(builder: Any, address: Any, stride: Any, count: Any) -> Any:
    """`count` complex64 numbers, `stride` bytes apart. The other lanes are 0."""
    halves = [_NUMBERS(None), _NUMBERS(None)]
    for lane, (place, is_inside) in enumerate(_places(builder, address, stride, count)):
        half, index = divmod(lane, LANES // 2)
        number = builder.select(is_inside, builder.load(place, align=4), _NUMBERS.element(0))
        halves[half] = builder.insert_element(halves[half], number, cgutils.int32_t(index))
    low, high = (Vector(builder, builder.bitcast(half, _VECTOR)) for half in halves)
    return Complex(*(low.shuffled(high, [*range(part, 2 * LANES, 2)]) for part in (0, 1))).pair()


@instructions(types.none)
def scatter(builder: Any, address: Any, stride: Any, count: Any, point: Any) -> None:
    """The reverse of `gather`. Lanes beyond the `count` are written first, and then overwritten."""
    value = Complex.of(builder, point)
    order = [lane + part * LANES for lane in range(LANES) for part in (0, 1)]
    halves = [value.re.shuffled(value.im, lanes) for lanes in (order[:LANES], order[LANES:])]
    for lane, (place, _) in reversed([*enumerate(_places(builder, address, stride, count))]):
        half, index = divmod(lane, LANES // 2)
        numbers = builder.bitcast(halves[half].value, _NUMBERS)
        builder.store(builder.extract_element(numbers, cgutils.int32_t(index)), place, align=4)


def _places(builder: Any, address: Any, stride: Any, count: Any) -> Iterator[tuple[Any, Any]]:
    """Each lane's address, and whether it is within the `count`. If not, it gets the first's."""
    for lane in map(cgutils.intp_t, range(LANES)):
        is_inside = builder.icmp_signed("<", lane, count)
        place = builder.select(is_inside, builder.add(address, builder.mul(lane, stride)), address)
        yield builder.inttoptr(place, _NUMBERS.element.as_pointer()), is_inside


@instructions(types.none)
def transpose(builder: Any, target: Any, source: Any) -> None:
    """Of `LANES` points in a row, lane j of source point i becomes lane i of target point j."""
    for part in (0, 1):
        rows = [Vector.at(builder, source, 2 * row + part) for row in range(LANES)]
        for bit in (1 << power for power in range(LANES.bit_length() - 1)):
            # Exchange this bit of the row's number with that of the lane's.
            low = [LANES + lane - bit if lane & bit else lane for lane in range(LANES)]
            high = [lane + bit for lane in low]
            rows = [
                rows[row & ~bit].shuffled(rows[row | bit], high if row & bit else low)
                for row in range(LANES)
            ]
        for row, vector in enumerate(rows):
            vector.store(target, 2 * row + part)
