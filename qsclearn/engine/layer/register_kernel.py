"""Compiled: the forward and the backward pass of `register`, one sequence after another."""

import math
from functools import partial

import numpy as np

from qsclearn.engine.bands import Band
from qsclearn.engine.jit import compiled, inlined
from qsclearn.engine.simd import Pointer, at, clear, past

_SMALLEST = 2.0**-1022  # below this, a float64 has too few digits to divide by
_LARGEST = 1e300  # of the gradient in a state that is never reached, so that no infinity meets its 0
_vectorised = partial(inlined, fastmath={"reassoc", "contract"})


class Passes:
    """The forward pass, and the backward pass on request.

    It finds the `values` [batch], and the `messages` [batch, use, state, hidden] that arrive at each use.
    """

    def __init__(self, weights: np.ndarray, start: np.ndarray, moves: np.ndarray) -> None:
        (batch, uses), (_, states, hidden) = weights.shape[:2], start.shape
        self.values, messages = np.empty(batch), np.zeros((batch, uses + 1, states, hidden))
        messages[:, 0] = start
        self._band, self._weights, self.messages = Band.of(moves), weights, messages
        self._spare = np.empty((2, states, hidden)), np.empty(hidden + len(self._band.leaving))
        _forward(weights, self._band.entering, messages, self.values, *self._spare)

    def gradients(self, outer: np.ndarray) -> list[np.ndarray]:
        """Those of `outer @ values` in the weights, the start and the moves."""
        weights, leaving, messages = self._weights, self._band.leaving, self.messages
        found = [np.zeros(array.shape) for array in (weights, messages[:, 0], leaving)]
        _backward(weights, leaving, messages, self.values, *self._spare, outer, *found)
        return [*found[:2], self._band.as_matrix(found[2])]


@_vectorised
def _sum(values: Pointer, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += values[i]
    return total


@inlined
def _add_scaled(out: Pointer, values: Pointer, factor: float, count: int) -> None:
    for i in range(count):
        out[i] += factor * values[i]


@inlined
def _add_products(out: Pointer, first: Pointer, second: Pointer, count: int) -> None:
    for i in range(count):
        out[i] += first[i] * second[i]


@inlined
def _unroll(line: np.ndarray, circle: Pointer, hidden: int, factor: float) -> None:
    """`line[w + p] = factor * circle[p % hidden]` for p from -w on, so that no move need wrap around."""
    reach = (len(line) - hidden) // 2
    middle = at(line, reach)
    for p in range(hidden):
        middle[p] = min(max(factor * circle[p], -_LARGEST), _LARGEST)
    for p in range(reach):
        middle[hidden + p], middle[-1 - p] = middle[p], middle[hidden - 1 - p]


@inlined
def _arrive(
    arrived: Pointer, message: Pointer, weights: Pointer, states: int, inputs: int, hidden: int
) -> float:
    """Write the next message as it is before the hidden value moves, and return its sum."""
    clear(arrived, states * hidden)
    target = 0
    for state in range(states):
        for branch in range(state * inputs, (state + 1) * inputs):
            own = past(message, state * hidden), past(weights, branch * hidden)
            _add_products(past(arrived, target * hidden), *own, hidden)
            target = target + 1 if target + 1 < states else 0
    return _sum(arrived, states * hidden)


@compiled
def _forward(
    weights: np.ndarray,
    moves: np.ndarray,
    messages: np.ndarray,
    values: np.ndarray,
    spare: np.ndarray,
    line: np.ndarray,
) -> None:
    """`moves` is `Band.entering`. Each message is divided by its sum, or stays 0 if it is impossible."""
    (batch, uses, branches, hidden), states = weights.shape, messages.shape[2]
    inputs, cells, arrived = branches // states, states * hidden, at(spare, 0)
    for sequence in range(batch):
        value = 0.0
        for t in range(uses):
            message, own = past(at(messages, sequence), t * cells), at(weights, sequence)
            total = _arrive(arrived, message, past(own, t * branches * hidden), states, inputs, hidden)
            if not total > _SMALLEST:
                break
            value += math.log(total)
            if hidden == 1:
                _add_scaled(past(message, cells), arrived, 1 / total, cells)
                continue
            for first in range(0, cells, hidden):
                _unroll(line, past(arrived, first), hidden, 1 / total)
                for j in range(len(moves)):
                    _add_products(past(message, cells + first), at(line, j), at(moves, j), hidden)
        last = _sum(past(at(messages, sequence), uses * cells), cells)
        values[sequence] = value + math.log(last) if last > 0 else -math.inf


@compiled
def _backward(
    weights: np.ndarray,
    moves: np.ndarray,
    messages: np.ndarray,
    values: np.ndarray,
    spare: np.ndarray,
    line: np.ndarray,
    outer: np.ndarray,
    in_weights: np.ndarray,
    in_start: np.ndarray,
    in_moves: np.ndarray,
) -> None:
    """`moves` is `Band.leaving`. `in_start` holds the gradient in each forward message, from the last on."""
    (batch, uses, branches, hidden), states = weights.shape, messages.shape[2]
    inputs, cells, arrived, in_arrived = branches // states, states * hidden, at(spare, 0), at(spare, 1)
    for sequence in range(batch):
        if values[sequence] == -math.inf:
            continue
        backward = at(in_start, sequence)
        coefficient = outer[sequence] / _sum(past(at(messages, sequence), uses * cells), cells)
        for cell in range(cells):
            backward[cell] = coefficient
        for t in range(uses - 1, -1, -1):
            message = past(at(messages, sequence), t * cells)
            own = past(at(weights, sequence), t * branches * hidden)
            in_own = past(at(in_weights, sequence), t * branches * hidden)
            factor = 1 / _arrive(arrived, message, own, states, inputs, hidden)
            clear(in_arrived, cells)
            for first in range(0, cells, hidden):
                _unroll(line, past(backward, first), hidden, factor)
                for j in range(len(moves)):
                    _add_products(past(in_arrived, first), at(line, j), at(moves, j), hidden)
                    _add_products(at(in_moves, j), past(arrived, first), at(line, j), hidden)
            clear(backward, cells)
            target = 0
            for state in range(states):
                for branch in range(state * inputs, (state + 1) * inputs):
                    later = past(in_arrived, target * hidden)
                    _add_products(past(in_own, branch * hidden), later, past(message, state * hidden), hidden)
                    _add_products(past(backward, state * hidden), later, past(own, branch * hidden), hidden)
                    target = target + 1 if target + 1 < states else 0


@compiled
def viterbi(scores: np.ndarray, levels: np.ndarray, gains: np.ndarray) -> None:
    """Fill the results of `register.best_paths`. The levels after the first use must be -inf."""
    (batch, uses, branches), states = scores.shape, levels.shape[2]
    inputs = branches // states
    for sequence in range(batch):
        for t in range(uses):
            before, own = past(at(levels, sequence), t * states), past(at(scores, sequence), t * branches)
            after, best, target = past(before, states), -math.inf, 0
            for state in range(states):
                for branch in range(state * inputs, (state + 1) * inputs):
                    after[target] = max(after[target], before[state] + own[branch])
                    best = max(best, after[target])
                    target = target + 1 if target + 1 < states else 0
            gains[sequence, t] = best if best > -math.inf else 0.0
            for state in range(states):
                after[state] -= gains[sequence, t]
