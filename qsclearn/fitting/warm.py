"""The candidate that is trained from a fit's start."""

import numpy as np

from qsclearn.channels.base import Channel
from qsclearn.fitting.candidate import Fitted
from qsclearn.fitting.contest import Contest
from qsclearn.training.schedule import NearStart

# A zero column of a factor never gets a gradient, so a start must hold some noise: this share of its uses,
# or on a long record this many of them.
_NOISE, _NOISY_USES = 1e-3, 10
_MORE_NOISE = 0.003, 0.01, 0.03, 0.1, 0.3
_PATIENCE = 3  # epochs without a gain on validation


def _by_least_squares(channel: Channel) -> bool:
    return channel.family.is_register or channel.family.is_metric


def _ready(contest: Contest, start: Channel, delay: int, objective: str) -> tuple[Channel, bool]:
    """The start with as much noise as the training part shows, and whether that is more than it had.

    That is one number, so it can be learned from a record that is too short for any other change.
    """
    fitter = contest.fitter_at(delay, contest.prepared.coding.analogue)
    training, options = (
        fitter.search.data.training_of(objective),
        contest.settings.channel_options(start.size),
    )

    def with_noise(noise: float) -> tuple[Channel, np.ndarray]:
        channel = start.as_start(noise, fitter.data.floor, options).double().requires_grad_()
        return channel, training.score(fitter.attached(channel))

    least = with_noise(min(_NOISE, _NOISY_USES / fitter.data.parts.train.uses))
    trials = [least, *map(with_noise, () if _by_least_squares(start) else _MORE_NOISE)]
    channel, score = max(trials, key=lambda trial: training.mean(trial[1]).value)
    return (channel, True) if training.beats(score, least[1]) else (least[0], False)


def _train(
    contest: Contest, fitted: Fitted, channel: Channel, objective: str, *, only_if_better: bool = False
) -> bool:
    """In place. Says whether that gained anything."""
    if _by_least_squares(channel):  # that refits it better, and within a PRBS's limits
        return False
    fitter = contest.fitter_of(channel)
    return fitter.train(
        fitted,
        channel,
        objective,
        objective,
        only_if_better=only_if_better,
        patience=_PATIENCE,
        schedule=NearStart,
    )


def propose(contest: Contest, start: Channel) -> tuple[Fitted, bool]:
    """The candidate, and whether it differs from the start.

    A model that was tuned for the bound goes on beside its likelihood fit, each from where it was.
    """
    described, delay = start.metadata.likelihood or start, contest.delays.best
    its_delay = delay + described.delay - start.delay
    if its_delay != delay and not contest.admit(delay, its_delay):
        its_delay = delay
    likelihood, has_moved = _ready(contest, described, its_delay, "likelihood")
    fitted, fitter = Fitted(f"{start.kind}-{start.size}-warm", likelihood, likelihood), contest.fitter
    has_moved |= _train(contest, fitted, likelihood, "likelihood")
    if fitter.tunes and described is not start:
        fitted.tuned, is_noisier = _ready(contest, start, delay, fitter.objective)
        has_moved |= _train(contest, fitted, fitted.tuned, fitter.objective) or is_noisier
    elif fitter.tunes:
        tuned = likelihood.unrestricted()
        if _train(contest, fitted, tuned, fitter.objective, only_if_better=True):
            fitted.tuned, has_moved = tuned, True
    fitted.score = contest.fitter_of(fitted.tuned).validation.score(fitted.tuned)
    fitter.offer(fitted)
    return fitted, has_moved or bool(contest.settings.subject_to or contest.settings.rank)


def wants_rivals(contest: Contest, start: Channel) -> bool:
    """Whether the start's kind is also fitted afresh: if starts were asked for, or if it needs no search."""
    return contest.settings.starts is not None or _by_least_squares(start)
