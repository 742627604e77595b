"""Compiled: the forward and backward messages over a tile, and the value and gradient that they give.

These are the messages of eqs. (89)-(92) and the gradients of eqs. (93)-(94), as in Algorithm 3, with two
changes. A step covers a word. And a message is rescaled only when it nears the end of its range, by a power
of two, which is exact: in passing token r, by `2**shifts[0, r]` forward and `2**shifts[1, r]` backward.

Message r stands before token r. The tables are those of `words`.
"""

import math

import numpy as np

from qsclearn.engine.jit import compiled, inlined
from qsclearn.engine.plan import BREAK
from qsclearn.engine.simd import (
    QUEUE,
    UNROLLED,
    Pointer,
    add_outer,
    add_outers,
    add_product_fetching,
    at,
    combine,
    dot,
    enqueue,
    scale,
)
from qsclearn.engine.steps import HIGH, LEVEL, LOW, PAIRED, paired_steps, plain_steps
from qsclearn.engine.words import LARGEST_SHIFT, power, shift_to
from qsclearn.engine.workspace import Layout

FORWARD, BACKWARD = 1, 2
NARROW = 4  # at this width, adding each token's gradient as it comes beats sorting the tokens

# Messages are copied in blocks of this many numbers, to stay in the nearest cache, but of no fewer messages.
_BLOCK_NUMBERS, _SMALLEST_BLOCK = 1024, 24


@inlined
def _step(
    out: Pointer, message: Pointer, table: Pointer, word: int, threshold: float, size: int, width: int
) -> int:
    """Pass one token. Returns the new message's shift."""
    if word == BREAK:
        scale(out, table, power(LEVEL), width)
        return LEVEL
    largest = combine(out, message, table, size, width)
    if largest > max(threshold, LOW) and largest < HIGH:
        return 0
    shift = shift_to(LEVEL, largest)
    scale(out, out, power(shift) if largest > threshold else 0.0, width)
    return shift


@compiled
def pass_messages(
    directions: int,
    size: int,
    tokens: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    thresholds: np.ndarray,
    forward: np.ndarray,
    backward: np.ndarray,
    shifts: np.ndarray,
) -> None:
    """Fill `forward` from its first message, `backward` from its last, or both.

    A forward message that falls under its word's threshold is zero to the end of its sequence.
    """
    n, width, r = len(tokens), rows.shape[1], 0
    onward, back = directions & FORWARD != 0, directions & BACKWARD != 0
    for side in range(2):
        for i in range(n if directions >> side & 1 else 0):
            at(shifts, side)[i] = 0
    limits = at(thresholds, 0)
    while r < n:
        early, late, first, last = at(tokens, r), at(tokens, n - r - 1), at(forward, r), at(backward, n - r)
        if onward and back and size <= PAIRED:
            r += int(paired_steps(early, first, at(columns, 0), limits, late, last, at(rows, 0), n - r, size))
        elif onward != back and size <= UNROLLED:
            way = (early, first, at(columns, 0), 1) if onward else (late, last, at(rows, 0), -1)
            r += int(plain_steps(*way, limits, n - r, size))
        for side in range(2 if r < n else 0):
            if directions >> side & 1:
                q = n - r - 1 if side else r
                word = at(tokens, q)[0]
                if side:
                    out, message, table = at(backward, q), at(backward, q + 1), at(rows, word)
                else:
                    out, message, table = at(forward, q + 1), at(forward, q), at(columns, word)
                threshold = 0.0 if side else limits[word] * scale(message, message, 1.0, width)
                at(shifts, side)[q] = _step(out, message, table, word, threshold, size, width)
        r += 1


