"""Vector arithmetic for the kernels.

Numba's own loops vectorise poorly when D is small and unknown at compile time. Each operation here holds
one variant for each row width, so a single compilation serves every D. Rows are padded with zeros to
`padded(D)` numbers, and matrices are square. Nothing checks its bounds.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from qsclearn.engine.emitter import (
    CACHE_LINE,
    DOUBLE,
    INDEX,
    INDICES,
    NUMBERS,
    Emitter,
    Value,
    typed_intrinsic,
    zeros,
)
from qsclearn.engine.vectors import operation

Pointer = Any  # in a kernel, the address of a float64

UNROLLED = 16  # up to this size, a product with a vector is written out
_WIDTHS = 4, 8, 12, 16, 24, 32, 36  # and then the multiples of 16
# The partial sums for each size that is written out. Each use waits for the one before it, so several short
# chains of additions beat one long one, as long as they fit in the 16 registers of AVX2. Sizes 2 and 3 add
# in the order of size 4, so they give the same bits.
_PARTIAL_SUMS = {2: 2, 3: 2, 4: 2, 8: 4, 9: 3, 12: 3, 16: 3}
_SIZES = 4, 8, 9, 12, 16
QUEUE = 4096  # cache lines that wait to be fetched
LOOKAHEAD = 12  # rows: using this many takes about as long as one read from the last cache


def padded(size: int) -> int:
    """The width of a stored row: `size`, rounded up to whole vectors."""
    return next((width for width in _WIDTHS if width >= size), -(-size // 16) * 16)


@typed_intrinsic
def at(context: Any, array: Any, index: Any) -> Any:
    """The address of `array[index]`. Unlike a view, it costs no reference count."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> Value:
        data, shape = (context.data_model_manager[array].get(builder, args[0], f) for f in ("data", "shape"))
        position = context.cast(builder, args[1], index, types.int64)
        return Emitter(context, builder).offset(data, position, *cgutils.unpack_tuple(builder, shape)[1:])

    return (types.CPointer(array.dtype)(array, index), generate) if array.layout == "C" else None


