"""Optimising a source on simulations, which serves every kind of channel and any length of memory.

With i_t = log2 W(y_t | x, earlier y) - log2 (QW)(y_t | earlier y), the rate's gradient is

    dI = E[ d log Q(x_t | context) (i_t + i_(t+1) + ...) ]

The terms from differentiating i itself have mean zero. The *advantage* of x in a context is the mean of that
sum, less its mean over all x. Multiplying Q by 2**advantage is a step along the natural gradient, and for a
memoryless channel it is the Blahut-Arimoto iteration.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from qsclearn.channels.base import Channel
from qsclearn.channels.indecomposability import time_scales
from qsclearn.rates.estimates import Estimate, estimate
from qsclearn.rates.standins import StandIn
from qsclearn.rates.terms import terms
from qsclearn.records.symbols import Symbols
from qsclearn.signalling import costs
from qsclearn.signalling.problem import Problem, Scheme, microseconds
from qsclearn.signalling.stages import Stage

_STEPS, _AVERAGED = 40, 24  # the result is the mean of the last tables
_STEP_MICROSECONDS = 1e5
_USES = 20_000, 100_000  # the fewest and the most in a step
_SCORED_STEPS = 10  # a result is scored on as many uses as so many steps take
_GAUSS_POINTS = 0.5 - 12**-0.5, 0.5 + 12**-0.5
_MOMENTUM = 0.7
_LATE_STEP = 0.5  # of the early one, so that the tables which are averaged scatter less
_LONGEST_STEP = 20.0  # in Blahut-Arimoto steps, for channels so noisy that those hardly move
_PRIOR_COUNT = 30  # shrinks the advantage of an input that was rarely sent
_LONGEST_MEMORY = 48  # uses that an input gets credit for, beyond the contexts and a shift register


class Credits(NamedTuple):
    """For each simulated use: its cell `context * inputs + x`, i, and the sum of i - rate over a window."""

    cells: np.ndarray
    information: np.ndarray
    sums: np.ndarray
    rate: float
    symbols: Symbols


class Simulator:
    """Simulates a channel under tables on one set of contexts."""

    def __init__(self, channel: Channel, scheme: Scheme, rng: np.random.Generator) -> None:
        self.channel, self.contexts, self.rng = channel, scheme.contexts, rng
        self.memory = channel.forgetting(self.contexts.source(scheme.table)).time_scales
        self.uses = int(np.clip(_STEP_MICROSECONDS / microseconds(channel, len(self.contexts)), *_USES))

    @torch.no_grad()
    def credits(self, table: np.ndarray, uses: int) -> Credits:
        source, order = self.contexts.source(table), self.contexts.order
        scales = np.append(self.memory, time_scales(np.linalg.eigvals(source.law.sum(0))))
        register = math.ceil(math.log(self.channel.dimension, self.channel.inputs))
        slow = min(3 * scales[np.isfinite(scales)].max(initial=0), _LONGEST_MEMORY)
        window = 4 + 2 * order + register + round(slow)
        drawn = StandIn(self.channel, source).draw(np.array([order + uses + window]), self.rng)
        information = terms(self.channel.distribution(), drawn, "lower-bound", source)[order:]
        rate = float(information.mean())
        totals = np.append(0, np.cumsum(information - rate))
        cells = self.contexts.along(drawn.x) * self.contexts.inputs + drawn.x[order:]
        sums = totals[window:] - totals[:-window]
        return Credits(cells[:uses], information[:uses], sums[:uses], rate, drawn.between(0, uses))

    def advantages(self, table: np.ndarray, found: Credits) -> np.ndarray:
        """In bits, as [context, x]. The gradient in log Q is that times the frequency of the cell."""
        counts, sums = (
            np.bincount(found.cells, weights, table.size).reshape(table.shape)
            for weights in (None, found.sums)
        )
        usual = sums.sum(1, keepdims=True) / counts.sum(1, keepdims=True).clip(1)
        return (sums - counts * usual) / (counts + _PRIOR_COUNT)

    def rate(self, table: np.ndarray) -> Estimate:
        found = self.credits(table, _SCORED_STEPS * self.uses)
        return Estimate(found.rate, estimate(found.information, found.symbols).stderr)

    def gain(self, before: np.ndarray, after: np.ndarray) -> Estimate:
        """The difference of two tables' rates, by Gauss's rule on the gradient along the line between them.

        Its error shrinks with their distance, which that of two separate simulations does not.
        """
        slopes = []
        for share in _GAUSS_POINTS:
            table = before + share * (after - before)
            found = self.credits(table, _SCORED_STEPS // 2 * self.uses)
            scores = np.divide(after - before, table, out=np.zeros_like(table), where=table > 0)
            slopes.append(estimate(scores.ravel()[found.cells] * found.sums, found.symbols))
        first, second = slopes
        return Estimate((first.value + second.value) / 2, math.hypot(first.stderr, second.stderr) / 2)


class SimulationModule(Stage):
    """Natural gradient ascent with momentum. Each step draws a new simulation."""

    def __init__(self, problem: Problem, start: Scheme, simulator: Simulator) -> None:
        super().__init__()
        self.budget, self.start, self.simulator = problem.budget, start, simulator
        self.allowed = torch.from_numpy(start.contexts.allowed)
        self.logits = nn.Parameter(torch.zeros(start.table.shape, dtype=torch.float64))
        self.tables, self.rates = list[Tensor](), list[float]()
        self._place(torch.from_numpy(start.table))

    def forward(self) -> Tensor:
        return self.logits.masked_fill(~self.allowed, -torch.inf).softmax(1)

    @torch.no_grad()
    def _place(self, table: Tensor) -> None:
        self.logits.copy_(table.clamp(min=costs.LEAST_PROBABILITY).log())

    def _affordable(self, table: Tensor, last: Tensor) -> Tensor:
        """Moved back along the cost's natural gradient, so that a fixed point is a constrained optimum."""
        if self.budget is None:
            return table
        contexts, own = self.start.contexts, self.start.costs(self.budget)
        moved = costs.tilted(contexts, table, own, self.budget.limit, costs.future_costs(contexts, last, own))
        if moved.isfinite().all():
            return moved
        # From far outside the limit, only the way to the cheapest sequence is sure to reach it.
        return costs.tilted(
            contexts, table, own, self.budget.limit, own + costs.detours(contexts, self.budget)
        )

    def configure_optimizers(self) -> Any:
        return torch.optim.SGD([self.logits], lr=1.0, momentum=_MOMENTUM)

    def training_step(self, batch: Any, batch_index: int) -> Tensor:
        self.tables.append(self().detach())
        table = self.tables[-1].numpy()
        found = self.simulator.credits(table, self.simulator.uses)
        self.rates.append(found.rate)
        entropy = -np.log2(table.ravel()[found.cells]).mean()
        step = np.clip(min(entropy, 1) / (2 * max(found.rate, 1e-9)), 1, _LONGEST_STEP)
        step *= _LATE_STEP if len(self.rates) > _STEPS - _AVERAGED else 1
        move = step * math.log(2) * self.simulator.advantages(table, found)
        move /= np.abs(move).max(1, keepdims=True).clip(1)
        return -(torch.from_numpy(move) * self.logits).sum()

    @torch.no_grad()
    def on_train_batch_end(self, outputs: Any, batch: Any, batch_index: int) -> None:
        self._place(self._affordable(self(), self.tables[-1]))
        self.rate, self.done = self.rates[-1], len(self.rates) / _STEPS

    @torch.no_grad()
    def best(self) -> Scheme:
        table = self._affordable(torch.stack(self.tables[-_AVERAGED:]).mean(0), self.tables[-1])
        return replace(self.start, table=table.numpy())
