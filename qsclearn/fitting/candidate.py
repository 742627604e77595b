"""Fitting one model of one size: the search, the likelihood stage, then the objective's own."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from qsclearn.channels.base import Channel
from qsclearn.channels.quantum import QuantumStateChannel
from qsclearn.fitting import stage
from qsclearn.fitting.job import Job
from qsclearn.fitting.result import Curves
from qsclearn.fitting.settings import BASELINES
from qsclearn.search.population import Curve
from qsclearn.search.search import search_bound, search_likelihood
from qsclearn.training.module import KINDS

_LAYER_PAIRS = 32  # the most inputs x outputs that "auto" sends through the layer
_LAYER_STEPS = 20


@dataclass
class Fitted:
    job: Job
    name: str
    likelihood: Channel
    tuned: Channel
    curves: Curves
    settled: dict[str, bool] = field(default_factory=dict)  # whether each objective's last stage converged
    checkpoint: str = ""  # the stage that left `tuned` as it is
    further: Callable[[Channel], list[Curve]] | None = None

    @property
    def converged(self) -> bool:
        return all(self.settled.values())

    def train(
        self, channel: Channel, objective: str, step: str, *, cautious: bool = True, steps: int | None = None
    ) -> None:
        outcome = stage.train(
            self.job, channel, objective, f"{self.name}/{step}", cautious=cautious, steps=steps
        )
        self.curves.stages.append((step, objective, outcome["curve"]))
        self.checkpoint = f"{self.name}/{step}.ckpt"
        if steps is None:  # a stage that is short on purpose says nothing of convergence
            self.settled[objective] = outcome["converged"]

    def validation(self) -> np.ndarray:
        return self.job.validate(self.tuned)

    def refine(self) -> None:
        """Search on the objective itself, where that promises anything, and keep the better result."""
        if self.further is None:
            return
        job, rival = self.job, copy.deepcopy(self.tuned)
        self.curves.searches[job.objective] = self.further(rival)
        if job.summary(job.validate(rival) - self.validation()).value > 0:
            self.tuned = rival
            self.train(rival, job.objective, f"{job.objective}-2")

    def through_layer(self) -> None:
        """The last stage of `constraint="auto"`: through the projection, kept if it validates better."""
        channel, settings = self.tuned, self.job.settings
        small = channel.size == 2 and channel.inputs * channel.outputs <= _LAYER_PAIRS
        plain = (
            settings.constraint == "auto" and settings.rank is None and settings.optimizer not in BASELINES
        )
        if not (isinstance(channel, QuantumStateChannel) and small and plain):
            return
        self.tuned = projected = copy.deepcopy(channel)
        projected._assign(*channel._factors())  # normalised, so the projection starts at the same channel
        projected.constraint = "cvxpylayers"
        self.train(projected, self.job.objective, "cvxpylayers", steps=min(_LAYER_STEPS, settings.max_steps))
        if self.job.objective == "likelihood":
            self.likelihood = projected


def _baseline(job: Job, channel: Channel, name: str) -> Fitted:
    """The paper's way: random starts with no search. The one that validates best is kept."""
    trials = []
    for start in range(job.settings.starts or 1):
        seed = int(job.rng(f"{name}/{start}").integers(2**31))
        drawn = KINDS[channel.kind](channel.inputs, channel.outputs, channel.size, seed=seed)
        trial = copy.deepcopy(channel)
        trial._assign(*(part.to(job.device) for part in drawn._factors()))
        trials.append(fitted := Fitted(job, name, trial, trial, Curves({}, [])))
        fitted.train(trial, "likelihood", f"likelihood-{start + 1}", cautious=False)
    best = max(trials, key=lambda fitted: job.summary(job.validate(fitted.likelihood, "likelihood")).value)
    others = [other.curves.stages[0][2] for other in trials if other is not best]
    best.curves.searches["likelihood"] = [[row[:2] for row in curve] for curve in others]
    return best


def fit_candidate(job: Job, kind: str, size: int, smaller: Fitted | None, budget: float) -> Fitted:
    """`budget` is the most work that each search may take, in about seconds on two cores."""
    name, channel, search = f"{kind}-{size}", job.channel(kind, size), None
    if job.optimizer in BASELINES:
        fitted = _baseline(job, channel, name)
    else:
        search, curves = search_likelihood(
            job, channel, name, [smaller.likelihood] if smaller else [], budget
        )
        fitted = Fitted(job, name, channel, channel, Curves({"likelihood": curves}, []))
        saw_all = len(search.train) == len(job.data._parts.train)
        fitted.train(channel, "likelihood", "likelihood", cautious=saw_all)
    if job.objective == "likelihood" or (job.optimizer == "em" and job.objective == "lower-bound"):
        return fitted
    before, fitted.tuned = fitted.validation(), copy.deepcopy(fitted.likelihood)
    fitted.train(fitted.tuned, job.objective, job.objective)
    # If the objective gains on the likelihood, the model is not the true one, and there are other optima.
    if search is not None and size > 1 and job.beats(fitted.validation(), before):
        parents = [smaller.tuned] if smaller else []
        fitted.further = partial(search_bound, job, name=name, earlier=search, parents=parents, budget=budget)
    return fitted
