"""Compiled: four small models side by side, one in each lane of a vector.

Alone, a matrix of up to 4 rows fills few lanes, and each step waits for its message to be shuffled. Here the
method is that of `words` and `messages`, with a vector for each number. The backward message is rescaled
where the forward one was, so that their product stays the sequence's weight.

Only the usual case is treated. A model that needs more care turns into NaN, and is left without a value.
"""

import math

import numpy as np

from qsclearn.engine.jit import compiled, inlined
from qsclearn.engine.plan import BREAK, Plan
from qsclearn.engine.rows import (
    add,
    add_outer,
    get,
    inner,
    largest_of,
    put,
    read,
    scaled,
    times_matrix,
    write,
)
from qsclearn.engine.simd import at, claim, clear, past
from qsclearn.engine.steps import HIGH, LEVEL, LOW
from qsclearn.engine.vectors import (
    LANES,
    Pointer,
    Vector,
    any_above,
    exponent_of,
    if_above,
    larger,
    leading_power,
    log2,
    splat,
)
from qsclearn.engine.vectors import lane as lane_of
from qsclearn.engine.words import BITS_PER_NAT, CANCELLED, ROUND_OFF, UNDERFLOWED, inspected
from qsclearn.engine.workspace import Arrays, workspace

# After a word's entries in its table: as in `words`. The entries of `BREAK` are the start and the readout.
_EXPONENT, _THRESHOLD, _RESCALING, _EXTRAS = -3, -2, -1, 3
_FEW_TOKENS = 4096  # up to here, idle lanes cost microseconds, and a small fit need not compile `batch`
_TOP = 2.0**LEVEL
_TINY = 2.0**-1000  # stands for the magnitude of a matrix of zeros


def suits(plan: Plan, size: int, models: int) -> bool:
    """Whether this is the faster way. At 4 rows, it takes a mostly filled vector or a short record."""
    if size > 4 or len(plan.tile_bounds) > 1:
        return False
    return size < 4 or models > 2 or len(plan.stream) <= _FEW_TOKENS


def evaluate(plan: Plan, counter: np.ndarray, models: Arrays, values: np.ndarray, gradients: Arrays) -> None:
    """Fill in the models that this thread is first to claim. The plan must have a single tile."""
    tile, size = plan.tile(0), max(len(models[2]), 2)
    tables, count = (plan.words, size * size + _EXTRAS, LANES), len(tile.tokens)
    shapes = tables, tables, (count + 1, size, LANES), (count, LANES)
    layout = *((shape, np.float64) for shape in shapes), ((count,), np.int8)
    arrays = workspace.arrays((*layout, ((2, LANES), np.float64)))
    outputs = gradients or (models[0][:0], models[1][:0], models[1][:0])
    stream = plan.symbols, plan.extensions, tile.tokens, tile.weights
    _evaluate_groups(counter, models, stream, arrays[:-1], values, outputs, arrays[-1])


@inlined
def _normalising(largest: Vector) -> Vector:
    """The power of two that takes a magnitude to just under 1."""
    return 0.5 / leading_power(larger(_TINY, largest))


@inlined
def _multiply_words(table: np.ndarray, extensions: np.ndarray, signed: Vector, n: int) -> None:
    """Normalise the single symbols, and multiply out the longer words."""
    singles, zero = len(table) - len(extensions), splat(0.0)
    trusted = if_above(signed, zero, CANCELLED, UNDERFLOWED)
    for word in range(1, len(table)):
        matrix, extras = at(table, word), at(table, word + 1)
        exponent, threshold, largest = zero, signed * ROUND_OFF, zero
        if word < singles:
            for i in range(n):
                largest = larger(largest_of(read(matrix, i * n, n), n), largest)
        else:
            first, second = at(extensions, word - singles)[0], at(extensions, word - singles)[1]
            for i in range(n):
                row = times_matrix(read(at(table, second), i * n, n), at(table, first), n, 1, n)
                write(matrix, i * n, row, n)
                largest = larger(largest_of(row, n), largest)
            early, late = at(table, first + 1), at(table, second + 1)
            exponent = get(early, _EXPONENT) + get(late, _EXPONENT)
            threshold = larger(get(early, _THRESHOLD), get(late, _THRESHOLD))
            threshold = larger(threshold, larger(trusted / largest, trusted))
        factor = _normalising(largest)
        for i in range(n):
            write(matrix, i * n, scaled(read(matrix, i * n, n), factor), n)
        put(extras, _EXPONENT, exponent - exponent_of(factor))
        put(extras, _THRESHOLD, threshold)
        put(extras, _RESCALING, factor)


