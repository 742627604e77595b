"""Rolling scoring: each later block of a record is scored by a model trained on all that precedes it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise, zip_longest
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from qsclearn.channels.base import Channel
from qsclearn.channels.distribution import Distribution
from qsclearn.channels.sources import Source
from qsclearn.fitting import equalisers, links
from qsclearn.fitting.candidate import Fitted, Fitter
from qsclearn.fitting.confirmation import on_cpu
from qsclearn.fitting.preparation import Prepared
from qsclearn.rates.terms import by_stream
from qsclearn.records.splitting import Parts
from qsclearn.records.symbols import MANY, Symbols, joined
from qsclearn.training.runner import Runner

_BUDGET = 2.0  # of a stage, in the units of `channel.cost`. It begins near its optimum
_STEPS = (10, 40)
_WATCHED = 200_000  # training uses on which a stage's progress is judged


@dataclass(frozen=True)
class InBlocks:
    """A `Distribution` for scoring, under which each block of a record has its own model."""

    models: Sequence[Distribution]
    edges: Sequence[int]
    before: Sequence[np.ndarray | None] = ()  # each block's earlier samples

    def _each(self, symbols: Symbols, figures: Callable[[Distribution, Symbols], np.ndarray]) -> np.ndarray:
        blocks = [symbols.between(*span) for span in pairwise(self.edges)]
        blocks = [replace(block, before=its) for block, its in zip_longest(blocks, self.before)]
        pairs = zip(self.models, blocks, strict=True)
        return np.concatenate([figures(model, block) for model, block in pairs if len(block)])

    def log_terms(self, symbols: Symbols, source: Source | None = None) -> np.ndarray:
        return self._each(symbols, lambda model, block: model.log_terms(block, source))

    def stream_terms(self, symbols: Symbols, source: Source) -> np.ndarray:
        return self._each(symbols, lambda model, block: by_stream(model, block, source))

    def posteriors(self, symbols: Symbols, source: Source) -> np.ndarray:
        return self._each(symbols, lambda model, block: model.posteriors(block, source))

    def log_probability(self, symbols: Symbols, source: Source | None = None) -> Tensor:
        raise TypeError("Models in blocks only score.")

    def sample(self, x: np.ndarray, lengths: np.ndarray, rng: np.random.Generator) -> Symbols:
        raise TypeError("Models in blocks only score.")


class Rolled(NamedTuple):
    """The scored blocks end to end, the models that score them, and the one that saw the whole record."""

    scored: Symbols
    scorer: InBlocks
    final: Channel


def _trained_on(fitter: Fitter, name: str, start: Any, objective: str, stage: str) -> Channel:
    if start.family.is_metric:
        return equalisers.refitted(fitter, start)
    channel, uses = start.copy(), len(fitter.data.parts.train)
    fitter.data.attach(channel)
    if channel.family.is_register:
        cost = links.cost(fitter, channel, objective) * uses
    else:
        cost = channel.cost(uses) * (1 if objective == "likelihood" else 2)
    # Its curves stay out of the report: what they call validation is training data here.
    steps = int(np.clip(_BUDGET / cost, *_STEPS))
    fitter.train(Fitted(name, channel, channel), channel, objective, f"{stage}-{objective}", steps=steps)
    return channel


def roll(prepared: Prepared, runner: Runner, name: str, channel: Channel, objective: str) -> Rolled:
    """Train a model of the opening part again, before each block and after the last."""
    delay, blocks, models = channel.delay, list[Symbols](), list[Distribution]()
    for number, (earlier, block) in enumerate(prepared.split.blocks(prepared.whole, delay), 1):
        fitter = prepared.fitter_on(runner, Parts(earlier, earlier.head(_WATCHED), block), delay)
        channel = _trained_on(fitter, name, channel, objective, f"rolling-{number}")
        blocks.append(block)
        models.append(on_cpu(channel).distribution())
    scored, edges = joined(blocks), np.cumsum([0, *map(len, blocks)]).tolist()
    if len(prepared.whole.lengths) == 1 or not (prepared.whole.is_shots or len(scored.lengths) < MANY):
        scored = replace(scored, pieces=True)
    return Rolled(scored, InBlocks(models, edges, [block.before for block in blocks]), channel)
