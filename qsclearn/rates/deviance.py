"""The deviance of a table of counts, beside what shot noise would give."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, xlogy

_FALSE_ALARM = 1e-3
_NEGLIGIBLE = 1.05  # times the expected deviance


def deviances(counts: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """2 sum_y n[y] ln(f[y] / p[y]) for each row, where f are the frequencies of its counts n."""
    return 2 * xlogy(counts, counts / (counts.sum(-1, keepdims=True) * probabilities)).sum(-1)


def shot_noise(
    shots: np.ndarray, probabilities: np.ndarray, tables: int, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """The mean deviance of each row, and the variance of their sum, over so many simulated tables.

    Where an outcome is rare, the deviance is far from a chi-square, so no formula will do.
    """
    drawn = deviances(rng.multinomial(shots, probabilities, (tables, len(shots))), probabilities)
    return drawn.mean(0) + 1 / drawn.size, float(drawn.var(0).sum())  # never quite zero


class Deviance(NamedTuple):
    """The deviance of a table, whose rows are circuits or sequences of inputs.

    Attributes:
        each, noise: [row], its deviance and the mean of that if the model is right.
        spread: the standard deviation of the sum, if the model is right.
    """

    each: np.ndarray
    noise: np.ndarray
    spread: float

    @property
    def total(self) -> float:
        return float(self.each.sum())

    @property
    def expected(self) -> float:
        return float(self.noise.sum())

    @property
    def sigmas(self) -> float:
        return (self.total - self.expected) / self.spread

    @property
    def is_misfit(self) -> bool:
        """By the scaled chi-square law of the same mean and spread."""
        scale = self.spread**2 / (2 * self.expected)
        chance = chdtrc(self.expected / scale, self.total / scale)
        return bool(chance < _FALSE_ALARM and self.total > _NEGLIGIBLE * self.expected)
