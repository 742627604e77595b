"""The proposer of classical and quantum memories: for labels as they are, or behind a readout."""

import math

import numpy as np

from qsclearn.fitting import links
from qsclearn.fitting.candidate import Fitted
from qsclearn.fitting.contest import Contest
from qsclearn.fitting.proposers import sizes
from qsclearn.fitting.proposers.readouts import Readouts

_NEAR_THE_ENTROPY = 0.002  # bits per use: no model can gain more than the inputs' entropy leaves
_UNEXPLAINED = 0.01  # of a trellis's lead: more structure in its residuals makes hidden memory worth a search
_UNEXPLAINED_BITS = (0.0005, 0.01)  # per use: from the least that counts, to what counts behind any lead
_KEPT_BY_DECISIONS = 0.5  # hard decisions keep about this much of what the samples gain from a memory
_CLEAR_LEAD = 0.005  # bits per use by which a trellis with Gaussian residuals must lead to end the choice


def propose(contest: Contest) -> list[Fitted]:
    """Codes get no readout, since each of its Gaussians would shrink onto one code."""
    if not contest.prepared.coding.analogue:
        return sizes.candidates(contest.fitter).tried
    size, waveform, proposed = contest.settings.size, contest.waveform, []
    mixtures = waveform.mixtures_at(contest.delays.best)
    mixtures.offer()
    largest = max(family.largest for family in contest.settings.hidden_families)
    gain = _gain_to_match(contest, mixtures.plain.score) if 1 < (size or 2) <= largest else None
    if gain is not None:
        contest.compared = waveform.for_memory
        with contest.runner.progress.part(0.8):
            proposed += Readouts(waveform.mixtures_at(waveform.for_memory.best)).with_memory(gain)
    if size in (None, 1):
        proposed.append(Readouts(mixtures).memoryless())
    return proposed


def _gain_to_match(contest: Contest, plain: np.ndarray) -> float | None:
    """What a hidden memory must gain on hard decisions to be worth training; None if it can't win at all.

    `plain` is the memoryless model's score.
    """
    equaliser = next((fitted.tuned for fitted in contest.tried if fitted.tuned.family.is_metric), None)
    if equaliser is not None:
        # A few hidden states hold no long response. But they may beat a gain that changes, or exact inputs.
        is_steady = math.isinf(equaliser.tracks_over) and equaliser.hidden_states() is None
        if (is_steady and not equaliser.reads_values) or equaliser.inputs > links.FEW_INPUTS:
            return None
    trellises = [fitted for fitted in contest.tried if fitted.tuned.family.is_register]
    if not trellises:
        return 0.0
    fitter = contest.fitter_of(trellises[0].tuned)
    validation = fitter.validation
    link = max(trellises, key=lambda fitted: validation.mean(fitted.score).value)
    if fitter.objective == "lower-bound":
        entropy = -validation.mean(validation.source.log_terms(validation.symbols)).value
        if entropy - validation.mean(validation.best([link.score, plain])).value < _NEAR_THE_ENTROPY:
            return None
    lead = validation.mean(link.score - plain).value
    # A hidden state that swaps the blobs can pass for a phase or a gain, and leave Gaussian residuals.
    described = link.likelihood
    imitates = link.tuned.has_carrier or described.dimension > described.size == 1
    may_be_blobs = imitates and described.inputs <= links.FEW_INPUTS
    if may_be_blobs or links.unexplained(fitter, link) > np.clip(_UNEXPLAINED * lead, *_UNEXPLAINED_BITS):
        return lead * _KEPT_BY_DECISIONS
    return None if lead > _CLEAR_LEAD else max(lead, 0) + _UNEXPLAINED_BITS[0]
