"""A limit on the mean cost of the inputs, which a source meets by construction."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from qsclearn.signalling.contexts import Contexts

LEAST_PROBABILITY = 1e-12  # of an allowed input, so that every context is reached
_BISECTIONS = 36
_TILTS = -25.0, 12.0  # the range of a tilt's logarithm, in units of the spread of the costs
_SWEEPS = 20_000


@dataclass(frozen=True)
class Budget:
    """The mean cost may be at most `limit`. `costs` is [x], or for free states an observable [A, A]."""

    costs: np.ndarray
    limit: float

    def of(self, ensemble: Tensor | None = None) -> Tensor:
        """The cost of each input, as [..., x]."""
        costs = torch.from_numpy(self.costs)
        if costs.ndim == 1:
            return costs
        assert ensemble is not None
        return torch.einsum("ij,...ji->...", costs.to(ensemble.dtype), ensemble).real


def cheapest(contexts: Contexts, costs: np.ndarray) -> tuple[float, np.ndarray]:
    """The least mean cost of any sequence, and the further cost [context] of starting in each context."""
    values, change = np.zeros(len(contexts)), np.zeros(1)
    for _ in range(_SWEEPS):  # relative value iteration, damped so that it converges on periodic graphs
        change = np.where(contexts.allowed, costs + values[contexts.following], np.inf).min(1) - values
        values = values + (change - change[0]) / 2
        if np.ptp(change) <= 1e-12 * np.abs(costs).max():
            break
    return float(change.max()), values


def detours(contexts: Contexts, budget: Budget | None) -> Tensor:
    """What forbidden words add to the price of each input [context, x], by forcing costly ones later."""
    if budget is None or contexts.allowed.all():
        return torch.zeros(contexts.allowed.shape, dtype=torch.float64)
    return torch.from_numpy(cheapest(contexts, budget.costs)[1][contexts.following])


def mean_cost(contexts: Contexts, table: Tensor, costs: Tensor) -> Tensor:
    return (contexts.stationary(table)[..., None] * table * costs[..., None, :]).sum((-1, -2))


def future_costs(contexts: Contexts, table: Tensor, costs: Tensor) -> Tensor:
    """What sending x costs, now and in all later uses under this table, as [context, x] up to a constant."""
    steps = torch.eye(len(contexts), dtype=table.dtype) - contexts.law(table).sum(0).T
    values = torch.linalg.solve(steps + contexts.stationary(table), table @ costs)
    return costs + values[contexts.following]


def tilted(contexts: Contexts, table: Tensor, costs: Tensor, limit: float, prices: Tensor) -> Tensor:
    """Tables times exp(-tilt * prices), normalised, with the least tilt >= 0 that meets the limit.

    The result is differentiable in the tables, costs and prices, and NaN where no tilt is enough.
    """
    allowed = torch.from_numpy(contexts.allowed)
    prices = (prices - prices.where(allowed, torch.inf).amin(-1, keepdim=True)) * allowed
    prices = prices / prices.detach().amax((-1, -2), keepdim=True).clamp(min=1e-300)

    def at(tilt: Tensor) -> Tensor:
        weights = table * (-tilt[..., None, None] * prices).exp()
        weights = weights / weights.sum(-1, keepdim=True) + LEAST_PROBABILITY * allowed
        return weights / weights.sum(-1, keepdim=True)

    def excess(tilt: Tensor) -> Tensor:
        return mean_cost(contexts, at(tilt), costs) - limit

    with torch.no_grad():
        low, high = (table.new_full(table.shape[:-2], end) for end in _TILTS)
        if not (active := excess(torch.zeros_like(low)) > 0).any():
            return table
        for _ in range(_BISECTIONS):
            over = excess((middle := (low + high) / 2).exp()) > 0
            low, high = middle.where(over, low), high.where(over, middle)
        tilt, step = high.exp(), 1e-5
        slope = ((excess(tilt + step) - excess(tilt - step)) / (2 * step)).clamp(max=-1e-300)
    # The implicit function theorem gives the tilt's gradient.
    left = excess(tilt)
    tilt = tilt.where(left <= 0, torch.nan) - (left - left.detach()) / slope
    return at(tilt.where(active, 0))
