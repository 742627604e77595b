"""The proposer of equalisers: which forms are tried, and when one is worth a place beside the other kinds."""

from dataclasses import replace
from functools import cache, reduce

import numpy as np

from qsclearn.channels.base import Channel
from qsclearn.channels.equaliser import EqualiserChannel
from qsclearn.channels.equaliser.stages import Stages
from qsclearn.channels.families import EQUALISER
from qsclearn.errors import InputError
from qsclearn.fitting.candidate import Fitted, Fitter
from qsclearn.fitting.contest import Contest
from qsclearn.fitting.equalisers.building import Builder, normalised, reach_in
from qsclearn.fitting.equalisers.calibration import (
    calibrated,
    moved_points,
    moved_warp,
    with_states,
    without_feedback,
)
from qsclearn.fitting.equalisers.signs import has_distant_taps, has_moving_gain
from qsclearn.fitting.links.survey import surveys_of
from qsclearn.records.coding import Samples
from qsclearn.training import distributed
from qsclearn.training.validation import Validation

_MOST_COLUMNS = 32  # real numbers of a use: the design inverts a matrix of them at every frequency
_FEWEST_USES = 200  # that were observed in the training part
_SIGN_USES, _OUTLIER = 42_000, 5.0  # a trellis's residuals that are read, and where they are clipped
_SHORT = 12  # lags that a filter may read ahead at little cost
_SPREAD, _AHEAD = 0.2, 0.01  # of a filter's energy, on later samples: what moves the delay, and what is left
_MOST_OF_IT = 0.5  # of the samples' power. A response that explains less may be the mean of one that turns
_REFINEMENTS = 3  # of the points
_VALIDATION_USES = 30_000  # that compare the forms
# Bits per use that an equaliser must gain on another kind, or on a simpler form. Reading earlier inputs costs
# the decoder and the GMI, so it must gain more.
_WORTHWHILE, _WORTH_FEEDBACK = 0.003, 0.01
_ERRORS = 2.0
# A gain that is large needs no such errors: if it comes from one deep fade, it is hardly more than its own.
_LARGE, _CHANCE_BITS = 0.03, 20.0


def _points(fitter: Fitter) -> np.ndarray:
    """The labels' values. Indices and words get levels from the samples."""
    coding = fitter.data.metadata.coding
    assert isinstance(coding.outputs, Samples)
    points = coding.alphabets()[0].points
    if points is None or (len(points) > 2 and points.dtype.kind != "c" and points.min() >= 0):
        levels = surveys_of(fitter.data)[0].levels[:, : 1 + coding.outputs.is_complex]
        points = levels @ np.array([1, 1j])[: levels.shape[1]]
    return points


def _reads_values(fitter: Fitter) -> bool:
    """Whether the inputs are continuous and independent, and nobody asked for their levels."""
    data = fitter.data
    return (
        data.parts.train.values is not None and fitter.settings.x_levels is None and data.law.is_independent
    )


def _builder(fitter: Fitter, points: np.ndarray | None) -> Builder:
    outputs = fitter.data.metadata.coding.outputs
    assert isinstance(outputs, Samples)
    return Builder(fitter.data.parts.train, outputs, fitter.data.law, points)


def _still_or_opening(builder: Builder) -> tuple[Stages, float]:
    still, energy = builder.still()
    if energy > _MOST_OF_IT * builder.signal.shape[1]:
        return still, energy
    opening, its_energy = builder.opening()
    return (opening, its_energy) if its_energy > 2 * energy else (still, energy)


def _behind_warp(builder: Builder, still: Stages) -> Stages:
    """With the nonlinearity that continuous inputs pass. If they show none, it is `still` itself."""
    for _ in range(_REFINEMENTS):
        warp = moved_warp(still, builder.train)
        if warp is None:
            break
        still = builder.behind(warp).still()[0]
    return still


def _forms(fitter: Fitter) -> tuple[Builder, list[Stages]]:
    """The simplest first. Each may also be tried without its feedback."""
    builder = _builder(fitter, None if _reads_values(fitter) else _points(fitter)).without_offset()
    still, energy = _still_or_opening(builder)
    steady = [] if builder.frequency else [still]
    if steady and still.is_continuous and (warped := _behind_warp(builder, still)) is not still:
        steady.append(warped)
    if builder.frequency or builder.moves(still if energy else builder.unfiltered()):
        filters = [builder.unfiltered(), *([builder.behind_gains(still)] if energy else [])]
        offsets = [False] if builder.is_complex else [False, True]  # a fading intensity takes its mean along
        return builder, steady + [builder.tracking(each, offset) for each in filters for offset in offsets]
    if still.is_continuous:
        return builder, steady
    for _ in range(_REFINEMENTS):
        points = moved_points(still, builder.train)
        if points is None:
            break
        builder = _builder(fitter, points)
        still = builder.still()[0]
    shortening = builder.shortening(still) if builder.train.streams == 1 else None
    return builder, [still] if shortening is None else [still, shortening]


def _gains(validation: Validation, score: np.ndarray, on: np.ndarray, loses_the_decoder: bool) -> bool:
    least = _WORTH_FEEDBACK if loses_the_decoder else _WORTHWHILE
    gain = validation.mean(score - on).value
    is_large = gain > _LARGE + _CHANCE_BITS / validation.symbols.uses
    return is_large or (gain > least and validation.beats(score, on, errors=_ERRORS))


