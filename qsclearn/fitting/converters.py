"""Outputs with few values may be the codes of a converter. A trellis then reads them as a waveform."""

from dataclasses import replace

from qsclearn.fitting import analogue
from qsclearn.fitting.choice import Choice
from qsclearn.fitting.preparation import Prepared
from qsclearn.training.runner import Runner

_FEW_CODES = 8  # a table over so few is easily learned, so only interference calls for a trellis


def may_be_waveform(prepared: Prepared, nearby: list[int]) -> bool:
    """Whether a trellis could gain on the labels. `nearby` are the delays at which the columns correlate."""
    if prepared.as_samples is None or prepared.objective != "lower-bound" or not nearby:
        return False
    return len(nearby) > 1 or prepared.whole.outputs > _FEW_CODES


def _on_shared_outputs(prepared: Prepared, runner: Runner, choice: Choice, delays: list[int]) -> Choice:
    """With its candidates scored again, on the outputs that all these delays can pair."""
    fitter = prepared.fitter(runner, choice.chosen.tuned.delay, delays)
    for fitted in choice.tried:
        fitted.score = fitter.validation.score(fitted.tuned)
    return replace(choice, fitter=fitter)


def better_reading(
    prepared: Prepared, runner: Runner, nearby: list[int], labelled: Choice
) -> tuple[Prepared, Choice]:
    """The choice among the labels, unless a trellis beats it on the validation part; and its record.

    The bounds compare, since neither depends on the units of the outputs. Mixtures of Gaussians stay out:
    each would shrink onto one code.
    """
    assert prepared.as_samples is not None
    sampled = analogue.choose(prepared.as_samples, runner, nearby)
    delays = [labelled.chosen.tuned.delay, sampled.chosen.tuned.delay]
    if not prepared.split.allows(prepared.whole, delays):
        return prepared, labelled
    tried = [*labelled.tried, *sampled.tried]
    labelled = _on_shared_outputs(prepared, runner, labelled, delays)
    sampled = _on_shared_outputs(prepared.as_samples, runner, sampled, delays)
    if not sampled.fitter.validation.beats(sampled.chosen.score, labelled.chosen.score):
        return prepared, replace(labelled, tried=tried)
    note = (
        f"{prepared.names[1]!r} has only {len(prepared.coding.alphabets()[1].labels)} values, but a trellis "
        "that reads them as a converter's samples did better than any model of labels. --model classical "
        "keeps them as labels."
    )
    return prepared.as_samples, replace(sampled, tried=tried, notes=(note, *sampled.notes))
