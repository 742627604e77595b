"""Compiled: the loops over the uses of one chunk.

The forward and the backward recursion are one loop, `pass_uses`, given transposed matrices and the other
order. As in the discrete engine, a message is rescaled only near the end of its range, by a power of two.
"""

import math

import numpy as np

from qsclearn.engine.jit import compiled, inlined
from qsclearn.engine.readout.model import LARGEST_LOG_RATIO
from qsclearn.engine.rows import Row, read
from qsclearn.engine.simd import (
    UNROLLED,
    Pointer,
    add_product,
    add_scaled,
    at,
    clear,
    combine,
    combine_mixed,
    dot,
    padded,
    past,
    scale,
)
from qsclearn.engine.steps import HIGH, LEVEL, LOW
from qsclearn.engine.vectors import (
    WIDE,
    Vector,
    exp_above,
    if_above,
    lane,
    larger,
    largest,
    load,
    load_by,
    load_until,
    load_wide,
    magnitude,
    splat,
    splat_wide,
    store,
    store_until,
    total,
)
from qsclearn.engine.words import BITS_PER_NAT, power, shift_to
from qsclearn.engine.workspace import Layout

# What `pass_uses` does besides passing the message. They can be combined, except the first two.
STORE = 1  # keep the message that enters each use in `own`
GRADIENT = 2  # combine it with the opposite message, in `other`, into the gradients
REACHABLE = 4  # drop the states in which the opposite message is zero
TERMS = 8  # write each use's log2 lambda_t to `terms`

_WAITING = 48  # uses that a symbol collects, to add their outer products as one matrix product an outcome
_LOWEST = -708.0  # exp of this is just a normal number


def scratch_for(matrices: np.ndarray, tasks: int) -> Layout:
    """The last four arguments of `pass_uses`."""
    alphabet, outcomes, width, _ = matrices.shape
    slots = alphabet * _WAITING if tasks & GRADIENT else 0
    shapes = (4, max(width, padded(outcomes))), (slots, 2 * width + padded(outcomes)), (_WAITING, width)
    return *((shape, np.float64) for shape in shapes), ((alphabet,), np.int64)


@compiled
def find_mixture(
    begin: int,
    end: int,
    symbols: np.ndarray,
    weights: np.ndarray,
    log_densities: np.ndarray,
    log_norms: np.ndarray,
    out: np.ndarray,
    offsets: np.ndarray,
    norms: np.ndarray,
) -> float:
    """Find the mixture and the offsets that `Model` defines, and return the offsets' weighted sum.

    The densities and the mixture are `[K, m]`. A use with a NaN or +inf gets a mixture of zeros. `norms` is
    room for K vectors.
    """
    outcomes, weighted = len(out), splat_wide(0.0)
    for t in range(begin, end, WIDE):
        offset, valid = splat_wide(-math.inf), splat_wide(1.0)
        for k in range(outcomes):
            if len(log_norms) > 1 or t == begin:
                store(at(norms, k), 0, load_by(past(at(log_norms, 0), k), at(symbols, 0), outcomes, t, end))
            given = load_until(at(log_densities, k), t, end)
            offset = larger(given + load_wide(at(norms, k), 0), offset)
            valid = if_above(math.inf, given, valid, 0.0)
        valid = if_above(offset, -math.inf, valid, 0.0)
        offset = if_above(valid, 0.0, offset, 0.0)
        store_until(at(offsets, 0), t, end, offset)
        weighted = weighted + load_until(at(weights, 0), t, end) * offset
        for k in range(outcomes):
            norm = load_wide(at(norms, k), 0)
            shifted = load_until(at(log_densities, k), t, end) + if_above(norm, -math.inf, norm, 0.0) - offset
            ratio = exp_above(if_above(shifted, LARGEST_LOG_RATIO, LARGEST_LOG_RATIO, shifted), _LOWEST)
            store_until(at(out, k), t, end, if_above(valid, 0.0, ratio, 0.0))
    return total(weighted)


