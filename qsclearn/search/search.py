"""The search for a good optimum: waves of raced starts, fresh ones and changed copies of the best so far."""

import math
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from qsclearn import limits
from qsclearn.channels.base import Channel
from qsclearn.channels.starts.quantum import starts_for
from qsclearn.fitting.job import Job
from qsclearn.rates.estimates import estimate
from qsclearn.rates.terms import terms
from qsclearn.records.symbols import Symbols
from qsclearn.records.symmetry import looks_additive, noise_of
from qsclearn.search.population import Curve, Population, Runner
from qsclearn.training import distributed
from qsclearn.training.data import full_batch
from qsclearn.training.lbfgs import EPOCH
from qsclearn.training.module import TAGS, blueprint, build

SAMPLE = 150_000  # the search sees this many uses; the stages after it see them all
_WAVE = 2.5  # the most work in a wave, in the units of `_work`
_PROGRESS = 2.0  # bits in the whole sample; a smaller gain is the same optimum again


def _work(channel: Channel, symbols: Symbols) -> float:
    """About the seconds of one evaluation on two cores. A formula, so that no result depends on a clock."""
    entries, pairs = limits.dimension(channel.kind, channel.size) ** 2, channel.inputs * channel.outputs
    layer = 1e-3 * pairs * entries**0.75 if getattr(channel, "constraint", "") == "cvxpylayers" else 0
    return (
        2e-4
        + len(symbols) * (entries + 60) * min(math.log2(pairs + 1), 5) * 2e-11
        + pairs * entries * 3e-7
        + layer
    )


