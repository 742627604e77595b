"""The innermost loop of a small model's recursion: the steps between two rescalings or breaks.

It is written out for each size, since such a step takes only a few cycles. Each step waits for the one before
it, so the forward and the backward message can share the loop at little cost.
"""

from functools import partial
from typing import NamedTuple

from numba import types
from numba.core import cgutils

from qsclearn.engine.emitter import DOUBLE, INDEX, INDICES, NUMBERS, Emitter, Value
from qsclearn.engine.plan import BREAK
from qsclearn.engine.simd import padded, unrolled_product
from qsclearn.engine.vectors import operation

# Messages are kept far above 1, so that the smallest float64 entry of a matrix does not underflow them.
# One that leaves the range from LOW to HIGH goes back to 2**LEVEL. The product of two is still finite.
LEVEL = 256
LOW, HIGH = 2.0**128, 2.0**384

PAIRED = 8  # up to this size, both directions share a loop. Then only one table should be in the cache
_IN_REGISTERS = 9  # up to this size, shuffling a message is faster than reading it back
_SIZES = 2, 3, 4, 8, 9, 12, 16


class _Direction(NamedTuple):
    """The addresses of the first token and message, the table, and 1 or -1 for the way to the next."""

    tokens: Value
    messages: Value
    table: Value
    sign: Value
    thresholds: Value = None


def _run(e: Emitter, directions: list[_Direction], count: Value, rows: int) -> Value:
    """Take up to `count` steps in each direction, and return how many needed no care in any."""
    b, width, lanes = e.builder, padded(rows), 2 if rows == 2 else padded(rows)
    done = cgutils.alloca_once_value(b, count)
    first = [e.load(way.messages, lanes) for way in directions]
    held = [[cgutils.alloca_once_value(b, vector) for vector in strip] for strip in first]
    sizes = [cgutils.alloca_once_value(b, e.largest_magnitude(strip)) for strip in first]
    end = b.append_basic_block()
    with e.loop(count) as r:
        for way, cells, size in zip(directions, held, sizes, strict=True):
            word, message = e.index(way.tokens, r, way.sign), e.offset(way.messages, r, way.sign, width)
            if rows <= _IN_REGISTERS:
                entry = partial(e.lane, [b.load(cell) for cell in cells])
            else:
                entry = partial(e.scalar, message)
            strip = unrolled_product(e, entry, e.offset(way.table, word, width * width), rows, lanes)
            out = e.offset(message, way.sign, width)
            e.store(strip + [strip[0].type(None)] * (lanes < width), out)
            largest, low = e.largest_magnitude(strip), DOUBLE(LOW)
            if way.thresholds is not None:
                low = e.larger(b.fmul(e.scalar(way.thresholds, word), b.load(size)), low)
            for usual in (
                b.icmp_signed("!=", word, INDEX(BREAK)),
                b.fcmp_ordered(">", largest, low),
                b.fcmp_ordered("<", largest, DOUBLE(HIGH)),
            ):
                with b.if_then(b.not_(usual), likely=False):
                    b.store(r, done)
                    b.branch(end)
            for vector, cell in zip(strip, cells, strict=True):
                b.store(vector, cell)
            b.store(largest, size)
    b.branch(end)
    b.position_at_end(end)
    return b.sitofp(b.load(done), DOUBLE)


@operation(types.float64, INDICES, NUMBERS, NUMBERS, types.int64, NUMBERS, types.int64, types.int64)
def plain_steps(
    e: Emitter,
    tokens: Value,
    messages: Value,
    table: Value,
    sign: Value,
    thresholds: Value,
    count: Value,
    size: Value,
) -> Value:
    """Pass up to `count` tokens, upwards or downwards in memory by `sign`. Returns how many were passed.

    It stops before a break, and before a step that takes the message out of range or under its threshold.
    """
    return e.by_size(
        size, _SIZES, partial(_run, e, [_Direction(tokens, messages, table, sign, thresholds)], count)
    )


@operation(types.float64, INDICES, *[NUMBERS] * 3, INDICES, NUMBERS, NUMBERS, types.int64, types.int64)
def paired_steps(
    e: Emitter,
    early: Value,
    forward: Value,
    columns: Value,
    thresholds: Value,
    late: Value,
    backward: Value,
    rows: Value,
    count: Value,
    size: Value,
) -> Value:
    """As `plain_steps`, forward from the token at `early` and backward from that at `late`."""
    both = [_Direction(early, forward, columns, 1, thresholds), _Direction(late, backward, rows, -1)]
    return e.by_size(size, [n for n in _SIZES if n <= PAIRED], partial(_run, e, both, count))
