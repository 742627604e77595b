"""What quantum-state and finite-state channels share."""

import os
from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from qsclearn import engine, limits
from qsclearn.channels.sources import Source, as_source
from qsclearn.channels.transfer import Transfer
from qsclearn.errors import InputError
from qsclearn.records.coding import Alphabet, Coding, Label
from qsclearn.records.record import Record

Symbolic = int | Iterable[Label]


def _side(name: str, symbols: Symbolic) -> Alphabet | int:
    if isinstance(symbols, Iterable) and not isinstance(symbols, str):
        return Alphabet.of(symbols)
    return limits.whole(name, symbols)


def generator(seed: int | None) -> torch.Generator | None:
    return None if seed is None else torch.Generator().manual_seed(limits.whole("seed", seed, 0))


class Channel(nn.Module):
    """A channel with memory, whose parameters are square roots of its law and of its initial state.

    A fitted channel also knows its labels, quantiser, delay and input law (`source`).
    """

    kind: ClassVar[str]
    factor: nn.Parameter
    initial_factor: nn.Parameter
    floor: Tensor

    def __init__(self, inputs: Symbolic, outputs: Symbolic, size: int) -> None:
        super().__init__()
        self._coding = Coding(_side("inputs", inputs), _side("outputs", outputs))
        self.inputs, self.outputs = self._coding.sizes
        self.size = limits.whole("size", size)
        limits.check_size(self.kind, self.inputs, self.outputs, self.size)
        self.source: Source | None = None
        self._fitted_on: dict[str, Any] | None = None
        self.register_buffer("floor", torch.zeros((), dtype=torch.float64))

    def extra_repr(self) -> str:
        return f"inputs={self.inputs}, outputs={self.outputs}, size={self.size}"

    @property
    def input_labels(self) -> tuple[Label, ...]:
        return self._coding.alphabets()[0].labels

    @property
    def output_labels(self) -> tuple[Label, ...]:
        return self._coding.alphabets()[1].labels

    @property
    def delay(self) -> int:
        """The channel pairs x[t + delay] with y[t]."""
        return self._coding.delay

    def _assemble(self, factor: Tensor, initial_factor: Tensor) -> Transfer:
        """The channel of any such factors, without the floor. Leading dimensions hold separate channels."""
        raise NotImplementedError

    def _factors(self) -> tuple[Tensor, Tensor]:
        return self.factor.double(), self.initial_factor.double()

    def _assign(self, factor: Tensor, initial_factor: Tensor) -> None:
        """Become the channel that `_assemble` makes of these factors."""
        raise NotImplementedError

    def _arrays(self) -> dict[str, np.ndarray]:
        """The model file's arrays: an exactly valid channel, with the floor mixed in."""
        raise NotImplementedError

    def _freedom(self) -> int:
        """The number of free parameters of the law."""
        return limits.parameters(self.kind, self.inputs, self.outputs, self.size)

    def _transfer(self) -> Transfer:
        return self._assemble(*self._factors()).floored(self.floor.double())

    def _inherit(self, other: "Channel") -> None:
        """Read records as `other` does."""
        self._coding, self.source, self._fitted_on = other._coding, other.source, other._fitted_on

    def log_likelihood(self, record: Record) -> Tensor:
        """log2 W(y | x) / n, as a differentiable scalar; -inf if the record is impossible."""
        symbols = self._coding.encode(record)
        return engine.log_likelihood(*self._transfer().conditional(symbols)) / symbols.uses

    def forward(self, record: Record) -> Tensor:
        """The same as `log_likelihood`."""
        return self.log_likelihood(record)

    def constraint_residual(self) -> float:
        """The largest amount by which the outputs' probabilities fail to sum to 1, over inputs and states."""
        with torch.no_grad():
            tensor, _, readout = self._transfer()
            return float((readout @ tensor.sum(1) - readout).abs().max())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model file, which `qsclearn.load` reads."""
        from qsclearn.channels.modelfile import save

        save(self, path)


def require_channel(name: str, value: object) -> None:
    if not isinstance(value, Channel):
        raise InputError(
            f"{name} must be a channel; got {type(value).__name__}. qsclearn.load reads one from a file."
        )


def source_of(channel: Channel, input_law: Any) -> Source:
    """The law that was asked for, else the channel's own, else the uniform one."""
    require_channel("channel", channel)
    return as_source(channel.source if input_law is None else input_law, channel.inputs)


def sized(name: str, labels: Iterable[Label] | None, size: int) -> Symbolic:
    """A constructor's `inputs` or `outputs`, from optional labels and the size that the arrays have."""
    if labels is None:
        return size
    listed = list(labels) if isinstance(labels, Iterable) and not isinstance(labels, str) else []
    if len(listed) != size:
        raise InputError(f"{name} must list {size} labels, one for each symbol; got {labels!r}.")
    return listed
