"""Comparing models on the validation part."""

from dataclasses import dataclass

import numpy as np
import torch

from qsclearn.channels.base import Channel
from qsclearn.channels.sources import Source
from qsclearn.rates.estimates import Estimate, estimate
from qsclearn.rates.terms import terms
from qsclearn.records.symbols import Symbols
from qsclearn.training import distributed

_CHOICE_BITS = 2  # in the whole part: about what the better of two equal models gains by chance alone


@dataclass(frozen=True)
class Validation:
    """An objective on the validation part. A *score* is its per-use terms, so that comparisons are paired."""

    symbols: Symbols
    objective: str
    source: Source

    @torch.no_grad()
    def score(self, channel: Channel) -> np.ndarray:
        return distributed.agreed(terms(channel.distribution(), self.symbols, self.objective, self.source))

    def mean(self, score: np.ndarray) -> Estimate:
        return estimate(score, self.symbols)

    def best(self, scores: list[np.ndarray]) -> np.ndarray:
        return max(scores, key=lambda score: self.mean(score).value)

    def beats(self, first: np.ndarray, second: np.ndarray, *, errors: float = 1.0) -> bool:
        """Whether `first` is better than `second` by more than so many standard errors of the difference."""
        gain = self.mean(first - second)
        return gain.value > errors * gain.stderr + _CHOICE_BITS / self.symbols.uses

    def first_within_noise(self, scores: list[np.ndarray]) -> int:
        """The index of the first score that the best one doesn't beat."""
        best = self.best(scores)
        return next(index for index, score in enumerate(scores) if not self.beats(best, score))