def _best(fitter: Fitter) -> EqualiserChannel:
    validation = replace(fitter.validation, symbols=fitter.validation.symbols.head(_VALIDATION_USES))
    score = cache(validation.score)

    def better(best: EqualiserChannel, other: EqualiserChannel) -> EqualiserChannel:
        loses_the_decoder = other.feeds_back and not best.feeds_back
        return other if _gains(validation, score(other), score(best), loses_the_decoder) else best

    builder, forms = _forms(fitter)
    forms = [*map(without_feedback, forms), *(each for each in forms if len(each.feedback))]
    channels = [EqualiserChannel(calibrated(stages, builder.train)) for stages in forms]
    # A tracker may only imitate a gain that switches, so the simplest form gets hidden states too.
    tried = list(dict.fromkeys([channels[0], reduce(better, channels)]))
    switching = [with_states(each.stages, builder.train) for each in tried]
    tried += [EqualiserChannel(stages) for stages in switching if stages]
    return reduce(better, sorted(tried, key=lambda each: each.feeds_back))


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
    if fitter.objective != "lower-bound" or fitter.settings.size or _obstacle(fitter):
        return False
    if _reads_values(fitter):
        return True
    entropy = -fitter.data.law.source.log_terms(fitter.validation.symbols).mean()
    if fitter.data.parts.train.is_shots or entropy - rival.score.mean() < _WORTHWHILE:
        return False
    law = rival.likelihood
    # A carrier phase that explains so little may be a false one, which would scramble the residuals.
    # Or the trellis may have missed a true one, behind dispersion.
    is_poor = rival.score.mean() < entropy / 2
    if is_poor and (law.has_carrier or _builder(fitter, _points(fitter)).frequency_offset()):
        return True
    train, validation = (part.head(_SIGN_USES) for part in fitter.data.parts[:2])
    points = normalised(_points(fitter), train)
    for part in validation, train:
        sent, errors = points[part.all_inputs()], np.nan_to_num(law.residuals(part)).clip(-_OUTLIER, _OUTLIER)
        if has_moving_gain(sent, errors):
            return True
    return has_distant_taps(sent, errors, reach_in(train))


def _at_its_delay(contest: Contest, fitter: Fitter, stages: Stages) -> tuple[Fitter, Stages]:
    """Each input is paired with the end of its pulse, so that the record's end cuts no scored one off."""
    energies = (np.abs(stages.taps) ** 2).sum((1, 2)).cumsum()
    later = stages.lead - int(np.searchsorted(energies, _AHEAD * energies[-1]))
    later = min(later, len(fitter.validation.symbols) // 2)  # so that no training output holds a scored input
    delay, is_free = fitter.data.metadata.coding.delay - later, contest.settings.delay is None
    is_spread = stages.lead > _SHORT and energies[stages.lead - _SHORT - 1] > _SPREAD * energies[-1]
    if is_spread and is_free and not fitter.data.parts.train.is_shots and contest.admit(delay):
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
    elif rival and distributed.agreed(_may_gain(contest.fitter_of(rival.tuned), rival)):
        fitter, to_beat = contest.fitter_of(rival.tuned), rival.score
    else:
        return []
    fitter.runner.progress.show("an equaliser: least squares")
    best = distributed.agreed(_best(fitter))
    validation = fitter.validation
    if best.reads_values and not best.feeds_back:  # it is the simpler model, so the ranking decides
        to_beat = None
    if to_beat is not None and not _gains(validation, validation.score(best), to_beat, best.feeds_back):
        return []
    fitter, stages = _at_its_delay(contest, fitter, best.stages)
    channel = fitter.attached(EqualiserChannel(stages))
    described = rival.likelihood if rival and rival.likelihood.is_law else channel
    fitted = Fitted(EQUALISER.name, described, channel, fitter.validation.score(channel))
    fitter.offer(fitted)
    return [fitted]


def refitted(fitter: Fitter, start: EqualiserChannel) -> EqualiserChannel:
    """An equaliser of the same form as `start`, from this fitter's training part."""
    own = start.stages
    builder = _builder(fitter, None if own.is_continuous else own.points)
    builder = builder.without_offset() if own.moving else builder
    stages, offset = _still_or_opening(builder)[0], own.moving > len(own.remaining)
    if len(own.warp):
        stages = _behind_warp(builder, stages)
    if len(own.register):
        stages = builder.shortening(stages, len(own.register)) or stages
    if own.moving:
        is_filtered = len(own.taps) > 1 or len(own.feedback)
        stages = builder.behind_gains(stages) if is_filtered else builder.unfiltered()
        stages = builder.tracking(stages, offset)
    stages = calibrated(stages if len(own.feedback) else without_feedback(stages), builder.train)
    if own.states.size > 1:
        stages = with_states(stages, builder.train) or stages
    return fitter.attached(EqualiserChannel(distributed.agreed(stages)))


def unfiltered(fitter: Fitter, chosen: Channel) -> EqualiserChannel:
    """One that reads continuous inputs as the `chosen` equaliser does, and only each use's own samples."""
    assert isinstance(chosen, EqualiserChannel)
    builder = _builder(fitter, None).behind(chosen.stages.warp)
    return fitter.attached(EqualiserChannel(calibrated(builder.unfiltered(), builder.train)))
