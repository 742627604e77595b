"""The matrix form of a channel with discrete outputs."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qsclearn import engine, limits
from qsclearn.channels.pilots import certain_at_pilots, coded_pilots
from qsclearn.channels.sequences import noise_sequences, output_sequences, pair_sequences
from qsclearn.channels.sources import Source
from qsclearn.engine.backends import takes_kernel
from qsclearn.engine.uploads import moved
from qsclearn.records.symbols import Symbols

Problem = tuple[Tensor, Tensor, Tensor, engine.Sequences]

# About the most seconds of one gradient on two cores. A formula, so that no result depends on a clock.
_CALL_COST = 2e-4
_USE_COST = 2e-11  # for each use, matrix entry and bit of the alphabet: words hold fewer uses of a larger one
_STEP_OVERHEAD = 60  # a step's fixed cost, in matrix entries
_MOST_BITS = 5  # from here on, a word is one use
_PARAMETER_COST = 3e-7


def gradient_cost(dimension: int, pairs: int, uses: int) -> float:
    """About the seconds of the likelihood's gradient, with a matrix for each of so many `pairs` (x, y)."""
    entries = dimension**2
    each = (entries + _STEP_OVERHEAD) * min(math.log2(pairs + 1), _MOST_BITS) * _USE_COST
    return _CALL_COST + uses * each + pairs * entries * _PARAMETER_COST


def joined(law: Tensor, tensor: Tensor, *, keep_inputs: bool) -> Tensor:
    """The matrices [..., x, y, S D, S D] of a source [..., x, S, S] and a channel [..., x, y, D, D].

    Unless the inputs are kept, they are summed out, which leaves a single x.
    """
    pattern = "...xts,...xyba->...xytbsa" if keep_inputs else "...xts,...xyba->...ytbsa"
    product = torch.einsum(pattern, law, tensor).flatten(-4, -3).flatten(-2, -1)
    return product if keep_inputs else product.unsqueeze(-4)


