"""The one form that every channel takes, and the bridge from coded records to the engine."""

import weakref
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qsclearn import engine, limits
from qsclearn.channels.sources import Source
from qsclearn.records.symbols import Symbols, compact

_Cache = weakref.WeakKeyDictionary[Symbols, engine.Sequences]


def _kept(build: Callable[[Symbols], np.ndarray]) -> Callable[[Symbols], engine.Sequences]:
    """The engine plans each `Sequences` once, so the same symbols must give the same object."""
    cache: _Cache = weakref.WeakKeyDictionary()

    def sequences(symbols: Symbols) -> engine.Sequences:
        if symbols not in cache:
            cache[symbols] = engine.Sequences(build(symbols), symbols.lengths, symbols.weights)
        return cache[symbols]

    return sequences


def _pair_codes(symbols: Symbols) -> np.ndarray:
    width = symbols.outputs + symbols.has_missing
    codes = symbols.x.astype(compact(symbols.inputs * width + 1))
    codes *= width
    return np.add(codes, symbols.y, out=codes, casting="unsafe")


_pairs = _kept(_pair_codes)
_outputs = _kept(lambda symbols: symbols.y)

Problem = tuple[Tensor, Tensor, Tensor, engine.Sequences]


class Transfer(NamedTuple):
    """W(y | x) = readout' tensor[x_n, y_n] ... tensor[x_1, y_1] start.

    Shapes are [..., X, Y, D, D], [..., D] and [D]. Leading dimensions hold independent channels.
    """

    tensor: Tensor
    start: Tensor
    readout: Tensor

    def floored(self, floor: Tensor) -> "Transfer":
        """With probability `floor`, a use gives a uniform output and resets the memory."""
        if floor.is_cpu and not floor:
            return self
        reset = torch.outer(self.readout, self.readout) / (self.readout.sum() * self.tensor.shape[-3])
        return self._replace(tensor=self.tensor.lerp(reset, floor))

    def driven(self, source: Source, *, keep_inputs: bool = False) -> "Transfer":
        """The channel and its source as one process. The inputs are summed out, unless kept."""
        law, initial = source._tensors(self.tensor.device)
        if source.states == 1:
            tensor, start, readout = self.tensor * law[:, None], self.start, self.readout
        else:
            entries = self.tensor.numel() // (1 if keep_inputs else source.inputs) * source.states**2
            limits.check_memory(
                f"Joining this channel to a source of {source.states} states",
                32 * entries,
                "Use a smaller memory, or an input law of lower order.",
            )
            pattern = "xts,...xyba->...xytbsa" if keep_inputs else "xts,...xyba->...ytbsa"
            tensor = torch.einsum(pattern, law, self.tensor).flatten(-4, -3).flatten(-2, -1)
            tensor = tensor if keep_inputs else tensor.unsqueeze(-4)
            start = (initial[:, None] * self.start[..., None, :]).flatten(-2)
            readout = self.readout.repeat(source.states)
        return Transfer(tensor if keep_inputs else tensor.sum(-4, keepdim=True), start, readout)

    def with_missing(self, symbols: Symbols) -> Tensor:
        """The tensor, with one more output that sums the others if the record needs it."""
        if not symbols.has_missing:
            return self.tensor
        return torch.cat([self.tensor, self.tensor.sum(-3, keepdim=True)], -3)

    def conditional(self, symbols: Symbols) -> Problem:
        """The engine's arguments for W(y | x)."""
        return self.with_missing(symbols).flatten(-4, -3), self.start, self.readout, _pairs(symbols)

    def marginal(self, symbols: Symbols, source: Source) -> Problem:
        """The engine's arguments for (QW)(y)."""
        merged = self.driven(source)
        return merged.with_missing(symbols).squeeze(-4), merged.start, merged.readout, _outputs(symbols)
