"""The probabilities of circuits, p[y] = effects[y] G_n ... G_1 start, with their derivatives and deviance.

Each kernel takes `axis`, a tuple of D entries. Its length is part of its type, so that the loops are compiled
for that size.
"""

from typing import NamedTuple

import numpy as np

from qsclearn.engine.jit import compiled, inlined
from qsclearn.gates.circuits import Circuits, Program
from qsclearn.rates.deviance import deviances

_LEAST = 1e-12  # a probability below this is rounding
Array = np.ndarray


class Matrices(NamedTuple):
    """A gate set in real coordinates: gates [gate, D, D], the start [D] and the effects [outcome, D]."""

    gates: Array
    start: Array
    effects: Array


@inlined
def _add_product(axis: tuple, out: Array, left: Array, right: Array) -> None:
    for i in range(len(axis)):
        for j in range(len(axis)):
            total = 0.0
            for k in range(len(axis)):
                total += left[i, k] * right[k, j]
            out[i, j] += total


@inlined
def _apply(axis: tuple, out: Array, matrix: Array, vector: Array) -> None:
    for i in range(len(axis)):
        total = 0.0
        for k in range(len(axis)):
            total += matrix[i, k] * vector[k]
        out[i] = total


@compiled
def _forward(
    axis: tuple, program: Program, rows: Array, products: Array, nodes: Array, states: Array, ends: Array
) -> None:
    """Multiply out the `products` in `nodes`, and put each circuit's last state in `ends`."""
    for node in products:
        _add_product(axis, nodes[node], nodes[program.factors[node, 1]], nodes[program.factors[node, 0]])
    for circuit, row in enumerate(rows):
        steps = program.steps[program.starts[row, 0] : program.starts[row + 1, 0]]
        for step, node in enumerate(steps):
            _apply(axis, states[step + 1], nodes[node], states[step])
        for i in range(len(axis)):
            ends[circuit, i] = states[len(steps), i]


@compiled
def _backward(
    axis: tuple, program: Program, rows: Array, nodes: Array, states: Array, work: tuple, slopes: Array
) -> None:
    """Carry the covector that each of `slopes` holds in the start's place back through its circuit."""
    adjoints, covector = work
    size = len(axis)
    for circuit, row in enumerate(rows):
        steps = program.steps[program.starts[row, 0] : program.starts[row + 1, 0]]
        for step, node in enumerate(steps):
            _apply(axis, states[step + 1], nodes[node], states[step])
        for slope in slopes[circuit]:
            by_start = slope[len(slope) - size :]
            for step in range(len(steps) - 1, -1, -1):
                for i in range(size):
                    covector[i] = by_start[i]
                    for j in range(size):
                        adjoints[steps[step], i, j] += by_start[i] * states[step, j]
                _apply(axis, by_start, nodes[steps[step]].T, covector)
            for node in program.products[program.starts[row, 1] : program.starts[row + 1, 1]][::-1]:
                first, second = program.factors[node, 0], program.factors[node, 1]
                _add_product(axis, adjoints[first], nodes[second].T, adjoints[node])
                _add_product(axis, adjoints[second], adjoints[node], nodes[first].T)
                for i in range(size):
                    for j in range(size):
                        adjoints[node, i, j] = 0.0
            for gate in range(len(slope) // size**2):
                for i in range(size):
                    for j in range(size):
                        slope[(gate * size + i) * size + j] = adjoints[gate, i, j]
                        adjoints[gate, i, j] = 0.0


class Prediction:
    """What a gate set predicts for some circuits.

    Attributes:
        probabilities: [circuit, outcome].
    """

    def __init__(self, matrices: Matrices, circuits: Circuits) -> None:
        self.matrices, self.circuits = matrices, circuits
        program, size = circuits.program, len(matrices.start)
        self._axis = (0,) * size
        self._nodes = np.zeros((len(program.factors), size, size))
        self._nodes[: len(matrices.gates)] = matrices.gates
        self._states = np.empty((np.diff(program.starts[:, 0]).max() + 1, size))
        self._states[0] = matrices.start
        self._ends = np.empty((len(circuits), size))
        _forward(self._axis, program, circuits.rows, circuits.products, self._nodes, self._states, self._ends)
        self.probabilities = np.maximum(self._ends @ matrices.effects.T, _LEAST)

    def deviances(self) -> Array:
        return deviances(self.circuits.counts, self.probabilities)

    def slopes(self, weights: Array) -> Array:
        """The derivatives of sum_y weights[circuit, k, y] p[circuit, y], as [circuit, k, entry].

        The entries are those of the gates, the start and the effects, in turn.
        """
        gates, start, effects = self.matrices
        rest = np.empty((*weights.shape[:2], gates.size + start.size))
        rest[..., gates.size :] = weights @ effects
        work = np.zeros_like(self._nodes), np.empty_like(start)
        circuits = self.circuits
        _backward(self._axis, circuits.program, circuits.rows, self._nodes, self._states, work, rest)
        by_effects = weights[..., None] * self._ends[:, None, None, :]
        return np.concatenate([rest, by_effects.reshape(*weights.shape[:2], effects.size)], -1)
