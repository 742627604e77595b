"""Compiled: the forward and the backward pass of `register`, one sequence after another."""

import math
from functools import partial

import numpy as np

from qsclearn.engine.jit import compiled, inlined
from qsclearn.engine.simd import Pointer, at, clear, past

_SMALLEST = 2.0**-1022  # below this, a float64 has too few digits to divide by
_LARGEST = 1e300  # of the gradient in a state that is never reached, so that no infinity meets its 0
_vectorised = partial(inlined, fastmath={"reassoc", "contract"})


class Passes:
    """The forward pass, which finds the `values` [batch], and the backward pass on request."""

    def __init__(self, weights: np.ndarray, start: np.ndarray, moves: np.ndarray) -> None:
        (batch, uses), (_, states, phases) = weights.shape[:2], start.shape
        self.values, messages = np.empty(batch), np.zeros((batch, uses + 1, states, phases))
        messages[:, 0] = start
        spare = np.empty((2, states, phases)), np.empty(phases + len(moves) - 1)
        self._state = weights, moves, messages, self.values, *spare
        _forward(*self._state)

    def gradients(self, outer: np.ndarray) -> list[np.ndarray]:
        """Those of `outer @ values` in the weights, the start and the moves."""
        weights, moves, messages = self._state[:3]
        found = [np.zeros(array.shape) for array in (weights, messages[:, 0], moves)]
        _backward(*self._state, outer, *found)
        return found


@_vectorised
def _sum(values: Pointer, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += values[i]
    return total


@_vectorised
def _overlap(first: Pointer, second: Pointer, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += first[i] * second[i]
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
def _unroll(line: np.ndarray, circle: Pointer, phases: int, factor: float) -> None:
    """`line[w + p] = factor * circle[p % phases]` for p from -w on, so that no move need wrap around."""
    reach = (len(line) - phases) // 2
    middle = at(line, reach)
    for p in range(phases):
        middle[p] = min(max(factor * circle[p], -_LARGEST), _LARGEST)
    for p in range(reach):
        middle[phases + p], middle[-1 - p] = middle[p], middle[phases - 1 - p]


@inlined
def _arrive(
    arrived: Pointer, message: Pointer, weights: Pointer, states: int, inputs: int, phases: int
) -> float:
    """Write the next message as it is before the phase moves, and return its sum."""
    clear(arrived, states * phases)
    target = 0
    for state in range(states):
        for branch in range(state * inputs, (state + 1) * inputs):
            own = past(message, state * phases), past(weights, branch * phases)
            _add_products(past(arrived, target * phases), *own, phases)
            target = target + 1 if target + 1 < states else 0
    return _sum(arrived, states * phases)


@compiled
def _forward(
    weights: np.ndarray,
    moves: np.ndarray,
    messages: np.ndarray,
    values: np.ndarray,
    spare: np.ndarray,
    line: np.ndarray,
) -> None:
    """Each message is divided by its sum. Those of an impossible sequence stay 0."""
    (batch, uses, branches, phases), states = weights.shape, messages.shape[2]
    inputs, cells, arrived = branches // states, states * phases, at(spare, 0)
    for sequence in range(batch):
        value = 0.0
        for t in range(uses):
            message, own = past(at(messages, sequence), t * cells), at(weights, sequence)
            total = _arrive(arrived, message, past(own, t * branches * phases), states, inputs, phases)
            if not total > _SMALLEST:
                break
            value += math.log(total)
            if phases == 1:
                _add_scaled(past(message, cells), arrived, 1 / total, cells)
                continue
            for first in range(0, cells, phases):
                _unroll(line, past(arrived, first), phases, 1 / total)
                for j in range(len(moves)):
                    _add_scaled(past(message, cells + first), at(line, len(moves) - 1 - j), moves[j], phases)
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
    """`in_start` holds the gradient in each forward message in turn, from the last to the first."""
    (batch, uses, branches, phases), states = weights.shape, messages.shape[2]
    inputs, cells, arrived, in_arrived = branches // states, states * phases, at(spare, 0), at(spare, 1)
    for sequence in range(batch):
        if values[sequence] == -math.inf:
            continue
        backward = at(in_start, sequence)
        coefficient = outer[sequence] / _sum(past(at(messages, sequence), uses * cells), cells)
        for cell in range(cells):
            backward[cell] = coefficient
        for t in range(uses - 1, -1, -1):
            message = past(at(messages, sequence), t * cells)
            own = past(at(weights, sequence), t * branches * phases)
            in_own = past(at(in_weights, sequence), t * branches * phases)
            factor = 1 / _arrive(arrived, message, own, states, inputs, phases)
            clear(in_arrived, cells)
            for first in range(0, cells, phases):
                _unroll(line, past(backward, first), phases, factor)
                for j in range(len(moves)):
                    _add_scaled(past(in_arrived, first), at(line, j), moves[j], phases)
                    in_moves[j] += _overlap(past(arrived, first), at(line, j), phases)
            clear(backward, cells)
            target = 0
            for state in range(states):
                for branch in range(state * inputs, (state + 1) * inputs):
                    later = past(in_arrived, target * phases)
                    _add_products(past(in_own, branch * phases), later, past(message, state * phases), phases)
                    _add_products(past(backward, state * phases), later, past(own, branch * phases), phases)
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
