"""Choosing a link's causal model and its metric, on the validation part."""

from dataclasses import replace
from functools import partial

from qsclearn.channels.base import Channel
from qsclearn.channels.trellis import TrellisChannel
from qsclearn.channels.trellis.values import memory_of
from qsclearn.fitting.candidate import Fitted, Fitter
from qsclearn.fitting.links import budget, filters
from qsclearn.fitting.links.residuals import unexplained
from qsclearn.fitting.links.states import best_with_states, calls_for_states
from qsclearn.fitting.links.survey import Survey, surveys_of
from qsclearn.fitting.links.trials import STATE_GAIN, WORTHWHILE, Judge, Trial
from qsclearn.fitting.result import Curves

# All in bits per use.
_COMPLETE = 0.002  # a causal model that leaves less than this is the channel, and no metric beats it
_TRAINING_GAIN = 0.01  # the most that tuning is expected to add to a causal model's bound
_TRUNCATED = 0.05  # a causal model that leaves out more of the response may not show hidden states

_OF_TRUNCATION = 0.1  # the share of that loss which states may gain by imitating the interference


def _name(channel: TrellisChannel) -> str:
    hidden = "-phase" * channel.has_carrier + "-states" * (channel.shape.states > 1)
    return f"trellis-{channel.size}" + "-causal" * channel.is_law + hidden


def _memories(fitter: Fitter, survey: Survey, memory: int | None) -> range:
    return budget.memories(fitter, survey) if memory is None else range(memory, memory + 1)


def _causal_trials(judge: Judge, survey: Survey, memory: int | None) -> list[Trial]:
    memories = _memories(judge.fitter, survey, memory)
    _, linear, order = filters.best_order(survey.moments, memories)
    # An input may act only through products with others, which the linear choice can't see.
    trial = judge.grown(survey, range(linear, memories.stop), order)
    if not order or trial.form is trial.starts.branches[0]:
        return [trial]
    # A nonlinearity can pass for coloured noise.
    linear = filters.best_order(survey.moments, memories, orders=[0]).memory
    return [judge.grown(survey, range(linear, memories.stop), 0), trial]


def _metric_trials(judge: Judge, survey: Survey, memory: int | None, below: int | None) -> list[Trial]:
    memories = _memories(judge.fitter, survey, memory)
    memories = range(memories.start, memories.stop if below is None else min(memories.stop, below))
    return [judge.grown(survey, memories, None)] if memories else []


def _truncation(causal: Trial) -> float:
    return filters.truncation(causal.survey, causal.channel.memory, causal.channel.shape.taps - 1)


def _may_hide_states(causal: Trial) -> bool:
    """Whether its residuals are mostly interference, or have directions with no noise."""
    return _truncation(causal) > _TRUNCATED or causal.starts.is_singular(causal.form)


def _causal_start(fitter: Fitter, memory: int | None) -> Trial:
    judge = Judge(fitter, "likelihood")
    grow = partial(_causal_trials, judge, memory=memory)
    by_survey = [grow(survey) for survey in surveys_of(fitter.data)]
    best = judge.best([trial for trials in by_survey for trial in trials])
    bits = STATE_GAIN + _OF_TRUNCATION * max(_truncation(best), 0)
    if not (best.survey.jumps or calls_for_states(fitter, best, bits)):
        return best
    plain = [judge.best(trials) for trials in by_survey if not trials[0].survey.jumps]
    return judge.best([best, *(best_with_states(judge, each, grow, bits) for each in plain)])


def _metric_start(judge: Judge, causal: Trial, memory: int | None, complete: bool) -> Trial | None:
    """Beside a `complete` causal model, only a smaller trellis could be of use."""
    fitter, trials = judge.fitter, list[Trial]()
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
        elif _may_hide_states(causal) and calls_for_states(fitter, best, STATE_GAIN):
            trials.append(best_with_states(judge, best, grow, STATE_GAIN))
    return judge.best(trials)


def _offered(causal: Fitted, channel: TrellisChannel) -> Fitted:
    """A candidate that begins with the causal model's history."""
    curves = Curves({}, list(causal.curves.stages))
    return replace(
        causal, name=_name(channel), tuned=channel, curves=curves, converged_by={**causal.converged_by}
    )


def _for_the_bound(fitter: Fitter, start: Trial, causal: Fitted, memory: int | None) -> list[Fitted]:
    judge = Judge(fitter, "lower-bound")
    value = judge.value(start.channel)
    complete = _truncation(start) < _COMPLETE and unexplained(fitter, causal) < _COMPLETE
    metric = _metric_start(judge, start, memory, complete)
    if complete and (metric is None or metric.value < value - WORTHWHILE / 2):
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
    judge, trials = Judge(fitter, "lower-bound"), list[Trial]()
    for survey in surveys_of(fitter.data):
        if not survey.jumps:
            starts = judge.starts(survey, filters.shortening(survey, 0))
            trials.append(judge.trial(survey, starts, starts.branches[0]))
    return judge.best(trials).channel
