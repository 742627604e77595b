"""The search for a good optimum: waves of raced starts, fresh ones and changed copies of the best so far."""

import math
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from qsclearn import limits
from qsclearn.channels.base import Channel
from qsclearn.rates.terms import terms
from qsclearn.records.symbols import Symbols
from qsclearn.records.symmetry import looks_additive, noise_of
from qsclearn.training import distributed
from qsclearn.training.data import full_batch
from qsclearn.training.job import Job
from qsclearn.training.module import TAGS, blueprint, build
from qsclearn.training.population import Curve, Population, Runner
from qsclearn.training.starts import starts_for

SAMPLE = 150_000  # the search sees this many uses; the stages after it see them all
_WAVE = 2.5  # the most work in a wave, in the units of `_work`
_PROGRESS = 2.0  # bits in the whole sample; a smaller gain is the same optimum again


def _work(channel: Channel, symbols: Symbols) -> float:
    """About the seconds that one evaluation takes on two cores. A formula, so that no result depends on a clock."""
    entries, pairs = limits.dimension(channel.kind, channel.size) ** 2, channel.inputs * channel.outputs
    layer = 1e-3 * pairs * entries**0.75 if getattr(channel, "constraint", "") == "cvxpylayers" else 0
    return (
        5e-5
        + len(symbols) * (entries + 60) * min(math.log2(pairs + 1), 5) * 2e-11
        + pairs * entries * 3e-7
        + layer
    )


