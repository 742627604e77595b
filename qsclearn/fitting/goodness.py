"""The test of fit: whether the likelihood model describes uses that it was not trained on.

There are two checks. A pattern in the model's errors on its training uses must recur in the held-out ones.
And what training could not show is looked for in the held-out uses alone: counts by their deviance, and any
other record by a pattern in their first half that recurs in the second.
"""

import math
from dataclasses import replace
from itertools import pairwise

from scipy import special

from qsclearn.channels.base import Channel
from qsclearn.channels.parametric import own_model
from qsclearn.fitting.choice import Choice
from qsclearn.fitting.confirmation import on_cpu
from qsclearn.fitting.misfit.contexts import contexts_for
from qsclearn.fitting.misfit.corrections import Search
from qsclearn.fitting.misfit.counts import Counted, counted
from qsclearn.fitting.misfit.tallies import Span
from qsclearn.fitting.misfit.traits import Trait, inputs_of, outputs_of
from qsclearn.fitting.misfit.uses import Stretch, Uses, uses_of
from qsclearn.fitting.rolling import InBlocks
from qsclearn.rates.allowances import about_feedback
from qsclearn.rates.misfit import Misfit
from qsclearn.rates.scoring import likelihood_of
from qsclearn.records.splitting import Parts
from qsclearn.records.symbols import Symbols, joined

_FEWEST = 100  # held-out uses
_FALSE_ALARM = 0.005  # of the first check
_FALSE_CHANGE = 0.001  # of the second
_NEGLIGIBLE = 0.0005  # bits per use
_NEGLIGIBLE_SHARE = 0.05  # of the outputs' entropy, where that is less: rare errors hold few bits
_NEGLIGIBLE_GAP = 0.02  # in a counted frequency
_WORTH_TESTING = 3.0  # standard deviations that a pattern must promise in the second check
_FAR_MORE = 2  # times the size that the first check found
_ENTROPY_USES = 200_000

Names = tuple[str, str]  # of the input and the output


