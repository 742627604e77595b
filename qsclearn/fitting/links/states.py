"""When hidden states of the noise and the gain are tried, and how least squares then allows for them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qsclearn.fitting.candidate import Fitter
from qsclearn.fitting.links.regression import Part
from qsclearn.fitting.links.residuals import promise_of_states
from qsclearn.fitting.links.survey import Survey
from qsclearn.fitting.links.switching import Residuals, find_states
from qsclearn.fitting.links.trials import Judge, Trial

FEW_INPUTS = 4  # a readout has a handful of blobs, so it suits no larger constellation
FEW_CODES = 8  # of a converter. A table over so few is easily learned
_GLANCE = 45_000  # training uses that say whether to look for states
_PASSES = 2  # of finding them


def _residuals(trial: Trial, part: Part) -> Residuals:
    return Residuals.of(trial.starts.without_states(trial.form), part.symbols)


def _may_be_readout(fitter: Fitter, trial: Trial) -> bool:
    """Whether a readout will be tried that suits the record. Clusters and swapped blobs are left to that."""
    channel = trial.channel
    return bool(fitter.settings.hidden_families) and channel.memory == 0 and channel.inputs <= FEW_INPUTS


def _has_few_codes(trial: Trial) -> bool:
    samples = trial.survey.train.symbols.head(_GLANCE).observed()
    return samples.shape[1] == 1 and len(np.unique(samples[np.isfinite(samples)])) <= FEW_CODES


def calls_for_states(fitter: Fitter, trial: Trial, bits: float) -> bool:
    """Whether states might gain so many `bits` per use. The promise is rough, so half of that will do."""
    # The errors of a metric or of a few codes are never Gaussian, so only what lasts is a sign of states.
    lasting = _may_be_readout(fitter, trial) or not trial.channel.is_law or _has_few_codes(trial)
    seen = Residuals.of(trial.starts.without_states(trial.form), trial.survey.train.symbols.head(_GLANCE))
    return trial.channel.inputs > 1 and promise_of_states(seen, lasting=lasting) > bits / 2


def _switching(fitter: Fitter, trial: Trial, bits: float) -> Survey | None:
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


def best_with_states(judge: Judge, plain: Trial, grow: Callable[[Survey], list[Trial]], bits: float) -> Trial:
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
