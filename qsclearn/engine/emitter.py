"""Writes the LLVM instructions of the kernels' vector arithmetic. They are portable between processors."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial, reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

Value = Any  # an LLVM value

typed_intrinsic: Callable[..., Any] = intrinsic  # its own annotation keeps the context argument that it drops
DOUBLE, INDEX = ir.DoubleType(), ir.IntType(64)
NUMBERS, INDICES = types.CPointer(types.float64), types.CPointer(types.int32)
CACHE_LINE = 8  # float64 numbers


def zeros(lanes: int) -> list[Value]:
    kind = ir.VectorType(DOUBLE, min(lanes, 4) if lanes % 8 else 8)
    return [kind(None)] * (lanes // kind.count)


class Emitter:
    """Writes instructions on strips: runs of adjacent numbers, held as lists of vectors."""

    def __init__(self, context: Any, builder: ir.IRBuilder) -> None:
        self.builder = builder
        # AVX-512 has 32 registers of 8 numbers, and AVX2 16 of 4. Numba caches each processor's code apart.
        self.many_registers = "+avx512f" in context.codegen().magic_tuple()[2]

    def offset(self, pointer: Value, *indices: Value) -> Value:
        """The address that lies the product of `indices` numbers after `pointer`."""
        product = reduce(self.builder.mul, [INDEX(f) if isinstance(f, int) else f for f in indices])
        return self.builder.gep(pointer, [product])

    def load(self, pointer: Value, lanes: int) -> list[Value]:
        kind = zeros(lanes)[0].type
        slots = [
            self.builder.bitcast(self.offset(pointer, i), kind.as_pointer())
            for i in range(0, lanes, kind.count)
        ]
        return [self.builder.load(slot, align=8, typ=kind) for slot in slots]

    def store(self, strip: list[Value], pointer: Value) -> None:
        for i, vector in enumerate(strip):
            slot = self.builder.bitcast(self.offset(pointer, i, vector.type.count), vector.type.as_pointer())
            self.builder.store(vector, slot, align=8)

    def scalar(self, pointer: Value, *indices: Value) -> Value:
        return self.builder.load(self.offset(pointer, *indices), typ=DOUBLE)

    def lane(self, strip: list[Value], index: int) -> Value:
        vector, lane = divmod(index, strip[0].type.count)
        return self.builder.extract_element(strip[vector], INDEX(lane))

    def index(self, pointer: Value, *indices: Value) -> Value:
        """An int32 in memory, as an int64."""
        return self.builder.sext(self.builder.load(self.offset(pointer, *indices), typ=ir.IntType(32)), INDEX)

    def prefetch(self, pointer: Value, *, soon: bool = True) -> None:
        byte, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
        signature = ir.FunctionType(ir.VoidType(), [byte, flag, flag, flag])
        function = cgutils.get_or_insert_function(self.builder.module, signature, "llvm.prefetch.p0i8")
        # The flags mean: to be read, from the nearest cache or the second, as data.
        self.builder.call(function, [self.builder.bitcast(pointer, byte), flag(0), flag(2 + soon), flag(1)])

    def shuffled(self, first: Value, second: Value, lanes: Sequence[int]) -> Value:
        return self.builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), len(lanes))(lanes))

    def spread(self, number: Value, lanes: int) -> Value:
        first = self.builder.insert_element(ir.VectorType(DOUBLE, lanes)(ir.Undefined), number, INDEX(0))
        return self.shuffled(first, first, [0] * lanes)

    def call(self, name: str, result: ir.Type, *args: Value) -> Value:
        signature = ir.FunctionType(result, [arg.type for arg in args])
        name = f"llvm.{name}.v{args[-1].type.count}f64"
        function = cgutils.get_or_insert_function(self.builder.module, signature, name)
        return self.builder.call(function, args, fastmath=("nnan", "nsz") if "max" in name else ())

    def times(self, factor: Value, strip: list[Value], plus: list[Value] | None = None) -> list[Value]:
        kind = strip[0].type
        spread = self.spread(factor, kind.count)
        if plus is None:
            return [self.builder.fmul(spread, vector) for vector in strip]
        return [self.call("fmuladd", kind, spread, a, b) for a, b in zip(strip, plus, strict=True)]

    def larger(self, a: Value, b: Value) -> Value:
        return self.builder.select(self.builder.fcmp_ordered(">", a, b), a, b)

    def folded(self, join: Callable[[Value, Value], Value], vector: Value) -> Value:
        """The lanes joined into one number, half by half."""
        while vector.type.count > 1:
            half = vector.type.count // 2
            vector = join(*(self.shuffled(vector, vector, list(range(i, i + half))) for i in (0, half)))
        return self.builder.extract_element(vector, INDEX(0))

    def largest_magnitude(self, strip: list[Value]) -> Value:
        sizes = [self.call("fabs", vector.type, vector) for vector in strip]
        return self.call("vector.reduce.fmax", DOUBLE, reduce(self.larger, sizes))

    @contextmanager
    def loop(self, stop: Value, step: int = 1) -> Iterator[Value]:
        with cgutils.for_range_slice(self.builder, INDEX(0), stop, INDEX(step)) as (index, _):
            yield index

    def fold(self, stop: Value, step: int, state: list[Value], body: Callable[..., list[Value]]) -> Value:
        """A loop that carries `state` in registers: `state = body(index, state)`."""
        cells = [cgutils.alloca_once_value(self.builder, value) for value in state]
        with self.loop(stop, step) as index:
            updated = body(index, [self.builder.load(cell) for cell in cells])
            for value, cell in zip(updated, cells, strict=True):
                self.builder.store(value, cell)
        return [self.builder.load(cell) for cell in cells]

    def first_of(self, cases: Sequence[tuple[Value, Callable[[], Value]]]) -> Value:
        """Run the first case whose condition holds, or else the last. Gives its number, if it has one."""
        (condition, body), *rest = cases
        if not rest:
            return body()
        result = cgutils.alloca_once(self.builder, DOUBLE)
        with self.builder.if_else(condition) as (then, otherwise):
            with then:
                self.builder.store(body() or DOUBLE(0), result)
            with otherwise:
                self.builder.store(self.first_of(rest) or DOUBLE(0), result)
        return self.builder.load(result)

    def by_size(self, size: Value, sizes: Sequence[int], body: Callable[[int], Value]) -> Value:
        """`body(n)` for the first n of `sizes` that is at least `size`, or else for the last."""
        return self.first_of(
            [(self.builder.icmp_signed("<=", size, INDEX(n)), partial(body, n)) for n in sizes]
        )

    def by_width(self, width: Value, strips: Sequence[int], body: Callable[[int], Value]) -> Value:
        """`body(n)` for the first n of `strips` that divides `width`, or else for the last."""
        b = self.builder
        divides = {n: b.icmp_signed("==", b.urem(width, INDEX(n)), INDEX(0)) for n in strips}
        return self.first_of([(divides[n], partial(body, n)) for n in strips])
