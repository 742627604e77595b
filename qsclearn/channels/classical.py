"""Channels whose memory is one of finitely many states."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from qsclearn import limits
from qsclearn.channels.base import Channel, Symbolic, generator, sized
from qsclearn.channels.quantum import QuantumStateChannel
from qsclearn.channels.transfer import Transfer
from qsclearn.channels.validity import as_array, check_law
from qsclearn.errors import InputError
from qsclearn.records.coding import Label


def _squared(roots: Tensor, dims: tuple[int, ...]) -> Tensor:
    squares = roots.square()
    return squares / squares.sum(dims, keepdim=True)


class FiniteStateChannel(Channel):
    """W(y | x) = the sum over state paths of P(s_0) prod_t W(y_t, s_t | x_t, s_{t-1}), with `size` states.

    `inputs` and `outputs` are numbers of symbols, or lists of labels. The parameters are unnormalised square
    roots of the probabilities: `factor` [x, y, next state, state] and `initial_factor` [state].

    >>> flip = FiniteStateChannel.from_law([[0.9, 0.1], [0.1, 0.9]])
    >>> flip.law().shape
    torch.Size([2, 2, 1, 1])
    """

    kind = "classical"

    def __init__(self, inputs: Symbolic, outputs: Symbolic, size: int, *, seed: int | None = None) -> None:
        super().__init__(inputs, outputs, size)
        shape = (self.inputs, self.outputs, self.size, self.size)
        drawn = 0.1 + torch.rand(shape, dtype=torch.float64, generator=generator(seed))
        self.factor = nn.Parameter(_squared(drawn, (-3, -2)).sqrt())
        self.initial_factor = nn.Parameter(torch.ones(self.size, dtype=torch.float64))

    def law(self) -> Tensor:
        """W(y, next state | x, state), as [x, y, next state, state]."""
        return self._transfer().tensor

    def initial_state(self) -> Tensor:
        """The distribution of the state before the first use."""
        return _squared(self._factors()[1], (-1,))

    @classmethod
    def from_law(
        cls,
        law: Any,
        initial_state: Any = None,
        *,
        inputs: Iterable[Label] | None = None,
        outputs: Iterable[Label] | None = None,
    ) -> "FiniteStateChannel":
        """From [x, y, next state, state], or [x, y] with no memory. The initial state defaults to uniform."""
        table = as_array("law", law, float)
        table = table[..., None, None] if table.ndim == 2 else table
        if table.ndim != 4 or table.shape[2] != table.shape[3]:
            raise InputError(f"law must have shape [x, y, next state, state]; got {table.shape}.")
        check_law("law", table, (1, 2))
        size = table.shape[-1]
        state = as_array(
            "initial_state", np.ones(size) / size if initial_state is None else initial_state, float
        )
        if state.shape != (size,):
            raise InputError(f"initial_state must hold {size} probabilities; got shape {state.shape}.")
        check_law("initial_state", state, (0,))
        channel = cls(
            sized("inputs", inputs, len(table)), sized("outputs", outputs, table.shape[1]), size, seed=0
        )
        channel._assign(*(torch.from_numpy(np.sqrt(part.clip(0))) for part in (table, state)))
        return channel

    def to_quantum(self) -> QuantumStateChannel:
        """The same channel with a quantum memory of the same size, whose state stays diagonal."""
        limits.check_size("quantum", self.inputs, self.outputs, self.size)
        arrays = self._arrays()
        choi = torch.diag_embed(torch.from_numpy(arrays["law"]).mT.flatten(-2))
        channel = QuantumStateChannel.from_choi(choi, np.diag(arrays["initial_state"]))
        channel._inherit(self)
        return channel.to(self.factor.device)

    def _assemble(self, factor: Tensor, initial_factor: Tensor) -> Transfer:
        ones = torch.ones(self.size, dtype=torch.float64, device=factor.device)
        return Transfer(_squared(factor, (-3, -2)), _squared(initial_factor, (-1,)), ones)

    @torch.no_grad()
    def _assign(self, factor: Tensor, initial_factor: Tensor) -> None:
        self.factor.copy_(_squared(factor, (-3, -2)).sqrt())
        self.initial_factor.copy_(_squared(initial_factor, (-1,)).sqrt())

    @torch.no_grad()
    def _arrays(self) -> dict[str, np.ndarray]:
        return {"law": self.law().cpu().numpy(), "initial_state": self.initial_state().cpu().numpy()}