@inlined
def _times(message: Vector, rows: Row) -> Vector:
    """`message @ rows` at width 4, as two short chains of additions."""
    even = rows[0] * lane(message, 0) + rows[2] * lane(message, 2)
    odd = rows[1] * lane(message, 1) + rows[3] * lane(message, 3)
    return even + odd


@inlined
def _plain_uses(
    uses: tuple[int, int, int],
    tasks: int,
    chunk: tuple[Pointer, Pointer, Pointer],
    mixture: np.ndarray,
    table: Pointer,
    threshold: float,
    message: Pointer,
    messages: Pointer,
    gradients: Pointer,
    outcomes: int,
) -> int:
    """`pass_uses` at width 4, with the message in a register, up to the first use that needs care.

    That is one at an edge of its sequence, or one that takes the message out of range. Returns that use.
    """
    (t, stop, step), (symbols, edges, weights) = uses, chunk
    current = load(message, 0)
    size = largest(magnitude(current))
    while t != stop and not edges[t] | edges[t + 1]:
        # Each step waits for the last, so the matrices are mixed before they meet the message.
        matrices, row = 16 * outcomes * symbols[t], splat(-0.0)
        mixed = row, row, row, row
        for k in range(outcomes):
            a, b, c, d = read(past(table, matrices + 16 * k), 0, 4)
            density = at(mixture, k)[t]
            first, second = mixed[0] + a * density, mixed[1] + b * density
            mixed = first, second, mixed[2] + c * density, mixed[3] + d * density
        after = _times(current, mixed)
        smallest, size = max(threshold * size, LOW), largest(magnitude(after))
        if not smallest < size < HIGH:
            break
        if tasks & STORE:
            store(messages, 4 * t, current)
        elif tasks & GRADIENT:
            factors = past(messages, 4 * t)
            opposite = load(factors, 0)
            coefficient = weights[t] * BITS_PER_NAT / total(after * opposite) if weights[t] else 0.0
            for k in range(outcomes):
                share, out = at(mixture, k)[t] * coefficient, past(gradients, matrices + 16 * k)
                product = _times(current, read(past(table, matrices + 16 * k), 0, 4))
                at(mixture, k)[t], right = total(product * opposite) * share, current * share
                for i in range(4):
                    store(out, 4 * i, load(out, 4 * i) + right * factors[i])
        current, t = after, t + step
    store(message, 0, current)
    return t


@inlined
def _add_collected(
    gradients: np.ndarray, collected: np.ndarray, symbol: int, count: int, size: int, scaled: np.ndarray
) -> None:
    """Add a symbol's outer products. A row of `collected` holds a use's two factors and its densities."""
    (_, outcomes, width, _), length = gradients.shape, collected.shape[1]
    rows = at(collected, symbol * _WAITING)
    for k in range(outcomes):
        for r in range(count):
            scale(at(scaled, r), past(rows, r * length + width), rows[r * length + 2 * width + k], width)
        out = past(at(gradients, symbol), k * width * width)
        add_product(out, rows, length, 1, at(scaled, 0), count, size, width)


