"""Choosing a link's causal model and its metric, on the validation part."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from qsclearn.channels.base import Channel
from qsclearn.channels.trellis import TrellisChannel
from qsclearn.channels.trellis.values import memory_of
from qsclearn.fitting.candidate import Fitted, Fitter
from qsclearn.fitting.links import budget, filters
from qsclearn.fitting.links.branches import Branches
from qsclearn.fitting.links.regression import Part
from qsclearn.fitting.links.residuals import promise_of_states, unexplained
from qsclearn.fitting.links.starts import Starts
from qsclearn.fitting.links.survey import Survey, surveys_of
from qsclearn.fitting.links.switching import Residuals, find_states
from qsclearn.fitting.result import Curves
from qsclearn.training.validation import Validation

# All in bits per use.
_WORTHWHILE = 0.0004  # what a larger or freer model must gain
_SATURATED = 0.0005  # below the inputs' entropy, where no model can gain more
_COMPLETE = 0.002  # a causal model that leaves less than this is the channel, and no metric beats it
_TRAINING_GAIN = 0.01  # the most that tuning is expected to add to a causal model's bound
_STATE_GAIN = 0.003  # what a hidden state must gain in likelihood, and be able to gain in the bound
_TRUNCATED = 0.05  # a causal model that leaves out more of the response may not show the states

_OF_TRUNCATION = 0.01  # the share of that loss which the remaining interference can make states gain
FEW_INPUTS = 4  # a readout has a handful of blobs, so it suits no larger constellation
_CHANCE_BITS = 2.0  # in the whole validation part: what the better of two equal models gains
_GLANCE = 45_000  # training uses that say whether to look for hidden states
_PASSES = 2  # of finding hidden states
_MISSES = 2  # memories in a row that gain nothing. One is not enough: a response may have a gap


@dataclass(frozen=True)
class _Trial:
    """A least-squares start, with its objective on the head of the validation part."""

    survey: Survey
    starts: Starts
    form: Branches
    channel: TrellisChannel
    value: float


class _Judge:
    """Compares starts by one objective. A later one must gain enough to replace an earlier one."""

    def __init__(self, fitter: Fitter, objective: str) -> None:
        self.fitter, symbols = fitter, surveys_of(fitter.data)[0].validation.symbols
        self._validation = Validation(symbols, objective, fitter.data.law.source)
        self._margin = _WORTHWHILE + _CHANCE_BITS / symbols.uses
        self._entropy = -self._validation.mean(fitter.data.law.source.log_terms(symbols)).value

    def value(self, channel: Channel) -> float:
        return self._validation.mean(self._validation.score(channel)).value

    def gains(self, value: float, on: float) -> bool:
        return value > on + self._margin

    def is_saturated(self, value: float) -> bool:
        return self._validation.objective == "lower-bound" and value > self._entropy - _SATURATED

    def leaves_room(self, value: float) -> bool:
        """Whether hidden states could raise this bound enough."""
        return value < self._entropy - _STATE_GAIN

    def trial(self, survey: Survey, starts: Starts, form: Branches) -> _Trial:
        channel = starts.channel(form)
        self.fitter.data.attach(channel)
        self.fitter.runner.progress.show(f"{channel.family.describe(channel.size)}: least squares")
        return _Trial(survey, starts, form, channel, self.value(channel.to(self.fitter.runner.device)))

    def starts(self, survey: Survey, linear_filter: filters.Filter) -> Starts:
        return Starts(survey, linear_filter, budget.phases(self.fitter, survey, linear_filter.memory))

    def best(self, trials: Sequence[_Trial]) -> _Trial:
        """The first that the highest doesn't gain on."""
        highest = max(trial.value for trial in trials)
        return next(trial for trial in trials if not self.gains(highest, trial.value))

    def grown(self, survey: Survey, memories: Sequence[int], order: int | None) -> _Trial:
        """The best memory, grown while it pays, and then the simplest form of its branches that will do.

        The models are causal, with an autoregression of this `order`, or metrics if it is None.
        """
        trials, misses = list[_Trial](), 0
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


