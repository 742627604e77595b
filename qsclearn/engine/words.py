"""Compiled: multiply out the words of a plan, and take a gradient back through the products.

Word w is `rows[w] * 2**exponents[w]`, and `columns[w]` is the transpose. Row 0 of the `BREAK` word holds the
start in `columns` and the readout in `rows`. `lifts[w]` is the power of two applied after the word's
product; the last two lifts are those of the start and the readout.
"""

import math

import numpy as np

from qsclearn.engine.jit import compiled, inlined
from qsclearn.engine.plan import BREAK
from qsclearn.engine.simd import Pointer, add_product, at, scale

# With mixed signs, a result this much smaller than its factors is round-off, and counts as zero.
ROUND_OFF = 1e-13
# A longer word that shrinks a message this much is not trusted: with mixed signs, and without.
_CANCELLED, _UNDERFLOWED = 1e-8, 1e-100


@inlined
def shift_to(level: int, peak: float) -> int:
    """The power of two that takes `peak` to just under `2**level`, or as near as one float64 can."""
    return min(level + 1022 - int(np.float64(peak).view(np.int64) >> 52), 1000)


@inlined
def power(shift: int) -> float:
    """`2.0**shift`, with 0 and infinity past the ends."""
    return np.int64(min(max(shift + 1023, 0), 2047) << 52).view(np.float64)


@inlined
def _normalise(values: Pointer, count: int) -> tuple[float, int]:
    peak = scale(values, values, 1.0, count)
    shift = max(shift_to(0, peak), -1022)
    scale(values, values, power(shift), count)
    return peak, shift


@compiled
def multiply(
    transfer: np.ndarray,
    start: np.ndarray,
    readout: np.ndarray,
    symbols: np.ndarray,
    factors: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    lifts: np.ndarray,
    exponents: np.ndarray,
    floors: np.ndarray,
) -> bool:
    """Fill the tables, or return False if the model is not finite.

    A message that word w shrinks by `floors[w]` is lost.
    """
    size, width, singles = len(start), rows.shape[1], len(symbols) + 1
    signed, finite = False, True
    for values, count in (at(transfer, 0), transfer.size), (at(start, 0), size), (at(readout, 0), size):
        for i in range(count):
            signed |= values[i] < 0
            finite &= abs(values[i]) < math.inf
    if not finite:
        return False
    exponents[BREAK], floors[BREAK] = 0, ROUND_OFF * signed
    for row, values, slot in (at(columns, BREAK), at(start, 0), -2), (at(rows, BREAK), at(readout, 0), -1):
        for i in range(width):
            row[i] = values[i] if i < size else 0.0
        shift = _normalise(row, width)[1]
        lifts[slot] = power(shift)
        exponents[BREAK] -= shift
    for word in range(1, len(rows)):
        matrix, transposed = at(rows, word), at(columns, word)
        for i in range(width * width):
            matrix[i] = 0.0
        if word < singles:
            values = at(transfer, symbols[word - 1])
            for i in range(size):
                for j in range(size):
                    matrix[i * width + j] = values[i * size + j]
            shift = _normalise(matrix, width * width)[1]
            exponents[word], floors[word] = -shift, ROUND_OFF * signed
        else:
            prefix, last = factors[word - singles, 0], factors[word - singles, 1]
            add_product(matrix, at(columns, last), width, 1, at(rows, prefix), size, size, width)
            peak, shift = _normalise(matrix, width * width)
            exponents[word] = exponents[prefix] + exponents[last] - shift
            # A product that lost digits passes its doubt on to every word that extends it.
            floors[word] = max(floors[prefix], (_CANCELLED if signed else _UNDERFLOWED) / min(peak, 1.0))
        lifts[word] = power(shift)
        for top in range(0, width, 4):
            for j in range(width):
                for i in range(4):
                    transposed[j * width + top + i] = matrix[(top + i) * width + j]
    return True


@compiled
def unwind(
    symbols: np.ndarray,
    factors: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    lifts: np.ndarray,
    slopes: np.ndarray,
    transfer: np.ndarray,
    start: np.ndarray,
    readout: np.ndarray,
) -> bool:
    """Turn `slopes`, in nats and in the stored words, into the model's gradient. Says if that is finite."""
    size, width, singles = len(start), rows.shape[1], len(symbols) + 1
    per_nat, finite = 1 / math.log(2), True
    for word in range(len(rows) - 1, singles - 1, -1):
        slope = at(slopes, word)
        scale(slope, slope, lifts[word], width * width)
        prefix, last = factors[word - singles, 0], factors[word - singles, 1]
        for out, left, down, across, right in (
            (at(slopes, prefix), at(rows, last), width, np.int64(1), slope),
            (at(slopes, last), slope, np.int64(1), width, at(columns, prefix)),
        ):
            add_product(out, left, down, across, right, size, size, width)
    for word in range(1, singles):
        out, slope = at(transfer, symbols[word - 1]), at(slopes, word)
        for i in range(size):
            for j in range(size):
                out[i * size + j] = slope[i * width + j] * per_nat * lifts[word]
                finite &= abs(out[i * size + j]) < math.inf
    for i in range(size):
        start[i] = slopes[BREAK, 0, i] * per_nat * lifts[-2]
        readout[i] = slopes[BREAK, 1, i] * per_nat * lifts[-1]
        finite &= abs(start[i]) + abs(readout[i]) < math.inf
    return finite
