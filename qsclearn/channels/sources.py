"""The law of the inputs."""

import math
import os
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from qsclearn import engine, limits
from qsclearn.channels.validity import as_array, check_law
from qsclearn.errors import InputError
from qsclearn.records.symbols import Symbols

_SQUARINGS = 50  # a chain that has not mixed after 2**50 uses never will in a record


def stationary(step: Tensor, start: Tensor) -> Tensor:
    """The long-run average of start, step @ start, ...; it exists for periodic and reducible chains too."""
    lazy = (torch.eye(len(step), dtype=step.dtype, device=step.device) + step) / 2
    for _ in range(_SQUARINGS):
        lazy = lazy @ lazy
        lazy = lazy / lazy.sum(0)
    return lazy @ start


def _settled(law: Tensor) -> Tensor:
    return stationary(law.sum(0), law.new_full(law.shape[-1:], 1 / law.shape[-1]))


class Source(nn.Module):
    """The law of the inputs: Q(x_1..x_n) = the sum over state paths of Q(r_0) prod_t Q(x_t, r_t | r_{t-1}).

    A source is a differentiable module. Its parameter `log_weights` [x, next state, state] starts at zero,
    and the law is the given one times exp(log_weights), normalised. So it stays a valid law under any
    optimiser, and what was impossible stays so. A fit never changes a source.

    Args:
        law: over the channel's input symbols in their order. `[x]` gives independent draws. `[context, x]` is
            a Markov chain of order m, with a row for each of the X**m contexts, oldest input first.
            `[x, next state, state]` is any finite-state source.
        initial_state: a distribution over the contexts or states; by default, the stationary one.

    Attributes:
        inputs, states: their numbers.

    >>> Source([[0.9, 0.1], [0.3, 0.7]]).initial_state.round(2)
    array([0.75, 0.25])
    """

    given_law: Tensor
    given_state: Tensor

    def __init__(self, law: Any, initial_state: Any = None) -> None:
        super().__init__()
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
        self.inputs, self.states = table.shape[:2]
        self._starts_stationary = initial_state is None
        with torch.inference_mode(False):  # one that is made while testing must serve training later
            self.register_buffer("given_law", torch.from_numpy(table.clip(0) / table.clip(0).sum((0, 1))))
            first = _settled(self.given_law) if initial_state is None else initial_state
            state = as_array("The source's initial state", first, float, 1)
            if len(state) != self.states:
                raise InputError(
                    f"The source has {self.states} states, but its initial state has another length."
                )
            check_law("the source's initial state", state, (0,))
            self.register_buffer("given_state", torch.from_numpy(state.clip(0)))
            self.log_weights = nn.Parameter(torch.zeros_like(self.given_law))

    def __repr__(self) -> str:
        if self.states == 1:
            return f"Source({self.law.ravel().round(6).tolist()})"
        return f"<Source: {self.inputs} symbols, {self.states} states>"

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "law" in state:  # pickled by version 0.1, as two arrays
            state = vars(Source(state["law"], state["initial_state"]))
        super().__setstate__(state)

    def forward(self) -> tuple[Tensor, Tensor]:
        """Q(x, next state | state) as [x, next state, state], and Q(r_0) as [state]; both differentiable."""
        law, state = self.given_law.double(), self.given_state.double()
        if not (torch.is_grad_enabled() and self.log_weights.requires_grad) and not self.log_weights.any():
            return law, state
        law = (law.log() + self.log_weights).flatten(0, 1).softmax(0).view_as(law)
        return law, _settled(law) if self._starts_stationary else state

    @property
    def law(self) -> np.ndarray:
        """Q(x, next state | state), as [x, next state, state]."""
        return self._on_host()[0].numpy()

    @property
    def initial_state(self) -> np.ndarray:
        """The distribution of the state before the first input, as [state]."""
        return self._on_host()[1].numpy()

    def frequencies(self) -> np.ndarray:
        """The long-run frequency of each input, as [x]."""
        law, initial, _ = self._on_host()
        return (law.sum(1) @ stationary(law.sum(0), initial)).numpy()

    def frozen(self) -> "Source":
        """A copy with the present law, which takes no gradient."""
        return Source(self.law, self.initial_state).requires_grad_(False)

    @torch.no_grad()
    def _on_host(self) -> tuple[Tensor, Tensor, Tensor]:
        """The source as a model of the engine."""
        law, initial = (part.cpu() for part in self())
        return law, initial, torch.ones_like(initial)

    def log_terms(self, symbols: Symbols) -> np.ndarray:
        """log2 Q(x_t | earlier inputs), as [use]. It is 0 at a pilot."""
        if symbols.pilots is not None:
            with np.errstate(divide="ignore"):
                return np.where(symbols.pilots, 0.0, np.log2(self.law.ravel())[symbols.x])
        return engine.log_terms(*self._on_host(), engine.Sequences(symbols.x, symbols.lengths))

    def predictions(self, symbols: Symbols) -> np.ndarray:
        """Q(x | earlier inputs), as [use, x]."""
        if symbols.pilots is not None:
            return np.where(symbols.pilots[:, None], np.eye(self.inputs)[symbols.x], self.law.ravel())
        if self.states == 1:
            return np.broadcast_to(self.law.ravel(), (len(symbols), self.inputs))
        law, initial, ones = self._on_host()
        sequences, parts = engine.Sequences(symbols.x, symbols.lengths), law.expand(self.inputs, -1, -1, -1)
        return engine.posteriors(law, initial, ones, sequences, parts, smooth=False)

    def sample(self, lengths: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The inputs of sequences of these lengths, end to end."""
        law, initial, ones = self._on_host()
        no_input = engine.Sequences(np.zeros(lengths.sum(), np.uint8), lengths)
        return engine.sample(law[None], initial, ones, no_input, rng)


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
    if isinstance(law, os.PathLike) or (isinstance(law, str) and law.endswith((".npz", ".yaml", ".yml"))):
        raise InputError(f"For the input law in a file, give qsclearn.load({str(law)!r}).source.")
    source = law if isinstance(law, Source) else Source(law)
    if source.inputs != inputs:
        raise InputError(f"The input law has {source.inputs} symbols, but the channel has {inputs} inputs.")
    return source
