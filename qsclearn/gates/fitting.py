"""A fit of gate strings: search on the short ones, lengthen them, and grow the memory while it pays."""

from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from qsclearn.errors import InputError
from qsclearn.fitting.settings import Settings
from qsclearn.gates import judging
from qsclearn.gates.circuits import Circuits
from qsclearn.gates.gateset import GateSet, free_parameters, random_start, with_level, with_neighbour
from qsclearn.gates.likelihood import Prediction
from qsclearn.gates.result import GateFit, Tried, rotations
from qsclearn.gates.scoring import Scored
from qsclearn.gates.training import GateModule, train
from qsclearn.limits import check_memory
from qsclearn.training.board import Board
from qsclearn.training.monitor import quiet
from qsclearn.training.runner import Observers, Runner

MAX_ENTRIES = 4000  # of the transfer matrices: a step solves a linear system of that size
_ROUND, _ENOUGH_STARTS, _MOST_STARTS = 4, 16, 64
_SHORT = 12  # gates: from a random start, longer strings lead nowhere
_GROWTH = 2  # sizes beyond the smallest
_SIGMAS = 2  # standard deviations of a deviance that are put down to shot noise
_REPEATED = 1.0  # in deviance: two rounds that end so close have found the same optimum
_LEAK = 0.5  # into a new level at first, over the longest string
_GAIN = 14  # in held-out deviance: a likelihood ratio of 1,000


def _entries(circuits: Circuits, size: int) -> int:
    return len(circuits.gates) * size**4 + (len(circuits.outcomes) + 1) * size**2


def _smallest(circuits: Circuits, settings: Settings) -> int:
    """The size that the search begins with: a level for each outcome."""
    levels = len(circuits.outcomes)
    return min(levels, settings.size or levels)


def _check_size(circuits: Circuits, size: int) -> None:
    entries = _entries(circuits, size)
    if entries > MAX_ENTRIES:
        raise InputError(
            f"{len(circuits.gates):,} gates on a memory of dimension {size} have {entries:,} matrix entries, "
            f"and the limit is {MAX_ENTRIES:,}. Use fewer gates, or a smaller --size."
        )
    numbers = 4 * circuits.freedom * entries + 2 * len(circuits.program.factors) * size**4
    check_memory("Fitting these gate strings", 8 * numbers, "Use fewer circuits, or a smaller --size.")


def _is_allowed(circuits: Circuits, size: int) -> bool:
    try:
        _check_size(circuits, size)
    except InputError:
        return False
    return True


def check(circuits: Circuits, settings: Settings) -> None:
    """Refuse, before any work, what is too large."""
    _check_size(circuits, settings.size or _smallest(circuits, settings))


def held_out(circuits: Circuits, settings: Settings) -> np.ndarray:
    """A mask of the circuits that choose the size. It takes the same share of every length."""
    rng, share = np.random.default_rng([settings.seed, 0]), settings.validation + settings.test
    order = np.lexsort((rng.random(len(circuits)), circuits.lengths))
    mask = np.zeros(len(circuits), bool)
    mask[order] = np.diff(np.floor(share * np.arange(len(circuits) + 1))) > 0
    return mask


def _limits(circuits: Circuits, first: int, ratio: int) -> list[int]:
    """Lengths that grow by about `ratio`, from `first` to the longest."""
    lengths, limits = np.unique(circuits.lengths), [first]
    while limits[-1] < lengths[-1]:
        longer = lengths[lengths > limits[-1]]
        limits.append(int(longer[longer <= ratio * limits[-1] + _SHORT].max(initial=longer[0])))
    return limits