@typed_intrinsic
def past(context: Any, pointer: Any, count: Any) -> Any:
    """The address of `pointer[count]`."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> Value:
        return builder.gep(args[0], [args[1]])

    return pointer(pointer, types.int64), generate


def unrolled_product(
    e: Emitter, entry: Callable[[int], Value], matrix: Value, rows: int, lanes: int
) -> Value:
    """The strip of `lanes` numbers that is the sum of `entry(j) * matrix[j]` over so many rows."""
    sums: list[Any] = [None] * _PARTIAL_SUMS[rows]
    for j in range(rows):
        row = e.load(e.offset(matrix, j * padded(rows)), lanes)
        sums[j % len(sums)] = e.times(entry(j), row, sums[j % len(sums)])
    while len(sums) > 1:
        sums = [*sums[2:], [e.builder.fadd(a, b) for a, b in zip(*sums[:2], strict=True)]]
    return sums[0]


@operation(types.float64, NUMBERS, NUMBERS, NUMBERS, types.int64, types.int64)
def combine(e: Emitter, out: Value, vector: Value, matrix: Value, size: Value, width: Value) -> Value:
    """`out = vector @ matrix`. Returns the largest magnitude in `out`."""

    def looped(lanes: int) -> Value:
        def strip(column: Value, largest: list[Value]) -> list[Value]:
            def add(j: Value, total: list[Value]) -> list[Value]:
                row = e.load(e.offset(e.offset(matrix, column), j, width), lanes)
                return e.times(e.scalar(vector, j), row, total)

            total = e.fold(size, 1, zeros(lanes), add)
            e.store(total, e.offset(out, column))
            return [e.larger(e.largest_magnitude(total), *largest)]

        return e.fold(width, lanes, [DOUBLE(0)], strip)[0]

    def any_size(rows: int) -> Value:
        if rows > UNROLLED:
            return e.by_width(width, (64, 48, 36, 32, 24, 16), looped)
        total = unrolled_product(e, partial(e.scalar, vector), matrix, rows, padded(rows))
        e.store(total, out)
        return e.largest_magnitude(total)

    return e.by_size(size, (*_SIZES, UNROLLED + 1), any_size)


@operation(types.none, *[NUMBERS] * 6, *[types.int64] * 3, types.boolean)
def combine_mixed(e: Emitter, *arguments: Value) -> None:
    """With `out, vector, matrices, weights, probe, overlaps, count, size, sign, probing`, set `out` to the
    sum of `weights[k] * vector @ matrices[k]` over k < count, up to the size `UNROLLED`.

    If `probing`, `overlaps[k] = vector @ matrices[k] @ probe`. With a `sign` of -1, k counts down.
    """
    out, vector, matrices, weights, probe, overlaps, count, size, sign, probing = arguments
    b = e.builder
    first = b.select(b.icmp_signed("<", sign, INDEX(0)), b.sub(count, INDEX(1)), INDEX(0))

    def unrolled(rows: int) -> None:
        lanes = padded(rows)

        def add(together: int, done: Value, turn: Value, total: list[Value]) -> list[Value]:
            ks = [b.add(first, b.mul(b.add(b.add(done, turn), INDEX(i)), sign)) for i in range(together)]
            strips = [zeros(lanes)] * together
            for j in range(rows):
                entry, row = e.scalar(vector, j), e.offset(matrices, j * lanes)
                loaded = (e.load(e.offset(row, k, lanes * lanes), lanes) for k in ks)
                strips = [e.times(entry, *pair) for pair in zip(loaded, strips, strict=True)]
            for k, strip in zip(ks, strips, strict=True):
                with b.if_then(probing):
                    terms = map(b.fmul, strip, e.load(probe, lanes))
                    b.store(e.folded(b.fadd, reduce(b.fadd, terms)), e.offset(overlaps, k))
                total = e.times(e.scalar(weights, k), strip, total)
            return total

        # Two matrices share each load of the vector.
        paired = b.and_(count, INDEX(-2))
        total = e.fold(paired, 2, zeros(lanes), partial(add, 2, INDEX(0)))
        e.store(e.fold(b.sub(count, paired), 1, total, partial(add, 1, paired)), out)

    e.by_size(size, _SIZES, unrolled)


def _add_to_block(
    e: Emitter, targets: list[Value], lanes: int, count: Value, term: Callable[[Value], tuple[Value, Value]]
) -> None:
    """Add `count` outer products to some rows, held in registers. `term(k)` gives a column and a strip."""
    rows = len(targets)

    def interleaved(strips: list[list[Value]]) -> list[Value]:
        return [vector for vectors in zip(*strips, strict=True) for vector in vectors]

    def add(k: Value, block: list[Value]) -> list[Value]:
        entry, strip = term(k)
        return interleaved([e.times(entry(i), strip, block[i::rows]) for i in range(rows)])

    block = e.fold(count, 1, interleaved([e.load(target, lanes) for target in targets]), add)
    for i, target in enumerate(targets):
        e.store(block[i::rows], target)


_PRODUCT = NUMBERS, NUMBERS, types.int64, types.int64, NUMBERS, types.int64, types.int64, types.int64


def _product(e: Emitter, arguments: Sequence[Value], meanwhile: Callable[[], None]) -> None:
    out, left, down, across, right, count, size, width = arguments

    def blocked(lanes: int) -> None:
        with e.loop(width, lanes) as column, e.loop(size, 4) as top:
            rows = [e.builder.add(top, INDEX(i)) for i in range(4)]
            sources = [e.offset(left, row, across) for row in rows]

            def term(k: Value) -> tuple[Value, Value]:
                if lanes > 4:  # such narrow rows are all in the cache
                    meanwhile()
                strip = e.load(e.offset(e.offset(right, column), k, width), lanes)
                return lambda i: e.scalar(sources[i], k, down), strip

            _add_to_block(
                e, [e.offset(e.offset(out, column), row, width) for row in rows], lanes, count, term
            )

    # The columns that stay in registers, for 4 rows at once.
    e.by_width(width, (32, 16, 12, 8, 4) if e.many_registers else (12, 8, 4), blocked)


@operation(types.none, *_PRODUCT)
def add_product(e: Emitter, *arguments: Value) -> None:
    """With `out, left, down, across, right, count, size, width`, add to `out[i, j]` the sum over k < count of

        left[k * down + i * across] * right[k, j]

    The rows i go up to `size`, rounded up to a multiple of 4.
    """
    _product(e, arguments, lambda: None)


@operation(types.none, types.CPointer(types.int64), *_PRODUCT)
def add_product_fetching(e: Emitter, queue: Value, *arguments: Value) -> None:
    """As `add_product`. Meanwhile, it brings the lines that `enqueue` has listed into the cache, one a step.

    Asked for all at once, they would stall the arithmetic.
    """
    b = e.builder
    place, last = (
        cgutils.alloca_once_value(b, b.load(queue, typ=INDEX)),
        b.load(e.offset(queue, 1), typ=INDEX),
    )

    def fetch() -> None:
        now = b.load(place)
        e.prefetch(b.inttoptr(b.load(e.offset(queue, now), typ=INDEX), DOUBLE.as_pointer()), soon=False)
        b.store(b.add(now, b.zext(b.icmp_signed("<", now, last), INDEX)), place)

    _product(e, arguments, fetch)
    b.store(b.load(place), queue)


@operation(types.none, types.CPointer(types.int64), NUMBERS, types.int64)
def enqueue(e: Emitter, queue: Value, values: Value, count: Value) -> None:
    """List the cache lines of `count` numbers, if they fit. The queue has `QUEUE` entries.

    Its first two are the places of the next line to fetch and of the last. Set both to 1 to empty it.
    """
    b, slot = e.builder, e.offset(queue, 1)
    last = b.load(slot, typ=INDEX)
    lines = b.lshr(b.add(count, INDEX(CACHE_LINE - 1)), INDEX(CACHE_LINE.bit_length() - 1))
    with b.if_then(b.icmp_signed("<", b.add(last, lines), INDEX(QUEUE))):
        with e.loop(lines) as i:
            b.store(
                b.ptrtoint(e.offset(values, i, CACHE_LINE), INDEX),
                e.offset(e.offset(queue, last), b.add(i, INDEX(1))),
            )
        b.store(b.add(last, lines), slot)


@operation(types.none, NUMBERS, NUMBERS, NUMBERS, NUMBERS, INDICES, types.int64, types.int64)
def add_outers(
    e: Emitter, out: Value, factors: Value, left: Value, right: Value, picks: Value, count: Value, size: Value
) -> None:
    """`out += factors[r] * outer(left[r], right[r])` for r in `picks[:count]`, up to the size `UNROLLED`.

    The `LOOKAHEAD` picks after these are read too, to fetch their rows.
    """

    def unrolled(rows: int) -> None:
        lanes = padded(rows)
        most = 27 // len(zeros(lanes)) if e.many_registers else 48 // lanes
        height = max(n for n in range(1, most + 1) if rows % n == 0)

        def term(top: int, k: Value) -> tuple[Value, Value]:
            # The rows lie far apart, so the processor cannot guess the next addresses.
            ahead = e.index(e.offset(picks, LOOKAHEAD), k)
            for line in range(0, lanes, CACHE_LINE) if top == 0 else ():
                for base in left, right:
                    e.prefetch(e.offset(e.offset(base, ahead, lanes), line))
            if top == 0:
                e.prefetch(e.offset(factors, ahead))
            r = e.index(picks, k)
            column = e.offset(e.offset(left, top), r, lanes)
            return partial(e.scalar, column), e.times(
                e.scalar(factors, r), e.load(e.offset(right, r, lanes), lanes)
            )

        for top in range(0, rows, height):
            targets = [e.offset(out, (top + i) * lanes) for i in range(height)]
            _add_to_block(e, targets, lanes, count, partial(term, top))

    e.by_size(size, _SIZES, unrolled)


@operation(types.none, NUMBERS, types.float64, NUMBERS, NUMBERS)
def add_outer(e: Emitter, out: Value, factor: Value, left: Value, right: Value) -> None:
    """`out += factor * outer(left, right)` at width 4."""
    strip = e.times(factor, e.load(right, 4))
    for i in range(4):
        row = e.offset(out, 4 * i)
        e.store(e.times(e.scalar(left, i), strip, e.load(row, 4)), row)


@operation(types.float64, NUMBERS, NUMBERS, types.int64)
def dot(e: Emitter, first: Value, second: Value, count: Value) -> Value:
    """The inner product of `count` numbers, a multiple of 4."""
    kind = ir.VectorType(DOUBLE, 4)

    def add(i: Value, total: list[Value]) -> list[Value]:
        return [
            e.call("fmuladd", kind, *e.load(e.offset(first, i), 4), *e.load(e.offset(second, i), 4), *total)
        ]

    (total,) = e.fold(count, 4, [kind(None)], add)
    return e.folded(e.builder.fadd, total)


@operation(types.float64, NUMBERS, NUMBERS, types.float64, types.int64)
def scale(e: Emitter, out: Value, source: Value, factor: Value, count: Value) -> Value:
    """`out = factor * source` for `count` numbers, a multiple of 4. Returns the largest magnitude."""

    def looped(lanes: int) -> Value:
        def step(i: Value, largest: list[Value]) -> list[Value]:
            strip = e.times(factor, e.load(e.offset(source, i), lanes))
            e.store(strip, e.offset(out, i))
            return [
                e.larger(size, e.call("fabs", new.type, new))
                for size, new in zip(largest, strip, strict=True)
            ]

        return e.largest_magnitude(e.fold(count, lanes, zeros(lanes), step))

    return e.by_width(count, (16, 4), looped)


@operation(types.none, NUMBERS, NUMBERS, types.float64, types.int64)
def add_scaled(e: Emitter, out: Value, source: Value, factor: Value, count: Value) -> None:
    """`out += factor * source` for `count` numbers, a multiple of 4."""

    def looped(lanes: int) -> None:
        with e.loop(count, lanes) as i:
            target = e.offset(out, i)
            e.store(e.times(factor, e.load(e.offset(source, i), lanes), e.load(target, lanes)), target)

    e.by_width(count, (16, 4), looped)


@operation(types.none, NUMBERS, types.int64)
def clear(e: Emitter, out: Value, count: Value) -> None:
    """`out = 0` for `count` numbers."""
    cgutils.memset(e.builder, out, e.builder.mul(count, INDEX(8)), 0)


@operation(types.none, NUMBERS, NUMBERS, types.float64, types.int64)
def scale_and_transpose(e: Emitter, transposed: Value, matrix: Value, factor: Value, width: Value) -> None:
    """Multiply a matrix by `factor` in place, and write the transpose of the result."""
    with e.loop(width, 4) as top, e.loop(width, 4) as column:
        source, target = e.offset(e.offset(matrix, column), top, width), e.offset(transposed, top)
        rows = [e.times(factor, e.load(e.offset(source, i, width), 4))[0] for i in range(4)]
        pairs = [e.shuffled(rows[i], rows[i + 1], [j, j + 4, j + 2, j + 6]) for i in (0, 2) for j in (0, 1)]
        for i in range(4):
            e.store([rows[i]], e.offset(source, i, width))
            first = i // 2 * 2
            turned = e.shuffled(pairs[i % 2], pairs[i % 2 + 2], [first, first + 1, first + 4, first + 5])
            e.store([turned], e.offset(target, e.builder.add(column, INDEX(i)), width))


@operation(types.none, NUMBERS, types.int64)
def prefetch(e: Emitter, values: Value, count: Value) -> None:
    """Ask the processor to bring `count` numbers into its cache. Any address is safe."""
    with e.loop(count, CACHE_LINE) as i:
        e.prefetch(e.offset(values, i))


@typed_intrinsic
def claim(context: Any, counter: Any) -> Any:
    """Add 1 to the int64 at an address, and return its old value. No two threads get the same one."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, args: Any) -> Value:
        return builder.atomic_rmw("add", args[0], INDEX(1), "monotonic")

    return types.int64(counter), generate
