"""Starts for a finite-state channel: laws [x, y, next state, state] with the memories that channels have."""

import numpy as np
import torch
from torch import Tensor

from qsclearn.channels.starts import Parent, spectrum
from qsclearn.records.symbols import Symbols

_PATIENCE = (
    2  # rounds: a classical likelihood has few optima, and the first rounds nearly always find the best
)

# Standard deviations of the log-probability of an output, from state to state.
_REGISTER_SPREAD = 0.1  # a register's states differ by what they hold, so they need little more
_CYCLE_SPREAD = 0.7
_BURST_SPREAD = 1.0  # nothing else tells these states apart
_PERTURBATIONS = (0.3, 1.0)  # of a parent: one to stay near its optimum, and one to leave it

# The probability of a move to a random state. A probability that starts at zero never gets a gradient.
_LEAK = 0.03
_PARENT_LEAK = 0.01  # less, so as to keep what the parent has learned
_BURST_LEAK_DECADES = (-2.5, -0.7)  # states that last from 5 to 300 uses
_CYCLE_LEAKS = (0.05, 0.5)  # cycles that keep their phase for 2 to 20 uses
_LEAK_JITTER = (0.2, 1.8)  # uneven, so that no two states begin alike

_REGISTER_LEVELS = (2, 4)  # of a symbol in a register: coarse, so that the states reach several uses back
_SPARSITY = 3  # the power that leaves a few large entries in a random law; an even one forgets at once
_STICKINESS = (0, 10)  # extra weight on staying, for the two halves of a split state to last
_EMPTY = 1e-12  # keeps a state that lost all its successors from dividing by zero


class ClassicalStarts:
    """Square roots of laws with `size` states, around the memoryless law of `symbols`."""

    parent_size: int | None = None

    def __init__(self, symbols: Symbols, size: int) -> None:
        self.size, self.law = size, spectrum.memoryless_law(symbols)
        self.patience = min(size - 1, _PATIENCE)

    def _emissions(self, rng: np.random.Generator, spread: float) -> np.ndarray:
        weights = self.law[..., None] * np.exp(spread * rng.normal(size=(*self.law.shape, self.size)))
        return (weights / weights.sum(1, keepdims=True))[:, :, None, :]

    def _register(self, rng: np.random.Generator, stored: np.ndarray) -> tuple[np.ndarray, float]:
        """A shift register of the last few `stored[x, y]`."""
        following = (np.arange(self.size) * (stored.max() + 1) + stored[..., None]) % self.size
        moves = following[:, :, None, :] == np.arange(self.size)[:, None]
        return moves * self._emissions(rng, _REGISTER_SPREAD), _LEAK

    def _input_register(self, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """The last few inputs, as in intersymbol interference."""
        if (inputs := len(self.law)) == 1:
            return self._output_register(rng)
        return self._register(rng, np.indices(self.law.shape)[0] * min(self.size, inputs) // inputs)

    def _output_register(self, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """The last few coarse outputs, those with their inputs, or whether they were the likeliest."""
        x, y = np.indices(self.law.shape)
        levels = min(self.size, int(rng.choice(_REGISTER_LEVELS)))
        sent, received = (v * min(levels, v.max() + 1) // (v.max() + 1) for v in (x, y))
        likely = (self.law == self.law.max(1, keepdims=True)).astype(int)
        choices = received, sent * (received.max() + 1) + received, likely
        return self._register(rng, choices[rng.integers(len(choices))])

    def _bursts(self, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        return np.eye(self.size) * self._emissions(rng, _BURST_SPREAD), 10 ** rng.uniform(
            *_BURST_LEAK_DECADES
        )

    def _cycle(self, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """States that follow each other in turn, half of the time with pauses."""
        stay = np.eye(self.size)
        law, leak = np.roll(stay, 1, 0) * self._emissions(rng, _CYCLE_SPREAD), rng.uniform(*_CYCLE_LEAKS)
        return law + rng.choice([0, 1]) * stay * self._emissions(rng, _CYCLE_SPREAD), leak

    def _random(self, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        moves = rng.exponential(size=(*self.law.shape, self.size, self.size)) ** _SPARSITY
        return moves * self._emissions(rng, _BURST_SPREAD), _LEAK

    def _root(self, rng: np.random.Generator, law: np.ndarray, leak: float) -> Tensor:
        anywhere = rng.uniform(*_LEAK_JITTER, law.shape) * self.law[..., None, None] / self.size
        return torch.from_numpy(np.sqrt((1 - leak) * law + leak * anywhere))

    def fresh(self, rng: np.random.Generator, index: int) -> Tensor:
        ways = (
            self._input_register,
            self._bursts,
            self._cycle,
            self._output_register,
            self._bursts,
            self._random,
        )
        law, leak = ways[index % len(ways)](rng)
        return self._root(rng, law / law.sum((1, 2), keepdims=True), leak)

    def near(self, rng: np.random.Generator, parent: Parent) -> Tensor:
        """A smaller fit grows by splitting its states. One of this size gives up a state to split another."""
        origins = np.resize(rng.permutation(parent.size), self.size)
        if parent.size == self.size:
            origins[0] = origins[-1]
        law = (
            parent.operators[: len(self.law), :, origins][..., origins] / np.bincount(origins)[origins, None]
        )
        law = law * np.exp(rng.choice(_PERTURBATIONS) * rng.normal(size=law.shape))
        law = law * (1 + rng.choice(_STICKINESS) * np.eye(self.size))
        return self._root(rng, law / (law.sum((1, 2), keepdims=True) + _EMPTY), _PARENT_LEAK)
