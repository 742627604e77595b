"""The law of the inputs."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qsclearn import engine, limits
from qsclearn.channels.validity import as_array, check_law
from qsclearn.errors import InputError
from qsclearn.records.symbols import Symbols


def stationary(step: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The long-run average of start, step @ start, ...; it exists for periodic and reducible chains too."""
    lazy = (np.eye(len(step)) + step) / 2
    for _ in range(50):
        lazy = lazy @ lazy
        lazy /= lazy.sum(0)
    return lazy @ start


class Source:
    """The law Q of the inputs, over the channel's input symbols in their order.

    `law` is one of:

    - `[x]`: independent draws;
    - `[context, x]`: a Markov chain of order m, one row for each of the X**m contexts, oldest input first;
    - `[x, next state, state]`: any finite-state source.

    `initial_state` is a distribution over the contexts or states; by default, the stationary one.

    >>> Source([[0.9, 0.1], [0.3, 0.7]]).initial_state.round(2)
    array([0.75, 0.25])
    """

    def __init__(self, law: Any, initial_state: Any = None) -> None:
        table = as_array("The input law", law, float)
        if table.ndim in (1, 2):
            check_law("the input law", table, (-1,))
            table = _unfold(np.atleast_2d(table))
        elif table.ndim == 3 and table.shape[1] == table.shape[2]:
            check_law("the input law", table, (0, 1))
        else:
            raise InputError(
                f"The input law must be [x], [context, x] or [x, next state, state]; got shape {table.shape}."
            )
        self.law = table.clip(0) / table.clip(0).sum((0, 1))
        self.inputs, self.states = table.shape[:2]
        if initial_state is None:
            initial_state = stationary(self.law.sum(0), np.full(self.states, 1 / self.states))
        self.initial_state = as_array("The source's initial state", initial_state, float, 1)
        if len(self.initial_state) != self.states:
            raise InputError(
                f"The source has {self.states} states, but its initial state has another length."
            )
        check_law("the source's initial state", self.initial_state, (0,))
        self.initial_state = self.initial_state.clip(0)
        self._copies: dict[torch.device, tuple[Tensor, Tensor]] = {}

    def __repr__(self) -> str:
        if self.states == 1:
            return f"Source({self.law.ravel().round(6).tolist()})"
        return f"<Source: {self.inputs} symbols, {self.states} states>"

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_copies": {}}

    def _tensors(self, device: torch.device) -> tuple[Tensor, Tensor]:
        """The law and the initial state, copied to each device once."""
        if device not in self._copies:
            with torch.inference_mode(False):
                law, initial = (torch.tensor(a, device=device) for a in (self.law, self.initial_state))
            self._copies[device] = law, initial
        return self._copies[device]

    def _problem(self) -> tuple[Tensor, Tensor, Tensor]:
        law, initial = self._tensors(torch.device("cpu"))
        return law, initial, torch.ones_like(initial)

    def _log_terms(self, symbols: Symbols) -> np.ndarray:
        """log2 Q(x_t | earlier inputs), for each use."""
        return engine.log_terms(*self._problem(), engine.Sequences(symbols.x, symbols.lengths))

    def _predictions(self, symbols: Symbols) -> np.ndarray:
        """Q(x | earlier inputs), as [use, x]."""
        if self.states == 1:
            return np.broadcast_to(self.law.ravel(), (len(symbols), self.inputs))
        law, initial, ones = self._problem()
        sequences = engine.Sequences(symbols.x, symbols.lengths)
        return engine.shares(law, initial, ones, sequences, law.expand(self.inputs, -1, -1, -1), smooth=False)

    def _sample(self, lengths: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        law, initial, ones = self._problem()
        clock = engine.Sequences(np.zeros(lengths.sum(), np.uint8), lengths)
        return engine.sample(law[None], initial, ones, clock, rng)


def _unfold(table: np.ndarray) -> np.ndarray:
    """A Markov table [context, x] as a finite-state law, whose state is the context."""
    contexts, inputs = table.shape
    order = round(math.log(contexts, inputs)) if inputs > 1 else 0
    if inputs**order != contexts:
        raise InputError(f"A Markov law over {inputs} symbols needs {inputs}**order rows; got {contexts}.")
    # Finding its stationary state holds several such arrays.
    limits.check_memory(f"A Markov law of order {order}", 64 * inputs * contexts**2, "Use a lower order.")
    law = np.zeros((inputs, contexts, contexts))
    context, x = np.indices(table.shape)
    law[x, (context * inputs + x) % contexts, context] = table
    return law


def as_source(law: Any, inputs: int) -> Source:
    """A source over `inputs` symbols, from a `Source`, a table, "uniform" or None (also uniform)."""
    if law is None or (isinstance(law, str) and law == "uniform"):
        law = np.full(inputs, 1 / inputs)
    source = law if isinstance(law, Source) else Source(law)
    if source.inputs != inputs:
        raise InputError(f"The input law has {source.inputs} symbols, but the channel has {inputs} inputs.")
    return source