def _name(channel: TrellisChannel) -> str:
    hidden = "-phase" * channel.has_carrier + "-states" * (channel.shape.states > 1)
    return f"trellis-{channel.size}" + "-causal" * channel.is_law + hidden


def _memories(fitter: Fitter, survey: Survey, memory: int | None) -> range:
    return budget.memories(fitter, survey) if memory is None else range(memory, memory + 1)


def _causal_trials(judge: _Judge, survey: Survey, memory: int | None) -> list[_Trial]:
    memories = _memories(judge.fitter, survey, memory)
    _, linear, order = filters.best_order(survey.moments, memories)
    # An input may act only through products with others, which the linear choice can't see.
    trial = judge.grown(survey, range(linear, memories.stop), order)
    if not order or trial.form is trial.starts.branches[0]:
        return [trial]
    # A nonlinearity can pass for coloured noise.
    linear = filters.best_order(survey.moments, memories, orders=[0]).memory
    return [judge.grown(survey, range(linear, memories.stop), 0), trial]


def _metric_trials(judge: _Judge, survey: Survey, memory: int | None, below: int | None) -> list[_Trial]:
    memories = _memories(judge.fitter, survey, memory)
    memories = range(memories.start, memories.stop if below is None else min(memories.stop, below))
    return [judge.grown(survey, memories, None)] if memories else []


def _truncation(causal: _Trial) -> float:
    return filters.truncation(causal.survey, causal.channel.memory, causal.channel.shape.taps - 1)


def _may_hide_states(causal: _Trial) -> bool:
    """Whether its residuals are mostly interference, or have directions with no noise."""
    return _truncation(causal) > _TRUNCATED or causal.starts.is_singular(causal.form)


def _residuals(trial: _Trial, part: Part) -> Residuals:
    return Residuals(trial.starts.without_states(trial.form), part.symbols)


def _may_be_readout(fitter: Fitter, trial: _Trial) -> bool:
    """Whether a readout will be tried that suits the record. Clusters and swapped blobs are left to that."""
    channel = trial.channel
    return bool(fitter.settings.hidden_families) and channel.memory == 0 and channel.inputs <= FEW_INPUTS


def _calls_for_states(fitter: Fitter, trial: _Trial, bits: float) -> bool:
    lasting = _may_be_readout(fitter, trial) or not trial.channel.is_law  # a metric's errors aren't Gaussian
    seen = Residuals(trial.starts.without_states(trial.form), trial.survey.train.symbols.head(_GLANCE))
    return trial.channel.inputs > 1 and promise_of_states(seen, lasting=lasting) > bits / 2


def _switching(fitter: Fitter, trial: _Trial, bits: float) -> Survey | None:
    """The trial's survey with the hidden states that its residuals show, if any."""
    survey, seen = trial.survey, _residuals(trial, trial.survey.train)
    posterior = find_states(seen, bits, may_swap=not _may_be_readout(fitter, trial))
    if posterior is None:
        return None
    states = seen.maximisation(posterior)
    weights = seen.trust(states, posterior)
    held_out = _residuals(trial, survey.validation).expectation(states)
    train = replace(survey.train, trust=posterior.chances @ weights)
    validation = replace(survey.validation, trust=held_out.chances @ weights)
    return replace(survey, train=train, validation=validation, states=posterior)


def _with_states(judge: _Judge, plain: _Trial, grow: Callable[[Survey], list[_Trial]], bits: float) -> _Trial:
    """The best model that `grow` gives with hidden states, or else the `plain` one.

    The states first show in a model that they have misled, so they are found again in the better one.
    """
    best = plain
    for _ in range(_PASSES):
        survey = _switching(judge.fitter, best, bits)
        rival = plain if survey is None else judge.best(grow(survey))
        if not judge.gains(rival.value, plain.value):
            break
        best = rival
    return best


def _causal_start(fitter: Fitter, memory: int | None) -> _Trial:
    judge = _Judge(fitter, "likelihood")
    grow = partial(_causal_trials, judge, memory=memory)
    by_survey = [grow(survey) for survey in surveys_of(fitter.data)]
    best = judge.best([trial for trials in by_survey for trial in trials])
    bits = _STATE_GAIN + _OF_TRUNCATION * max(_truncation(best), 0)
    if not (best.survey.jumps or _calls_for_states(fitter, best, bits)):
        return best
    plain = [judge.best(trials) for trials in by_survey if not trials[0].survey.jumps]
    return judge.best([best, *(_with_states(judge, each, grow, bits) for each in plain)])


