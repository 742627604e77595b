"""Fitting one model of one size: the search on the likelihood, then the stages that train its result."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, TypeVar

import numpy as np

from qsclearn.channels import registry
from qsclearn.channels.base import Channel
from qsclearn.channels.discrete import DiscreteChannel
from qsclearn.channels.families import Family
from qsclearn.fitting.result import Curves
from qsclearn.fitting.settings import Settings
from qsclearn.rates.estimates import Estimate
from qsclearn.search.rounds import NEW_OPTIMUM_BITS
from qsclearn.search.search import ONE_ROUND, Effort, Found, Search
from qsclearn.search.streams import stream
from qsclearn.training.data import PartsDataModule
from qsclearn.training.module import ChannelModule
from qsclearn.training.objectives import BASELINES
from qsclearn.training.runner import Runner
from qsclearn.training.schedule import PATIENCE, BestEpoch

C = TypeVar("C", bound=Channel)

MOST_BYTES = 1 << 28  # for training a model that nobody asked for by its size
MOST_JOINT_STATES = 64  # of such a model with its source, which the bound's second term must track
_ADAM_RATE = 0.005  # Adam begins where the search ended, so its steps are gentler than from a random channel
_LAYER_STEPS = (10, 50)  # the last stage begins near its optimum
_LAYER_PATIENCE = 2  # epochs
_LAYER_BUDGET = 3.0  # so a large alphabet, for which the layer is slow, gets the fewest


@dataclass(eq=False)
class Fitted:
    """One model's two channels, and how they were trained.

    Attributes:
        likelihood: the channel that describes the data.
        tuned: the one that is best at the fit's objective. It may be the same.
        score: the validation terms of `tuned`.
        converged_by: whether the last training for each objective converged.
        search: the likelihood's search, if there was one.
        first_round: the channel that it gave, if it was stopped after one round.
        finish: training that is worth its time only if this candidate wins.
    """

    name: str
    likelihood: Any
    tuned: Any
    score: np.ndarray = field(default_factory=lambda: np.zeros(0))
    curves: Curves = field(default_factory=lambda: Curves({}, []))
    converged_by: dict[str, bool] = field(default_factory=dict)
    search: Found | None = None
    smaller: "Fitted | None" = None
    budget: float = 0.0
    first_round: DiscreteChannel | None = None
    finish: "Callable[[Fitted], None] | None" = None

    @property
    def is_analogue(self) -> bool:
        return bool(self.tuned.metadata.coding.analogue)

    @property
    def converged(self) -> bool:
        return all(self.converged_by.values())


class Fitter:
    """Fits models to one split of a record, at one delay. The names of its searches begin with `prefix`."""

    def __init__(
        self, settings: Settings, data: PartsDataModule, optimizer: str, runner: Runner, prefix: str = ""
    ) -> None:
        self.prefix = prefix
        self.settings, self.data, self.optimizer, self.runner = settings, data, optimizer, runner
        self.objective = settings.objective_under(data.law.refusal)
        self.validation = data.validation_of(self.objective)
        self.search = Search(runner, data, settings.starts, settings.max_steps)
        self.akaike = cache(self._akaike)

    @property
    def tunes(self) -> bool:
        """Whether a model is trained for a further objective after its likelihood."""
        return self.objective != "likelihood" and (self.optimizer, self.objective) != ("em", "lower-bound")

    @property
    def judged_uses(self) -> int:
        """The uses behind `akaike`."""
        return self.search.data.parts.train.uses + self.validation.symbols.uses

    def _akaike(self, fitted: Fitted) -> float:
        """Akaike's criterion: the objective on both parts, in bits per use.

        The training part is seven times as long as the validation part, and overrates a model by at most
        about one nat for each parameter, which is taken off.
        """
        training, channel = self.search.data.training_of(self.objective), fitted.tuned
        optimism = channel.trained_freedom / (self.data.parts.train.uses * math.log(2))
        trained = training.symbols.uses * (training.mean(training.score(channel)).value - optimism)
        validated = self.validation.symbols.uses * self.validation.mean(fitted.score).value
        return (trained + validated) / self.judged_uses

    def validated_bound(self, channel: Channel) -> Estimate:
        """The bound's formula on the validation part, whatever the objective."""
        validation = self.data.validation_of("lower-bound")
        return validation.mean(validation.score(channel))

    def attached(self, channel: C) -> C:
        """The channel, with the record's metadata and on the fit's device."""
        self.data.attach(channel)
        return channel.to(self.runner.device)

    def from_start(self, channel: Channel) -> Fitted:
        """A candidate trained from these parameters: for the likelihood, and then for the objective."""
        fitted = Fitted(f"{self.prefix}{channel.kind}-{channel.size}", self.attached(channel), channel)
        self.train(fitted, channel, "likelihood", "likelihood")
        self.tune(fitted)
        self.offer(fitted)
        return fitted

    def channel(
        self, family: Family, size: int, seed: int | None = None, outputs: int | None = None
    ) -> DiscreteChannel:
        """A random channel to be trained here, or to go behind a readout of `outputs` outcomes."""
        options = {name: self.settings.channel_options(size)[name] for name in family.options}
        seed = self.settings.seed if seed is None else seed
        inputs, recorded = self.data.metadata.coding.sizes
        build = registry.class_of(family.name)
        return self.attached(build(inputs, outputs or recorded, size, seed=seed, **options))

    def module(self, channel: Channel, objective: str) -> ChannelModule:
        rate = self.settings.learning_rate or (_ADAM_RATE if self.optimizer == "adam" else None)
        return ChannelModule(channel, objective=objective, optimizer=self.optimizer, learning_rate=rate)

    def train(
        self,
        fitted: Fitted,
        channel: Channel,
        objective: str,
        stage: str,
        *,
        only_if_better: bool = False,
        steps: int | None = None,
        patience: int = PATIENCE,
        schedule: type[BestEpoch] = BestEpoch,
    ) -> bool:
        """Train `channel` in place, on all the training data. Says whether the result replaced its start."""
        steering = schedule(
            self.data.validation_of(objective),
            min(steps or self.settings.max_steps, self.settings.max_steps),
            self.data.tolerance,
            only_if_better=only_if_better,
            patience=patience,
        )
        self.runner.run(f"{fitted.name}/{stage}", self.module(channel, objective), self.data, steering)
        fitted.curves.stages.append((stage, objective, steering.state["curve"]))
        if steps is None:  # a stage that is short on purpose says nothing of convergence
            fitted.converged_by[objective] = steering.state["converged"]
        return bool(steering.state["kept"])

    def _from_random_starts(self, family: Family, size: int, name: str) -> Fitted:
        """The paper's way, with no search. The start that validates best is kept."""
        trials, validation = [], self.data.validation_of("likelihood")
        for start in range(self.settings.starts or 1):
            channel = self.channel(
                family, size, int(stream(self.settings.seed, f"{name}/{start}").integers(2**31))
            )
            fitted = Fitted(name, channel, channel)
            trials.append(fitted)
            self.train(fitted, channel, "likelihood", f"likelihood-{start + 1}")
        best = max(trials, key=lambda fitted: validation.mean(validation.score(fitted.likelihood)).value)
        others = [other.curves.stages[0][2] for other in trials if other is not best]
        best.curves.searches["likelihood"] = [[row[:2] for row in curve] for curve in others]
        return best

    def _searched(self, fitted: Fitted, effort: Effort) -> Fitted:
        """A fit like this one, as the search on the likelihood leaves it."""
        parents = [fitted.smaller.likelihood.parent()] if fitted.smaller else []
        blank = self.channel(fitted.likelihood.family, fitted.likelihood.size)
        channel, found = self.search.likelihood(blank, fitted.name, parents, effort)
        curves, converged = Curves({"likelihood": found.curves}, []), {"likelihood": found.converged}
        return replace(
            fitted, likelihood=channel, tuned=channel, search=found, curves=curves, converged_by=converged
        )

    def _trained(self, fitted: Fitted, suffix: str = "") -> Fitted:
        """The stages after the search."""
        sampled = len(self.search.data.parts.train) < len(self.data.parts.train)
        if fitted.search and (sampled or self.optimizer != "lbfgs" or not fitted.search.converged):
            channel = fitted.likelihood
            fitted.likelihood = fitted.tuned = channel.unrestricted() if sampled else channel.copy()
            self.train(fitted, fitted.likelihood, "likelihood", f"likelihood{suffix}")
        self.tune(fitted, suffix=suffix)
        return fitted

    def fit(
        self, family: Family, size: int, smaller: Fitted | None, budget: float, *, brief: bool = False
    ) -> Fitted:
        """`budget` is the most that each search may cost, and `smaller` a fit that it can grow from.

        A `brief` search has one round, unless the settings fix the starts. `search_further` goes on.
        """
        name = f"{self.prefix}{family.name}-{size}"
        if self.optimizer in BASELINES:
            return self._trained(self._from_random_starts(family, size, name))
        blank, brief = self.channel(family, size), brief and self.settings.starts is None
        fitted = Fitted(name, blank, blank, smaller=smaller, budget=budget)
        fitted = self._searched(fitted, ONE_ROUND if brief else Effort(budget))
        fitted.first_round = fitted.likelihood if brief else None
        return self._trained(fitted)

    def search_further(self, fitted: Fitted, effort: Effort) -> Fitted:
        """The fit after the rest of a brief search. If that finds nothing new, its training stands."""
        first = fitted.first_round
        if first is None:
            return fitted
        further, training = self._searched(fitted, effort), self.search.data.training_of("likelihood")
        gain = training.mean(training.score(further.likelihood) - training.score(first)).value
        if gain * training.symbols.uses > NEW_OPTIMUM_BITS or further.likelihood.additive != first.additive:
            return self._trained(further, "-again")
        fitted.curves.searches.update(further.curves.searches)
        fitted.search = further.search
        return fitted

    def offer(self, fitted: Fitted, *, settled: bool = False) -> None:
        """As the best model so far, unless it is one of hard decisions. If `settled`, it is that model."""
        if not self.prefix:
            leader = self.runner.leader
            (leader.set if settled else leader.offer)(fitted.tuned, fitted.score, self.validation)

    def tune(self, fitted: Fitted, patience: int = PATIENCE, suffix: str = "") -> None:
        """Train a copy of the likelihood fit for the objective, and keep it if it does better."""
        fitted.score = self.validation.score(fitted.likelihood)
        if not self.tunes:
            return
        tuned, stage = fitted.likelihood.unrestricted(), self.objective + suffix
        if self.train(fitted, tuned, self.objective, stage, only_if_better=True, patience=patience):
            fitted.tuned, fitted.score = tuned, self.validation.score(tuned)

    def search_again(self, fitted: Fitted) -> Fitted:
        """The better of this fit and of a search on the objective itself, where that promises anything.

        If tuning gained on the likelihood, the model is not the true one, and there are other optima.
        """
        if fitted.search is None or fitted.tuned is fitted.likelihood or fitted.tuned.size == 1:
            return fitted
        parents = [fitted.smaller.tuned.parent()] if fitted.smaller else []
        found = self.search.objective(
            fitted.tuned, fitted.name, self.objective, fitted.search, parents, fitted.budget
        )
        fitted.curves.searches[self.objective] = found.curves
        if self.validation.mean(self.validation.score(found.channel) - fitted.score).value <= 0:
            return fitted
        self.train(fitted, found.channel, self.objective, f"{self.objective}-2", only_if_better=True)
        return replace(fitted, tuned=found.channel, score=self.validation.score(found.channel))

    def through_layer(self, fitted: Fitted) -> None:
        """The last stage of `constraint="auto"`: the model's training goes on through the layer."""
        if self.settings.constraint != "auto" or self.optimizer in BASELINES:
            return
        projected = fitted.tuned.through_layer()
        if projected is None:
            return
        same = fitted.tuned is fitted.likelihood
        steps = int(np.clip(_LAYER_BUDGET / projected.cost(len(self.data.parts.train)), *_LAYER_STEPS))
        objective = "likelihood" if same else self.objective
        self.train(fitted, projected, objective, "cvxpylayers", steps=steps, patience=_LAYER_PATIENCE)
        fitted.tuned, fitted.score = projected, self.validation.score(projected)
        if same:
            fitted.likelihood = projected
