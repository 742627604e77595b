"""The search for a model's best optimum: which searches run, in what order, and on what budget.

Budgets are in the units of `channel.cost`, about seconds on two cores.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qsclearn.channels.discrete import DiscreteChannel
from qsclearn.channels.starts import Parent, Starts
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
_BRIEF_FINAL_STEPS = 60  # after a single round. A model that needs more is mostly fitting noise
_AFTER_RESTRICTED = 0.5  # of the budget: the restricted search has spent some already
_FOR_THE_BOUND = 1 / 3  # of the budget: that search begins at good optima


@dataclass(frozen=True)
class Effort:
    """How long a search may go on.

    Attributes:
        budget: 0 gives one round.
        patience, enough: as in a `Plan`. The starts may ask for less patience.
        keep_ties: whether additive noise is taken on trust above size 2, if no smaller model refuted it.
    """

    budget: float
    patience: int | None = None
    enough: Callable[[DiscreteChannel], bool] | None = None
    keep_ties: bool = False

    def times(self, factor: float) -> "Effort":
        return replace(self, budget=self.budget * factor)


ONE_ROUND = Effort(0, keep_ties=True)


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
        self._earlier: dict[str, Found] = {}
        self._starts: dict[tuple[str, torch.Size], Starts] = {}
        self._untied = False  # whether a general model has clearly beaten its case of additive noise

    def plan(self, channel: DiscreteChannel, objective: str, budget: float, patience: int) -> Plan:
        train = self.data.parts.train
        cost = channel.cost(len(train)) * (2 if objective == "lower-bound" else 1)
        widest, each = _WIDTHS.get(channel.size, _WIDEST), EVALUATIONS_PER_START * cost
        width = self.starts or int(np.clip(_ROUND_BUDGET / each, min(widest, _NARROWEST), widest))
        width = max(1, min(width, _ROUND_BYTES // channel.training_bytes))
        effort = min(1.0, train.uses / _FULL_SEARCH_USES)
        final = int(np.clip(_ROUND_BUDGET / cost, *_FINAL_STEPS))
        return Plan(
            width=width,
            starts=self.starts if budget or not self.starts else width,
            rounds=min(_MOST_ROUNDS, math.ceil(effort * budget / (each * width))),
            patience=effort * patience,
            max_steps=self.max_steps,
            final_steps=min(self.max_steps, final if budget else min(final, _BRIEF_FINAL_STEPS)),
        )

    def _starts_of(self, channel: DiscreteChannel) -> Starts:
        """Kept, since a quantum model's begin with an analysis of the record's spectrum."""
        if (key := (channel.kind, channel.factor.shape)) not in self._starts:
            self._starts[key] = channel.starts(self.data.parts.train)
        return self._starts[key]

    def _run(
        self,
        channel: DiscreteChannel,
        name: str,
        objective: str,
        effort: Effort,
        parents: list[Parent],
        given: Tensor | None = None,
    ) -> Found:
        """A search that has run before goes on where it ended, if it has a budget for more than one round."""
        earlier, starts = self._earlier.get(name), self._starts_of(channel)
        if earlier is not None and not effort.budget:
            return earlier
        stage = name + "-2" * (earlier is not None)
        if earlier is not None and earlier.channel.additive != channel.additive:  # its optima don't fit
            earlier = None
        plan = self.plan(channel, objective, effort.budget, starts.patience)
        plan = replace(plan, given=given, parents=parents, enough=effort.enough)
        plan = replace(plan, patience=min(plan.patience, effort.patience or math.inf))
        if earlier is not None:
            plan = replace(plan, rounds=max(plan.rounds, earlier.state["rounds"] + 1))
        module = MultiStartModule(channel, objective, max(plan.width, 0 if given is None else len(given)))
        rounds = Rounds(name, channel, plan, starts, self.data, None if earlier is None else earlier.state)
        self.runner.run(stage, module, self.data, rounds)
        self._earlier[name] = Found(module.channel.requires_grad_(), rounds.state["curves"], rounds.state)
        return self._earlier[name]

    def _with_smaller(self, channel: DiscreteChannel, name: str, parents: list[Parent]) -> list[Parent]:
        """The parents, and a quick fit of the smaller size that the starts ask for."""
        size = self._starts_of(channel).parent_size
        if size is None or any(parent.size == size for parent in parents):
            return parents
        found = self._run(channel.resized(size), f"{name}-size-{size}", "likelihood", ONE_ROUND, [])
        return [*parents, found.channel.parent()]

    def likelihood(
        self, channel: DiscreteChannel, name: str, parents: list[Parent], effort: Effort
    ) -> tuple[DiscreteChannel, Found]:
        """The channel like this one with the best likelihood found, and the last search for it."""
        stage = f"{name}/search"
        if (relaxed := channel.relaxed()) is not None:
            # The closed form is far quicker, and its optimum is the answer if no further constraint binds.
            free = self.likelihood(relaxed, f"{name}/unconstrained", parents, effort.times(0.5))[0]
            # With the same ties as the free fit, a comparison of the two shows the constraints alone.
            if free.additive and not channel.has_fixed_alphabets:
                channel = channel.with_additive_noise()
            given = channel.start_points(
                free.unrestricted().factor.detach().cpu()[None, : len(channel.factor)]
            )
            found = self._run(channel, stage, "likelihood", effort, [free.parent(), *parents], given)
            return found.channel, found
        if (restricted := channel.restricted(self.data.parts.train)) is None:
            found = self._run(
                channel, stage, "likelihood", effort, self._with_smaller(channel, stage, parents)
            )
            return found.channel, found
        first = f"{name}/additive-search"
        simple = self._run(restricted, first, "likelihood", effort, self._with_smaller(restricted, first, []))
        if effort.keep_ties and channel.size > 2 and not self._untied:
            return simple.channel, simple
        parents = [simple.channel.parent()]
        found = self._run(channel, stage, "likelihood", ONE_ROUND, parents)
        scores = [self.validation.score(each.channel) for each in (found, simple)]
        untied = self.validation.beats(*scores)
        self._untied |= self.validation.beats(*scores, errors=2)
        if untied and effort.budget and (self.starts is None or found.state["drawn"] < self.starts):
            parents = self._with_smaller(channel, stage, parents)
            found = self._run(channel, stage, "likelihood", effort.times(_AFTER_RESTRICTED), parents)
        found = replace(found, curves=simple.curves + found.curves)
        if untied:
            return found.channel, found
        return simple.channel, replace(found, state=found.state | {"converged": simple.converged})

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
        return self._run(channel, stage, objective, Effort(budget * _FOR_THE_BOUND), parents, given)
