"""The bound's terms for each use and stream: log f(x_t) - log sum_x Q(x | earlier inputs) f(x).

f may read all outputs and the inputs before t. By the chain rule, the terms' mean is at most the rate.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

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


class _Stream(NamedTuple):
    """One stream's metric in each hidden state is `heights` [state, 1] times that of these [state, use]."""

    symbols: Symbols
    estimates: np.ndarray
    variances: np.ndarray
    heights: np.ndarray


class EqualiserDistribution:
    """The `Distribution` of an `EqualiserChannel`. Only differences of its logarithms count.

    With hidden states, f is the mean of their metrics, by their chances given the earlier uses.
    """

    def __init__(self, stages: Stages) -> None:
        self.stages, self._estimates = stages, lru_cache(1)(lambda symbols: estimates(stages, symbols))

    def _streams(self, symbols: Symbols) -> Iterator[_Stream]:
        stages, (means, variances) = self.stages, self._estimates(symbols)
        gains, factors = stages.states.gains[:, None], stages.states.variances[:, None]
        for stream, mean, variance in zip(symbols.each_stream(), means.T, variances.T, strict=True):
            scaled = stages.spread * variance * factors / gains**2
            yield _Stream(stream, mean / gains, scaled, factors ** (-stages.axes / 2))

    def _of_the_input(self, stream: _Stream) -> np.ndarray:
        """The metric of what was sent, as [state, use]."""
        sent = self.stages.sent(stream.symbols)[:, 0]
        return stream.heights * metric(sent, stream.estimates, stream.variances, self.stages.tail)

    def _of_any_point(self, stream: _Stream, source: Source) -> np.ndarray:
        """Its mean over the points that could have been sent."""
        points, priors, found = self.stages.points, source.predictions(stream.symbols), []
        for estimate, variance in zip(stream.estimates, stream.variances, strict=True):
            stretches = weighted(points, priors, estimate, variance, self.stages.tail)
            found.append(np.concatenate([each.sum(1) for each in stretches]))
        return stream.heights * np.array(found)

    def _of_any_value(self, stream: _Stream, own: np.ndarray) -> np.ndarray:
        """The same for continuous inputs. A pilot has no rivals, so it keeps its `own` metric."""
        sent, pilots = self.stages.sent(stream.symbols)[:, 0], stream.symbols.pilots
        found, free = own.copy(), slice(None) if pilots is None else ~pilots
        for state, (estimate, variance) in enumerate(zip(stream.estimates, stream.variances, strict=True)):
            means = mean_metric(sent[free], estimate[free], variance[free], self.stages.tail)
            found[state, free] = stream.heights[state] * means
        return found

    def _total(self, stream: _Stream, source: Source | None) -> np.ndarray:
        """f of the input or, for a `source`, its mean: as [use], with the hidden state summed out."""
        stages, own = self.stages, self._of_the_input(stream)
        if source is None:
            return (stages.states.given_earlier(own, stream.symbols) * own).sum(0)
        if stages.is_continuous:
            means = self._of_any_value(stream, own)
        else:
            means = self._of_any_point(stream, source)
        # Where the means read no input, their own recursion is the exact sum over all input sequences.
        is_blind = not (stages.feeds_back or stages.is_continuous or source.states > 1)
        return (stages.states.given_earlier(means if is_blind else own, stream.symbols) * means).sum(0)

    def _by_stream(self, symbols: Symbols, source: Source | None) -> np.ndarray:
        return np.log2([self._total(stream, source) for stream in self._streams(symbols)]).T

    def state_chances(self, symbols: Symbols) -> np.ndarray:
        """The first stream's, given all inputs, as [use, state]."""
        own = self._of_the_input(next(self._streams(symbols)))
        return (self.stages.states.given_others(own, symbols) * own).T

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
        for stream in self._streams(symbols):
            priors, chances = independent.predictions(stream.symbols), np.ones_like(stream.variances)
            stream = stream._replace(variances=stream.variances + scatter)
            if stages.states.size > 1:
                chances = stages.states.given_others(self._of_any_point(stream, independent), symbols)
            joint, shares = np.zeros(priors.shape), (stream.heights * chances)[..., None]
            for share, estimate, variance in zip(shares, stream.estimates, stream.variances, strict=True):
                stretches = weighted(stages.points, priors, estimate, variance, stages.tail)
                joint += share * np.concatenate(list(stretches))
            found.append(joint / joint.sum(1, keepdims=True))
        return found[0] if len(found) == 1 else np.stack(found, 1)

    def sample(self, x: np.ndarray, lengths: np.ndarray, rng: np.random.Generator) -> Symbols:
        raise InputError(NO_LAW)