@dataclass
class Search:
    """The search for one model's optimum of one objective, on `train`."""

    job: Job
    channel: Channel
    name: str
    objective: str
    train: Symbols
    validation: Symbols
    parents: list[Tensor]  # factors of earlier fits, of this size or smaller
    elite: list[Runner] = field(default_factory=list)
    curves: list[Curve] = field(default_factory=list)
    waves: int = 0
    drawn: int = 0

    def __post_init__(self) -> None:
        batch = full_batch(self.train, self.job.data._law, self.job.settings.burn_in)
        self.population = Population(self.channel, batch, self.objective, learn_start=self.train.is_shots)
        self.starts = starts_for(self.channel, self.train)
        self.work = _work(self.channel, self.train) * (2 if self.objective == "lower-bound" else 1)
        fitting = (1 << 30) // limits.training_bytes(
            self.channel.kind, self.channel.inputs, self.channel.outputs, self.channel.size
        )
        wanted = 1 if self.channel.size == 1 else 12 if self.channel.size == 2 else 24
        self.width = max(
            1,
            min(
                fitting,
                self.job.settings.starts or int(np.clip(_WAVE / (70 * self.work), min(wanted, 4), wanted)),
            ),
        )

    def _points(self, name: str, width: int) -> Tensor:
        rng, factors = self.job.rng(name), []
        parents = [self.population.split(runner.point)[0] for runner in self.elite] + self.parents
        copies = 0 if not parents else width // 2 if self.elite else width // 4
        for index in range(width - copies):
            factors.append(self.starts.fresh(rng, self.waves * (width - copies) + index))
        for _ in range(copies):
            factors.append(self.starts.near(rng, parents[int(len(parents) * rng.random() ** 2)].numpy()))
        initial = self.channel.initial_factor.detach().cpu()
        return torch.stack(
            [self.population.join(self.starts.parameters(factor), initial) for factor in factors]
        )

    def _race(self, name: str, points: Tensor, rounds: list[tuple[int, int]]) -> list[Runner]:
        def compute() -> dict[str, object]:
            task = name.replace("/", ": ")
            runners, curves = self.population.race(
                distributed.agreed(points),
                rounds,
                self.job.tolerance,
                lambda done, bits: self.job.monitor.show(task, done, bits),
            )
            return {"runners": [vars(runner) for runner in runners], "curves": curves}

        outcome = self.job.journal.once(name, compute)
        self.curves += outcome["curves"]
        return [Runner(**runner) for runner in outcome["runners"]]

    def wave(self, given: list[Tensor] | None = None) -> float:
        """Race a wave of starts, or the `given` points. Gives the bits gained on the best so far."""
        name, asked = f"{self.name}-{self.waves + 1}", self.job.settings.starts
        width = self.width if asked is None else min(self.width, asked - self.drawn)
        points = torch.stack(given) if given else self._points(name, width)
        self.drawn += 0 if given else width
        rounds = [
            (-(-len(points) // share), min(steps, self.job.settings.max_steps))
            for share, steps in ((1, 30), (2, 20), (4, 40), (12, 80))
        ]
        before = self.elite[0].loss if self.elite else math.inf
        ranked = sorted(self.elite + self._race(name, points, rounds), key=lambda runner: runner.loss)
        gaps = np.diff([-1e9] + [min(runner.loss, 1e9) for runner in ranked]) * self.train.uses
        self.elite = [runner for runner, gap in zip(ranked, gaps, strict=True) if gap > _PROGRESS / 4][:3]
        self.waves += 1
        return (before - self.elite[0].loss) * self.train.uses

    def run(self, budget: float) -> None:
        """Waves, until several in a row gain nothing or the work is spent; or just the starts that were asked for."""
        if (asked := self.job.settings.starts) is not None:
            while self.drawn < asked:
                self.wave()
            return
        patience = (
            min(self.channel.size - 1, 2)
            if self.channel.kind == "classical"
            else min((self.channel.size - 1) ** 2, 6)
        )
        idle, last = 0, self.waves + max(1, min(16, int(budget / (60 * self.width * self.work))))
        while self.waves < last and (not self.elite or idle < patience):
            idle = 0 if self.wave() > _PROGRESS else idle + 1

    def finish(self) -> tuple[Tensor, np.ndarray]:
        """The point on the best start's way that validates best, and its validation terms."""
        best = self.elite[0]
        trail = best.trail[1:]
        if not best.converged:
            steps = min(self.job.settings.max_steps, int(np.clip(_WAVE / self.work, 30, 300)))
            (last,) = self._race(f"{self.name}-{self.waves}-end", best.point[None], [(1, steps)])
            for row in self.curves[-1]:
                row[0] += max(curve[-1][0] for curve in self.curves[:-1] if curve[-1][1] == -best.loss)
            trail = torch.cat([trail, last.trail[1:]])
        with torch.no_grad():
            source = self.job.data._law.source
            found = [
                terms(self.population.transfer(point), self.validation, self.objective, source)
                for point in trail
            ]
        weights = self.validation.use_weights()
        index = distributed.agreed(int(np.argmax([weights @ per_use for per_use in found])))
        return trail[index], distributed.agreed(found[index])

    def log(self) -> None:
        if (logger := self.job.monitor.logger(self.name)) is None:
            return
        for step in sorted({row[0] for curve in self.curves for row in curve}):
            best = max(row[1] for curve in self.curves for row in curve if row[0] <= step)
            logger.log_metrics({f"search/best_{TAGS[self.objective]}": best}, int(step))
        logger.finalize("success")


def _additive(
    job: Job, channel: Channel, name: str, train: Symbols, budget: float
) -> tuple[Search, tuple[Tensor, Tensor], np.ndarray]:
    """The best channel that treats all inputs alike. It has a fraction of the parameters, and of the optima."""
    noise = build({**blueprint(channel), "inputs": 1, "meta": "{}"}).to(job.device)
    noise.floor.copy_(channel.floor)
    found = Search(
        job,
        noise,
        f"{name}/additive-search",
        "likelihood",
        noise_of(train),
        noise_of(job.data._parts.validation),
        [],
    )
    found.run(budget)
    point, validation = found.finish()
    factor, initial = found.population.split(point)
    return found, (torch.stack([factor[0].roll(x, 0) for x in range(channel.inputs)]), initial), validation


def search_likelihood(
    job: Job, channel: Channel, name: str, parents: list[Tensor], budget: float
) -> tuple[Search, list[Curve]]:
    """Put `channel` at the best likelihood that the search finds. Gives the search, and every start's curve."""
    train = job.data._parts.train.head(SAMPLE)
    general = Search(job, channel, f"{name}/search", "likelihood", train, job.data._parts.validation, parents)
    curves: list[Curve] = []
    best = None
    if channel.size > 1 and looks_additive(train):
        found, best, validation = _additive(job, channel, name, train, budget)
        found.log()
        curves, general.parents = found.curves, [best[0]]
        general.wave()
        if job.beats(general.finish()[1], validation):
            best, budget = None, budget / 2
    if best is None:
        general.run(budget)
        best = general.population.split(general.finish()[0])
    general.log()
    channel._assign(*(part.to(job.device) for part in best))
    return general, curves + general.curves


def search_bound(
    job: Job, channel: Channel, name: str, earlier: Search, smaller: Channel | None, budget: float
) -> list[Curve]:
    """Move `channel` to the best optimum of the job's objective: from itself, the likelihood's runners-up or afresh."""
    parents = [model._factors()[0].detach().cpu() for model in (channel, smaller) if model is not None]
    found = Search(
        job,
        channel,
        f"{name}/{job.objective}-search",
        job.objective,
        earlier.train,
        earlier.validation,
        parents,
    )
    found.wave([found.population.join(*channel._factors()), *(runner.point for runner in earlier.elite[1:])])
    found.run(budget / 2)
    channel._assign(*(part.to(job.device) for part in found.population.split(found.finish()[0])))
    found.log()
    return found.curves
