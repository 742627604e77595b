"""Vector arithmetic for the kernels, in portable LLVM vectors.

Numba's own loops vectorise poorly when D is small and unknown at compile time. Each operation here holds
one variant for each row width, so a single compilation serves every D. Rows are padded with zeros to
`padded(D)` numbers, and matrices are square. Nothing checks its bounds.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial, reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

Value = Any  # an LLVM value
Pointer = Any  # in a kernel, the address of a float64

_intrinsic: Callable[..., Any] = intrinsic  # its own annotation keeps the context argument that it drops
_DOUBLE = ir.DoubleType()
_INDEX = ir.IntType(64)
_POINTER = types.CPointer(types.float64)

# The sizes that `combine` unrolls, and the partial sums for each. Each use waits for the one before it, so
# several short chains of additions beat one long one, as long as they fit in the 16 registers of AVX2.
_PARTIAL_SUMS = {4: 2, 8: 4, 9: 3, 12: 3, 16: 3}
# Columns that `add_product` holds in registers, for 4 rows at once. 16 would not fit, and is slower than 8.
_BLOCK_COLUMNS = 12, 8, 4
_CACHE_LINE = 8  # float64 numbers


def padded(size: int) -> int:
    """The width of a stored row: `size`, rounded up to whole vectors."""
    step = 4 if size <= 16 else 16
    return -(-size // step) * step


def _zeros(lanes: int) -> list[Value]:
    kind = ir.VectorType(_DOUBLE, 4 if lanes % 8 else 8)
    return [kind(None)] * (lanes // kind.count)


class _Emitter:
    """Writes instructions on strips: runs of adjacent numbers, held as lists of vectors."""

    def __init__(self, builder: ir.IRBuilder) -> None:
        self.builder = builder

    def offset(self, pointer: Value, *indices: Value) -> Value:
        """The address that lies the product of `indices` numbers after `pointer`."""
        product = reduce(self.builder.mul, [_INDEX(f) if isinstance(f, int) else f for f in indices])
        return self.builder.gep(pointer, [product])

    def _slots(self, pointer: Value, lanes: int) -> list[tuple[Value, ir.VectorType]]:
        kind = _zeros(lanes)[0].type
        starts = range(0, lanes, kind.count)
        return [(self.builder.bitcast(self.offset(pointer, i), kind.as_pointer()), kind) for i in starts]

    def load(self, pointer: Value, lanes: int) -> list[Value]:
        return [self.builder.load(slot, align=8, typ=kind) for slot, kind in self._slots(pointer, lanes)]

    def store(self, strip: list[Value], pointer: Value) -> None:
        lanes = sum(vector.type.count for vector in strip)
        for vector, (slot, _) in zip(strip, self._slots(pointer, lanes), strict=True):
            self.builder.store(vector, slot, align=8)

    def scalar(self, pointer: Value, *indices: Value) -> Value:
        return self.builder.load(self.offset(pointer, *indices), typ=_DOUBLE)

    def call(self, name: str, result: ir.Type, *args: Value) -> Value:
        signature = ir.FunctionType(result, [arg.type for arg in args])
        name = f"llvm.{name}.v{args[-1].type.count}f64"
        function = cgutils.get_or_insert_function(self.builder.module, signature, name)
        return self.builder.call(function, args, fastmath=("nnan", "nsz") if "max" in name else ())

    def times(self, factor: Value, strip: list[Value], plus: list[Value] | None = None) -> list[Value]:
        kind = strip[0].type
        first = self.builder.insert_element(kind(ir.Undefined), factor, _INDEX(0))
        spread = self.builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), kind.count)(None))
        if plus is None:
            return [self.builder.fmul(spread, vector) for vector in strip]
        return [self.call("fmuladd", kind, spread, a, b) for a, b in zip(strip, plus, strict=True)]

    def larger(self, a: Value, b: Value) -> Value:
        return self.builder.select(self.builder.fcmp_ordered(">", a, b), a, b)

    def largest_magnitude(self, strip: list[Value]) -> Value:
        sizes = [self.call("fabs", vector.type, vector) for vector in strip]
        return self.call("vector.reduce.fmax", _DOUBLE, reduce(self.larger, sizes))

    @contextmanager
    def loop(self, stop: Value, step: int = 1) -> Iterator[Value]:
        with cgutils.for_range_slice(self.builder, _INDEX(0), stop, _INDEX(step)) as (index, _):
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
        """The number from the first case whose condition holds. The last case takes the rest."""
        (condition, body), *rest = cases
        if not rest:
            return body()
        result = cgutils.alloca_once(self.builder, _DOUBLE)
        with self.builder.if_else(condition) as (then, otherwise):
            with then:
                self.builder.store(body(), result)
            with otherwise:
                self.builder.store(self.first_of(rest), result)
        return self.builder.load(result)

    def divides(self, lanes: int, width: Value) -> Value:
        return self.builder.icmp_signed("==", self.builder.urem(width, _INDEX(lanes)), _INDEX(0))


def _operation(*arguments: types.Type) -> Callable[[Callable[..., Value]], Any]:
    """Make `emit(emitter, *values)` callable from a kernel as `emit(*values)`, returning a float64."""

    def decorate(emit: Callable[..., Value]) -> Any:
        def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> Value:
            values = cgutils.unpack_tuple(builder, args[0])
            casts = zip(values, signature.args[0], arguments, strict=True)
            return emit(_Emitter(builder), *(context.cast(builder, *cast) for cast in casts))

        def declare(context: Any, *args: Any) -> Any:
            return types.float64(types.StarArgTuple.from_types(args)), generate

        declare.__name__ = emit.__name__
        return _intrinsic(declare)

    return decorate


@_intrinsic
def at(context: Any, array: Any, index: Any) -> Any:
    """The address of `array[index]`. Unlike a view, it costs no reference count."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> Value:
        fields = context.make_array(array)(context, builder, args[0])
        position = context.cast(builder, args[1], index, types.int64)
        return _Emitter(builder).offset(
            fields.data, position, *cgutils.unpack_tuple(builder, fields.shape)[1:]
        )

    return (types.CPointer(array.dtype)(array, index), generate) if array.layout == "C" else None


