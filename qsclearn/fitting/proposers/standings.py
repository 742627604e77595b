"""The hidden memories that were tried so far: what each gained, and what it leaves unexplained."""

from functools import cache

from qsclearn.channels.discrete import DiscreteChannel
from qsclearn.channels.families import QUANTUM, Family
from qsclearn.fitting.candidate import Fitted, Fitter
from qsclearn.fitting.proposers import structure
from qsclearn.fitting.ranking import Ranking
from qsclearn.training import distributed

_CLEARLY = 1.2  # standard deviations, which the true channel passes in under one record of a hundred
_FAINTLY = 0.4  # the same, up to which a qubit is taken to explain hard decisions
_DETERMINED = 0.01  # of `hidden_change`. A fit to a larger memory must mimic the rest of it with more noise


class Standings(Ranking):
    """A ranking that grows, with `tried` in the order in which they were added."""

    def __init__(self, fitter: Fitter) -> None:
        super().__init__(fitter)
        self._known_structure = cache(self._structure)

    def add(self, fitted: Fitted) -> None:
        self.tried.append(fitted)
        self.fitter.offer(self.chosen(), settled=True)

    def replace(self, fitted: Fitted, better: Fitted) -> None:
        self.tried[self.tried.index(fitted)] = better
        self.fitter.offer(self.chosen(), settled=True)

    def of(self, family: Family) -> list[Fitted]:
        """Its models that have a memory."""
        return [fitted for fitted in self.tried if fitted.tuned.family is family and fitted.tuned.size > 1]

    def is_behind(self, fitted: Fitted, errors: float) -> bool:
        """Whether the front model beats it on the validation part, by so many standard errors."""
        return self.validation.beats(self.front().score, fitted.score, errors=errors)

    def misses(self, family: Family) -> int:
        """How many of the family's last sizes in a row gained nothing on its smaller ones."""
        best, count = self.tried[0], 0
        for fitted in self.of(family):
            gained = self.validation.beats(fitted.score, best.score) or self.gains(fitted, best)
            best, count = (fitted, 0) if gained else (best, count + 1)
        return count

    def lead(self, fitted: Fitted, dimension: int) -> float:
        """By how much it validates better than every model up to this dimension, in bits per use."""
        scores = [each.score for each in self.tried if each.tuned.dimension <= dimension]
        return self.validation.mean(fitted.score - self.validation.best(scores)).value

    def _structure(self, channel: DiscreteChannel) -> float:
        return distributed.agreed(structure.significance(channel, self.fitter.search.data.parts.train))

    def is_clean(self, fitted: Fitted) -> bool:
        """Whether its residuals show nothing more to learn."""
        return self._known_structure(fitted.likelihood) < 0

    def is_lacking(self, fitted: Fitted) -> bool:
        """Whether they clearly show something. Between the two, it may be chance."""
        return self._known_structure(fitted.likelihood) > _CLEARLY

    def is_complete(self, fitted: Fitted) -> bool:
        """Whether the record fixes the model's state, and its residuals are clean."""
        return _is_determined(fitted.likelihood) and self.is_clean(fitted)

    def is_one_qubit(self) -> bool:
        """Whether a qubit explains what the smaller models clearly lack, and a larger size gained nothing.

        If a smaller model comes close, the qubit may only stand in for a slow memory that is larger.
        """
        front = self.front()
        is_qubit = front.tuned.family is QUANTUM and front.tuned.size == 2
        if not (is_qubit and self.misses(QUANTUM)):
            return False
        if self.fitter.prefix:  # hard decisions never fix the state, since some of them are wrong
            explains = self._known_structure(front.likelihood) < _FAINTLY
        else:
            explains = self.is_complete(front)
        smaller = [each for each in self.tried if each.tuned.dimension < front.tuned.dimension]
        has_rival = len(smaller) > 1  # the first has no memory, and lacks what any memory would explain
        return explains and has_rival and self.is_lacking(max(smaller, key=self.fitter.akaike))

    def explains_all(self, channel: DiscreteChannel) -> bool:
        """The same, of a channel in a search."""
        return _is_determined(channel) and self._structure(channel) < 0


def _is_determined(channel: DiscreteChannel) -> bool:
    return distributed.agreed(channel.hidden_change() < _DETERMINED)
