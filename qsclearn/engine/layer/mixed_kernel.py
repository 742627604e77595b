"""Compiled: the forward and the backward pass of `mixed`, one sequence after another."""

import math
from functools import partial

import numpy as np

from qsclearn.engine import pool
from qsclearn.engine.jit import compiled
from qsclearn.engine.simd import add_product, add_scaled, at, clear, combine, dot, padded, past, scale
from qsclearn.engine.steps import HIGH, LEVEL, LOW
from qsclearn.engine.words import ROUND_OFF, power, shift_to
from qsclearn.engine.workspace import aligned_empty, aligned_zeros

_WORTH_A_THREAD, _STEP_OVERHEAD = 2_000_000, 60  # in multiplications, roughly
# A state that is never reached may explain the later uses 1e308 times as well as the others do. Its entry
# of the backward message is cut to this, so that no infinity meets its forward entry of 0.
_LARGEST = 1e100 / 2.0**LEVEL
_NO_WEIGHTS = np.empty((0, 0, 1))


def round_off(matrices: np.ndarray) -> np.ndarray:
    """The `noise` of `Passes` for matrices that are given, and not multiplied out."""
    return np.abs(matrices).max((2, 3)) * (ROUND_OFF if (matrices < 0).any() else 0.0)


def _padded(matrices: np.ndarray) -> np.ndarray:
    size = matrices.shape[-1]
    width = padded(size)
    result = (aligned_empty if width == size else aligned_zeros)(*matrices.shape[:2], width, width)
    result[..., :size, :size] = matrices
    return result