@_operation(_POINTER, _POINTER, _POINTER, types.int64, types.int64)
def combine(e: _Emitter, out: Value, vector: Value, matrix: Value, size: Value, width: Value) -> Value:
    """`out = vector @ matrix`. Returns the largest magnitude in `out`."""

    def unrolled(rows: int) -> Value:
        lanes = padded(rows)
        sums: list[Any] = [None] * _PARTIAL_SUMS[rows]
        for j in range(rows):
            row = e.load(e.offset(matrix, j * lanes), lanes)
            sums[j % len(sums)] = e.times(e.scalar(vector, j), row, sums[j % len(sums)])
        while len(sums) > 1:
            sums = [*sums[2:], [e.builder.fadd(a, b) for a, b in zip(*sums[:2], strict=True)]]
        e.store(sums[0], out)
        return e.largest_magnitude(sums[0])

    def looped(lanes: int) -> Value:
        def strip(column: Value, largest: list[Value]) -> list[Value]:
            def add(j: Value, total: list[Value]) -> list[Value]:
                row = e.load(e.offset(e.offset(matrix, column), j, width), lanes)
                return e.times(e.scalar(vector, j), row, total)

            total = e.fold(size, 1, _zeros(lanes), add)
            e.store(total, e.offset(out, column))
            return [e.larger(e.largest_magnitude(total), *largest)]

        return e.fold(width, lanes, [_DOUBLE(0)], strip)[0]

    small = [
        (e.builder.icmp_signed("<=", size, _INDEX(rows)), partial(unrolled, rows)) for rows in _PARTIAL_SUMS
    ]
    return e.first_of(small + [(e.divides(n, width), partial(looped, n)) for n in (64, 48, 32, 16)])


