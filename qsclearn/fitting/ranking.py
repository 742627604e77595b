"""The models with a hidden memory that a fit has tried, and which of them is best."""

import math
from functools import cache

from qsclearn.channels.discrete import DiscreteChannel
from qsclearn.channels.families import Family
from qsclearn.fitting import structure
from qsclearn.fitting.candidate import Fitted, Fitter
from qsclearn.training import distributed

# By Akaike's criterion, a larger model must gain so many bits in all, and so many for each use. Without the
# first, a search finds a memory in pure noise too often.
_MARGIN = (10.0, 5e-5)
_CLEARLY = 1.2  # standard deviations, which the true channel passes in under one record of a hundred
_DETERMINED = 0.01  # of `hidden_change`. A fit to a larger memory must mimic the rest of it with more noise


class Ranking:
    """The validation part says which models may be best, and Akaike's criterion decides among those.

    On a short record, validation alone can't tell models apart that differ by 0.01 bit. The training part is
    seven times as long, and overrates a model by at most about one nat for each parameter.

    Attributes:
        tried: in the order in which they were added.
    """

    def __init__(self, fitter: Fitter) -> None:
        self.fitter, self.validation, self.tried = fitter, fitter.validation, list[Fitted]()
        self._training = fitter.search.data.training_of(fitter.objective)
        self._uses = self._training.symbols.uses + self.validation.symbols.uses
        self.akaike, self._known_structure = cache(self._akaike), cache(self._structure)

    def add(self, fitted: Fitted) -> None:
        self.tried.append(fitted)
        self._announce()

    def replace(self, fitted: Fitted, better: Fitted) -> None:
        self.tried[self.tried.index(fitted)] = better
        self._announce()

    def _announce(self) -> None:
        self.fitter.offer(self.chosen(), settled=True)

    def of(self, family: Family) -> list[Fitted]:
        """Its models that have a memory."""
        return [fitted for fitted in self.tried if fitted.tuned.family is family and fitted.tuned.size > 1]

    def smallest_first(self) -> list[Fitted]:
        return sorted(self.tried, key=lambda fitted: (fitted.tuned.dimension, -fitted.tuned.size))

    def best_first(self) -> list[Fitted]:
        """By their validation scores alone."""
        return sorted(self.tried, key=lambda fitted: -self.validation.mean(fitted.score).value)

    def _akaike(self, fitted: Fitted) -> float:
        """The objective on both parts, less what the parameters gain on the first by chance; bits per use."""
        training, channel = self._training, fitted.tuned
        optimism = channel.trained_freedom / (self.fitter.data.parts.train.uses * math.log(2))
        bits = training.symbols.uses * (training.mean(training.score(channel)).value - optimism)
        return (bits + self.validation.symbols.uses * self.validation.mean(fitted.score).value) / self._uses

    def _gains(self, fitted: Fitted, on: Fitted) -> bool:
        return self.akaike(fitted) > self.akaike(on) + _MARGIN[0] / self._uses + _MARGIN[1]

    def within_noise(self) -> list[Fitted]:
        """The models that the best doesn't beat on the validation part, smallest first."""
        best = self.best_first()[0]
        return [each for each in self.smallest_first() if not self.validation.beats(best.score, each.score)]

    def front(self) -> Fitted:
        """The best of those by Akaike's criterion, however narrowly."""
        close = self.within_noise()
        return max(close, key=self.akaike) if len(close) > 1 else close[0]

    def chosen(self) -> Fitted:
        """The smallest of those on which the front one doesn't clearly gain."""
        front = self.front()
        return next(each for each in self.within_noise() if each is front or not self._gains(front, each))

    def is_behind(self, fitted: Fitted, errors: float) -> bool:
        """Whether the front model beats it on the validation part, by so many standard errors."""
        return self.validation.beats(self.front().score, fitted.score, errors=errors)

    def misses(self, family: Family) -> int:
        """How many of the family's last sizes in a row gained nothing on its smaller ones."""
        best, count = self.tried[0], 0
        for fitted in self.of(family):
            gained = self.validation.beats(fitted.score, best.score) or self._gains(fitted, best)
            best, count = (fitted, 0) if gained else (best, count + 1)
        return count

    def _structure(self, channel: DiscreteChannel) -> float:
        return distributed.agreed(structure.significance(channel, self._training.symbols))

    def is_clean(self, fitted: Fitted) -> bool:
        """Whether its residuals show nothing more to learn."""
        return self._known_structure(fitted.likelihood) < 0

    def is_lacking(self, fitted: Fitted) -> bool:
        """Whether they clearly show something. Between the two, it may be chance."""
        return self._known_structure(fitted.likelihood) > _CLEARLY

    def lead(self, fitted: Fitted, dimension: int) -> float:
        """By how much it validates better than every model up to this dimension, in bits per use."""
        scores = [each.score for each in self.tried if each.tuned.dimension <= dimension]
        return self.validation.mean(fitted.score - self.validation.best(scores)).value

    def is_complete(self, fitted: Fitted) -> bool:
        """Whether the record fixes the model's state, and its residuals are clean."""
        return _is_determined(fitted.likelihood) and self.is_clean(fitted)

    def explains_all(self, channel: DiscreteChannel) -> bool:
        """The same, of a channel in a search."""
        return _is_determined(channel) and self._structure(channel) < 0


def _is_determined(channel: DiscreteChannel) -> bool:
    return distributed.agreed(channel.hidden_change() < _DETERMINED)
