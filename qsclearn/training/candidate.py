"""Fitting one model of one size: the search, the likelihood stage, then the objective's own."""

import copy
from dataclasses import dataclass

import numpy as np

from qsclearn.channels.base import Channel
from qsclearn.training import stage
from qsclearn.training.job import Job
from qsclearn.training.module import KINDS
from qsclearn.training.result import Curves
from qsclearn.training.search import search_bound, search_likelihood
from qsclearn.training.settings import BASELINES

_LAYER_ENTRIES = 512  # the most Choi entries, inputs x outputs x size**4, that "auto" sends through the layer
_LAYER_STEPS = 20
_TRIAL_STEPS = 100  # enough to see whether the objective has anything to gain on the likelihood


@dataclass
class Fitted:
    job: Job
    name: str
    likelihood: Channel
    tuned: Channel
    curves: Curves
    converged: bool = True
    checkpoint: str = ""  # the stage that left `tuned` as it is

    def train(
        self, channel: Channel, objective: str, step: str, *, cautious: bool = True, steps: int | None = None
    ) -> bool:
        outcome = stage.train(
            self.job, channel, objective, f"{self.name}/{step}", cautious=cautious, steps=steps
        )
        self.curves.stages.append((step, objective, outcome["curve"]))
        self.checkpoint = f"{self.name}/{step}.ckpt"
        return bool(outcome["converged"])

    def validation(self) -> np.ndarray:
        return self.job.validate(self.tuned)

    def through_layer(self) -> None:
        """The last stage of `constraint="auto"`: through the projection, kept if it validates better."""
        channel, settings = self.tuned, self.job.settings
        wanted = (
            settings.constraint == "auto" and settings.rank is None and settings.optimizer not in BASELINES
        )
        if (
            wanted
            and channel.kind == "quantum"
            and channel.size == 2
            and channel.inputs * channel.outputs * 16 <= _LAYER_ENTRIES
        ):
            self.tuned = copy.deepcopy(channel)
            self.tuned._assign(
                *channel._factors()
            )  # normalised, so that the projection starts at the same channel
            self.tuned.constraint = "cvxpylayers"  # type: ignore[assignment]
            self.train(
                self.tuned, self.job.objective, "cvxpylayers", steps=min(_LAYER_STEPS, settings.max_steps)
            )
            if self.job.objective == "likelihood":
                self.likelihood = self.tuned


def _baseline(job: Job, channel: Channel, name: str) -> Fitted:
    """The paper's way: random starts with no search. The one that validates best is kept."""
    trials = []
    for start in range(job.settings.starts or 1):
        seed = int(job.rng(f"{name}/{start}").integers(2**31))
        drawn = KINDS[channel.kind](channel.inputs, channel.outputs, channel.size, seed=seed)
        trial = copy.deepcopy(channel)
        trial._assign(*(part.to(job.device) for part in drawn._factors()))
        trials.append(fitted := Fitted(job, name, trial, trial, Curves({}, [])))
        fitted.converged = fitted.train(trial, "likelihood", f"likelihood-{start + 1}", cautious=False)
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
        fitted.converged = fitted.train(channel, "likelihood", "likelihood", cautious=saw_all)
    if job.objective == "likelihood" or (job.optimizer == "em" and job.objective == "lower-bound"):
        return fitted
    before, fitted.tuned = fitted.validation(), copy.deepcopy(fitted.likelihood)
    steps = job.settings.max_steps if search is None else min(_TRIAL_STEPS, job.settings.max_steps)
    converged = fitted.train(fitted.tuned, job.objective, job.objective, steps=steps)
    # If the objective gains on the likelihood, the model is not the true one, and there are other optima.
    if search is not None and size > 1 and job.beats(after := fitted.validation(), before):
        rival, parents = copy.deepcopy(fitted.tuned), [smaller.tuned] if smaller else []
        fitted.curves.searches[job.objective] = search_bound(job, rival, name, search, parents, budget)
        if job.summary(job.validate(rival) - after).value > 0:
            fitted.tuned, converged = rival, False
    if not converged and search is not None:
        converged = fitted.train(fitted.tuned, job.objective, f"{job.objective}-2")
    fitted.converged &= converged
    return fitted
