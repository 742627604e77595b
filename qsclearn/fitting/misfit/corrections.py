"""Look for a pattern in the model's errors on some uses, and test it on others.

A correction multiplies the model's chance p of each value v of a trait by exp(w[v, context]), and normalises.
Many contexts are tried, but only the best is tested, so there is one test and no allowance for the search.
Its statistic is the score, the sum of w[v, context] less its mean under p, which has mean 0 if the model is
right. What the corrected model gains in log-likelihood is a lower estimate of the misfit's size.

Where the model gives no chances, p is the frequency in its simulations, whose own score is subtracted.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from qsclearn.fitting.misfit.contexts import Context
from qsclearn.fitting.misfit.tallies import Span, Tally, frequencies
from qsclearn.rates.estimates import Estimate, estimate

_STEPS = 12
_LONGEST_STEP, _SETTLED = 1.0, 0.03  # in w
_TINY = 1e-12


@dataclass(frozen=True)
class Pattern:
    """What a span shows in one context. Its methods take a later stretch of the uses."""

    span: Span
    context: Context
    tally: Tally

    @cached_property
    def _simulated(self) -> np.ndarray:
        return frequencies(self.span.counts(self.context, slice(1, None)))

    def _chances(self, where: slice, row: int = 0) -> np.ndarray:
        """The model's, as [value, use]."""
        if self.span.output.predicted is not None:
            return self.span.output.predicted[:, where]
        return self._simulated.take(self.context.numbers[row, where], 1)

    def _step(self, w: np.ndarray, excess: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Newton's, under a Gaussian prior that is as wide as the pattern is strong."""
        strength = max(self.tally.chi_square - self.tally.freedom, 1)
        precision = 2 * self.tally.variance.sum() / strength + _TINY
        # The variance is doubled, since all values of a context move at once.
        return ((excess - precision * w) / (2 * variance + precision)).clip(-_LONGEST_STEP, _LONGEST_STEP)

    def _offered(self, w: np.ndarray, where: slice, row: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """w less its mean under the model, for each value [value, use] and for the one that came [use]."""
        offered, values = w.take(self.context.numbers[row, where], 1), self.span.output.values[row, where]
        offered -= (offered * self._chances(where, row)).sum(0)
        return offered, (offered * (values == np.arange(len(w))[:, None])).sum(0)

    def p_value(self, where: slice, parameters: int) -> float:
        """The chance of so high a score there, if a model with so many fitted parameters is right."""
        uses, later = self.span.uses, replace(self.span, where=where)
        w = self._step(np.zeros(1), self.tally.excess, self.tally.variance)
        offered, scores = self._offered(w, where)
        variance = float((self._chances(where) * offered**2).sum(0) @ later.weights)
        replicas = len(uses.rows) - 1
        for row in range(1, 1 + replicas):
            scores -= self._offered(w, where, row)[1] / replicas
        if replicas:
            variance *= 1 + 1 / replicas
        symbols = uses.record.between(where.start, where.stop)
        # The error of the fitted parameters is common to all held-out uses, so it doesn't average out.
        ratio = symbols.uses / uses.weights[: uses.training].sum()
        inflation = math.sqrt(1 + ratio * min(1, parameters / self.tally.freedom))
        score = estimate(scores / inflation, symbols)
        # The model's variance guards against rare events, and the batches' against correlations.
        by_model = special.ndtr(-score.value * symbols.uses / math.sqrt(variance + _TINY))
        by_batches = special.stdtr(
            score.degrees_of_freedom, -score.value / (inflation * score.stderr + _TINY)
        )
        return float(max(by_model, by_batches))

    def gain(self, where: slice) -> Estimate:
        """Of the corrected model there, in bits per use."""
        span, w = self.span, np.zeros(self.tally.excess.shape)
        numbers, chances = self.context.numbers[0, span.where], self._chances(span.where)
        for _ in range(_STEPS):
            corrected = chances * np.exp(w).take(numbers, 1)
            step = self._step(w, *span.summed(self.context, span.moments(corrected / corrected.sum(0))))
            w += step
            if np.abs(step).max() < _SETTLED:
                break
        offered, own = self._offered(w, where)
        nats = own - np.log((self._chances(where) * np.exp(offered)).sum(0))
        present = span.output.values[0, where] < span.output.count
        return estimate(nats * present / math.log(2), span.uses.record.between(where.start, where.stop))

    def clearest_cell(self, where: slice) -> tuple[float, str]:
        """The value and context that agree most with the pattern there: how much, and in words."""
        later = replace(self.span, where=where)
        tally, seen = later.tally(later.table(self.context)), later.counts(self.context, slice(1))
        agreement = (tally.scores * self.tally.scores).round(6)
        rarest_first = np.argsort(seen, axis=None, kind="stable")  # of two values, both agree equally
        value, number = divmod(int(rarest_first[agreement.ravel()[rarest_first].argmax()]), seen.shape[1])
        came, conditions = seen[value, number], self.context.said(number)
        opening = f"where {', '.join(conditions)}: there " if conditions else "over all uses: "
        return float(agreement[value, number]), (
            f"{opening}{later.output.said(value)} in {came:,.0f} of {seen[:, number].sum():,.0f} held-out "
            f"uses, and the model expects {abs(came - tally.excess[value, number]):,.0f}"
        )


class Search:
    """In a stretch of the uses: the `best` pattern, its `promise`, and the one with the `clearest` cell."""

    best: Pattern
    clearest: Pattern

    def __init__(self, where: slice) -> None:
        self.where, self.promise, self._score = where, -math.inf, -math.inf

    def consider(self, span: Span, run: list[Context]) -> None:
        """Each context of the run has the first terms of the one before, so it merges that one's cells."""
        table = span.table(run[0])
        for context in run:
            table = table.reshape(*table.shape[:2], context.count, -1).sum(-1)
            tally = span.tally(table)
            promise, score = tally.promise(context.choices), np.abs(tally.scores).max()
            if promise > self.promise:
                self.best, self.promise = Pattern(span, context, tally), promise
            if score > self._score:
                self.clearest, self._score = Pattern(span, context, tally), score

    def place(self, where: slice) -> str:
        """Where the uses of a later stretch show the misfit most clearly."""
        return max(self.best.clearest_cell(where), self.clearest.clearest_cell(where))[1]
