"""Least-squares starts, and their comparison on the validation part."""

from collections.abc import Sequence
from dataclasses import dataclass

from qsclearn.channels.base import Channel
from qsclearn.channels.trellis import TrellisChannel
from qsclearn.fitting.candidate import Fitter
from qsclearn.fitting.links import budget, filters
from qsclearn.fitting.links.branches import Branches
from qsclearn.fitting.links.starts import Starts
from qsclearn.fitting.links.survey import Survey, surveys_of
from qsclearn.training.validation import Validation

# All in bits per use.
WORTHWHILE = 0.0004  # what a larger or freer model must gain
STATE_GAIN = 0.003  # what a hidden state must gain in likelihood, and be able to gain in the bound
_SATURATED = 0.0005  # below the inputs' entropy, where no model can gain more

_CHANCE_BITS = 2.0  # in the whole validation part: what the better of two equal models gains
_MISSES = 2  # memories in a row that gain nothing. One is not enough: a response may have a gap


@dataclass(frozen=True)
class Trial:
    """A least-squares start, with its objective on the head of the validation part."""

    survey: Survey
    starts: Starts
    form: Branches
    channel: TrellisChannel
    value: float


class Judge:
    """Compares starts by one objective. A later one must gain enough to replace an earlier one."""

    def __init__(self, fitter: Fitter, objective: str) -> None:
        self.fitter, symbols = fitter, surveys_of(fitter.data)[0].validation.symbols
        self._validation = Validation(symbols, objective, fitter.data.law.source)
        self._margin = WORTHWHILE + _CHANCE_BITS / symbols.uses
        self._entropy = -self._validation.mean(fitter.data.law.source.log_terms(symbols)).value

    def value(self, channel: Channel) -> float:
        return self._validation.mean(self._validation.score(channel)).value

    def gains(self, value: float, on: float) -> bool:
        return value > on + self._margin

    def is_saturated(self, value: float) -> bool:
        return self._validation.objective == "lower-bound" and value > self._entropy - _SATURATED

    def leaves_room(self, value: float) -> bool:
        """Whether hidden states could raise this bound enough."""
        return value < self._entropy - STATE_GAIN

    def trial(self, survey: Survey, starts: Starts, form: Branches) -> Trial:
        channel = starts.channel(form)
        self.fitter.data.attach(channel)
        self.fitter.runner.progress.show(f"{channel.family.describe(channel.size)}: least squares")
        return Trial(survey, starts, form, channel, self.value(channel.to(self.fitter.runner.device)))

    def starts(self, survey: Survey, linear_filter: filters.Filter) -> Starts:
        return Starts(survey, linear_filter, budget.phases(self.fitter, survey, linear_filter.memory))

    def best(self, trials: Sequence[Trial]) -> Trial:
        """The first that the highest doesn't gain on."""
        highest = max(trial.value for trial in trials)
        return next(trial for trial in trials if not self.gains(highest, trial.value))

    def grown(self, survey: Survey, memories: Sequence[int], order: int | None) -> Trial:
        """The best memory, grown while it pays, and then the simplest form of its branches that will do.

        The models are causal, with an autoregression of this `order`, or metrics if it is None.
        """
        trials, misses = list[Trial](), 0
        for memory in memories:
            if order is None:
                starts = self.starts(survey, filters.shortening(survey, memory))
            else:
                starts = self.starts(survey, filters.autoregression(survey, memory, order))
            trial = self.trial(survey, starts, starts.branches[-1])
            misses = 0 if all(self.gains(trial.value, other.value) for other in trials) else misses + 1
            trials.append(trial)
            if misses == _MISSES or self.is_saturated(trial.value):
                break
        freest = trials[-1] if self.is_saturated(trials[-1].value) else self.best(trials)
        simpler = [self.trial(survey, freest.starts, form) for form in freest.starts.branches[:-1]]
        first, *freer = [*simpler, freest]
        # A bend has so few parameters that validation only has to refute it.
        bends = bool(freer) and freer[0].form.features.size > first.form.features.size
        return self.best(freer if bends and not self.gains(first.value, freer[0].value) else [first, *freer])
