"""Compiled: the matrix of each word of a plan, and the gradient's way back through those products.

The matrix of word w is `rows[w] * 2**exponents[w]`, and `columns[w]` is the transpose of `rows[w]`. Row 0 of
the `BREAK` word holds the start in `columns` and the readout in `rows`. `rescalings[w]` is the power of two
that normalised the word's product; the last two rescalings are those of the start and the readout.
"""

import math

import numpy as np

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
def inspected(
    transfer: Pointer, symbols: int, start: Pointer, readout: Pointer, size: int
) -> tuple[bool, bool]:
    """Whether a model is finite, and whether it has a negative entry."""
    finite, signed = True, False
    for i in range(symbols * size * size):
        signed |= transfer[i] < 0
        finite &= abs(transfer[i]) < math.inf
    for i in range(size):
        signed |= (start[i] < 0) | (readout[i] < 0)
        finite &= (abs(start[i]) < math.inf) & (abs(readout[i]) < math.inf)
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
    finite, signed = inspected(at(transfer, 0), len(transfer), at(start, 0), at(readout, 0), size)
    if not finite:
        return False
    exponents[BREAK], thresholds[BREAK] = 0, ROUND_OFF * signed
    for end in range(2):
        row, values = (at(rows, BREAK), at(readout, 0)) if end else (at(columns, BREAK), at(start, 0))
        for i in range(width):
            row[i] = values[i] if i < size else 0.0
        shift = _normalising(row, width)[1]
        scale(row, row, power(shift), width)
        rescalings[end - 2] = power(shift)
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
        matrix, factors = at(rows, word), at(extensions, word - singles)
        prefix, last = factors[0], factors[1]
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
    scratch: np.ndarray,
) -> None:
    """The chain rule from the words `first` to `stop`, into the rows `top` to `bottom` of their factors."""
    width, singles, gradient = rows.shape[1], len(rows) - len(extensions), at(scratch, 0)
    for word in range(stop - 1, first - 1, -1):
        scale(gradient, at(gradients, word), rescalings[word], width * width)
        factors = at(extensions, word - singles)
        prefix, last = factors[0], factors[1]
        for side in range(2):  # as a loop, the product is compiled once
            if side:
                out, left, down, across, right = at(gradients, last), gradient, 1, width, at(columns, prefix)
            else:
                out, left, down, across, right = at(gradients, prefix), at(rows, last), width, 1, gradient
            out, left = past(out, top * width), past(left, top * across)
            add_product(out, left, down, across, right, size, bottom - top, width)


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