@inlined
def _forward(tokens: np.ndarray, weights: np.ndarray, arrays: Arrays, signed: Vector, n: int) -> Vector:
    """The value. Keeps each message, and each factor: a rescaling or, at a break, weight / probability."""
    table, _, messages, factors, rescaled = arrays
    ends, lost = at(table, BREAK), splat(math.nan)
    value = exponent = size = splat(0.0)
    sequence, message = 0, read(ends, 0, n)
    for r in range(len(tokens)):
        word = at(tokens, r)[0]
        write(at(messages, r), 0, message, n)
        at(rescaled, r)[0] = 0
        if word == BREAK:
            weight, probability = at(weights, sequence)[0], inner(message, read(ends, n, n), n)
            put(at(factors, r), 0, splat(0.0))
            if weight:
                least = larger(signed * size * ROUND_OFF, _TINY)
                probability = if_above(probability, least, probability, lost)
                # The powers of two cancel as integers, so a probability near 1 keeps its digits.
                rest = log2(probability / leading_power(probability))
                value = value + weight * (exponent + exponent_of(probability) + rest)
                put(at(factors, r), 0, weight / probability)
            message = scaled(read(ends, 0, n), _TOP)
            sequence, size = sequence + 1, largest_of(message, n)
            exponent = get(at(table, BREAK + 1), _EXPONENT) - LEVEL
            continue
        message, extras = times_matrix(message, at(table, word), 1, n, n), at(table, word + 1)
        threshold, size = get(extras, _THRESHOLD) * size, largest_of(message, n)
        exponent = exponent + get(extras, _EXPONENT)
        if any_above(larger(threshold, LOW), size) | any_above(size, HIGH):
            factor = if_above(size, larger(threshold, 1 / _TOP), _TOP / leading_power(size), lost)
            message, size, exponent = scaled(message, factor), size * factor, exponent - exponent_of(factor)
            put(at(factors, r), 0, factor)
            at(rescaled, r)[0] = 1
    return value


@inlined
def _backward(tokens: np.ndarray, arrays: Arrays, n: int) -> None:
    """Add up the gradient of each word, in nats."""
    table, gradients, messages, factors, rescaled = arrays
    clear(at(gradients, 0), gradients.size)
    message = read(at(gradients, 0), 0, n)
    for r in range(len(tokens) - 1, -1, -1):
        word = at(tokens, r)[0]
        matrix, gradient, before = at(table, word), at(gradients, word), read(at(messages, r), 0, n)
        if word == BREAK:
            add(gradient, 0, message, splat(_TOP), n)
            add(gradient, n, before, get(at(factors, r), 0), n)
            message = scaled(read(matrix, n, n), get(at(factors, r), 0))
            continue
        if at(rescaled, r)[0]:
            message = scaled(message, get(at(factors, r), 0))
        add_outer(gradient, message, before, n)
        message = times_matrix(message, matrix, n, 1, n)


@inlined
def _backpropagate(table: np.ndarray, gradients: np.ndarray, extensions: np.ndarray, n: int) -> None:
    """The chain rule, down to the gradients of the model's own matrices."""
    singles = len(table) - len(extensions)
    for word in range(len(table) - 1, 0, -1):
        gradient, factor = at(gradients, word), get(at(table, word + 1), _RESCALING)
        for i in range(n):
            row = scaled(read(gradient, i * n, n), factor)
            if word < singles:
                write(gradient, i * n, row, n)
                continue
            first, second = at(extensions, word - singles)[0], at(extensions, word - singles)[1]
            add_outer(at(gradients, first), read(at(table, second), i * n, n), row, n)
            add(at(gradients, second), i * n, times_matrix(row, at(table, first), 1, n, n), splat(1.0), n)