@compiled
def pass_uses(
    uses: tuple[int, int, int],
    tasks: int,
    chunk: tuple[np.ndarray, np.ndarray, np.ndarray],
    mixture: np.ndarray,
    size: int,
    matrices: np.ndarray,
    ends: np.ndarray,
    threshold: float,
    message: np.ndarray,
    value: float,
    own: np.ndarray,
    other: np.ndarray,
    terms: np.ndarray,
    gradients: np.ndarray,
    end_gradient: np.ndarray,
    spare: np.ndarray,
    collected: np.ndarray,
    scaled: np.ndarray,
    waiting: np.ndarray,
) -> float:
    """Carry `message` over `range(*uses)`, and return `value` plus their part of the log-likelihood.

    That leaves out the offsets. A step is `message @ matrices[s, k]`, mixed over k. A sequence opens with
    `ends[0]` and closes with `ends[1]`, whose gradient is added to `end_gradient`. A message that a step
    shrinks to `threshold` of its size is zero to the end of its sequence, where the value becomes -inf.

    With `GRADIENT`, the gradient in the transpose of each of `matrices` is added to `gradients`, and
    `mixture`, which is `[K, m]`, is replaced by the gradient in the log-densities.
    """
    symbols, edges, weights = chunk
    alphabet, outcomes, width, _ = matrices.shape
    exit_side = 1 if uses[2] > 0 else 0
    densities, overlaps, product, mixed = at(spare, 0), at(spare, 1), at(spare, 2), at(spare, 3)
    for symbol in range(alphabet):
        waiting[symbol] = 0
    current, opening, closing = at(message, 0), at(ends, 0), at(ends, 1)
    peak, closing_size = scale(current, current, 1.0, width), scale(closing, closing, 1.0, width)
    opening_shift = shift_to(LEVEL, scale(opening, opening, 1.0, width))
    t, stop, step = uses
    while t != stop:
        if width == 4 and not tasks & (TERMS | REACHABLE):
            record = at(symbols, 0), at(edges, 0), at(weights, 0)
            messages = at(own if tasks & STORE else other, 0)
            state = mixture, at(matrices, 0), threshold, current, messages, at(gradients, 0)
            if outcomes == 2:  # a qubit's readout. As a constant, the number has its loops written out
                t = _plain_uses((t, stop, step), tasks, record, *state, 2)
            else:
                t = _plain_uses((t, stop, step), tasks, record, *state, outcomes)
            if t == stop:
                break
            peak = scale(current, current, 1.0, width)
        symbol, weight = at(symbols, t)[0], at(weights, t)[0]
        for k in range(outcomes):
            densities[k] = at(mixture, k)[t]
        if edges[t + 1 - exit_side]:
            peak = scale(current, opening, power(opening_shift), width)
            value -= weight * opening_shift
        if tasks & STORE:
            scale(at(own, t), current, 1.0, width)
        before = dot(current, closing, width) if tasks & TERMS else 0.0

        table, opposite, wanted = at(matrices, symbol), at(other, t), tasks & GRADIENT != 0
        if size <= UNROLLED:
            sign = 1 - 2 * (t & 1)  # to and fro, so that the first matrices are still in the nearest cache
            combine_mixed(mixed, current, table, densities, opposite, overlaps, outcomes, size, sign, wanted)
        else:
            clear(mixed, width)
            for k in range(outcomes):
                combine(product, current, past(table, k * width * width), size, width)
                add_scaled(mixed, product, densities[k], width)
                overlaps[k] = dot(opposite, product, width) if wanted else 0.0
        if wanted:
            coefficient = weight * BITS_PER_NAT / dot(opposite, mixed, width) if weight else 0.0
            slot = at(collected, symbol * _WAITING + at(waiting, symbol)[0])
            scale(slot, opposite, 1.0, width)
            scale(past(slot, width), current, coefficient, width)
            for k in range(outcomes):
                slot[2 * width + k] = densities[k]
                at(mixture, k)[t] = densities[k] * overlaps[k] * coefficient
            at(waiting, symbol)[0] += 1
            if at(waiting, symbol)[0] == _WAITING:
                _add_collected(gradients, collected, symbol, _WAITING, size, scaled)
                at(waiting, symbol)[0] = 0
        if tasks & REACHABLE:
            for i in range(size):
                mixed[i] *= opposite[i] != 0

        smallest, peak = threshold * peak, scale(current, mixed, 1.0, width)
        alive = peak > smallest
        if tasks & TERMS:
            after = dot(current, closing, width)
            alive = alive and before > 0 and after > threshold * peak * closing_size
            terms[t] = math.log2(after / before) if alive else -math.inf
        if not (alive and LOW < peak < HIGH):
            shift = shift_to(LEVEL, peak)
            peak = scale(current, current, power(shift) if alive else 0.0, width)
            value -= weight * shift
        if edges[t + exit_side] and weight:
            probability = dot(current, closing, width)
            if probability > threshold * peak * closing_size:
                value += weight * math.log2(probability)
            else:
                value = -math.inf
            for i in range(size):
                end_gradient[i] += weight * BITS_PER_NAT * (current[i] / probability)
        t += step

    for s in range(alphabet if tasks & GRADIENT else 0):
        _add_collected(gradients, collected, s, waiting[s], size, scaled)
    return value