def _variant(channel: Channel, **changes: int) -> Channel:
    variant = build({**blueprint(channel), "meta": "{}", **changes}).to(channel.factor.device)
    variant.floor.copy_(channel.floor)
    return variant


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
    fresh: int = 0
    logged: int = 0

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
        """A quarter grow from the parents, a third are changed copies of the elite, and the rest are new."""
        rng, best = self.job.rng(name), [self.population.split(runner.point)[0] for runner in self.elite]
        factors = [
            self.starts.near(rng, pool[int(len(pool) * rng.random() ** 2)].numpy())
            for pool, count in ((self.parents, (width + 2) // 4), (best, width // 3))
            for _ in range(count if pool else 0)
        ]
        grown = len(factors)
        factors += [self.starts.fresh(rng, self.fresh + index) for index in range(width - len(factors))]
        self.fresh += len(factors) - grown
        initial = self.channel.initial_factor.detach().cpu()
        return torch.stack(
            [self.population.join(self.starts.parameters(factor), initial) for factor in factors]
        )

    def _seed_from_half(self) -> None:
        """A quantum memory often has a part that one of half the size can find."""
        half = -(-self.channel.size // 2)
        if (
            self.channel.kind != "quantum"
            or half == 1
            or any(len(parent[0, 0]) == half**2 for parent in self.parents)
        ):
            return
        small = _variant(self.channel, size=half, rank=min(half**2, self.channel.factor.shape[-2]))
        found = Search(self.job, small, f"{self.name}-half", self.objective, self.train, self.validation, [])
        found.wave()
        self.parents = [*self.parents, found.population.split(found.elite[0].point)[0]]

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
        runners = [Runner(**runner) for runner in outcome["runners"]]
        self._log(outcome["curves"], runners[0])
        return runners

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
        """Waves, until several in a row gain nothing or the work is spent; or just the starts asked for."""
        if self.objective == "likelihood":
            self._seed_from_half()
        if (asked := self.job.settings.starts) is not None:
            while self.drawn < asked:
                self.wave()
            return
        size = self.channel.size
        patience = min(size - 1, 2) if self.channel.kind == "classical" else min((size - 1) ** 2, 8)
        # On a short record, a further optimum is more often a better fit to the noise.
        thorough = min(1.0, self.train.uses / 30_000)
        waves = min(20, math.ceil(thorough * budget / (70 * self.width * self.work)))
        idle, last = 0, self.waves + waves
        while self.waves < last and (not self.elite or idle < thorough * patience):
            idle = 0 if self.wave() > _PROGRESS else idle + 1

    @torch.no_grad()
    def validate(self, point: Tensor, symbols: Symbols) -> np.ndarray:
        source = self.job.data._law.source
        return distributed.agreed(terms(self.population.transfer(point), symbols, self.objective, source))

    def finish(self) -> Tensor:
        """Let the best start converge, and give the point on its way that validates best."""
        best = self.elite[0]
        trail = best.trail[1:]
        if not best.converged:
            steps = min(self.job.settings.max_steps, int(np.clip(_WAVE / self.work, 30, 300)))
            (last,) = self._race(f"{self.name}-{self.waves}-end", best.point[None], [(1, steps)])
            for row in self.curves[-1]:
                row[0] += max(
                    (curve[-1][0] for curve in self.curves[:-1] if curve[-1][1] == -best.loss), default=0
                )
            trail = torch.cat([trail, last.trail[1:]])
        weights = self.validation.use_weights()
        return max(trail, key=lambda point: float(weights @ self.validate(point, self.validation)))

    def _log(self, curves: list[Curve], best: Runner) -> None:
        """A race's leader at each step, and how its winner validates. Races follow each other on one axis."""
        if (logger := self.job.monitor.logger(self.name)) is None:
            return
        tag, rows = TAGS[self.objective], [row for curve in curves for row in curve]
        for step in sorted({int(row[0]) for row in rows if row[0] or not self.logged}):
            leader = max(row[1] for row in rows if row[0] <= step)
            logger.log_metrics({f"train/{tag}": leader}, (self.logged + step) // EPOCH)
        self.logged += step
        score = estimate(self.validate(best.point, self.validation), self.validation).value
        logger.log_metrics({f"validation/{tag}": score}, self.logged // EPOCH)
        logger.finalize("success")


def _additive(general: Search, name: str, budget: float) -> tuple[Search, Tensor]:
    """The best channel that treats all inputs alike. It has far fewer parameters, and fewer optima."""
    channel, parts = general.channel, (noise_of(general.train), noise_of(general.validation))
    found = Search(
        general.job, _variant(channel, inputs=1), f"{name}/additive-search", "likelihood", *parts, []
    )
    found.run(budget)
    factor, initial = found.population.split(found.finish())
    return found, general.population.join(
        torch.stack([factor[0].roll(x, 0) for x in range(channel.inputs)]), initial
    )


def _factors(channels: list[Channel]) -> list[Tensor]:
    return [channel._factors()[0].detach().cpu() for channel in channels]


def search_likelihood(
    job: Job, channel: Channel, name: str, parents: list[Channel], budget: float
) -> tuple[Search, list[Curve]]:
    """Put `channel` at the best likelihood found. Gives the search, and every start's curve."""
    train, held_out = job.data._parts.train.head(SAMPLE), job.data._parts.validation.head(SAMPLE)
    general = Search(job, channel, f"{name}/search", "likelihood", train, held_out, _factors(parents))
    curves: list[Curve] = []
    best = None
    if channel.size > 1 and looks_additive(train):
        found, best = _additive(general, name, budget)
        curves, general.parents = found.curves, [general.population.split(best)[0]]
        general.wave()
        if job.beats(
            general.validate(general.finish(), job.data._parts.validation),
            general.validate(best, job.data._parts.validation),
        ):
            best, budget = None, budget / 2
    if best is None:
        general.run(budget)
        best = general.finish()
    channel._assign(*general.population.split(best.to(job.device)))
    return general, curves + general.curves


def search_bound(
    job: Job, channel: Channel, name: str, earlier: Search, parents: list[Channel], budget: float
) -> list[Curve]:
    """Move `channel` to the best optimum of the job's objective: from itself, the runners-up, or afresh."""
    name, factors = f"{name}/{job.objective}-search", _factors([channel, *parents])
    found = Search(job, channel, name, job.objective, earlier.train, earlier.validation, factors)
    found.wave([found.population.join(*channel._factors()), *(runner.point for runner in earlier.elite[1:])])
    found.run(budget / 3)
    channel._assign(*found.population.split(found.finish().to(job.device)))
    return found.curves
