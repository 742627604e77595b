"""Optimising the exact rate of a short block, from several starts side by side."""

import weakref
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from qsclearn.channels.blocks import block_entropies, block_lengths
from qsclearn.channels.discrete import DiscreteChannel
from qsclearn.channels.physical import MemoryChannel
from qsclearn.signalling import costs
from qsclearn.signalling.parameters import Ensemble, Fixed, Povm, Table, vectors_of
from qsclearn.signalling.problem import Problem, Scheme
from qsclearn.signalling.stages import Stage
from qsclearn.training import lbfgs

_WORDS = 1 << 16  # that an entropy is summed over
_MOST_ENTRIES = 1 << 21  # in the matrices of source and channel together
_MOST_STEPS = 30  # of `lbfgs.STEP` evaluations
_CONVERGED = 2e-6  # bits gained over `lbfgs.WINDOW` evaluations
_SETTLED = 1e-3  # bits by which a block's last use may change its entropies; the rate lost is of second order


def is_affordable(problem: Problem, scheme: Scheme) -> bool:
    """Whether the channel has discrete outputs, and so few symbols and states that blocks can be summed."""
    channel = problem.channel
    pairs = scheme.contexts.inputs * (channel.outputs if scheme.povm is None else len(scheme.povm))
    entries = pairs * (len(scheme.contexts) * channel.dimension) ** 2
    return not channel.metadata.coding.analogue and entries <= _MOST_ENTRIES


class BlockModule(Stage):
    """Maximises `channels.blocks`' I_n by L-BFGS, over whichever of table, states and POVM are not fixed.

    Args:
        problem: its channel has discrete outputs.
        starts: schemes of one shape.
        words: the most that an entropy is summed over, for shorter blocks than usual.
    """

    def __init__(self, problem: Problem, starts: list[Scheme], words: int | None = None) -> None:
        super().__init__()
        self.problem, self.contexts, channel = problem, starts[0].contexts, problem.channel
        self.table: nn.Module = (
            Table(self.contexts, np.array([start.table for start in starts]))
            if problem.frequencies is None
            else Fixed(problem.frequencies[None], len(starts))
        )
        outputs = channel.outputs
        if isinstance(channel, MemoryChannel):
            self.blocks, outputs = channel.choi_blocks(), len(np.asarray(starts[0].povm))
            self.ensemble = _part(Ensemble, channel.ensemble, [start.ensemble for start in starts])
            self.povm = _part(Povm, channel.povm, [start.povm for start in starts])
        else:
            assert isinstance(channel, DiscreteChannel)
            with torch.no_grad():
                self.transfer = channel.transfer()
        self.lengths = block_lengths(self.contexts.inputs, outputs, words or _WORDS)
        self.detours = costs.detours(self.contexts, problem.budget)
        self.losses, self.steps = torch.zeros(len(starts)), 0

    def parts(self) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """Each start's table, which meets the budget, and its ensemble and POVM."""
        table, budget = self.table(), self.problem.budget
        physical = isinstance(self.problem.channel, MemoryChannel)
        ensemble, povm = (self.ensemble(), self.povm()) if physical else (None, None)
        if budget is not None:
            own = budget.of(ensemble)
            table = costs.tilted(self.contexts, table, own, budget.limit, own[..., None, :] + self.detours)
        return table, ensemble, povm

    def entropies(self, lengths: tuple[int, int]) -> tuple[Tensor, Tensor]:
        (table, ensemble, povm), channel = self.parts(), self.problem.channel
        if isinstance(channel, MemoryChannel):
            assert ensemble is not None and povm is not None
            self.transfer = channel.transfers(self.blocks, ensemble, povm)
        return block_entropies(self.transfer, self.contexts.law(table), lengths)

    def forward(self, lengths: tuple[int, int] | None = None) -> Tensor:
        """I_n for each start."""
        output, conditional = self.entropies(lengths or self.lengths)
        return output - conditional

    def configure_optimizers(self) -> Any:
        return _BatchLBFGS(self)

    def training_step(self, batch: Any, batch_index: int) -> Tensor:
        self.losses = -self()
        return self.losses.sum()

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_index: int) -> None:
        optimizer: Any = self.trainer.optimizers[0]
        losses, pace = optimizer.memory["loss"], lbfgs.progress(optimizer.memory)
        self.steps, self.rate = self.steps + 1, -float(losses.min())
        # A start matters while its present pace could still take it past the best one.
        hopeful = (pace > _CONVERGED) & (losses - 5 * pace < losses.min())
        self.done = self.steps / _MOST_STEPS if hopeful.any() else 1

    @torch.no_grad()
    def best(self) -> Scheme:
        index = int(self().nan_to_num(-torch.inf).argmax())
        table, ensemble, povm = (None if part is None else part[index].numpy() for part in self.parts())
        assert table is not None
        return Scheme(self.contexts, table, ensemble, povm)


def _part(kind: type[nn.Module], fixed: np.ndarray | None, starts: list[Any]) -> nn.Module:
    return kind(vectors_of(np.array(starts))) if fixed is None else Fixed(fixed, len(starts))


@torch.no_grad()
def block_rate(problem: Problem, scheme: Scheme, lengths: tuple[int, int] | None = None) -> float:
    return float(BlockModule(problem, [scheme])(lengths))


@torch.no_grad()
def is_settled(problem: Problem, scheme: Scheme) -> bool:
    """Whether the blocks outlast the memory of source and channel, so that I_n stands for the rate."""
    module = BlockModule(problem, [scheme])
    if len(scheme.contexts) * problem.channel.dimension == 1:
        return True
    first, second = module.lengths
    if second < 2 or first < scheme.contexts.order + 2:
        return False
    longer, shorter = (torch.cat(module.entropies((first - less, second - less))) for less in (0, 1))
    return float((longer - shorter).abs().sum()) < _SETTLED


class _BatchLBFGS(lbfgs.LBFGS):
    """A separate problem for each start."""

    def __init__(self, module: BlockModule) -> None:
        super().__init__(module.parameters())
        self.module = weakref.proxy(module)

    def _point(self) -> Tensor:
        return torch.cat([parameter.flatten(1) for parameter in self._parameters], 1)

    def _place(self, point: Tensor) -> None:
        pieces = point.split([parameter[0].numel() for parameter in self._parameters], 1)
        for parameter, values in zip(self._parameters, pieces, strict=True):
            parameter.copy_(values.reshape(parameter.shape))

    def _read(self, loss: Tensor) -> tuple[Tensor, Tensor]:
        return self.module.losses.detach(), torch.cat([p.grad.flatten(1) for p in self._parameters], 1)
