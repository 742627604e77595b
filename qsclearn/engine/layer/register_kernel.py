"""Compiled: the forward and the backward pass of `register`, one sequence after another."""

import math

import numpy as np

from qsclearn.engine.jit import compiled

_SMALLEST = 2.0**-1022  # below this, a float64 has too few digits to divide by
_LARGEST = 1e300  # of the gradient in a state that is never reached, so that no infinity meets its 0


class Passes:
    """The forward pass, which finds the `values` [batch], and the backward pass on request."""

    def __init__(self, weights: np.ndarray, start: np.ndarray, moves: np.ndarray) -> None:
        batch, uses = weights.shape[:2]
        self._start, self.values = start, np.empty(batch)
        arrived, totals = np.zeros((batch, uses, *start.shape[1:])), np.empty((batch, uses))
        self._state = weights, moves, arrived, totals, self.values
        self._messages = np.zeros((batch, uses + 1, *start.shape[1:]))
        self._messages[:, 0] = start
        _forward(*self._state, self._messages)

    def gradients(self, outer: np.ndarray) -> list[np.ndarray]:
        """Those of `outer @ values` in the weights, the start and the moves."""
        found = [np.zeros(array.shape) for array in (self._state[0], self._start, self._state[1])]
        _backward(*self._state, self._messages, outer, *found, np.empty(self._start.shape[1:]))
        return found


@compiled
def _forward(
    weights: np.ndarray,
    moves: np.ndarray,
    arrived: np.ndarray,
    totals: np.ndarray,
    values: np.ndarray,
    messages: np.ndarray,
) -> None:
    """`arrived` gets each use's message before the phase moves, divided by its sum, which `totals` gets."""
    (batch, uses, branches, phases), states = weights.shape, messages.shape[2]
    inputs, reach = branches // states, len(moves) // 2
    for s in range(batch):
        value = 0.0
        for t in range(uses):
            total, target = 0.0, 0
            for state in range(states):
                for branch in range(state * inputs, (state + 1) * inputs):
                    for p in range(phases):
                        term = messages[s, t, state, p] * weights[s, t, branch, p]
                        arrived[s, t, target, p] += term
                        total += term
                    target = target + 1 if target + 1 < states else 0
            if not total > _SMALLEST:
                break
            totals[s, t], value = total, value + math.log(total)
            for state in range(states):
                for p in range(phases):
                    arrived[s, t, state, p] /= total
                for j in range(len(moves)):
                    shift = (j - reach) % phases if phases > 1 else 0
                    for p in range(phases):
                        moved = p + shift if p + shift < phases else p + shift - phases
                        messages[s, t + 1, state, moved] += moves[j] * arrived[s, t, state, p]
        last = 0.0
        for state in range(states):
            for p in range(phases):
                last += messages[s, uses, state, p]
        values[s] = value + math.log(last) if last > 0 else -math.inf


@compiled
def _backward(
    weights: np.ndarray,
    moves: np.ndarray,
    arrived: np.ndarray,
    totals: np.ndarray,
    values: np.ndarray,
    messages: np.ndarray,
    outer: np.ndarray,
    in_weights: np.ndarray,
    in_start: np.ndarray,
    in_moves: np.ndarray,
    in_terms: np.ndarray,
) -> None:
    """`in_start` holds the gradient in each forward message in turn, from the last to the first."""
    (batch, uses, branches, phases), states = weights.shape, messages.shape[2]
    inputs, reach = branches // states, len(moves) // 2
    for s in range(batch):
        if values[s] == -math.inf:
            continue
        last = 0.0
        for state in range(states):
            for p in range(phases):
                last += messages[s, uses, state, p]
        for state in range(states):
            for p in range(phases):
                in_start[s, state, p] = outer[s] / last
        for t in range(uses - 1, -1, -1):
            for state in range(states):
                for p in range(phases):
                    in_terms[state, p] = 0.0
                for j in range(len(moves)):
                    shift, overlap = (j - reach) % phases if phases > 1 else 0, 0.0
                    for p in range(phases):
                        moved = p + shift if p + shift < phases else p + shift - phases
                        overlap += in_start[s, state, moved] * arrived[s, t, state, p]
                        in_terms[state, p] += in_start[s, state, moved] * moves[j]
                    in_moves[j] += overlap
                for p in range(phases):
                    in_terms[state, p] = max(min(in_terms[state, p] / totals[s, t], _LARGEST), -_LARGEST)
                    in_start[s, state, p] = 0.0
            target = 0
            for state in range(states):
                for branch in range(state * inputs, (state + 1) * inputs):
                    for p in range(phases):
                        in_weights[s, t, branch, p] = in_terms[target, p] * messages[s, t, state, p]
                        in_start[s, state, p] += in_terms[target, p] * weights[s, t, branch, p]
                    target = target + 1 if target + 1 < states else 0
