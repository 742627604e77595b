"""The bound's terms for each use and stream: log f(x_t) - log sum_x Q(x | earlier inputs) f(x).

f may read all outputs and the inputs before t. By the chain rule, the terms' mean is at most the rate.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from qsclearn.channels.equaliser.means import mean_metric, metric
from qsclearn.channels.equaliser.stages import Stages, estimates
from qsclearn.channels.sources import Source
from qsclearn.errors import InputError
from qsclearn.records.symbols import Symbols

NO_LAW = "An equaliser filters the outputs, so it is a decoding metric and can't be simulated."
_CELLS = 1 << 18  # uses times inputs that are held at once


def weighted(
    points: np.ndarray, priors: np.ndarray, estimate: np.ndarray, variance: np.ndarray, tail: float
) -> Iterator[np.ndarray]:
    """Q(x) f(x) as [use, x], a stretch at a time, from `priors` [use, x] and one stream's estimates [use]."""
    step = max(_CELLS // len(points), 1)
    for start in range(0, max(len(estimate), 1), step):
        own = slice(start, start + step)
        yield priors[own] * metric(points, estimate[own, None], variance[own, None], tail)


class EqualiserDistribution:
    """The `Distribution` of an `EqualiserChannel`. Only differences of its logarithms count."""

    def __init__(self, stages: Stages) -> None:
        self.stages, self._estimates = stages, lru_cache(1)(lambda symbols: estimates(stages, symbols))

    def _streams(self, symbols: Symbols) -> Iterator[tuple[Symbols, np.ndarray, np.ndarray]]:
        means, variances = self._estimates(symbols)
        return zip(symbols.each_stream(), means.T, self.stages.spread * variances.T, strict=True)

    def _by_stream(self, symbols: Symbols, source: Source | None) -> np.ndarray:
        points, tail, found = self.stages.points, self.stages.tail, []
        for stream, estimate, variance in self._streams(symbols):
            if source is None:
                found.append(metric(self.stages.sent(stream)[:, 0], estimate, variance, tail))
            elif self.stages.is_continuous:
                sent = self.stages.sent(stream)[:, 0]
                free = np.ones(len(sent), bool) if stream.pilots is None else ~stream.pilots
                found.append(metric(sent, estimate, variance, tail))  # a pilot has no rivals
                found[-1][free] = mean_metric(sent[free], estimate[free], variance[free], tail)
            else:
                stretches = weighted(points, source.predictions(stream), estimate, variance, tail)
                found.append(np.concatenate([each.sum(1) for each in stretches]))
        return np.log2(found).T

    def stream_terms(self, symbols: Symbols, source: Source) -> np.ndarray:
        """The bound's terms as [use, stream]."""
        return self._by_stream(symbols, None) - self._by_stream(symbols, source)

    def log_terms(self, symbols: Symbols, source: Source | None = None) -> np.ndarray:
        return self._by_stream(symbols, source).sum(1)

    def log_probability(self, symbols: Symbols, source: Source | None = None) -> Tensor:
        """It has no gradient."""
        return torch.tensor(self.log_terms(symbols, source) @ symbols.use_weights())

    def posteriors(self, symbols: Symbols, source: Source) -> np.ndarray:
        """[use, x], or [use, stream, x] for several streams. A source's memory is not used."""
        stages, found = self.stages, []
        if stages.feeds_back:
            raise InputError(
                "This equaliser reads the inputs before each use, so it can't decode from the outputs alone. "
                "Its bound is the rate of a receiver with decision feedback."
            )
        independent, scatter = Source(source.frequencies()), 0.0
        if stages.is_continuous:  # the inputs scatter about their level's point
            scatter = stages.spread * max(1 - independent.law.ravel() @ abs(stages.points) ** 2, 0)
        for stream, estimate, variance in self._streams(symbols):
            stretches = weighted(
                stages.points, independent.predictions(stream), estimate, variance + scatter, stages.tail
            )
            found.append(np.concatenate([each / each.sum(1, keepdims=True) for each in stretches]))
        return found[0] if len(found) == 1 else np.stack(found, 1)

    def sample(self, x: np.ndarray, lengths: np.ndarray, rng: np.random.Generator) -> Symbols:
        raise InputError(NO_LAW)