def _searched(uses: Uses, inputs: Trait, outputs: list[Trait]) -> list[Search]:
    """In the training uses and, unless they are counts, in the first half of the held-out ones."""
    searches = [Search(slice(0, uses.training))]
    if uses.record.weights is None:
        searches.append(Search(slice(uses.training, (uses.training + len(uses.record)) // 2)))
    for output in outputs:
        spans = [Span(uses, output, search.where) for search in searches]
        for run in filter(None, contexts_for(uses, inputs, output)):
            for search, span in zip(searches, spans, strict=True):
                search.consider(span, run)
    return searches


def _negligible(channel: Channel, training: Stretch) -> float:
    """In bits per use."""
    if channel.metadata.coding.analogue:
        return _NEGLIGIBLE
    entropy = -likelihood_of(channel, training.symbols.head(_ENTROPY_USES), training.model).value
    return min(_NEGLIGIBLE, _NEGLIGIBLE_SHARE * entropy)


def _recurring(search: Search, uses: Uses, channel: Channel, training: Stretch) -> Misfit:
    """The first check."""
    later = slice(uses.training, len(uses.record))
    read, p_value = round(uses.weights[later].sum()), search.best.p_value(later, channel.free_parameters)
    bits = search.best.gain(later).value if p_value < _FALSE_ALARM else 0
    if bits <= 0:
        return Misfit(read, p_value)
    return Misfit(read, p_value, bits, search.place(later), matters=bits > _negligible(channel, training))


def _or_late(found: Misfit, search: Search, uses: Uses, channel: Channel, training: Stretch) -> Misfit:
    """The result of the second check, if that finds far more than the first one `found`.

    A change in the device can confirm a chance pattern of the training uses, which then explains little.
    """
    last, parameters = slice(search.where.stop, len(uses.record)), channel.free_parameters
    if search.promise < _WORTH_TESTING:
        return found
    p_value = search.best.p_value(last, parameters)
    if p_value >= _FALSE_CHANGE:
        return found
    gain = search.best.gain(last)
    # Held-out uses also show the model's own error, which costs a right one about half a nat a parameter.
    own_error = (parameters + 3 * math.sqrt(2 * parameters)) / (2 * math.log(2) * training.symbols.uses)
    margin = special.stdtrit(gain.degrees_of_freedom, 1 - _FALSE_CHANGE) * gain.stderr
    explained = own_error + _FAR_MORE * (found.bits or 0)
    if gain.value - margin > explained and gain.value > _negligible(channel, training):
        return Misfit(found.uses, p_value, gain.value, search.place(last), matters=True, is_late=True)
    return found


def _by_patterns(channel: Channel, training: Stretch, held_out: list[Stretch], names: Names) -> Misfit:
    uses = uses_of(channel, training, held_out)
    outputs = outputs_of(uses, channel, names[1])
    if not outputs:
        return Misfit(untested="the outputs leave nothing to predict")
    first, *second = _searched(uses, inputs_of(uses, channel, names[0]), outputs)
    found = _recurring(first, uses, channel, training)
    return _or_late(found, second[0], uses, channel, training) if second else found


def _with_deviance(found: Misfit, counts: Counted, parameters: int, negligible: float) -> Misfit:
    deviance = counts.deviance
    found = replace(
        found,
        deviance=deviance.total,
        expected_deviance=deviance.expected,
        sigmas=deviance.sigmas,
        frequencies=counts.frequencies,
        parameters=parameters,
    )
    if not deviance.is_misfit:
        return found
    matters = found.matters or counts.bits > negligible or counts.gap > _NEGLIGIBLE_GAP
    return replace(found, bits=max(counts.bits, found.bits or 0), where=counts.where, matters=matters)


def judged(channel: Channel, training: Stretch, held_out: list[Stretch], names: Names) -> Misfit:
    """The test of the stretches' models. `channel` is of their kind, and has not seen `held_out`."""
    if sum(symbols.uses for _, symbols in held_out) < _FEWEST:
        return Misfit(untested=f"fewer than {_FEWEST} uses were held out")
    coding = channel.metadata.coding
    found = _by_patterns(channel, training, held_out, names)
    if training.symbols.weights is None or coding.analogue or found.untested:
        return found
    counts = counted(training.symbols, held_out, channel.free_parameters, coding, names)
    if counts is None:
        return found
    return _with_deviance(found, counts, channel.free_parameters, _negligible(channel, training))


def _remedies(found: Choice, channel: Channel) -> list[str]:
    settings = found.prepared.settings
    remedies = [] if found.described.converged else ["more --max-steps"]
    if found.prepared.start is not None:
        remedies.append("a model with more freedom than the one that was given, or a fit without it")
    elif settings.size is not None or settings.model != "auto":
        remedies += [f"a --size above {channel.size:,}", "a fit that chooses the kind and size itself"]
    else:
        remedies += [f"--model {channel.kind} with a --size above {channel.size:,}", "more --starts"]
    if channel.metadata.coding.analogue:
        remedies.append("--levels, if the noise has another shape than the model's")
    return remedies


def _advice(found: Choice, channel: Channel, train: Symbols, misfit: Misfit) -> str:
    if misfit.is_late:
        return "The training part hardly shows it, so the device may have changed: try `qsclearn track`."
    remedies = "; or ".join(_remedies(found, channel))
    if misfit.is_saturated:
        return (
            "So first check whether the device drifted between settings, or whether an outcome depends on a "
            f"later setting, which no channel allows. If not, try {remedies}."
        )
    if own_model(channel) is not None:
        return f"The parameters may be off by far more than their errors. Try {remedies}."
    if train.weights is not None:  # counts have no order in time
        return f"Try {remedies}."
    return f"Try {remedies}. If the device drifts, `qsclearn track` shows it."


def _tested(found: Choice, channel: Channel, parts: Parts, scorer: InBlocks | None) -> Misfit:
    prepared = found.prepared
    if scorer is None:
        model = channel.distribution()
        training, held_out = Stretch(model, parts.train), [Stretch(model, part) for part in parts[1:]]
    else:  # the saved model has seen everything, and the first block's has seen the whole opening
        channel = on_cpu(found.described.likelihood)
        training = Stretch(scorer.models[0], joined(parts[:2]))
        blocks = zip(scorer.models, pairwise(scorer.edges), strict=True)
        held_out = [Stretch(model, parts.test.between(a, b)) for model, (a, b) in blocks if a < b]
    misfit = judged(channel, training, held_out, prepared.names)
    if not misfit.matters:
        return misfit
    # Simulations on the recorded inputs have no feedback, by which an input tells of a hidden memory.
    is_hidden = channel.metadata.coding.analogue and channel.size > 1 and not channel.family.is_register
    if is_hidden and about_feedback(channel, prepared.whole, prepared.law, None):
        return Misfit(untested="the inputs react to earlier outputs, which a simulation can't imitate")
    return replace(misfit, advice=_advice(found, channel, parts.train, misfit))


def misfit_of(found: Choice, channel: Channel, parts: Parts, scorer: InBlocks | None) -> Misfit:
    """`channel` is the likelihood fit as saved, at the delay of `parts`. `scorer` stands in if it rolled."""
    try:
        return _tested(found, on_cpu(channel), parts, scorer)
    except Exception as error:  # a user's kind may lack anything, and the fit must not be lost for that
        return Misfit(untested=f"it failed with {type(error).__name__} ({error})")
