"""The search for a model's best optimum: which searches run, in what order, and on what budget.

Budgets are in the units of `channel.cost`, about seconds on two cores.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qsclearn.channels.discrete import DiscreteChannel
from qsclearn.channels.starts import Parent
from qsclearn.search.halving import EVALUATIONS_PER_START, Curve
from qsclearn.search.rounds import Plan, Rounds
from qsclearn.training.data import PartsDataModule
from qsclearn.training.multistart import MultiStartModule
from qsclearn.training.runner import Runner

SAMPLE = 150_000  # uses that a search reads: enough to rank optima, and later stages read all
_ROUND_BUDGET = 2.5  # so that a costly model gets several narrow rounds, each learning from the last
_WIDTHS = {1: 1, 2: 12}  # starts in a round, by size: without memory there is one optimum, and with 2 few
_WIDEST = 24  # past it, a further round finds more than a wider one
_NARROWEST = 4  # the fewest that halving can choose among
_ROUND_BYTES = 1 << 30  # for all of a round's starts
_MOST_ROUNDS = 20  # for a model so cheap that its budget never runs out
_FULL_SEARCH_USES = 30_000  # with fewer, a further optimum is more often a better fit to the noise
_FINAL_STEPS = (30, 300)  # the least that can show convergence, and about the most that it takes
_AFTER_RESTRICTED = 0.5  # of the budget: the restricted search has spent some already
_FOR_THE_BOUND = 1 / 3  # of the budget: that search begins at good optima


@dataclass(frozen=True)
class Found:
    """A search's channel, every start's curve, and the state from which the search could go on."""

    channel: DiscreteChannel
    curves: list[Curve]
    state: dict[str, Any]

    @property
    def converged(self) -> bool:
        return bool(self.state["converged"])

    @property
    def runners_up(self) -> list[Tensor]:
        """The points of the other optima, in the unrestricted channel."""
        channel, points = self.channel.copy(), []
        for optimum in self.state["optima"][1:]:
            channel.assign(optimum["path"][-1])
            points.append(channel.unrestricted().point())
        return points


class Search:
    """Searches on the first `SAMPLE` uses of `data`. `starts` fixes their number, in place of a budget."""

    def __init__(self, runner: Runner, data: PartsDataModule, starts: int | None, max_steps: int) -> None:
        self.runner, self.starts, self.max_steps = runner, starts, max_steps
        self.validation, self.data = data.validation_of("likelihood"), data.head(SAMPLE)

    def plan(self, channel: DiscreteChannel, objective: str, budget: float, patience: int) -> Plan:
        """A `budget` of 0 gives one round."""
        train = self.data.parts.train
        cost = channel.cost(len(train)) * (2 if objective == "lower-bound" else 1)
        widest, each = _WIDTHS.get(channel.size, _WIDEST), EVALUATIONS_PER_START * cost
        width = self.starts or int(np.clip(_ROUND_BUDGET / each, min(widest, _NARROWEST), widest))
        width = max(1, min(width, _ROUND_BYTES // channel.training_bytes))
        effort = min(1.0, train.uses / _FULL_SEARCH_USES)
        return Plan(
            width=width,
            starts=self.starts if budget or not self.starts else width,
            rounds=min(_MOST_ROUNDS, math.ceil(effort * budget / (each * width))),
            patience=effort * patience,
            max_steps=self.max_steps,
            final_steps=min(self.max_steps, int(np.clip(_ROUND_BUDGET / cost, *_FINAL_STEPS))),
        )

    def _run(
        self,
        channel: DiscreteChannel,
        name: str,
        objective: str,
        budget: float,
        parents: list[Parent],
        *,
        given: Tensor | None = None,
        earlier: Found | None = None,
    ) -> Found:
        starts = channel.starts(self.data.parts.train)
        plan = replace(self.plan(channel, objective, budget, starts.patience), given=given, parents=parents)
        module = MultiStartModule(channel, objective, max(plan.width, 0 if given is None else len(given)))
        rounds = Rounds(channel, plan, starts, self.data, None if earlier is None else earlier.state)
        self.runner.run(name, module, self.data, rounds)
        curves = ([] if earlier is None else earlier.curves) + rounds.state["curves"]
        return Found(module.channel.requires_grad_(), curves, rounds.state)

    def _with_smaller(self, channel: DiscreteChannel, name: str, parents: list[Parent]) -> list[Parent]:
        """The parents, and a quick fit of the smaller size that the starts ask for."""
        size = channel.starts(self.data.parts.train).parent_size
        if size is None or any(parent.size == size for parent in parents):
            return parents
        found = self._run(channel.resized(size), f"{name}-size-{size}", "likelihood", 0, [])
        return [*parents, found.channel.parent()]

    def likelihood(
        self, channel: DiscreteChannel, name: str, parents: list[Parent], budget: float
    ) -> tuple[DiscreteChannel, Found]:
        """The channel like this one with the best likelihood found, and the general model's search."""
        stage = f"{name}/search"
        if (relaxed := channel.relaxed()) is not None:
            # The closed form is far quicker, and its optimum is the answer if no further constraint binds.
            free = self.likelihood(relaxed, f"{name}/unconstrained", parents, budget / 2)[0]
            # With the same ties as the free fit, a comparison of the two shows the constraints alone.
            if free.additive and not channel.has_fixed_alphabets:
                channel = channel.with_additive_noise()
            given = channel.start_points(
                free.unrestricted().factor.detach().cpu()[None, : len(channel.factor)]
            )
            found = self._run(channel, stage, "likelihood", budget, [free.parent(), *parents], given=given)
            return found.channel, found
        if (restricted := channel.restricted(self.data.parts.train)) is None:
            found = self._run(
                channel, stage, "likelihood", budget, self._with_smaller(channel, stage, parents)
            )
            return found.channel, found
        first = f"{name}/additive-search"
        simple = self._run(restricted, first, "likelihood", budget, self._with_smaller(restricted, first, []))
        parents = [simple.channel.parent()]
        found = self._run(channel, stage, "likelihood", 0, parents)
        found = replace(found, curves=simple.curves + found.curves)
        if not self.validation.beats(*map(self.validation.score, (found.channel, simple.channel))):
            return simple.channel, replace(found, state=found.state | {"converged": simple.converged})
        if self.starts is None or found.state["drawn"] < self.starts:
            parents, budget = self._with_smaller(channel, stage, parents), budget * _AFTER_RESTRICTED
            found = self._run(channel, f"{stage}-2", "likelihood", budget, parents, earlier=found)
        return found.channel, found

    def objective(
        self,
        channel: DiscreteChannel,
        name: str,
        objective: str,
        earlier: Found,
        parents: list[Parent],
        budget: float,
    ) -> Found:
        """The best optimum of `objective`: from `channel`, from the likelihood's runners-up, or afresh."""
        given, parents = torch.stack([channel.point(), *earlier.runners_up]), [channel.parent(), *parents]
        stage = f"{name}/{objective}-search"
        return self._run(channel, stage, objective, budget * _FOR_THE_BOUND, parents, given=given)
