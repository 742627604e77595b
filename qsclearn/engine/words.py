"""Compiled: the matrix of each word of a plan, and the gradient's way back through those products.

The matrix of word w is `rows[w] * 2**exponents[w]`, and `columns[w]` is the transpose of `rows[w]`. Row 0 of
the `BREAK` word holds the start in `columns` and the readout in `rows`. `rescalings[w]` is the power of two
that normalised the word's product; the last two rescalings are those of the start and the readout.
"""

import math

import numpy as np

from qsclearn.engine.emitter import CACHE_LINE
from qsclearn.engine.jit import compiled, inlined
from qsclearn.engine.plan import BREAK
from qsclearn.engine.simd import Pointer, add_product, at, clear, past, scale, scale_and_transpose

# With mixed signs, a product this much smaller than its operands is round-off, and counts as zero.
ROUND_OFF = 1e-13
# A longer word that shrinks a message this much is not trusted: with mixed signs, and without.
CANCELLED, UNDERFLOWED = 1e-8, 1e-100

BITS_PER_NAT = 1 / math.log(2)
LARGEST_SHIFT = 1000  # 2**1000 is finite, with room to spare
_BIAS, _MANTISSA_BITS, _INFINITE_EXPONENT = 1023, 52, 2047  # the layout of a float64


@inlined
def shift_to(level: int, largest: float) -> int:
    """The power of two that takes `largest` to just under `2**level`, or as near as one float64 can."""
    return min(level + _BIAS - 1 - int(np.float64(largest).view(np.int64) >> _MANTISSA_BITS), LARGEST_SHIFT)


@inlined
def power(shift: int) -> float:
    """`2.0**shift`, with 0 and infinity past the ends."""
    return np.int64(min(max(shift + _BIAS, 0), _INFINITE_EXPONENT) << _MANTISSA_BITS).view(np.float64)


@inlined
def _normalising(values: Pointer, count: int) -> tuple[float, int]:
    """The largest magnitude, and the power of two that takes it to just under 1."""
    largest = scale(values, values, 1.0, count)
    return largest, max(shift_to(0, largest), 1 - _BIAS)


@inlined
def aligned_rows(count: int, width: int) -> np.ndarray:
    """An empty array that begins on a cache line. A vector that straddles two lines loads slowly."""
    memory = np.empty(count * width + CACHE_LINE)
    skip = -np.int64(memory.ctypes.data // 8) % CACHE_LINE
    return memory[skip : skip + count * width].reshape(count, width)


@inlined
def inspected(transfer: np.ndarray, start: np.ndarray, readout: np.ndarray) -> tuple[bool, bool]:
    """Whether a model is finite, and whether it has a negative entry."""
    finite, signed = True, False
    for values, count in (
        (at(transfer, 0), transfer.size),
        (at(start, 0), len(start)),
        (at(readout, 0), len(start)),
    ):
        for i in range(count):
            signed |= values[i] < 0
            finite &= abs(values[i]) < math.inf
    return finite, signed


@compiled
def load_symbols(
    transfer: np.ndarray,
    start: np.ndarray,
    readout: np.ndarray,
    symbols: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    rescalings: np.ndarray,
    exponents: np.ndarray,
    thresholds: np.ndarray,
) -> bool:
    """Fill the tables up to the single symbols, or return False if the model is not finite.

    A message that word w shrinks to `thresholds[w]` of its size, or less, counts as zero.
    """
    size, width, singles = len(start), rows.shape[1], len(symbols) + 1
    finite, signed = inspected(transfer, start, readout)
    if not finite:
        return False
    exponents[BREAK], thresholds[BREAK] = 0, ROUND_OFF * signed
    for row, values, slot in (at(columns, BREAK), at(start, 0), -2), (at(rows, BREAK), at(readout, 0), -1):
        for i in range(width):
            row[i] = values[i] if i < size else 0.0
        shift = _normalising(row, width)[1]
        scale(row, row, power(shift), width)
        rescalings[slot] = power(shift)
        exponents[BREAK] -= shift
    for word in range(1, singles):
        matrix, values = at(rows, word), at(transfer, symbols[word - 1])
        clear(matrix, width * width)
        for i in range(size):
            for j in range(size):
                matrix[i * width + j] = values[i * size + j]
        shift = _normalising(matrix, width * width)[1]
        exponents[word], thresholds[word], rescalings[word] = -shift, ROUND_OFF * signed, power(shift)
        scale_and_transpose(at(columns, word), matrix, power(shift), width)
    return True


@compiled
def multiply_words(
    first: int,
    stop: int,
    size: int,
    extensions: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    rescalings: np.ndarray,
    exponents: np.ndarray,
    thresholds: np.ndarray,
) -> None:
    """Fill the tables for the longer words from `first` to `stop`."""
    width, singles = rows.shape[1], len(rows) - len(extensions)
    trusted = CANCELLED if thresholds[BREAK] else UNDERFLOWED
    for word in range(first, stop):
        matrix, prefix, last = (
            at(rows, word),
            at(extensions, word - singles)[0],
            at(extensions, word - singles)[1],
        )
        clear(matrix, width * width)
        add_product(matrix, at(columns, last), width, 1, at(rows, prefix), size, size, width)
        largest, shift = _normalising(matrix, width * width)
        exponents[word], rescalings[word] = exponents[prefix] + exponents[last] - shift, power(shift)
        # A product that lost digits raises the threshold of every word that extends it.
        thresholds[word] = max(thresholds[prefix], trusted / min(largest, 1.0))
        scale_and_transpose(at(columns, word), matrix, power(shift), width)


@compiled
def backpropagate(
    first: int,
    stop: int,
    top: int,
    bottom: int,
    size: int,
    extensions: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    rescalings: np.ndarray,
    gradients: np.ndarray,
) -> None:
    """The chain rule from the words `first` to `stop`, into the rows `top` to `bottom` of their factors."""
    width, singles, one = rows.shape[1], len(rows) - len(extensions), np.int64(1)
    scaled = aligned_rows(width, width)
    for word in range(stop - 1, first - 1, -1):
        gradient = at(scaled, 0)
        scale(gradient, at(gradients, word), rescalings[word], width * width)
        prefix, last = at(extensions, word - singles)[0], at(extensions, word - singles)[1]
        for out, left, down, across, right in (
            (at(gradients, prefix), at(rows, last), width, one, gradient),
            (at(gradients, last), gradient, one, width, at(columns, prefix)),
        ):
            add_product(
                past(out, top * width),
                past(left, top * across),
                down,
                across,
                right,
                size,
                bottom - top,
                width,
            )


@compiled
def unload_gradients(
    symbols: np.ndarray,
    rescalings: np.ndarray,
    gradients: np.ndarray,
    transfer: np.ndarray,
    start: np.ndarray,
    readout: np.ndarray,
) -> bool:
    """From the symbols' `gradients`, in nats, to the model's, in bits. Returns whether they are finite."""
    size, width, singles, finite = len(start), gradients.shape[1], len(symbols) + 1, True
    for word in range(1, singles):
        out, gradient = at(transfer, symbols[word - 1]), at(gradients, word)
        for i in range(size):
            for j in range(size):
                out[i * size + j] = gradient[i * width + j] * BITS_PER_NAT * rescalings[word]
                finite &= abs(out[i * size + j]) < math.inf
    for i in range(size):
        start[i] = gradients[BREAK, 0, i] * BITS_PER_NAT * rescalings[-2]
        readout[i] = gradients[BREAK, 1, i] * BITS_PER_NAT * rescalings[-1]
        finite &= abs(start[i]) + abs(readout[i]) < math.inf
    return finite
