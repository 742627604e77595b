"""A model's forward and backward messages over windows of fixed length.

The engine's messages run from the ends of a sequence. These are the same function of a window wherever it
lies, which the test of the memory's size needs.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch

from qsclearn.channels.base import Channel
from qsclearn.channels.readout.channel import ReadoutChannel
from qsclearn.records.symbols import Symbols

WINDOW = 16  # uses on each side of a cut, at most
_ENTRIES = 1 << 18  # of the matrices of one chunk, which then stay in the cache
_LEAST_CHUNK = 256  # uses
_MIXED = 0.1  # of a uniform state in the one that scales a backward message, which keeps that bounded
_SETTLING = 4096  # uses
_TINY = 1e-30
_LARGEST = 1e3  # only rounding gives a larger entry, after a word that the model takes for impossible


@torch.no_grad()
def outcome_chances(channel: ReadoutChannel, symbols: Symbols) -> np.ndarray:
    """How well each hidden outcome explains each use alone, as [use, outcome] with a largest entry of 1."""
    assert symbols.samples is not None
    logs = np.ascontiguousarray(channel.gaussians(symbols.samples, channel.floor).numpy().T)
    chances = np.zeros((channel.outputs, len(symbols)), np.float32)
    chances[: channel.outcomes] = np.exp(logs - logs.max(0))
    chances[:, symbols.y == symbols.outputs] = 1
    if channel.outputs > channel.outcomes and symbols.lost is not None:
        chances[:-1, symbols.lost] = 0
        chances[-1, symbols.lost] = 1
    return chances.T


@dataclass(frozen=True)
class Messages:
    """The matrices T[x, y] of a model, as `engine` defines them, and its three vectors.

    Attributes:
        matrices: [next state, state, x, y]. The last y sums the others, for an output that is missing.
        start: the state before a sequence.
        settled: the state before a window that begins within a sequence.
        readout: gives a state's probability.
        window: the most uses that a message reads.
        behind: the model, if its y are hidden outcomes.
    """

    matrices: np.ndarray
    start: np.ndarray
    settled: np.ndarray
    readout: np.ndarray
    window: int = WINDOW
    behind: ReadoutChannel | None = None

    @classmethod
    @torch.no_grad()
    def of(cls, channel: Channel) -> Self | None:
        """Those of a model on the CPU; None if it has no matrices."""
        behind = channel if isinstance(channel, ReadoutChannel) else None
        try:
            tensor, start, readout = (channel if behind is None else behind.hidden).transfer()
        except NotImplementedError:
            return None
        return replace(cls._from_tensor(tensor.numpy(), start.numpy(), readout.numpy()), behind=behind)

    @classmethod
    def of_register(cls, symbols: Symbols, length: int) -> Self:
        """Those of a model whose state is the last `length` inputs, by counting discrete outputs."""
        inputs, outputs, states = symbols.inputs, symbols.outputs, symbols.inputs**length
        state = np.zeros(len(symbols), np.int64)
        for lag in range(length, 0, -1):
            state = state * inputs + np.roll(symbols.x, lag)
        counts = np.zeros((inputs, outputs + 1, states))
        np.add.at(counts, (symbols.x, symbols.y, state), symbols.use_weights())
        counts = counts[:, :outputs] + 0.5
        tensor = np.zeros((inputs, outputs, states, states))
        x, state = np.indices((inputs, states))
        law = counts / counts.sum(1, keepdims=True)
        tensor[x, :, (state * inputs + x) % states, state] = law.swapaxes(1, 2)
        found = cls._from_tensor(tensor, np.full(states, 1 / states), np.ones(states))
        return replace(found, window=length + 1)

    @classmethod
    def _from_tensor(cls, tensor: np.ndarray, start: np.ndarray, readout: np.ndarray) -> Self:
        summed = tensor.sum(1, keepdims=True)
        lazy = (np.eye(len(start)) + summed.mean((0, 1))) / 2  # it has no period, and the same fixed point
        settled = np.linalg.matrix_power(lazy, _SETTLING) @ start
        settled = (1 - _MIXED) * settled + _MIXED * readout / readout.sum()
        matrices = np.concatenate([tensor, summed], 1).transpose(2, 3, 0, 1)
        parts = [np.ascontiguousarray(part, np.float32) for part in (matrices, start, settled, readout)]
        return cls(parts[0], parts[1], parts[2], parts[3])

    @property
    def dimension(self) -> int:
        return len(self.start)

    def around(self, symbols: Symbols, future: int) -> tuple[np.ndarray, np.ndarray]:
        """The messages on both sides of the cut before each use t, each as [state, use].

            forward:   T[t - 1] ... T[t - past] settled,        scaled so that readout' a = 1
            backward:  readout' T[t + future - 1] ... T[t],     scaled so that b' settled = 1

        Neither is longer than `window`. The forward one stops at the start of its sequence, and the backward
        one has a meaning only where its sequence has `future` uses left.
        """
        past, future = min(self.window, int(symbols.lengths.max())), min(self.window, future)
        forward, backward = np.empty((2, self.dimension, len(symbols)), np.float32)
        is_first = np.zeros(len(symbols), bool)
        is_first[symbols.offsets[:-1]] = True
        chances = None if self.behind is None else outcome_chances(self.behind, symbols)
        chunk = max(_ENTRIES // self.dimension**2, _LEAST_CHUNK)
        for begin in range(0, len(symbols), chunk):
            end = min(begin + chunk, len(symbols))
            uses = np.arange(begin - past, end + future - 1).clip(0, len(symbols) - 1)
            steps = self._steps(symbols, chances, uses)
            forward[:, begin:end] = self._forward(steps, is_first[uses], past, end - begin)
            backward[:, begin:end] = self._backward(steps[..., past:], future, end - begin)
        return _bounded(forward), _bounded(backward)

    def _steps(self, symbols: Symbols, chances: np.ndarray | None, uses: np.ndarray) -> np.ndarray:
        """The matrix of each of these uses, as [next state, state, use]."""
        flat = self.matrices.reshape(self.dimension, self.dimension, -1)
        rows = symbols.x[uses].astype(np.intp) * self.matrices.shape[-1]
        if chances is None:
            return flat.take(rows + symbols.y[uses], 2)
        steps = np.zeros((*flat.shape[:2], len(uses)), np.float32)
        for outcome, chance in enumerate(chances.T):
            steps += flat.take(rows + outcome, 2) * chance[uses]
        return steps

    def _forward(self, steps: np.ndarray, is_first: np.ndarray, window: int, count: int) -> np.ndarray:
        messages = np.repeat(self.settled[:, None], count, 1)
        for lag in range(window):
            messages[:, is_first[lag : lag + count]] = self.start[:, None]
            messages = np.einsum("ijt,jt->it", steps[..., lag : lag + count], messages)
            messages /= np.maximum(self.readout @ messages, _TINY)
        messages[:, is_first[window : window + count]] = self.start[:, None]
        return messages

    def _backward(self, steps: np.ndarray, window: int, count: int) -> np.ndarray:
        messages = np.repeat(self.readout[:, None], count, 1)
        for lag in reversed(range(window)):
            messages = np.einsum("ijt,it->jt", steps[..., lag : lag + count], messages)
            messages /= np.maximum(self.settled @ messages, _TINY)
        return messages


def _bounded(messages: np.ndarray) -> np.ndarray:
    messages[np.isnan(messages)] = 0
    return messages.clip(-_LARGEST, _LARGEST, out=messages)
