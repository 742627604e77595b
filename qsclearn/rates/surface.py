"""A record's log-likelihood, in nats, as a function of one vector of a model's few parameters."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from qsclearn.channels.base import Channel
from qsclearn.channels.parametric import own_model
from qsclearn.errors import InputError, InvalidChannel
from qsclearn.records.symbols import Symbols

_BISECTIONS = 14


def _entries(name: str, parameter: Tensor) -> Iterator[str]:
    for index in np.ndindex(parameter.shape):
        entry = f"{name}{list(index)}" if parameter.numel() > 1 else name
        yield from (f"{entry}.real", f"{entry}.imag") if parameter.is_complex() else (entry,)


def _real(values: Tensor) -> Tensor:
    return torch.view_as_real(values.resolve_conj()) if values.is_complex() else values


def _flat(tensors: list[Tensor]) -> np.ndarray:
    return np.concatenate([_real(each).numpy(force=True).astype(float).ravel() for each in tensors])


class Surface:
    """A *point* has the user's parameters first, and then those of a readout, unless `hold_readout`.

    Every method leaves the channel at the last point that it tried.

    Attributes:
        names: of the user's parameters, such as "drive" or "rates[1]".
        precision: the relative round-off of each entry of a point.
    """

    def __init__(self, channel: Channel, symbols: Symbols, *, hold_readout: bool = False) -> None:
        model = own_model(channel)
        assert model is not None
        self.channel, self.model, self.symbols = channel, model, symbols
        own = {name: each for name, each in model.named_parameters() if each.requires_grad}
        if not own:
            raise InputError(
                f"{type(model).__name__} has nothing to fit: assign an nn.Parameter in its constructor."
            )
        self.names = [entry for name, parameter in own.items() for entry in _entries(name, parameter)]
        self._trained = model if hold_readout else channel
        self.precision = np.concatenate(
            [np.full(_real(each).numel(), torch.finfo(each.dtype).eps) for each in self.parameters]
        )

    @property
    def parameters(self) -> list[Tensor]:
        """Read afresh, since a move to another device may replace them."""
        return [*self._trained.trained_parameters(True)]

    def point(self) -> np.ndarray:
        return _flat(self.parameters)

    @torch.no_grad()
    def place(self, point: np.ndarray) -> np.ndarray:
        """Set the parameters. Gives the point as they hold it, which may be rounded."""
        begin = 0
        for parameter in map(_real, self.parameters):
            parameter.copy_(torch.tensor(point[begin : begin + parameter.numel()]).view(parameter.shape))
            begin += parameter.numel()
        return self.point()

    def law(self, point: np.ndarray) -> Tensor:
        """The entries of the model's matrices and initial state. Raises `InvalidChannel`."""
        self.place(point)
        tensor, start, _ = self.model.transfer()
        return torch.cat([tensor.flatten(), start])

    @torch.no_grad()
    def allows(self, point: np.ndarray) -> bool:
        try:
            self.law(point)
        except InvalidChannel:
            return False
        return True

    @torch.no_grad()
    def value(self, point: np.ndarray) -> float:
        """-inf where the channel is invalid."""
        self.place(point)
        try:
            return float(self.channel.distribution().log_probability(self.symbols)) * math.log(2)
        except InvalidChannel:
            return -math.inf

    def gradient_of(self, figure: Tensor) -> np.ndarray:
        """By the entries of the point."""
        return _flat(list(torch.autograd.grad(figure, self.parameters, materialize_grads=True)))

    @torch.enable_grad()
    def gradient(self, point: np.ndarray) -> np.ndarray | None:
        """None where the channel is invalid, or has no derivative, as under a square root of 0."""
        self.place(point)
        try:
            found = self.gradient_of(self.channel.distribution().log_probability(self.symbols))
        except InvalidChannel:
            return None
        return found * math.log(2) if np.isfinite(found).all() else None

    @torch.no_grad()
    def terms(self, point: np.ndarray) -> np.ndarray | None:
        """ln W(y_t | x, earlier y) for each use."""
        self.place(point)
        try:
            return self.channel.distribution().log_terms(self.symbols) * math.log(2)
        except InvalidChannel:
            return None

    def moved(self, point: np.ndarray, index: int, step: float) -> np.ndarray:
        """With one entry changed by at least what it can hold."""
        other = point.copy()
        other[index] += math.copysign(max(abs(step), 4 * self.precision[index] * abs(point[index])), step)
        return self.place(other)

    def within(self, point: np.ndarray, move: np.ndarray) -> np.ndarray:
        """`point + move`, but each parameter that would leave its range stops just short of the edge."""
        if self.allows(point + move):
            return point + move
        move = move.copy()
        for index in range(len(self.names)):
            if self.allows(self.moved(point, index, move[index])):
                continue
            inside, outside = 0.0, move[index]
            for _ in range(_BISECTIONS):
                middle = (inside + outside) / 2
                if self.allows(self.moved(point, index, middle)):
                    inside = middle
                else:
                    outside = middle
            move[index] = inside * (1 - 0.5**_BISECTIONS)
        return point + move
