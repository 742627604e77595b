"""Compiled: the forward and the backward pass of `mixed`.

All sequences take use t before any takes the next. At each use they are sorted by their symbols, so that
those which meet the same matrix share one matrix product. Messages are rescaled rarely, by powers of two.
"""

import math
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qsclearn.engine import pool
from qsclearn.engine.jit import compiled, inlined
from qsclearn.engine.simd import (
    Pointer,
    add_product,
    add_scaled,
    at,
    clear,
    combine,
    dot,
    padded,
    past,
    scale,
)
from qsclearn.engine.steps import HIGH, LEVEL, LOW
from qsclearn.engine.words import ROUND_OFF, power, shift_to
from qsclearn.engine.workspace import Layout, lent

_WORTH_A_THREAD, _STEP_OVERHEAD = 3_000_000, 60  # in multiplications, roughly
_BLOCK = 32  # sequences in one matrix product
_SPARE = 3  # rows that a product may read past its last
_NARROW = 4  # the least width, at which a plain step costs less than sorting
# A state that is never reached may explain the later uses 1e308 times as well as the others do. Its entry
# of the backward message is cut to this, so that no infinity meets its forward entry of 0.
_LARGEST = 1e100 / 2.0**LEVEL
_NO_WEIGHTS = np.empty((0, 0, 1))


class Model(NamedTuple):
    """What a step or an end is made of, and the share of a message that it can leave as mere round-off."""

    matrices: np.ndarray  # [S, K, D, D]
    noise: np.ndarray  # [S, K]
    ends: np.ndarray  # [E, D], starts and readouts
    end_noise: float


def plain_model(matrices: np.ndarray, start: np.ndarray, readout: np.ndarray) -> Model:
    """For matrices that are given, and not multiplied out."""
    noise = np.abs(matrices).max((2, 3)) * (ROUND_OFF if matrices.min() < 0 else 0.0)
    return Model(matrices, noise, np.stack([start, readout]), 0.0)


class _Part(NamedTuple):
    """The sequences of one thread, and its memory.

    `order`, `entering` and `factors` have an entry for each use and sequence, in the order of the visits. If
    nothing is to be kept for a backward pass, they have room for one use.
    """

    symbols: np.ndarray  # [sequence, use]
    weights: np.ndarray  # [sequence, use, K], or empty
    ends: np.ndarray  # [sequence, 2]
    values: np.ndarray  # [sequence]
    forward: np.ndarray  # [sequence, width], the latest forward messages, times 2**exponents
    exponents: np.ndarray
    peaks: np.ndarray  # their largest magnitudes
    backward: np.ndarray  # the gradients in the forward messages
    order: np.ndarray  # the sequence that was visited
    entering: np.ndarray  # its message before the use
    factors: np.ndarray  # the power of two that rescaled its message after the use
    blocks: np.ndarray  # [3, _BLOCK, width]
    places: np.ndarray  # [S + 1], for sorting


def _layout(batch: int, visits: int, parts: int, table: tuple[int, ...]) -> Layout:
    """The arrays of all parts from `forward` on; then the padded matrices, and each part's gradient."""
    alphabet, width = table[0], table[-1]
    by_sequence = ((batch, width), float), ((batch,), int), ((batch,), float), ((batch, width), float)
    by_visit = ((visits,), int), ((visits + _SPARE, width), float), ((visits,), float)
    by_part = ((parts, 3, _BLOCK, width), float), ((parts, alphabet + 1), int)
    return *by_sequence, *by_visit, *by_part, (table, float), ((parts, *table), float)