def _metric_start(judge: _Judge, causal: _Trial, memory: int | None, complete: bool) -> _Trial | None:
    """Beside a `complete` causal model, only a smaller trellis could be of use."""
    fitter, trials = judge.fitter, list[_Trial]()
    grow = partial(_metric_trials, judge, memory=memory, below=causal.channel.memory if complete else None)
    for survey in surveys_of(fitter.data):
        if not any(judge.is_saturated(trial.value) for trial in trials):
            trials += grow(survey)
    if not trials:
        return None
    best = judge.best(trials)
    if judge.leaves_room(best.value):
        if causal.survey.states is not None:
            trials += grow(causal.survey)
        elif _may_hide_states(causal) and _calls_for_states(fitter, best, _STATE_GAIN):
            trials.append(_with_states(judge, best, grow, _STATE_GAIN))
    return judge.best(trials)


def _offered(causal: Fitted, channel: TrellisChannel) -> Fitted:
    """A candidate that begins with the causal model's history."""
    curves = Curves({}, list(causal.curves.stages))
    return replace(
        causal, name=_name(channel), tuned=channel, curves=curves, converged_by={**causal.converged_by}
    )


def _for_the_bound(fitter: Fitter, start: _Trial, causal: Fitted, memory: int | None) -> list[Fitted]:
    judge = _Judge(fitter, "lower-bound")
    value = judge.value(start.channel)
    complete = _truncation(start) < _COMPLETE and unexplained(fitter, causal) < _COMPLETE
    metric = _metric_start(judge, start, memory, complete)
    if complete and (metric is None or metric.value < value - _WORTHWHILE / 2):
        return [causal]
    assert metric is not None
    found = [_offered(causal, metric.channel)]
    if not (complete or judge.is_saturated(metric.value)):
        budget.train(fitter, found[0], metric.channel, "lower-bound")
    reached = judge.value(metric.channel)
    if complete or judge.is_saturated(value):
        found.append(causal)
    elif value + _TRAINING_GAIN > reached and not judge.is_saturated(reached):
        found.append(_offered(causal, start.channel.copy()))
        if budget.is_cheap(fitter, start.channel):
            budget.train(fitter, found[-1], found[-1].tuned, "lower-bound")
    return found


def fit_links(fitter: Fitter, size: int | None) -> list[Fitted]:
    """The trellis models that are worth comparing: a metric, the causal model, or both.

    Args:
        fitter: of a record with analogue outputs.
        size: the number of states, a power of the number of inputs; None chooses it.

    Returns:
        The candidates, the smallest first. All have the same causal model as their `likelihood`.
    """
    memory = None if size is None else memory_of(fitter.data.parts.train.inputs, size)
    start = _causal_start(fitter, memory)
    start.channel.check_optimizer(fitter.optimizer)
    causal = Fitted(_name(start.channel), start.channel, start.channel)
    if not start.starts.is_singular(start.form):
        budget.train(fitter, causal, start.channel, "likelihood")
    found = _for_the_bound(fitter, start, causal, memory) if fitter.objective == "lower-bound" else [causal]
    for fitted in found:
        fitted.score = fitter.validation.score(fitted.tuned)
        fitter.offer(fitted)
    return sorted(found, key=lambda fitted: fitted.tuned.dimension)


def linear_equaliser(fitter: Fitter) -> Channel:
    """The least-squares linear equaliser, unbiased, with one Gaussian about each symbol's level.

    Where the carrier's phase moves, the metric follows it, as a receiver's carrier recovery would. It does
    not follow a hidden state that merely turns the samples, which would be a memory.
    """
    judge, trials = _Judge(fitter, "lower-bound"), list[_Trial]()
    for survey in surveys_of(fitter.data):
        if not survey.jumps:
            starts = judge.starts(survey, filters.shortening(survey, 0))
            trials.append(judge.trial(survey, starts, starts.branches[0]))
    return judge.best(trials).channel
