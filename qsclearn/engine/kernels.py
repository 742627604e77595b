"""The compiled stages of one model's likelihood and gradient.

Every matrix and message is stored times a power of two, which is exact. Message r stands before token r.
Row 0 of the `BREAK` word holds the start in `columns`, and the readout in `rows`.
"""

import math

import numpy as np

from qsclearn.engine.jit import compiled, inlined
from qsclearn.engine.plan import BREAK
from qsclearn.engine.simd import Pointer, add_outers, at, combine, dot, scale

# With mixed signs, a result this much smaller than its factors is round-off, and counts as zero.
ROUND_OFF = 1e-13
# A word that shrinks a message this much is not trusted: with mixed signs, and without.
CANCELLED, UNDERFLOWED = 1e-8, 1e-100

FORWARD, BACKWARD = 1, 2

# Messages are kept far above 1, so that the smallest float64 entry of a matrix does not underflow them.
_LEVEL = 256
_LOW, _HIGH = 2.0**128, 2.0**384
_LN2 = math.log(2)


@inlined
def _lift(peak: float, level: int) -> float:
    """The power of two that takes `peak` to just under `2**level`, or as near as a float64 can."""
    biased = np.float64(peak).view(np.int64) >> 52
    return np.int64(min(max(level + 2045 - biased, 1), 2023) << 52).view(np.float64)


@inlined
def _log2(power: float) -> int:
    return (np.float64(power).view(np.int64) >> 52) - 1023


@inlined
def _transpose(out: Pointer, matrix: Pointer, width: int) -> None:
    for top in range(0, width, 4):
        for j in range(width):
            for i in range(4):
                out[j * width + top + i] = matrix[(top + i) * width + j]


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
    identity: np.ndarray,
) -> bool:
    """Fill the tables of all words, or return False if the model is not finite.

    Word w is `rows[w] * 2**exponents[w]`, and `lifts[w]` is the scaling applied after its product. A
    message that it shrinks by `floors[w]` is lost. The last two lifts are the start's and the readout's.
    """
    size, width = len(start), rows.shape[1]
    area = width * width
    signed, finite = False, True
    for values, count in (at(transfer, 0), transfer.size), (at(start, 0), size), (at(readout, 0), size):
        for i in range(count):
            signed |= values[i] < 0
            finite &= abs(values[i]) < math.inf
    if not finite:
        return False
    singles = len(symbols) + 1
    for word in range(len(rows)):
        matrix = at(rows, word)
        for i in range(area):
            matrix[i] = 0.0
        if word == BREAK:
            for i in range(width):
                matrix[i] = readout[i] if i < size else 0.0
                columns[word, 0, i] = start[i] if i < size else 0.0
            exponents[word] = 0
            for vector, slot in (at(columns, word), -2), (matrix, -1):
                lifts[slot] = _lift(scale(vector, vector, 1.0, width), 0)
                scale(vector, vector, lifts[slot], width)
                exponents[word] -= _log2(lifts[slot])
            floors[word] = ROUND_OFF * signed
            continue
        if word < singles:
            for i in range(size):
                for j in range(size):
                    matrix[i * width + j] = transfer[symbols[word - 1], i, j]
            peak = scale(matrix, matrix, 1.0, area)
            exponents[word], floors[word] = 0, ROUND_OFF * signed
        else:
            prefix, last = factors[word - singles, 0], factors[word - singles, 1]
            add_outers(
                matrix, at(columns, last), width, 1, at(rows, prefix), at(identity, 0), size, size, width
            )
            peak = scale(matrix, matrix, 1.0, area)
            exponents[word] = exponents[prefix] + exponents[last]
            # A product that lost digits passes its doubt on to every word that extends it.
            floors[word] = max(floors[prefix], (CANCELLED if signed else UNDERFLOWED) / min(peak, 1.0))
        lifts[word] = _lift(peak, 0)
        exponents[word] -= _log2(lifts[word])
        scale(matrix, matrix, lifts[word], area)
        _transpose(at(columns, word), matrix, width)
    return True


@inlined
def _step(
    out: Pointer, message: Pointer, matrix: Pointer, restart: bool, floor: float, size: int, width: int
) -> tuple[float, float]:
    """Pass one token. Returns the new message's peak, and the scaling that it got."""
    if restart:
        return scale(out, matrix, 2.0**_LEVEL, width), 2.0**_LEVEL
    peak = combine(out, message, matrix, size, width)
    if peak > max(floor, _LOW) and peak < _HIGH:
        return peak, 1.0
    lift = _lift(peak, _LEVEL)
    return scale(out, out, lift if peak > floor else 0.0, width), lift