class Passes:
    """The forward pass, which finds the `values` [batch], and the backward pass on request.

    Args:
        matrices, start, readout, symbols, weights: as in `mixed`.
        noise: [S, K]. A step that shrinks a message to the weighted sum of these makes it zero.
        keep: whether to keep the messages, which `gradients` needs.
    """

    def __init__(
        self,
        matrices: np.ndarray,
        start: np.ndarray,
        readout: np.ndarray,
        symbols: np.ndarray,
        weights: np.ndarray = _NO_WEIGHTS,
        *,
        noise: np.ndarray,
        keep: bool,
    ) -> None:
        (batch, uses), size, width = symbols.shape, len(start), padded(len(start))
        self._matrices, self._size = matrices, size
        ends = aligned_zeros(2, width)
        ends[:, :size] = start, readout
        kept = batch * (uses + 1) if keep else 0
        self.values = np.empty(batch)
        self._state = symbols, weights, size, ends, aligned_empty(kept, width), np.empty(kept), self.values
        # The parts don't depend on the number of threads, so neither does any sum.
        work = symbols.size * matrices.shape[1] * (_STEP_OVERHEAD + size**2)
        self._parts = [(0, batch // 2), (batch // 2, batch)] if work > _WORTH_A_THREAD else [(0, batch)]
        arguments = *self._state, _padded(matrices.mT), noise
        jobs = [partial(_forward, *part, *arguments, aligned_zeros(3, width)) for part in self._parts]
        pool.run(jobs, pool.thread_count())

    def gradients(
        self, outer: np.ndarray, *, in_matrices: bool
    ) -> tuple[np.ndarray | None, np.ndarray, np.ndarray, np.ndarray]:
        """Those of `outer @ values` in the matrices, if asked for, the start, the readout and the weights."""
        rows, size = _padded(self._matrices), self._size
        count, width = len(rows) if in_matrices else 0, rows.shape[-1]
        slopes = np.zeros(self._state[1].shape)
        tables = [aligned_zeros(count, *rows.shape[1:]) for _ in self._parts]
        ends = [aligned_zeros(2, width) for _ in self._parts]
        jobs = [
            partial(_backward, *part, *self._state, rows, outer, slopes, *sums, aligned_zeros(3, width))
            for part, *sums in zip(self._parts, tables, ends, strict=True)
        ]
        pool.run(jobs, pool.thread_count())
        for table in tables[1:]:
            tables[0] += table
        start, readout = np.sum(ends, 0)[:, :size]
        return tables[0][..., :size, :size] if in_matrices else None, start, readout, slopes


@compiled
def _forward(
    first: int,
    stop: int,
    symbols: np.ndarray,
    weights: np.ndarray,
    size: int,
    ends: np.ndarray,
    messages: np.ndarray,
    factors: np.ndarray,
    values: np.ndarray,
    columns: np.ndarray,
    noise: np.ndarray,
    spare: np.ndarray,
) -> None:
    """Find the values of the sequences from `first` to `stop`.

    Unless `messages` is empty, each sequence has n + 1 rows there. `factors` holds the power of two by which
    each was multiplied, which is 1 but near the ends of float64's range.
    """
    uses, (_, alternatives, width, _) = symbols.shape[1], columns.shape
    keep, product = len(messages) > 0, at(spare, 2)
    for sequence in range(first, stop):
        row = sequence * (uses + 1)
        message = at(messages, row) if keep else at(spare, 0)
        exponent, peak = LEVEL, scale(message, at(ends, 0), power(LEVEL), width)
        for t in range(uses):
            symbol, after = at(symbols, sequence)[t], past(message, width) if keep else at(spare, 1 - t % 2)
            if len(weights):
                least = 0.0
                clear(after, width)
                for k in range(alternatives):
                    weight = at(weights, sequence)[t * alternatives + k]
                    combine(product, message, past(at(columns, symbol), k * width * width), size, width)
                    add_scaled(after, product, weight, width)
                    least += abs(weight) * at(noise, symbol)[k] * peak
                peak = scale(after, after, 1.0, width)
            else:
                least = at(noise, symbol)[0] * peak
                peak = combine(after, message, at(columns, symbol), size, width)
            if not peak > least:
                peak = 0.0
                break
            message, factor = after, 1.0
            if not LOW < peak < HIGH:
                shift = shift_to(LEVEL, peak)
                exponent, factor = exponent + shift, power(shift)
                peak = scale(message, message, factor, width)
            if keep:
                factors[row + t + 1] = factor
        probability = dot(message, at(ends, 1), width) if peak > 0 else 0.0
        if probability > 0:  # the powers of two cancel as integers, so a probability near 1 keeps its digits
            values[sequence] = math.log(probability * power(-LEVEL)) + (LEVEL - exponent) * math.log(2)
        else:
            values[sequence] = -math.inf


@compiled
def _backward(
    first: int,
    stop: int,
    symbols: np.ndarray,
    weights: np.ndarray,
    size: int,
    ends: np.ndarray,
    messages: np.ndarray,
    factors: np.ndarray,
    values: np.ndarray,
    rows: np.ndarray,
    outer: np.ndarray,
    slopes: np.ndarray,
    in_matrices: np.ndarray,
    in_ends: np.ndarray,
    spare: np.ndarray,
) -> None:
    """Add these sequences' gradients to `in_ends`, and unless they are empty, to `in_matrices` and `slopes`.

    The backward message is the gradient in the forward message.
    """
    uses, (_, alternatives, width, _) = symbols.shape[1], rows.shape
    product = at(spare, 2)
    for sequence in range(first, stop):
        if values[sequence] == -math.inf:
            continue
        row, message, before = sequence * (uses + 1), at(spare, 0), at(spare, 1)
        coefficient = outer[sequence] / dot(at(messages, row + uses), at(ends, 1), width)
        add_scaled(at(in_ends, 1), at(messages, row + uses), coefficient, width)
        scale(message, at(ends, 1), coefficient, width)
        for t in range(uses - 1, -1, -1):
            symbol, forward = at(symbols, sequence)[t], at(messages, row + t)
            if factors[row + t + 1] != 1:
                for i in range(size):
                    message[i] = max(min(message[i], _LARGEST), -_LARGEST) * factors[row + t + 1]
            if len(weights):
                clear(before, width)
            for k in range(alternatives):
                place, left = (symbol * alternatives + k) * width * width, message
                combine(product if len(weights) else before, message, past(at(rows, 0), place), size, width)
                if len(weights):
                    weight, left = at(weights, sequence)[t * alternatives + k], product
                    at(slopes, sequence)[t * alternatives + k] = dot(product, forward, width)
                    add_scaled(before, product, weight, width)
                    scale(left, message, weight, width)
                if len(in_matrices):
                    add_product(past(at(in_matrices, 0), place), left, 0, 1, forward, 1, size, width)
            message, before = before, message
        add_scaled(at(in_ends, 0), message, power(LEVEL), width)
