"""The terms that a PRBS makes one sequence, though random inputs keep them apart.

A filter profits from them in two ways. A term in a sample that it reads may be a product of the bits in the
trellis's register, and so be a second look at those. Or two terms in different samples may be the same, so
that one cancels the other. Each is measured by the power at stake, over the noise's.
"""

import math
from functools import cache

import numpy as np

from qsclearn.records.ghosts.terms import Terms

TOLERANCE = 0.001  # bits per use that a fit may owe to collisions

_FARTHEST = 96  # uses between two samples of a filter, or between one and the register
_LOST = (1e-4, 1 / math.e)  # bits per use: from the least that a record can show, to where a rate is steepest


def overshoot(power: float, lost: float) -> float:
    """About the most that this power can add to a bound which is `lost` bits below the inputs' entropy.

    It raises the signal-to-noise ratio by the factor 1 + power. That adds up to log2(1 + power) / 2 bits, but
    less where errors are rare: there the loss falls exponentially with the ratio.
    """
    lost = float(np.clip(lost, *_LOST))
    return 2 * (lost ** (1 / (1 + power)) - lost)


def is_in_span(words: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Whether each word is an exclusive-or of some of the `basis`."""
    basis = basis.ravel()
    for index in range(len(basis)):
        pivot = basis[index]
        words, basis = np.minimum(words, words ^ pivot), np.minimum(basis, basis ^ pivot)
    return words == 0


class Collisions:
    """Those among a link's terms. Shifts count as lags do, and are held from -_FARTHEST on."""

    def __init__(self, terms: Terms) -> None:
        self.terms = terms
        self._shifts = np.arange(-_FARTHEST, _FARTHEST + 1)
        self._words = self._shifted(terms.generator.words(range(len(terms.lags) + 2 * _FARTHEST)))
        self._seen_again = cache(self._in_register)
        self._cancelled = self._in_pairs()

    def _shifted(self, words: np.ndarray) -> np.ndarray:
        """Each term's word in each sample, as [term, shift], from each bit's as [lag, bit]."""
        found = np.zeros((len(self.terms.powers), len(self._shifts)), np.uint64)
        for term, lag, bit in np.argwhere(self.terms.factors):
            found[term] ^= words[lag : lag + len(self._shifts), bit]
        return found

    def _in_register(self, memory: int) -> np.ndarray:
        """[shift], the power in that sample which the register predicts without holding its factors."""
        terms, first = self.terms, _FARTHEST - self.terms.lags[0]
        predicted = is_in_span(self._words, terms.generator.words(range(first, first + memory + 1)))
        held = (terms.newest[:, None] + self._shifts >= 0) & (terms.oldest[:, None] + self._shifts <= memory)
        powers = terms.powers
        if memory == 0:  # a linear term is then just another look at the one input, beside those it has
            powers = np.where(terms.degrees == 1, powers / (1 + powers.sum()), powers)
        return powers @ (predicted & ~held)

    def _in_pairs(self) -> np.ndarray:
        """[distance], the power that samples so far apart have in common, in different terms."""
        terms, later = self.terms, self._words[:, _FARTHEST:]
        first, second, distance = np.nonzero(later[:, :1, None] == later)
        # Equal words are the same product only if they begin and end together.
        same = terms.newest[first] == terms.newest[second] + distance
        same &= terms.oldest[first] == terms.oldest[second] + distance
        # Two linear terms that are the same only colour the interference a little.
        linear = (terms.degrees[first] == 1) & (terms.degrees[second] == 1)
        one, other = terms.powers[first], terms.powers[second]
        shared = one * other / (1 + np.maximum(one, other))
        return np.bincount(distance, shared * (~same & ~linear), _FARTHEST + 1)

    def power(self, memory: int, lead: int, lag: int) -> float:
        """At stake for a filter that reads so far ahead and back, beside a register of this memory."""
        read = (self._shifts >= -lead) & (self._shifts <= lag)
        return float(self._seen_again(memory)[read].sum() + self._cancelled[: lead + lag + 1].sum())
