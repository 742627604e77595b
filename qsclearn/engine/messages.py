"""Compiled: the forward and backward messages over a tile, and the value and gradient that they give.

Message r stands before token r. `shifts[0, r]` and `shifts[1, r]` are the powers of two applied on passing
token r forward and backward. The tables are those of `words`.
"""

import math

import numpy as np

from qsclearn.engine.jit import compiled, inlined
from qsclearn.engine.plan import BREAK
from qsclearn.engine.simd import Pointer, add_outer, add_product, at, combine, dot, scale
from qsclearn.engine.words import power, shift_to

FORWARD, BACKWARD = 1, 2
IN_PLACE = 4  # at this width, adding each token's gradient as it comes beats sorting the tokens

# Messages are kept far above 1, so that the smallest float64 entry of a matrix does not underflow them.
_LEVEL = 256
_LOW, _HIGH = 2.0**128, 2.0**384


@inlined
def _step(
    out: Pointer, message: Pointer, table: Pointer, word: int, floor: float, size: int, width: int
) -> tuple[float, int]:
    """Pass one token. Returns the new message's peak, and its shift."""
    if word == BREAK:
        return scale(out, table, power(_LEVEL), width), _LEVEL
    peak = combine(out, message, table, size, width)
    if peak > max(floor, _LOW) and peak < _HIGH:
        return peak, 0
    shift = shift_to(_LEVEL, peak)
    return scale(out, out, power(shift) if peak > floor else 0.0, width), shift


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
    shifts: np.ndarray,
) -> None:
    """Fill `forward` from its first message, `backward` from its last, or both.

    A lost message is zero to the end of its sequence.
    """
    n, width = len(tokens), rows.shape[1]
    peak = scale(at(forward, 0), at(forward, 0), 1.0, width) if directions & FORWARD else 0.0
    for r in range(n):
        if directions & FORWARD:
            word = at(tokens, r)[0]
            floor = at(floors, word)[0] * peak
            out, message = at(forward, r + 1), at(forward, r)
            peak, at(shifts, 0)[r] = _step(out, message, at(columns, word), word, floor, size, width)
        if directions & BACKWARD:
            q = n - r - 1
            word = at(tokens, q)[0]
            out, message = at(backward, q), at(backward, q + 1)
            at(shifts, 1)[q] = _step(out, message, at(rows, word), word, 0.0, size, width)[1]


@compiled
def sweep_reached(
    size: int,
    tokens: np.ndarray,
    rows: np.ndarray,
    forward: np.ndarray,
    backward: np.ndarray,
    shifts: np.ndarray,
) -> None:
    """Fill `backward` for only the states that `forward` reaches.

    Another state can be more than 1e308 times as likely, and would then push these out of range.
    """
    width = rows.shape[1]
    for r in range(len(tokens) - 1, -1, -1):
        out, word = at(backward, r), tokens[r]
        shifts[1, r] = _step(out, at(backward, r + 1), at(rows, word), word, 0.0, size, width)[1]
        for i in range(size):
            out[i] *= forward[r, i] != 0


@compiled
def total(
    tokens: np.ndarray,
    weights: np.ndarray,
    rows: np.ndarray,
    exponents: np.ndarray,
    floors: np.ndarray,
    forward: np.ndarray,
    shifts: np.ndarray,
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
                shift = shift_to(1, mass)
                value += weights[sequence] * (exponent - shift + math.log2(mass * power(shift)))
            exponent = 0
            sequence += 1
        exponent += at(exponents, word)[0] - at(shifts, 0)[r]
    return value + weights[sequence] * exponent


@inlined
def _quotient(weight: float, mass: float) -> tuple[float, int]:
    """`weight / mass` as a number and a power of two. Infinite if `mass` has underflowed."""
    shift = shift_to(0, abs(mass))
    return (weight / (mass * power(shift) * (shift < 1000)) if weight else 0.0), (shift if weight else 0)


@compiled
def weigh(
    tokens: np.ndarray,
    weights: np.ndarray,
    forward: np.ndarray,
    backward: np.ndarray,
    shifts: np.ndarray,
    factors: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """Token r's gradient is `factors[r] * outer(backward[r + 1], forward[r])`: find the factors.

    At width `IN_PLACE`, add the gradients to `slopes` instead. Those of the start and the readout go to rows
    0 and 1 of `slopes[BREAK]`.
    """
    width, sequence = forward.shape[1], 0
    # Along a sequence, the product of the two messages changes only by their shifts.
    base, shift = _quotient(weights[0], dot(at(forward, 0), at(backward, 0), width))
    for r in range(len(tokens)):
        word, before, after = at(tokens, r)[0], at(forward, r), at(backward, r + 1)
        shift += at(shifts, 1)[r]
        factor = base * power(shift)
        shift -= at(shifts, 0)[r]
        if word == BREAK:
            sequence += 1
            base, shift = _quotient(weights[sequence], dot(at(forward, r + 1), after, width))
            ends = at(slopes, BREAK)
            for i in range(width):
                ends[i] += base * power(shift + _LEVEL) * after[i]
                ends[width + i] += factor * before[i]
        elif width == IN_PLACE:
            add_outer(at(slopes, word), factor, after, before)
        else:
            factors[r] = factor


@compiled
def gather(
    first: int,
    stop: int,
    size: int,
    order: np.ndarray,
    offsets: np.ndarray,
    forward: np.ndarray,
    backward: np.ndarray,
    factors: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """Add to the gradient of each word from `first` to `stop`: one matrix product over its occurrences."""
    width = forward.shape[1]
    batch = max(1024 // width, 24)  # few enough to stay in the nearest cache
    left, right = np.empty((batch, width)), np.empty((batch, width))
    for word in range(first, stop):
        for begin in range(offsets[word], offsets[word + 1], batch):
            count = min(batch, offsets[word + 1] - begin)
            for i in range(count):
                r = at(order, begin)[i]
                scale(at(left, i), at(backward, r + 1), at(factors, r)[0], width)
                scale(at(right, i), at(forward, r), 1.0, width)
            add_product(at(slopes, word), at(left, 0), width, 1, at(right, 0), count, size, width)
