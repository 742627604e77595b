"""The state of a memory, use by use, for any model that has transfer matrices, also behind a readout."""

from dataclasses import replace

import numpy as np
import torch

from qsclearn import engine
from qsclearn.channels.base import Channel, source_of
from qsclearn.channels.choi import from_real
from qsclearn.channels.readout.law import ReadoutLaw
from qsclearn.channels.sequences import pair_sequences
from qsclearn.channels.transfer import Transfer
from qsclearn.engine import readout
from qsclearn.errors import InputError
from qsclearn.records.symbols import Symbols

_SQUARINGS = 30  # 2**30 uses outlast any record, and leave round-off at 1e-7


class Memory:
    """A channel's memory. States are real vectors [..., D], in the coordinates of its transfer matrices.

    The input after the last, `channel.inputs`, stands for one that is unknown: the average over the source.

    Args:
        channel: one with discrete outputs, or with a readout.
        frequencies: of the inputs, as [x]; by default, those of the channel's source.
    """

    @torch.no_grad()
    def __init__(self, channel: Channel, frequencies: np.ndarray | None = None) -> None:
        if channel.family.is_register:
            raise InputError(
                "A trellis model has no outputs to count, and its state is just its last inputs. "
                "qsclearn.simulate(channel, inputs=...) draws its samples."
            )
        law = channel.distribution()
        self._readout = law if isinstance(law, ReadoutLaw) else None
        tensor, start, trace = channel.transfer() if self._readout is None else self._readout.hidden
        shares = source_of(channel, None).frequencies() if frequencies is None else frequencies
        average = torch.tensordot(torch.from_numpy(shares).to(tensor), tensor, 1)
        self._transfer = Transfer(torch.cat([tensor, average[None]]), start, trace)
        self.tensor, self.start, self.trace = (part.numpy(force=True) for part in self._transfer)
        self.size, self.is_quantum = channel.size, channel.family.power == 2

    @property
    def effects(self) -> np.ndarray:
        """[x, y, D]: its product with a state is the chance of y for the input x."""
        return self.trace @ self.tensor

    def steady(self) -> np.ndarray:
        """The long-run average of the state, from the initial one, under independent inputs."""
        lazy = (np.eye(len(self.start)) + self.tensor[-1].sum(0)) / 2  # so that a cycle settles too
        state = np.linalg.matrix_power(lazy, 2**_SQUARINGS) @ self.start
        return state / (self.trace @ state)

    def unobserved(self, x: np.ndarray, lengths: np.ndarray, start: np.ndarray) -> np.ndarray:
        """The state after each of the inputs `x`, from `start`, averaged over the outputs."""
        steps, first, trace = map(torch.from_numpy, (self.tensor.sum(1), start, self.trace))
        return engine.states(steps, first, trace, engine.Sequences(x, lengths))

    def chances(self, x: np.ndarray, lengths: np.ndarray, start: np.ndarray) -> np.ndarray:
        """P(y_t | x_1..t), from `start`, as [use, y]."""
        before = np.roll(self.unobserved(x, lengths, start), 1, 0)
        before[np.cumsum(lengths) - lengths] = start
        effects, chances = self.effects, np.empty((len(x), self.tensor.shape[1]))
        for symbol in np.unique(x):
            chances[x == symbol] = before[x == symbol] @ effects[symbol].T
        return chances.clip(0, 1)

    @torch.no_grad()
    def observed(self, symbols: Symbols) -> np.ndarray:
        """The state after each use, given the inputs and the outputs so far."""
        symbols = replace(symbols, weights=None)
        if self._readout is not None:
            law = replace(self._readout, hidden=self._transfer)
            return readout.states(*law._problem(symbols, None))  # noqa: SLF001
        symbols = replace(symbols, inputs=len(self.tensor))
        matrices = self._transfer.with_missing(symbols).flatten(0, 1)
        return engine.states(matrices, self._transfer.start, self._transfer.readout, pair_sequences(symbols))

    def shaped(self, states: np.ndarray) -> np.ndarray:
        """As density matrices [..., d, d] if the memory is quantum, and else as they are."""
        if not self.is_quantum:
            return states
        return from_real(torch.from_numpy(states).unflatten(-1, (self.size, self.size))).numpy()

    def populations(self, states: np.ndarray) -> np.ndarray:
        """The chances [..., size] of the classical states, or of the levels that the outputs tell apart.

        Those levels are the eigenvectors of the effects' leading traceless part. They turn with the gauge, so
        their populations don't depend on it.
        """
        if not self.is_quantum:
            return states
        effects = self.effects[:-1].reshape(-1, len(self.trace))
        traceless = effects - np.outer(effects @ self.trace, self.trace) / self.size
        weights, _, directions = np.linalg.svd(traceless, full_matrices=False)
        # The sign is arbitrary, so the first effect that has much of this direction decides it.
        leading = weights[np.argmax(np.abs(weights[:, 0]) > np.abs(weights[:, 0]).max() / 2), 0]
        levels = np.linalg.eigh(self.shaped(-np.sign(leading) * directions[0]))[1]
        return np.einsum("ik,...ij,jk->...k", levels.conj(), self.shaped(states), levels).real
