"""The proposer of equalisers: which forms are tried, and when one is worth a place beside the other kinds."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qsclearn.channels.equaliser import EqualiserChannel
from qsclearn.channels.equaliser.stages import Stages
from qsclearn.channels.families import EQUALISER
from qsclearn.errors import InputError
from qsclearn.fitting.candidate import Fitted, Fitter
from qsclearn.fitting.contest import Contest
from qsclearn.fitting.equalisers.building import Builder, without_feedback
from qsclearn.fitting.links.survey import surveys_of
from qsclearn.records.coding import Samples
from qsclearn.training import distributed
from qsclearn.training.validation import Validation

_MOST_COLUMNS = 32  # real numbers of a use: the design inverts a matrix of them at every frequency
_FEWEST_USES = 200  # that were observed in the training part
_SHORT = 12  # lags. A trellis and its own filter do better on such a response
_AHEAD = 0.01  # of a filter's energy, that may read samples after its use
_REFINEMENTS = 3  # of the points
_VALIDATION_USES = 30_000  # that compare the forms
# Bits per use that an equaliser must gain on another kind, or on a simpler form. Reading earlier inputs costs
# the decoder and the GMI, so it must gain more.
_WORTHWHILE, _WORTH_FEEDBACK = 0.003, 0.01
_ERRORS = 2.0


def _builder(fitter: Fitter, points: np.ndarray | None = None) -> Builder:
    """By default, the points are the labels' values. Indices and words get levels from the samples."""
    data, coding = fitter.data, fitter.data.metadata.coding
    assert isinstance(coding.outputs, Samples)
    points = coding.alphabets()[0].points if points is None else points
    if points is None or (len(points) > 2 and points.dtype.kind != "c" and points.min() >= 0):
        levels = surveys_of(data)[0].levels[:, : 1 + coding.outputs.is_complex]
        points = levels @ np.array([1, 1j])[: levels.shape[1]]
    return Builder(data.parts.train, coding.outputs, data.law, points)


def _forms(fitter: Fitter, only_if_needed: bool) -> Iterator[tuple[Builder, Stages]]:
    """The simplest first. With `only_if_needed`, there are none for a short response that stands still."""
    builder = _builder(fitter)
    still, lags = builder.still()
    moves = builder.moves(still if len(lags) else builder.unfiltered())
    if only_if_needed and not moves and (not len(lags) or np.ptp(lags) <= _SHORT):
        return
    for _ in range(0 if moves else _REFINEMENTS):
        points = builder.moved_points(still)
        if points is None:
            break
        builder = _builder(fitter, points)
        still = builder.still()[0]
    found = [still]
    if not moves and builder.train.streams == 1:
        found += filter(None, [builder.shortening(still)])
    if moves:
        found.append(builder.tracking(builder.unfiltered(), offset=False))
        if len(lags):
            refined = builder.behind_gains(builder.tracking(still, offset=False))
            found.append(builder.tracking(refined, offset=False))
        if not builder.is_complex:  # a fading intensity takes its mean along
            found.append(builder.tracking(found[-1], offset=True))
    for stages in found:
        yield builder, without_feedback(stages)
    for stages in found:
        if len(stages.feedback):
            yield builder, stages


def _gains(validation: Validation, score: np.ndarray, on: np.ndarray, loses_the_decoder: bool) -> bool:
    least = _WORTH_FEEDBACK if loses_the_decoder else _WORTHWHILE
    return validation.mean(score - on).value > least and validation.beats(score, on, errors=_ERRORS)


def _best(fitter: Fitter, only_if_needed: bool) -> EqualiserChannel | None:
    validation = replace(fitter.validation, symbols=fitter.validation.symbols.head(_VALIDATION_USES))
    best, its_score = None, np.zeros(0)
    for builder, stages in _forms(fitter, only_if_needed):
        channel = EqualiserChannel(builder.calibrated(stages))
        score = validation.score(channel)
        if best is None or _gains(validation, score, its_score, channel.feeds_back and not best.feeds_back):
            best, its_score = channel, score
    return best