class Transfer(NamedTuple):
    """W(y | x) = readout' tensor[x_n, y_n] ... tensor[x_1, y_1] start: the paper's eq. (52).

    Shapes are [..., X, Y, D, D], [..., D] and [D]. Leading dimensions hold independent channels.
    """

    tensor: Tensor
    start: Tensor
    readout: Tensor

    def floored(self, floor: Tensor) -> "Transfer":
        """With probability `floor`, a use gives a uniform output and resets the memory."""
        if takes_kernel(floor) and not floor:
            return self
        reset = torch.outer(self.readout, self.readout) / (self.readout.sum() * self.tensor.shape[-3])
        return self._replace(tensor=self.tensor.lerp(reset, floor))

    def driven(self, source: Source, *, keep_inputs: bool = False) -> "Transfer":
        """The channel and its source as one process. The inputs are summed out, unless kept."""
        law, initial = (moved(part, self.tensor.device) for part in source())
        if source.states == 1:
            tensor, start, readout = self.tensor * law[:, None], self.start, self.readout
        else:
            entries = self.tensor.numel() // (1 if keep_inputs else source.inputs) * source.states**2
            limits.check_memory(
                f"Joining this channel to a source of {source.states} states",
                32 * entries,
                "Use a smaller memory, or an input law of lower order.",
            )
            tensor = joined(law, self.tensor, keep_inputs=keep_inputs)
            start = (initial[:, None] * self.start[..., None, :]).flatten(-2)
            readout = self.readout.repeat(source.states)
        return Transfer(tensor if keep_inputs else tensor.sum(-4, keepdim=True), start, readout)

    def with_pilots(self, source: Source, symbols: Symbols) -> tuple["Transfer", Symbols]:
        """The output law as a channel, and its record. Input 0 is the source's, and the rest are pilots."""
        values, coded = coded_pilots(symbols)
        known = self.tensor[..., moved(torch.tensor(values), self.tensor.device), :, :, :]
        return self._replace(tensor=torch.cat([self.driven(source).tensor, known], -4)), coded

    def with_missing(self, symbols: Symbols) -> Tensor:
        """The tensor, with one more output that sums the others if the record needs it."""
        if not symbols.has_missing:
            return self.tensor
        return torch.cat([self.tensor, self.tensor.sum(-3, keepdim=True)], -3)

    def _problem(self, symbols: Symbols, source: Source | None) -> Problem:
        """The engine's arguments for W(y | x), or for (QW)(y)."""
        if source is not None and symbols.pilots is not None:
            channel, coded = self.with_pilots(source, symbols)
            return channel._problem(coded, None)  # noqa: SLF001
        if source is None:
            return (
                self.with_missing(symbols).flatten(-4, -3),
                self.start,
                self.readout,
                pair_sequences(symbols),
            )
        merged = self.driven(source)
        return (
            merged.with_missing(symbols).squeeze(-4),
            merged.start,
            merged.readout,
            output_sequences(symbols),
        )

    def log_probability(self, symbols: Symbols, source: Source | None = None) -> Tensor:
        return engine.log_likelihood(*self._problem(symbols, source))

    def log_terms(self, symbols: Symbols, source: Source | None = None) -> np.ndarray:
        return engine.log_terms(*self._problem(symbols, source))

    def posteriors(self, symbols: Symbols, source: Source) -> np.ndarray:
        parts = self.driven(source, keep_inputs=True).with_missing(symbols).transpose(0, 1)
        problem = self._problem(symbols, source)
        if symbols.pilots is not None:
            parts = parts.repeat(len(problem[0]) // len(parts), 1, 1, 1)
        return certain_at_pilots(engine.posteriors(*problem, parts, smooth=True), symbols)

    def predictions(self, symbols: Symbols, classes: np.ndarray) -> np.ndarray:
        """P(the output's class | this input and the past), as [use, class]. Output y is in `classes[y]`."""
        merged = torch.stack([self.tensor[:, classes == index].sum(1) for index in np.unique(classes)], 1)
        parts = merged.repeat_interleave(symbols.outputs + symbols.has_missing, 0)
        return engine.posteriors(*self._problem(symbols, None), parts, smooth=False)

    def sample(self, x: np.ndarray, lengths: np.ndarray, rng: np.random.Generator) -> Symbols:
        y = engine.sample(*self, engine.Sequences(x, lengths), rng)
        return Symbols(x, y, lengths, None, *self.tensor.shape[:2])


def for_each_input(matrices: Tensor) -> Tensor:
    """M[x, y] = M[0, y - x], from [..., 1, Y, row, column] to [..., Y, Y, row, column]."""
    symbols = torch.arange(matrices.shape[-3], device=matrices.device)
    return matrices[..., 0, (symbols - symbols[:, None]) % len(symbols), :, :]


class AdditiveNoise:
    """The channel y = x + z modulo the alphabet's size, where z has the law `noise`, with no input."""

    def __init__(self, noise: Transfer) -> None:
        self.noise = noise

    @cached_property
    def full(self) -> Transfer:
        return self.noise._replace(tensor=for_each_input(self.noise.tensor))

    def log_probability(self, symbols: Symbols, source: Source | None = None) -> Tensor:
        if source is not None:
            return self.full.log_probability(symbols, source)
        # With fewer symbols, the engine takes longer words in one step.
        tensor = self.noise.with_missing(symbols).squeeze(-4)
        return engine.log_likelihood(tensor, self.noise.start, self.noise.readout, noise_sequences(symbols))

    def log_terms(self, symbols: Symbols, source: Source | None = None) -> np.ndarray:
        return self.full.log_terms(symbols, source)

    def posteriors(self, symbols: Symbols, source: Source) -> np.ndarray:
        return self.full.posteriors(symbols, source)

    def sample(self, x: np.ndarray, lengths: np.ndarray, rng: np.random.Generator) -> Symbols:
        return self.full.sample(x, lengths, rng)
