"""Channels whose memory is one of finitely many states."""

import functools
from collections.abc import Iterable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from qsclearn.channels import baseline, fused
from qsclearn.channels.base import Matrices, Symbolic, generator, sized
from qsclearn.channels.contraction import coupling_bound
from qsclearn.channels.discrete import DiscreteChannel
from qsclearn.channels.distribution import Loss
from qsclearn.channels.factors import Squares
from qsclearn.channels.families import CLASSICAL, QUANTUM
from qsclearn.channels.quantum import QuantumStateChannel
from qsclearn.channels.starts.classical import ClassicalStarts
from qsclearn.channels.transfer import Transfer
from qsclearn.channels.validity import as_array, check_law
from qsclearn.engine.backends import takes_kernel
from qsclearn.errors import InputError
from qsclearn.io.modelfile import Entries
from qsclearn.records.coding import Label
from qsclearn.records.symbols import Symbols

_UNSEEN = 1e-30  # the count of its old law that a state keeps under EM, in case it never meets an input


def _squared(roots: Tensor, dims: tuple[int, ...]) -> Tensor:
    squares = roots.square()
    return squares / squares.sum(dims, keepdim=True)


class FiniteStateChannel(DiscreteChannel):
    """W(y | x) = the sum over state paths of P(s_0) prod_t W(y_t, s_t | x_t, s_{t-1}): the paper's eq. (4).

    The constructor draws a random channel, to be trained; `from_law` takes a given one. A subclass may
    override `law` or `initial_state`; for a few parameters of your own, see `ParametricChannel`.

    Args:
        inputs, outputs: numbers of symbols, or lists of labels.
        size: the number of states.
        seed: of the random draw; by default, torch's global generator is used.

    Attributes:
        factor: the parameter [x, y, next state, state], unnormalised square roots of the probabilities.
        initial_factor: the same for P(s_0), as [state].

    >>> flip = FiniteStateChannel.from_law([[0.9, 0.1], [0.1, 0.9]])
    >>> flip.law().shape
    torch.Size([2, 2, 1, 1])
    """

    family = CLASSICAL

    def __init__(self, inputs: Symbolic, outputs: Symbolic, size: int, *, seed: int | None = None) -> None:
        super().__init__(inputs, outputs, size)
        shape = (self.inputs, self.outputs, self.size, self.size)
        drawn = 0.1 + torch.rand(shape, dtype=torch.float64, generator=generator(seed))
        self.factor = nn.Parameter(_squared(drawn, (-3, -2)).sqrt())
        self.initial_factor = nn.Parameter(torch.ones(self.size, dtype=torch.float64))

    def law(self) -> Tensor:
        """W(y, next state | x, state), as a differentiable tensor [x, y, next state, state]."""
        # In torch, so that it has derivatives of any order.
        return self._all_inputs(self._in_torch(*self._factors()).floored(self.floor.double()).tensor)

    def initial_state(self) -> Tensor:
        """P(s_0), the distribution of the state before the first use, as a differentiable tensor [state]."""
        return _squared(self._factors()[1], (-1,))

    @classmethod
    def from_law(
        cls,
        law: Any,
        initial_state: Any = None,
        *,
        inputs: Iterable[Label] | None = None,
        outputs: Iterable[Label | None] | None = None,
    ) -> Self:
        """The channel with a given law.

        Args:
            law: W(y, next state | x, state) as [x, y, next state, state], or [x, y] for no memory.
            initial_state: P(s_0) as [state]; by default, uniform.
            inputs, outputs: a label for each symbol; by default 0, 1, ...

        Returns:
            The channel. A law that misses a condition by more than 1e-8 raises `InputError`.
        """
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
        """The same channel with a quantum memory of the same size, whose state stays diagonal.

        Returns:
            The channel with N[y | x](rho) = sum_{s, s'} W(y, s' | x, s) rho[s, s] |s'><s'|, and the same
            labels, delay and source.
        """
        QUANTUM.check_size(self.inputs, self.outputs, self.size)
        arrays = self.arrays()
        choi = torch.diag_embed(torch.from_numpy(arrays["law"]).mT.flatten(-2))
        channel = QuantumStateChannel.from_choi(choi, np.diag(arrays["initial_state"]))
        channel.metadata = self.metadata
        return channel.to(self.factor.device)

    @property
    def _is_redefined(self) -> bool:
        return self._overrides(FiniteStateChannel, "law", "initial_state")

    def _redefined_transfer(self) -> Transfer:
        start = self.initial_state().double()
        return Transfer(self.law().double(), start, torch.ones_like(start))

    def _operators(self, factor: Tensor) -> Tensor:
        return _squared(factor, (-3, -2))

    def _in_torch(self, factor: Tensor, initial_factor: Tensor) -> Transfer:
        ones = torch.ones(self.size, dtype=torch.float64, device=factor.device)
        return Transfer(self._operators(factor), _squared(initial_factor, (-1,)), ones)

    def _compiled_map(self, *, own: bool = False) -> fused.Map | None:
        return Squares if takes_kernel(self.factor) else None

    @torch.no_grad()
    def _assign(self, factor: Tensor, initial_factor: Tensor) -> None:
        self.factor.copy_(self._operators(factor).sqrt())
        self.initial_factor.copy_(_squared(initial_factor, (-1,)).sqrt())

    def _roots(self, matrices: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        return matrices.sqrt(), state.sqrt()

    def _starts(self, symbols: Symbols) -> ClassicalStarts:
        return ClassicalStarts(symbols, self.size)

    @torch.no_grad()
    def arrays(self) -> dict[str, np.ndarray]:
        return {"law": self.law().cpu().numpy(), "initial_state": self.initial_state().cpu().numpy()}

    @classmethod
    def from_arrays(cls, entries: Entries) -> Self:
        return cls.from_law(entries["law"], entries["initial_state"])

    def matrices(self) -> Matrices:
        return Matrices(self.arrays()["law"], "transition_law", is_choi=False)

    def hidden_change(self) -> float:
        law = self.arrays()["law"]
        return float(1 - law.max(2).sum() / law.sum())

    def contraction_bound(self, inputs: list[int]) -> float:
        return coupling_bound(self.arrays()["law"][inputs].sum(1))

    def em_step(self, loss: Loss, *, learn_start: bool) -> Tensor:
        """The expected counts are the probabilities times the log-likelihood's gradient."""
        tensor, start, readout = (part.detach() for part in self._assemble(*self._factors()))
        value = loss(Transfer(tensor.requires_grad_(), start.requires_grad_(), readout).floored(self.floor))
        gradients = torch.autograd.grad(-value, (tensor, start))
        counts, first = (
            (part * (gradient.clamp(min=0) + _UNSEEN)).detach()
            for part, gradient in zip((tensor, start), gradients, strict=True)
        )
        self._assign(counts.sqrt(), (first if learn_start else start.detach()).sqrt())
        return value.detach()

    def projected_step(self, loss: Loss, step: float) -> Tensor:
        factor, initial = (part.detach() for part in self._factors())
        transfer = self._assemble(factor, initial)
        value = loss(transfer._replace(tensor=transfer.tensor.requires_grad_()).floored(self.floor))
        moved = transfer.tensor.detach() - step * torch.autograd.grad(value, transfer.tensor)[0]
        self._assign(baseline.nearest(_program(self.outputs, self.size), moved).clamp(min=0).sqrt(), initial)
        return value.detach()


@functools.cache
def _program(outputs: int, size: int) -> baseline.Program:
    """The nearest law for one input."""
    import cvxpy as cp

    target, nearest = cp.Parameter((outputs * size, size)), cp.Variable((outputs * size, size), nonneg=True)
    distance = cp.Minimize(cp.sum_squares(nearest - target))
    return cp.Problem(distance, [cp.sum(nearest, axis=0) == 1]), target, nearest