def _obstacle(fitter: Fitter) -> str | None:
    train, outputs = fitter.data.parts.train, fitter.data.metadata.coding.outputs
    assert isinstance(outputs, Samples)
    if train.inputs == 1 or train.weights is not None:
        return "needs inputs, and uses in their order"
    if outputs.columns > _MOST_COLUMNS:
        return f"reads at most {_MOST_COLUMNS} real numbers a use: sum or decimate the samples first"
    if np.count_nonzero(train.y < train.outputs) < _FEWEST_USES:
        return f"needs {_FEWEST_USES} outputs in the training part"
    return None if fitter.settings.size in (None, 1) else "has the size 1"


def _may_gain(fitter: Fitter, rival: Fitted) -> bool:
    """Whether an equaliser is worth a try beside a trellis. A shot's filter would mostly lack its samples."""
    if fitter.objective != "lower-bound" or fitter.settings.size or fitter.data.parts.train.is_shots:
        return False
    entropy = -fitter.data.law.source.log_terms(fitter.validation.symbols).mean()
    return not _obstacle(fitter) and entropy - rival.score.mean() > _WORTHWHILE


def _at_its_delay(contest: Contest, fitter: Fitter, stages: Stages) -> tuple[Fitter, Stages]:
    """Each input is paired with the end of its pulse, so that the record's end cuts no scored one off."""
    energies = (np.abs(stages.taps) ** 2).sum((1, 2)).cumsum()
    later = stages.lead - int(np.searchsorted(energies, _AHEAD * energies[-1]))
    later = min(later, len(fitter.validation.symbols) // 2)  # so that no training output holds a scored input
    delay, is_free = fitter.data.metadata.coding.delay - later, contest.settings.delay is None
    if later > _SHORT and is_free and not fitter.data.parts.train.is_shots and contest.admit(delay):
        return contest.fitter_at(delay, analogue=True), stages._replace(lead=stages.lead - later)
    return fitter, stages


def propose(contest: Contest) -> list[Fitted]:
    """Beside other kinds, only an equaliser that clearly beats the best trellis."""
    rivals = [fitted for fitted in contest.tried if fitted.is_analogue]
    rival = max(rivals, key=lambda fitted: fitted.score.mean(), default=None)
    if contest.settings.model == EQUALISER.name:
        fitter, to_beat = contest.fitter, None
        obstacle = _obstacle(fitter)
        if obstacle:
            raise InputError(f"An equaliser, which is also the model for several streams, {obstacle}.")
    elif rival and _may_gain(contest.fitter_of(rival.tuned), rival):
        fitter, to_beat = contest.fitter_of(rival.tuned), rival.score
    else:
        return []
    fitter.runner.progress.show("an equaliser: least squares")
    best = distributed.agreed(_best(fitter, only_if_needed=to_beat is not None))
    if best is None:
        return []
    if to_beat is not None and not _gains(
        fitter.validation, fitter.validation.score(best), to_beat, best.feeds_back
    ):
        return []
    fitter, stages = _at_its_delay(contest, fitter, best.stages)
    channel = fitter.attached(EqualiserChannel(stages))
    described = rival.likelihood if rival and rival.likelihood.is_law else channel
    fitted = Fitted(EQUALISER.name, described, channel, fitter.validation.score(channel))
    fitter.offer(fitted)
    return [fitted]


def refitted(fitter: Fitter, start: EqualiserChannel) -> EqualiserChannel:
    """An equaliser of the same form as `start`, from this fitter's training part."""
    builder, own = _builder(fitter, start.stages.points), start.stages
    stages, offset = builder.still()[0], own.moving > len(own.remaining)
    if len(own.register):
        stages = builder.shortening(stages, len(own.register)) or stages
    if own.moving:
        is_filtered = len(own.taps) > 1 or len(own.feedback)
        stages = (
            builder.behind_gains(builder.tracking(stages, False)) if is_filtered else builder.unfiltered()
        )
        stages = builder.tracking(stages, offset)
    stages = builder.calibrated(stages if len(own.feedback) else without_feedback(stages))
    return fitter.attached(EqualiserChannel(distributed.agreed(stages)))