class _Fitter:
    def __init__(self, circuits: Circuits, settings: Settings, runner: Runner) -> None:
        self.circuits, self.settings, self.runner = circuits, settings, runner
        mask = held_out(circuits, settings)
        self.training, self.held_out = circuits[~mask], circuits[mask]
        self.shape = len(circuits.gates), len(circuits.outcomes)
        self.judgements: dict[tuple[GateSet, Circuits], judging.Deviance] = {}

    def rng(self, *stream: int) -> np.random.Generator:
        return np.random.default_rng([self.settings.seed, *stream])

    def stage(
        self, name: str, starts: list[GateSet], circuits: Circuits, limits: list[int], is_rough: bool = False
    ) -> list[Scored]:
        name = f"size-{starts[0].size}/{name}"
        return train(
            self.runner, GateModule(name, starts, circuits, limits, self.settings.max_steps, is_rough)
        )

    def short_limit(self, size: int) -> int:
        """The length that gives two frequencies for each parameter, if that is short."""
        lengths = np.sort(self.training.lengths)
        enough = 2 * free_parameters(*self.shape, size) // (self.shape[1] - 1)
        return int(max(min(lengths[min(enough, len(lengths) - 1)], _SHORT), lengths[0]))

    def search(self, size: int) -> Scored:
        """Rounds of random starts on the short strings. The best of a round go on to ever longer ones."""
        limit, rng = self.short_limit(size), self.rng(1)
        limits = _limits(self.training, limit, 2)
        short = self.training[self.training.lengths <= limit]
        most, found, least = self.settings.starts or _MOST_STARTS, list[Scored](), np.inf
        for number, first in enumerate(range(0, most, _ROUND), 1):
            starts = [random_start(*self.shape, size, rng) for _ in range(min(_ROUND, most - first))]
            kept = self.stage(f"search-{number}", starts, self.training, [limit])
            if kept[0].deviance > least + _SIGMAS * np.sqrt(2 * short.freedom):
                continue
            least = min(least, kept[0].deviance)
            found.append(self.stage(f"lengths-{number}", [k.gateset for k in kept], self.training, limits)[0])
            found.sort(key=lambda each: each.deviance)
            is_repeated = len(found) > 1 and found[1].deviance < found[0].deviance + _REPEATED
            is_settled = is_repeated and first + _ROUND >= _ENOUGH_STARTS
            if self.settings.starts is None and (is_settled or self.is_at_noise(found[0])):
                break
        return found[0]

    def judged(self, found: Scored, circuits: Circuits) -> judging.Deviance:
        key = found.gateset, circuits
        if key not in self.judgements:
            self.judgements[key] = judging.deviance_of(*key, self.rng(3))
        return self.judgements[key]

    def is_at_noise(self, found: Scored) -> bool:
        """Whether it leaves little of the training circuits for a better model to explain."""
        return self.judged(found, self.training).sigmas < _SIGMAS

    def grown(self, smaller: list[Scored]) -> Scored:
        """One size more: a level that leaks, for each way to read it; or else a second qubit."""
        last, longest = smaller[-1], max(int(self.training.lengths.max()), _SHORT)
        starts = [with_level(last.gateset, outcome) for outcome in range(self.shape[1])]
        found, is_at_noise = [], self.is_at_noise(last)
        for number, start in enumerate(starts, 1):
            leaking = start.mixed(_LEAK / longest, 1e-3)
            found += self.stage(f"level-{number}", [leaking], self.training, [longest], is_rough=is_at_noise)
        if not is_at_noise:  # a coherent coupling shows its frequency only in shorter strings
            limits = _limits(self.training, self.short_limit(smaller[0].gateset.size), 4)[-3:]
            start = starts[np.argmin([each.deviance for each in found])]
            found += self.stage("coupled", [start], self.training, limits)
            for half in smaller:
                if 2 * half.gateset.size == start.size:
                    doubled = with_neighbour(half.gateset, 1 / longest, self.rng(2))
                    found += self.stage("neighbour", [doubled], self.training, limits)
        return min(found, key=lambda each: each.deviance)

    def on_all(self, found: Scored) -> Scored:
        """If the held-out circuits don't fit at once, they too are taken from short to long."""
        circuits, starts = self.circuits, [found.gateset]
        limits = _limits(circuits, self.short_limit(found.gateset.size), 2)
        fits = self.stage("all", starts, circuits, limits[-1:])
        if self.is_at_noise(found) and self.judged(fits[0], circuits).is_misfit:
            fits += self.stage("all-lengths", starts, circuits, limits)
        return min(fits, key=lambda each: each.deviance)

    def scores(self, found: Scored) -> np.ndarray:
        return Prediction(found.gateset.matrices(), self.held_out).deviances()

    def gains(self, larger: Scored, smaller: Scored) -> bool:
        """Clearly, beside the scatter that the larger leaves, and not by one circuit alone."""
        if not len(self.held_out):
            return False
        scores = self.scores(larger)
        gains = self.scores(smaller) - scores
        return bool(gains.sum() - gains.max() > _GAIN * max(1, scores.sum() / self.held_out.freedom))

    def sizes(self, first: Scored, grows: bool) -> tuple[list[Scored], Scored]:
        """The fit of each size that is tried, and the one that the held-out circuits prefer."""
        fits, chosen, wanted = [first], first, self.settings.size
        for size in range(first.gateset.size + 1, (wanted or first.gateset.size + _GROWTH) + 1):
            if not wanted and not (grows and _is_allowed(self.circuits, size)):
                break
            fits.append(self.grown(fits))
            if self.gains(fits[-1], chosen):
                chosen = fits[-1]
            may_gain = chosen is fits[-1] and not self.is_at_noise(chosen)
            if not (wanted or may_gain or self.judged(chosen, self.training).is_misfit):
                break
        return fits, chosen

    def tried(self, found: Scored, chosen: Scored) -> Tried:
        size, training = found.gateset.size, float(found.deviance) / len(self.training)
        held_out = float(self.scores(found).mean()) if len(self.held_out) else None
        return Tried(size, free_parameters(*self.shape, size), training, held_out, found is chosen)

    def run(self, out: Path | None) -> GateFit:
        circuits = self.circuits
        first = self.search(_smallest(circuits, self.settings))
        smallest = self.on_all(first)
        doubt = judging.doubt(smallest.gateset, circuits)
        fits, preferred = self.sizes(first, grows=doubt is None)
        chosen = fits[-1] if self.settings.size else preferred
        final = smallest if chosen is first else self.on_all(chosen)
        has_rotations = smallest.gateset.size == 2 and doubt is None
        result = GateFit(
            channel=final.gateset.channel(circuits.gates, circuits.outcomes),
            candidates=tuple(self.tried(each, chosen) for each in fits),
            converged=final.converged,
            doubt=doubt,
            preferred_size=preferred.gateset.size,
            rotations=rotations(smallest.gateset, circuits.gates) if has_rotations else {},
            n_held_out=len(self.held_out),
            circuits=circuits,
            probabilities=Prediction(final.gateset.matrices(), circuits).probabilities,
            judged=self.judged(final, circuits),
            out=out,
        )
        result.channel.metadata = replace(result.channel.metadata, cautions=result.warnings)
        return result


def fit_circuits(
    circuits: Circuits, settings: Settings, out: Path | None, observers: Observers, board: Board | None = None
) -> GateFit:
    with quiet(), closing(Runner(torch.device("cpu"), 1, out, observers, board)) as runner:
        return _Fitter(circuits, settings, runner).run(out)