@compiled
def pass_backward_reachable(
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
        shifts[1, r] = _step(out, at(backward, r + 1), at(rows, word), word, 0.0, size, width)
        for i in range(size):
            out[i] *= forward[r, i] != 0


@compiled
def tile_log_likelihood(
    tokens: np.ndarray,
    weights: np.ndarray,
    rows: np.ndarray,
    exponents: np.ndarray,
    thresholds: np.ndarray,
    forward: np.ndarray,
    shifts: np.ndarray,
) -> float:
    """A tile's part of the weighted log-likelihood, or -inf if an impossible sequence ends in it."""
    width = rows.shape[1]
    value, exponent, sequence = 0.0, 0, 0
    for r in range(len(tokens)):
        word = at(tokens, r)[0]
        if word == BREAK:
            if weights[sequence] != 0:
                message = at(forward, r)
                probability = dot(message, at(rows, BREAK), width)
                if probability <= thresholds[BREAK] * scale(message, message, 1.0, width):
                    return -math.inf
                # The powers of two cancel as integers, so a probability near 1 keeps its digits.
                shift = shift_to(1, probability)
                value += weights[sequence] * (exponent - shift + math.log2(probability * power(shift)))
            exponent = 0
            sequence += 1
        exponent += at(exponents, word)[0] - at(shifts, 0)[r]
    return value + weights[sequence] * exponent


@inlined
def _quotient(weight: float, probability: float) -> tuple[float, int]:
    """`weight / probability` as a number and a power of two. Infinite if `probability` has underflowed."""
    shift = shift_to(0, abs(probability))
    if not weight:
        return 0.0, 0
    return weight / (probability * power(shift) * (shift < LARGEST_SHIFT)), shift


@compiled
def find_coefficients(
    tokens: np.ndarray,
    weights: np.ndarray,
    forward: np.ndarray,
    backward: np.ndarray,
    shifts: np.ndarray,
    coefficients: np.ndarray,
    gradients: np.ndarray,
) -> None:
    """Token r's gradient is `coefficients[r] * outer(backward[r + 1], forward[r])`: find the coefficients.

    At width `NARROW`, add the gradients to `gradients` instead. Those of the start and the readout go to rows
    0 and 1 of `gradients[BREAK]`.
    """
    width, sequence = forward.shape[1], 0
    # Along a sequence, the product of the two messages changes only by their shifts.
    base, shift = _quotient(weights[0], dot(at(forward, 0), at(backward, 0), width))
    r = 0
    while r < len(tokens):
        coefficient = base * power(shift)
        while r < len(tokens) and (at(tokens, r)[0] != BREAK) & (at(shifts, 0)[r] | at(shifts, 1)[r] == 0):
            if width == NARROW:
                add_outer(at(gradients, at(tokens, r)[0]), coefficient, at(backward, r + 1), at(forward, r))
            else:
                at(coefficients, r)[0] = coefficient
            r += 1
        if r == len(tokens):
            break
        word, before, after = at(tokens, r)[0], at(forward, r), at(backward, r + 1)
        shift += at(shifts, 1)[r]
        coefficient = base * power(shift)
        shift -= at(shifts, 0)[r]
        if word == BREAK:
            sequence += 1
            base, shift = _quotient(weights[sequence], dot(at(forward, r + 1), after, width))
            ends = at(gradients, BREAK)
            for i in range(width):
                ends[i] += base * power(shift + LEVEL) * after[i]
                ends[width + i] += coefficient * before[i]
        elif width == NARROW:
            add_outer(at(gradients, word), coefficient, after, before)
        else:
            coefficients[r] = coefficient
        r += 1


def gradient_scratch(width: int) -> Layout:
    """The last three arguments of `add_word_gradients`."""
    block = (max(_BLOCK_NUMBERS // width, _SMALLEST_BLOCK), width), np.float64
    return block, block, ((QUEUE,), np.int64)


@compiled
def add_word_gradients(
    first: int,
    stop: int,
    size: int,
    order: np.ndarray,
    offsets: np.ndarray,
    forward: np.ndarray,
    backward: np.ndarray,
    coefficients: np.ndarray,
    gradients: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    queue: np.ndarray,
) -> None:
    """Add to the gradient of each word from `first` to `stop`: one matrix product over its occurrences."""
    block, width = left.shape
    for word in range(first, stop):
        for begin in range(offsets[word], offsets[word + 1], block):
            count, picks, out = min(block, offsets[word + 1] - begin), at(order, begin), at(gradients, word)
            if size <= UNROLLED:
                add_outers(out, at(coefficients, 0), at(backward, 1), at(forward, 0), picks, count, size)
                continue
            for i in range(count):
                r = picks[i]
                scale(at(left, i), at(backward, r + 1), at(coefficients, r)[0], width)
                scale(at(right, i), at(forward, r), 1.0, width)
            # A word's tokens lie far apart, so the processor cannot guess the next addresses.
            queue[0] = queue[1] = 1
            for i in range(count, min(count + block, offsets[-1] - begin)):
                enqueue(at(queue, 0), at(backward, picks[i] + 1), width)
                enqueue(at(queue, 0), at(forward, picks[i]), width)
                enqueue(at(queue, 0), at(coefficients, picks[i]), 1)
            if begin == offsets[word] and word + 1 < stop:
                enqueue(at(queue, 0), at(gradients, word + 1), size * width)
            add_product_fetching(at(queue, 0), out, at(left, 0), width, 1, at(right, 0), count, size, width)