class Passes:
    """The forward pass, which finds the `values` [batch], and the backward pass on request.

    Args:
        symbols, weights: as in `mixed`. Without weights, K is 1.
        ends: [batch, 2], each sequence's start and readout among the model's; by default 0 and 1.
        keep: whether to keep the messages, which `gradients` needs.
    """

    def __init__(
        self,
        model: Model,
        symbols: np.ndarray,
        weights: np.ndarray = _NO_WEIGHTS,
        ends: np.ndarray | None = None,
        *,
        keep: bool,
    ) -> None:
        (batch, uses), matrices, size = symbols.shape, model.matrices, model.ends.shape[1]
        width, kept = padded(size), uses if keep else 1
        ends = np.tile([0, 1], (batch, 1)) if ends is None else ends
        # The parts don't depend on the number of threads, so neither does any sum.
        work = symbols.size * matrices.shape[1] * (_STEP_OVERHEAD + size**2)
        edges = (0, batch // 2, batch) if batch > 1 and work > _WORTH_A_THREAD else (0, batch)
        arrays = lent(self, _layout(batch, batch * kept, len(edges) - 1, (*matrices.shape[:2], width, width)))
        by_sequence, by_visit, by_part = arrays[:4], arrays[4:7], arrays[7:9]
        self._table, self._sums = arrays[9:]
        self._matrices, self._weights, self._size = matrices, weights, size
        self._ends, self.values = np.zeros((len(model.ends), width)), np.empty(batch)
        self._ends[:, :size] = model.ends
        self._parts = []
        for index, (first, stop) in enumerate(pairwise(edges)):
            own = [array[first:stop] for array in (symbols, weights, ends, self.values, *by_sequence)]
            own += [array[first * kept : stop * kept] for array in by_visit]
            own += [array[index] for array in by_part]
            self._parts.append((slice(first, stop), _Part(*own)))
        tables = self._padded(matrices.mT), model.noise, self._ends, model.end_noise, size
        pool.run([partial(_forward, part, *tables) for _, part in self._parts], pool.thread_count())

    def _padded(self, matrices: np.ndarray) -> np.ndarray:
        if self._size < self._table.shape[-1]:
            self._table.fill(0)
        self._table[..., : self._size, : self._size] = matrices
        return self._table

    def gradients(self, outer: np.ndarray, *, in_matrices: bool = True) -> list[np.ndarray]:
        """Those of `outer @ values` in the model's matrices (none unless asked), its ends and the weights."""
        size, model = self._size, (self._padded(self._matrices), self._ends, self._size)
        slopes, ends = np.empty(self._weights.shape), np.zeros((len(self._parts), *self._ends.shape))
        sums = self._sums if in_matrices else self._sums[:, :0]
        jobs = [
            partial(_backward, part, *model, outer[own], sums[index], ends[index], slopes[own])
            for index, (own, part) in enumerate(self._parts)
        ]
        pool.run(jobs, pool.thread_count())
        return [sums[..., :size, :size].sum(0), ends[..., :size].sum(0), slopes]


class _Form(NamedTuple):
    """What decides the loops of one use. Where these are constants, the loops are written out."""

    size: int
    width: int
    alternatives: int
    is_mixed: bool
    is_sorted: bool


@inlined
def _form(part: _Part, table: np.ndarray, size: int) -> _Form:
    alphabet, alternatives, width, _ = table.shape
    return _Form(size, width, alternatives, len(part.weights) > 0, len(part.symbols) >= 2 * alphabet)


@inlined
def _sort(order: Pointer, symbols: Pointer, stride: int, count: int, places: Pointer, alphabet: int) -> None:
    """List the sequences by their `symbols[sequence * stride]`."""
    for symbol in range(alphabet + 1):
        places[symbol] = 0
    for sequence in range(count):
        places[symbols[sequence * stride] + 1] += 1
    for symbol in range(alphabet):
        places[symbol + 1] += places[symbol]
    for sequence in range(count):
        symbol = symbols[sequence * stride]
        order[places[symbol]] = sequence
        places[symbol] += 1


@inlined
def _run(order: Pointer, symbols: Pointer, stride: int, most: int) -> int:
    """How many sequences at the head of `order` go into one product."""
    symbol, count = symbols[order[0] * stride], 1
    while count < min(most, _BLOCK) and symbols[order[count] * stride] == symbol:
        count += 1
    return count


@inlined
def _multiply(out: Pointer, messages: Pointer, matrix: Pointer, count: int, size: int, width: int) -> None:
    """`out = messages @ matrix`, for `count` rows."""
    if count <= 2:
        for i in range(0, count * width, width):
            combine(past(out, i), past(messages, i), matrix, size, width)
    else:
        clear(out, count * width)
        add_product(out, messages, 1, width, matrix, size, count, width)


@inlined
def _advance(part: _Part, columns: np.ndarray, noise: np.ndarray, t: int, form: _Form) -> None:
    """Take every sequence's forward message over use t."""
    (count, uses), (size, width, alternatives, is_mixed, is_sorted) = part.symbols.shape, form
    result, product = at(part.blocks, 0), at(part.blocks, 1)
    symbols = past(at(part.symbols, 0), t)
    visit = t * count if len(part.order) > count else 0
    if is_sorted:
        _sort(at(part.order, visit), symbols, uses, count, at(part.places, 0), len(columns))
    messages, peaks, stop = at(part.forward, 0), at(part.peaks, 0), visit + count
    while visit < stop:
        order, entering, factors = at(part.order, visit), at(part.entering, visit), at(part.factors, visit)
        if not is_sorted:
            order[0] = visit + count - stop
        rows = _run(order, symbols, uses, stop - visit) if is_sorted else 1
        symbol = symbols[order[0] * uses]
        for i in range(rows):
            scale(past(entering, i * width), past(messages, order[i] * width), 1.0, width)
        if is_mixed:
            clear(result, rows * width)
        for k in range(alternatives):
            matrix = past(at(columns, symbol), k * width * width)
            _multiply(product if is_mixed else result, entering, matrix, rows, size, width)
            for i in range(rows if is_mixed else 0):
                weight = at(part.weights, order[i])[t * alternatives + k]
                add_scaled(past(result, i * width), past(product, i * width), weight, width)
        for i in range(rows):
            sequence, factor = order[i], 1.0
            least = 0.0 if is_mixed else at(noise, symbol)[0]
            for k in range(alternatives if is_mixed else 0):
                least += abs(at(part.weights, sequence)[t * alternatives + k]) * at(noise, symbol)[k]
            message = past(messages, sequence * width)
            peak = scale(message, past(result, i * width), 1.0, width)
            if not peak > least * peaks[sequence]:
                clear(message, width)
                peak = 0.0
            elif not LOW < peak < HIGH:
                shift = shift_to(LEVEL, peak)
                factor = power(shift)
                peak = scale(message, message, factor, width)
                part.exponents[sequence] += shift
            peaks[sequence], factors[i] = peak, factor
        visit += rows


@compiled
def _forward(
    part: _Part, columns: np.ndarray, noise: np.ndarray, ends: np.ndarray, end_noise: float, size: int
) -> None:
    (count, uses), width = part.symbols.shape, ends.shape[1]
    for sequence in range(count):
        message, start = at(part.forward, sequence), at(ends, at(part.ends, sequence)[0])
        peak = scale(message, start, power(LEVEL), width)
        if not peak > end_noise * power(LEVEL):
            clear(message, width)
        at(part.peaks, sequence)[0], at(part.exponents, sequence)[0] = peak, LEVEL
    for t in range(uses):
        if width == _NARROW and not len(part.weights):
            _advance(part, columns, noise, t, _Form(_NARROW, _NARROW, 1, False, False))
        else:
            _advance(part, columns, noise, t, _form(part, columns, size))
    for sequence in range(count):
        probability = dot(at(part.forward, sequence), at(ends, at(part.ends, sequence)[1]), width)
        # The powers of two cancel as integers, so a probability near 1 keeps its digits.
        value = math.log(probability * power(-LEVEL)) + (LEVEL - at(part.exponents, sequence)[0]) * math.log(
            2
        )
        at(part.values, sequence)[0] = (
            value if probability > end_noise * at(part.peaks, sequence)[0] else -math.inf
        )


@inlined
def _retreat(
    part: _Part, matrices: np.ndarray, sums: np.ndarray, slopes: np.ndarray, t: int, form: _Form
) -> None:
    """Take every sequence's backward message over use t, and collect that use's gradients."""
    (count, uses), (size, width, alternatives, is_mixed, is_sorted) = part.symbols.shape, form
    leaving, product, weighted = at(part.blocks, 0), at(part.blocks, 1), at(part.blocks, 2)
    symbols, messages, visit = past(at(part.symbols, 0), t), at(part.backward, 0), t * count
    while visit < (t + 1) * count:
        order, entering, factors = at(part.order, visit), at(part.entering, visit), at(part.factors, visit)
        rows = _run(order, symbols, uses, (t + 1) * count - visit) if is_sorted else 1
        symbol = symbols[order[0] * uses]
        for i in range(rows):
            message = past(messages, order[i] * width)
            for j in range(size if factors[i] != 1 else 0):
                message[j] = max(min(message[j], _LARGEST), -_LARGEST)
            scale(past(leaving, i * width), message, factors[i], width)
        for k in range(alternatives):
            place = (symbol * alternatives + k) * width * width
            _multiply(product, leaving, past(at(matrices, 0), place), rows, size, width)
            for i in range(rows):
                message, own, weight = past(messages, order[i] * width), past(product, i * width), 1.0
                if is_mixed:
                    weight = at(part.weights, order[i])[t * alternatives + k]
                    at(slopes, order[i])[t * alternatives + k] = dot(own, past(entering, i * width), width)
                    scale(past(weighted, i * width), past(leaving, i * width), weight, width)
                if k == 0:
                    scale(message, own, weight, width)
                else:
                    add_scaled(message, own, weight, width)
            if len(sums):
                left = weighted if is_mixed else leaving
                add_product(past(at(sums, 0), place), left, width, 1, entering, rows, size, width)
        visit += rows


@compiled
def _backward(
    part: _Part,
    matrices: np.ndarray,
    ends: np.ndarray,
    size: int,
    outer: np.ndarray,
    sums: np.ndarray,
    in_ends: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """Find the gradients in the matrices unless `sums` is empty, in the ends, and in the weights."""
    (count, uses), width = part.symbols.shape, ends.shape[1]
    clear(at(sums, 0), sums.size)
    for sequence in range(count):
        last, readout, coefficient = at(part.forward, sequence), at(part.ends, sequence)[1], 0.0
        if part.values[sequence] > -math.inf:
            coefficient = outer[sequence] / dot(last, at(ends, readout), width)
        add_scaled(at(in_ends, readout), last, coefficient, width)
        scale(at(part.backward, sequence), at(ends, readout), coefficient, width)
    for t in range(uses - 1, -1, -1):
        if width == _NARROW and not len(part.weights):
            _retreat(part, matrices, sums, slopes, t, _Form(_NARROW, _NARROW, 1, False, False))
        else:
            _retreat(part, matrices, sums, slopes, t, _form(part, matrices, size))
    for sequence in range(count):
        add_scaled(at(in_ends, at(part.ends, sequence)[0]), at(part.backward, sequence), power(LEVEL), width)