@inlined
def _run(stream: Arrays, arrays: Arrays, signed: Vector, wanted: bool, n: int) -> Vector:
    """The value of the models in the table and, if `wanted`, their gradients."""
    (_, extensions, tokens, weights), table = stream, arrays[0]
    ends, extras = at(table, BREAK), at(table, BREAK + 1)
    start = _normalising(largest_of(read(ends, 0, n), n))
    readout = _normalising(largest_of(read(ends, n, n), n))
    write(ends, 0, scaled(read(ends, 0, n), start), n)
    write(ends, n, scaled(read(ends, n, n), readout), n)
    put(extras, _EXPONENT, splat(0.0) - exponent_of(start) - exponent_of(readout))
    _multiply_words(table, extensions, signed, n)
    value = _forward(tokens, weights, arrays, signed, n)
    if wanted:
        _backward(tokens, arrays, n)
        _backpropagate(table, arrays[1], extensions, n)
        ends = at(arrays[1], BREAK)
        write(ends, 0, scaled(read(ends, 0, n), start), n)
        write(ends, n, scaled(read(ends, n, n), readout), n)
    return value


@compiled
def _evaluate_groups(
    counter: np.ndarray,
    models: Arrays,
    stream: Arrays,
    arrays: Arrays,
    values: np.ndarray,
    outputs: Arrays,
    flags: np.ndarray,
) -> None:
    """Gradients are found unless `outputs` are empty. `flags` is room for two vectors."""
    transfers, starts, readout = models
    symbols, table, gradients = stream[0], arrays[0], arrays[1]
    size, n, wanted = len(readout), arrays[2].shape[1], len(outputs[0]) > 0
    usable, signs, alphabet = at(flags, 0), at(flags, 1), transfers.shape[1]
    for _ in range(len(values)):
        first = LANES * claim(at(counter, 0))
        if first >= len(values):
            break
        clear(at(table, 0), (len(symbols) + 1) * table.shape[1] * LANES)
        for lane in range(LANES):
            m = min(first + lane, len(values) - 1)
            transfer, ends = at(transfers, m), past(at(table, BREAK), lane)
            usable[lane], signs[lane] = inspected(transfer, alphabet, at(starts, m), at(readout, 0), size)
            _into_lane(ends, at(starts, m), 1, size, n)
            _into_lane(past(ends, n * LANES), at(readout, 0), 1, size, n)
            for word in range(len(symbols)):
                matrix = past(transfer, symbols[word] * size * size)
                _into_lane(past(at(table, word + 1), lane), matrix, size, size, n)
        # With a constant size, the loops over a matrix are written out.
        if n == 2:
            value = _run(stream, arrays, get(signs, 0), wanted, 2)
        elif n == 3:
            value = _run(stream, arrays, get(signs, 0), wanted, 3)
        else:
            value = _run(stream, arrays, get(signs, 0), wanted, 4)
        for lane in range(min(LANES, len(values) - first)):
            m, finite, ends = first + lane, usable[lane] != 0, past(at(gradients, BREAK), lane)
            if wanted:
                finite &= _out_of_lane(at(outputs[1], m), ends, 1, size, n)
                finite &= _out_of_lane(at(outputs[2], m), past(ends, n * LANES), 1, size, n)
                for word in range(len(symbols)):
                    matrix = past(at(outputs[0], m), symbols[word] * size * size)
                    finite &= _out_of_lane(matrix, past(at(gradients, word + 1), lane), size, size, n)
            values[m] = lane_of(value, lane) if finite else math.nan


@inlined
def _into_lane(lane: Pointer, matrix: Pointer, rows: int, size: int, n: int) -> None:
    for i in range(rows):
        for j in range(size):
            lane[(i * n + j) * LANES] = matrix[i * size + j]


@inlined
def _out_of_lane(gradient: Pointer, lane: Pointer, rows: int, size: int, n: int) -> bool:
    """Copy a gradient, from nats to bits. Returns whether it is finite."""
    finite = True
    for i in range(rows):
        for j in range(size):
            gradient[i * size + j] = lane[(i * n + j) * LANES] * BITS_PER_NAT
            finite &= abs(gradient[i * size + j]) < math.inf
    return finite
