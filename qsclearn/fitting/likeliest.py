"""Which candidate describes the channel. That need not be the one with the best bound."""

from collections.abc import Callable, Sequence

import numpy as np

from qsclearn.channels.base import Channel
from qsclearn.fitting.candidate import Fitted, Fitter


def likeliest(chosen: Fitted, tried: Sequence[Fitted], fitter_of: Callable[[Channel], Fitter]) -> Fitted:
    """The candidate whose likelihood fit predicts the validation part best.

    Within the noise of the best, that is the `chosen` one if possible, and else the first of those `tried`.
    `fitter_of` gives the fitter at a channel's delay.
    """
    by_model: dict[int, Fitted] = {}
    for fitted in (chosen, *tried):  # several metrics may share one causal model
        by_model.setdefault(id(fitted.likelihood), fitted)
    candidates = list(by_model.values())
    if len(candidates) == 1 or not chosen.likelihood.is_law:
        return chosen
    scored = [_by_output(fitted.likelihood, fitter_of(fitted.likelihood)) for fitted in candidates]
    shared = np.logical_and.reduce([paired for _, paired in scored])
    validation = fitter_of(chosen.likelihood).data.validation_of("likelihood")
    return candidates[validation.first_within_noise([score * shared for score, _ in scored])]


def _by_output(channel: Channel, fitter: Fitter) -> tuple[np.ndarray, np.ndarray]:
    """The log-likelihood of each validation output, in the record's order, and whether the model reads it.

    A shot loses other outputs at each delay, and densities of different outputs don't compare.
    """
    validation = fitter.data.validation_of("likelihood")
    symbols, score = validation.symbols, validation.score(channel)
    paired = (symbols.y < symbols.outputs) | channel.metadata.coding.losses(symbols)
    back = -channel.delay if symbols.is_shots else 0
    return np.roll(score, back), np.roll(paired, back)
