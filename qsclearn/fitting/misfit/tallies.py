"""How often each value of a trait came in each context, beside what the model expects."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qsclearn.fitting.misfit.contexts import Context
from qsclearn.fitting.misfit.traits import Trait
from qsclearn.fitting.misfit.uses import Uses

_SPARSE = 0.3  # the variance at which a cell counts as half a degree of freedom
_TINY = 1e-12


def standard_scores(excess: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """In standard deviations. Bernstein's second term keeps a rare event from passing for a pattern."""
    return excess / np.sqrt(variance + np.abs(excess) / 3 + _TINY)


class Tally:
    """From the excess of each [value, context] over what the model expects, and its variance.

    Attributes:
        scores: [value, context], the excess in standard deviations.
        chi_square, freedom: the sum of their squares, and about its mean if the model is right.
    """

    def __init__(self, excess: np.ndarray, variance: np.ndarray) -> None:
        self.excess, self.variance, self.scores = excess, variance, standard_scores(excess, variance)
        independent = 1 - 1 / len(excess)  # the excesses of a context sum to 0
        self.chi_square = independent * float((self.scores**2).sum())
        self.freedom = independent * float((variance / (variance + _SPARSE)).sum()) + _TINY

    def promise(self, choices: int) -> float:
        """About the standard deviations by which as many new uses would confirm the pattern.

        The best of so many `choices` gains about 2 ln(choices) in chi-square by luck, which won't recur.
        """
        return (self.chi_square - self.freedom - 2 * math.log(choices)) / math.sqrt(self.chi_square + 1)


def frequencies(counts: np.ndarray) -> np.ndarray:
    """Of counts [value, context]. Those of a rare context are drawn towards the mean of all."""
    overall = counts.sum(1, keepdims=True) + 0.5
    smoothed = counts + len(overall) * overall / overall.sum()
    return smoothed / smoothed.sum(0)


@dataclass(frozen=True)
class Span:
    """One trait of the outputs, in a stretch of the uses."""

    uses: Uses
    output: Trait
    where: slice

    @cached_property
    def values(self) -> np.ndarray:
        return self.output.values[:, self.where]

    @cached_property
    def weights(self) -> np.ndarray:
        """Of the record's uses, and 0 where one has no such trait."""
        return self.uses.weights[self.where] * (self.values[0] < self.output.count)

    def counts(self, context: Context, rows: slice) -> np.ndarray:
        """How often each value came in these rows, as [value, context]."""
        width, weights = self.output.count + 1, None
        if self.uses.record.weights is not None:
            weights = self.weights
        cells = context.numbers[rows, self.where] * width + self.values[rows]
        return np.bincount(cells.ravel(), weights, context.count * width).reshape(-1, width).T[:-1]

    def moments(self, chances: np.ndarray) -> np.ndarray:
        """[2, value, use]: each use's part in the excess and the variance, from `chances` [value, use]."""
        came = self.values[0] == np.arange(self.output.count)[:, None]
        return np.array([came - chances, chances * (1 - chances)]) * self.weights

    def summed(self, context: Context, moments: np.ndarray) -> np.ndarray:
        """As [2, value, context]."""
        numbers = context.numbers[0, self.where]
        return np.array([[np.bincount(numbers, row, context.count) for row in part] for part in moments])

    @cached_property
    def _own_moments(self) -> np.ndarray:
        assert self.output.predicted is not None
        return self.moments(self.output.predicted[:, self.where])

    def table(self, context: Context) -> np.ndarray:
        """[2, value, context]: the summed moments, or else the counts of the record and the simulations."""
        if self.output.predicted is not None:
            return self.summed(context, self._own_moments)
        return np.array([self.counts(context, slice(1)), self.counts(context, slice(1, None))])

    def tally(self, table: np.ndarray) -> Tally:
        if self.output.predicted is not None:
            return Tally(table[0], table[1].clip(0))
        seen, simulated = table
        totals, chances = seen.sum(0), frequencies(simulated)
        noise = 1 + totals / (simulated.sum(0) + len(seen))  # the simulations have theirs too
        return Tally(seen - totals * chances, totals * chances * (1 - chances) * noise)