@_operation(_POINTER, _POINTER, types.int64, types.int64, _POINTER, types.int64, types.int64, types.int64)
def add_product(
    e: _Emitter,
    out: Value,
    left: Value,
    down: Value,
    across: Value,
    right: Value,
    count: Value,
    size: Value,
    width: Value,
) -> Value:
    """`out[i, j] += left[k * down + i * across] * right[k, j]`, summed over k below `count`."""

    def blocked(lanes: int) -> Value:
        with e.loop(width, lanes) as column, e.loop(size, 4) as top:
            rows = [e.builder.add(top, _INDEX(i)) for i in range(4)]
            targets = [e.offset(e.offset(out, column), row, width) for row in rows]
            sources = [e.offset(left, row, across) for row in rows]

            def add(k: Value, block: list[Value]) -> list[Value]:
                strip = e.load(e.offset(e.offset(right, column), k, width), lanes)
                sums = [e.times(e.scalar(sources[i], k, down), strip, block[i::4]) for i in range(4)]
                return _interleave(sums)

            block = e.fold(count, 1, _interleave([e.load(target, lanes) for target in targets]), add)
            for i, target in enumerate(targets):
                e.store(block[i::4], target)
        return _DOUBLE(0)

    return e.first_of([(e.divides(n, width), partial(blocked, n)) for n in _BLOCK_COLUMNS])


@_operation(_POINTER, types.float64, _POINTER, _POINTER)
def add_outer(e: _Emitter, out: Value, factor: Value, left: Value, right: Value) -> Value:
    """`out += factor * outer(left, right)` at width 4."""
    strip = e.times(factor, e.load(right, 4))
    for i in range(4):
        row = e.offset(out, 4 * i)
        e.store(e.times(e.scalar(left, i), strip, e.load(row, 4)), row)
    return _DOUBLE(0)


def _interleave(strips: list[list[Value]]) -> list[Value]:
    return [vector for vectors in zip(*strips, strict=True) for vector in vectors]


@_operation(_POINTER, _POINTER, types.int64)
def dot(e: _Emitter, first: Value, second: Value, count: Value) -> Value:
    """The inner product of `count` numbers, a multiple of 4."""
    kind = ir.VectorType(_DOUBLE, 4)

    def add(i: Value, total: list[Value]) -> list[Value]:
        return [
            e.call("fmuladd", kind, *e.load(e.offset(first, i), 4), *e.load(e.offset(second, i), 4), *total)
        ]

    (total,) = e.fold(count, 4, [kind(None)], add)
    a, b, c, d = (e.builder.extract_element(total, _INDEX(i)) for i in range(4))
    return e.builder.fadd(e.builder.fadd(a, c), e.builder.fadd(b, d))


@_operation(_POINTER, _POINTER, types.float64, types.int64)
def scale(e: _Emitter, out: Value, source: Value, factor: Value, count: Value) -> Value:
    """`out = factor * source` for `count` numbers, a multiple of 4. Returns the largest magnitude."""

    def looped(lanes: int) -> Value:
        def step(i: Value, largest: list[Value]) -> list[Value]:
            strip = e.times(factor, e.load(e.offset(source, i), lanes))
            e.store(strip, e.offset(out, i))
            return [
                e.larger(size, e.call("fabs", new.type, new))
                for size, new in zip(largest, strip, strict=True)
            ]

        return e.largest_magnitude(e.fold(count, lanes, _zeros(lanes), step))

    return e.first_of([(e.divides(n, count), partial(looped, n)) for n in (16, 12, 4)])


@_operation(_POINTER, types.int64)
def prefetch(e: _Emitter, values: Value, count: Value) -> Value:
    """Ask the processor to bring `count` numbers into its cache. Any address is safe."""
    byte, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
    signature = ir.FunctionType(ir.VoidType(), [byte, flag, flag, flag])
    function = cgutils.get_or_insert_function(e.builder.module, signature, "llvm.prefetch.p0i8")
    with e.loop(count, _CACHE_LINE) as i:  # the flags mean: to be read, soon, as data
        e.builder.call(function, [e.builder.bitcast(e.offset(values, i), byte), flag(0), flag(3), flag(1)])
    return _DOUBLE(0)


@_intrinsic
def claim(context: Any, counter: Any) -> Any:
    """Add 1 to the int64 at an address, and return its old value. No two threads get the same one."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> Value:
        return builder.atomic_rmw("add", args[0], _INDEX(1), "monotonic")

    return types.int64(counter), generate
