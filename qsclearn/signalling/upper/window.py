"""The rewards of all windows of one length, their exact maximum, and what is needed to check it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qsclearn.signalling.contexts import Word
from qsclearn.signalling.costs import Budget
from qsclearn.signalling.upper.entropies import Polytope, corners, entropy_terms
from qsclearn.signalling.upper.memory import Memory, hermitian

MARGIN = 1e-7  # bits that are added for round-off, and for the floors in `entropies`
_ROUND_OFF = 1e-14  # of each use's matrices
_ENTROPY_SLOPE = 100  # nats: more than an entropy changes, for each unit of such an error
_LEAST_PROBABILITY = 1e-300  # in a test law


class Dual(NamedTuple):
    """The bound's free choices, in nats: log Q [y_1..y_(w-1), y_w], V [x_1..x_(w-1), D] and the price."""

    log_law: np.ndarray
    potentials: np.ndarray
    price: float

    def longer(self, memory: Memory) -> "Dual":
        """For a window with one more use at its start. No reward's maximum rises by that."""
        return Dual(np.tile(self.log_law, (memory.outputs, 1)), memory.before(self.potentials), self.price)


def _avoids(forbidden: Sequence[Word], inputs: int, uses: int) -> np.ndarray:
    """Whether each word of so many inputs holds none of the forbidden ones."""
    allowed = np.ones((inputs,) * uses, bool)
    for word in forbidden:
        for start in range(uses - len(word) + 1):
            allowed[(slice(None),) * start + word] = False
    return allowed.ravel()


class Window:
    """All that the rewards of so many uses need, beside a `Dual`.

    Attributes:
        allowed: the numbers of the input words that hold no forbidden one. The oldest input is the highest
            digit. The other arrays have a row for each.
        effects: those of `Memory.effects`.
        entropies: what stands in place of -H.
        excess: the last input's cost, less the limit.
    """

    def __init__(self, memory: Memory, uses: int, forbidden: Sequence[Word], budget: Budget | None) -> None:
        self.memory, self.uses, self.budget = memory, uses, budget
        self.allowed = np.flatnonzero(_avoids(forbidden, memory.inputs, uses))
        self.effects = memory.effects(uses)[self.allowed]
        self.entropies = entropy_terms(memory, self.effects)
        excess = np.zeros(memory.inputs) if budget is None else budget.costs - budget.limit
        self.excess = excess[self.allowed % memory.inputs]

    def linear(self, dual: Dual) -> np.ndarray:
        """The rewards without their entropy term, as observables [allowed word, D], in nats."""
        memory = self.memory
        surprise = -dual.log_law.ravel() @ self.effects.reshape(len(self.allowed), -1, memory.dimension)
        drift = memory.before(dual.potentials)[self.allowed] - dual.potentials[self.allowed // memory.inputs]
        return surprise + drift - dual.price * np.outer(self.excess, memory.identity)

    def certified(self, dual: Dual) -> tuple[float, dict[str, np.ndarray]]:
        """The upper bound in bits, which holds for any `dual`, and the arrays from which it follows."""
        memory = self.memory
        law = np.exp(dual.log_law).clip(_LEAST_PROBABILITY)
        law /= law.sum(1, keepdims=True)
        valid = Dual(np.log(law), dual.potentials, max(dual.price, 0))
        linear = self.linear(valid)
        entropies = self.entropies.observables(linear)
        highest = memory.eigenvalues(entropies + linear).max()
        scale = _ENTROPY_SLOPE - valid.log_law.min() + np.abs(valid.potentials).max()
        scale += valid.price * np.abs(self.excess).max()
        bound = (highest + self.uses * (memory.defect + _ROUND_OFF) * scale) / math.log(2) + MARGIN

        def in_bits(observables: np.ndarray) -> np.ndarray:
            return (hermitian(observables) if memory.is_quantum else observables) / math.log(2)

        arrays = {
            "bound": np.array(bound),
            "words": np.column_stack(np.unravel_index(self.allowed, (memory.inputs,) * self.uses)),
            "test_law": law,
            "potentials": in_bits(valid.potentials),
        }
        if memory.is_quantum:
            arrays["entropies"] = in_bits(entropies)
        if isinstance(self.entropies, Polytope):
            arrays["corners"] = corners().copy()
        if self.budget is not None:
            arrays["excess_costs"] = self.budget.costs - self.budget.limit
            arrays["price"] = np.array(valid.price / math.log(2))
        return float(bound), arrays