@compiled
def sweep(
    directions: int,
    size: int,
    tokens: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    floors: np.ndarray,
    forward: np.ndarray,
    backward: np.ndarray,
    gains: np.ndarray,
) -> None:
    """Fill `forward` from its first message, `backward` from its last, or both.

    Both at once keep the processor busy at small D. `gains[r]` is the scaling applied after token r on the
    way forward. A lost message is zero to the end of its sequence.
    """
    n, width = len(tokens), rows.shape[1]
    peak = scale(at(forward, 0), at(forward, 0), 1.0, width) if directions & FORWARD else 0.0
    for r in range(n):
        if directions & FORWARD:
            word = at(tokens, r)[0]
            floor = at(floors, word)[0] * peak
            out, message = at(forward, r + 1), at(forward, r)
            peak, gains[r] = _step(out, message, at(columns, word), word == BREAK, floor, size, width)
        if directions & BACKWARD:
            word = at(tokens, n - r - 1)[0]
            _step(
                at(backward, n - r - 1), at(backward, n - r), at(rows, word), word == BREAK, 0.0, size, width
            )


@compiled
def total(
    tokens: np.ndarray,
    weights: np.ndarray,
    rows: np.ndarray,
    exponents: np.ndarray,
    floors: np.ndarray,
    forward: np.ndarray,
    gains: np.ndarray,
) -> float:
    """A tile's part of the weighted log-likelihood, or -inf if a sequence that ends in it was lost."""
    width = rows.shape[1]
    value, exponent, sequence = 0.0, 0, 0
    for r in range(len(tokens)):
        word = at(tokens, r)[0]
        if word == BREAK:
            if weights[sequence] != 0:
                message = at(forward, r)
                mass = dot(message, at(rows, BREAK), width)
                if mass <= floors[BREAK] * scale(message, message, 1.0, width):
                    return -math.inf
                # The powers of two cancel as integers, so a probability near 1 keeps its digits.
                lift = _lift(mass, 1)
                value += weights[sequence] * (exponent - _log2(lift) + math.log2(mass * lift))
            exponent = 0
            sequence += 1
        exponent += at(exponents, word)[0] - _log2(gains[r])
    return value + weights[sequence] * exponent


@compiled
def weigh(
    tokens: np.ndarray,
    weights: np.ndarray,
    forward: np.ndarray,
    backward: np.ndarray,
    gains: np.ndarray,
    rows: np.ndarray,
    ends: np.ndarray,
) -> None:
    """Scale `backward[r + 1]` so that its outer product with `forward[r]` is token r's gradient.

    The gradients of the start and of the readout, as stored, are added to the two rows of `ends`.
    """
    width, sequence = forward.shape[1], 0
    for r in range(len(tokens)):
        after = at(backward, r + 1)
        closing = at(weights, sequence)[0]
        sequence += tokens[r] == BREAK
        weight = at(weights, sequence)[0]
        scale(after, after, weight * (gains[r] / dot(after, at(forward, r + 1), width)), width)
        if tokens[r] == BREAK:
            mass = dot(at(forward, r), at(rows, BREAK), width)
            for i in range(width):
                ends[0, i] += after[i] if weight else 0.0
                ends[1, i] += closing * (forward[r, i] / mass) if closing else 0.0


@compiled
def gather(
    first: int,
    stop: int,
    size: int,
    order: np.ndarray,
    offsets: np.ndarray,
    forward: np.ndarray,
    backward: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """Add to the gradient of each word from `first` to `stop`: one matrix product over its occurrences."""
    width = forward.shape[1]
    batch = max(1024 // width, 16)  # so that the messages stay in the nearest cache
    for word in range(first, stop):
        for i in range(offsets[word], offsets[word + 1], batch):
            count = min(batch, offsets[word + 1] - i)
            add_outers(
                at(slopes, word), at(backward, 1), width, 1, at(forward, 0), at(order, i), count, size, width
            )


@compiled
def unwind(
    symbols: np.ndarray,
    factors: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    lifts: np.ndarray,
    identity: np.ndarray,
    slopes: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """Take the words' gradients back through their products, to the transfer tensor."""
    size, width, singles = gradient.shape[1], rows.shape[1], len(symbols) + 1
    for word in range(len(rows) - 1, BREAK, -1):
        slope = at(slopes, word)
        scale(slope, slope, lifts[word], width * width)
        if word >= singles:
            prefix, last = factors[word - singles, 0], factors[word - singles, 1]
            for out, left, down, across, right in (
                (at(slopes, prefix), at(rows, last), width, np.int64(1), slope),
                (at(slopes, last), slope, np.int64(1), width, at(columns, prefix)),
            ):
                add_outers(out, left, down, across, right, at(identity, 0), size, size, width)
        else:
            for i in range(size):
                for j in range(size):
                    gradient[symbols[word - 1], i, j] = slope[i * width + j] / _LN2
