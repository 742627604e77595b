"""Which of several candidates is best."""

from collections.abc import Iterable

from qsclearn.fitting.candidate import Fitted, Fitter

# By Akaike's criterion, a larger model must gain so many bits in all, and so many more for each use. Without
# the first, a search finds a memory in pure noise too often.
_LEAST_BITS, _LEAST_GAIN = 10.0, 5e-5


class Ranking:
    """The validation part says which candidates may be best, and three rules decide among those.

    1. A model of the record's labels goes before one that reads them as samples.
    2. Among models of labels, one drops out if another is clearly better by Akaike's criterion. On a short
       record, validation alone can't tell models apart that differ by 0.01 bit.
    3. Of each kind's smallest model, the one with the fewest parameters wins.

    Args:
        fitter: its validation part scored all the candidates, and its training part trained those of labels.
    """

    def __init__(self, fitter: Fitter, tried: Iterable[Fitted] = ()) -> None:
        self.fitter, self.validation, self.tried = fitter, fitter.validation, list(tried)

    def smallest_first(self) -> list[Fitted]:
        """Of equal dimension, a classical memory counts as smaller than a quantum one."""
        return sorted(self.tried, key=lambda fitted: (fitted.tuned.dimension, -fitted.tuned.size))

    def best_first(self) -> list[Fitted]:
        """By their validation scores alone."""
        return sorted(self.tried, key=lambda fitted: -self.validation.mean(fitted.score).value)

    def within_noise(self) -> list[Fitted]:
        """Those that the best doesn't beat on the validation part, after the first rule; smallest first."""
        best = self.best_first()[0]
        close = [each for each in self.smallest_first() if not self.validation.beats(best.score, each.score)]
        return [each for each in close if not each.is_analogue] or close

    def gains(self, fitted: Fitted, on: Fitted) -> bool:
        """Whether a model of labels is clearly better than another by Akaike's criterion."""
        margin = _LEAST_BITS / self.fitter.judged_uses + _LEAST_GAIN
        return self.fitter.akaike(fitted) > self.fitter.akaike(on) + margin

    def front(self) -> Fitted:
        """Of the models of labels within the noise, the best by Akaike's criterion, however narrowly."""
        close = self.within_noise()
        return max(close, key=self.fitter.akaike) if len(close) > 1 else close[0]

    def simplest(self) -> Fitted:
        """The winner without the second rule."""
        return _fewest_parameters(self.within_noise())

    def chosen(self) -> Fitted:
        close = self.within_noise()
        if close[0].is_analogue:
            return _fewest_parameters(close)
        front = self.front()
        return _fewest_parameters([each for each in close if each is front or not self.gains(front, each)])


def _fewest_parameters(smallest_first: list[Fitted]) -> Fitted:
    """A kind's larger model never wins this way: a long trellis has few parameters, but is slow to use."""
    of_each_kind: dict[str, Fitted] = {}
    for fitted in smallest_first:
        of_each_kind.setdefault(fitted.tuned.kind, fitted)
    return min(of_each_kind.values(), key=lambda fitted: fitted.tuned.free_parameters)
