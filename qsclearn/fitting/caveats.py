"""What a reader of a fit must be told: warnings about the result, and notes on what was assumed."""

import math

import numpy as np

from qsclearn.channels.base import Channel, source_of
from qsclearn.rates.allowances import CAUSES
from qsclearn.rates.bitwise import AMBIGUOUS, Receiver
from qsclearn.rates.conditions import InputLaw
from qsclearn.rates.estimates import Estimate, estimate
from qsclearn.rates.judging import LEAST_USES
from qsclearn.rates.scoring import likelihood_of
from qsclearn.rates.terms import terms
from qsclearn.records.coding import Coding
from qsclearn.records.splitting import Parts
from qsclearn.records.symbols import Symbols

_DRIFT = 1e-4  # the chance of each comparison raising a false alarm
_SAMPLE = 2_000_000


def _differ(first: Estimate, second: Estimate) -> bool:
    from scipy.special import stdtr

    error, freedom = (
        math.hypot(first.stderr, second.stderr),
        min(first.degrees_of_freedom + second.degrees_of_freedom, 1e9),
    )
    return (
        abs(first.value - second.value) > 0.005
        and 2 * stdtr(freedom, -abs(first.value - second.value) / (error + 1e-12)) < _DRIFT
    )


def drift(own: Parts, fitted: Channel, parts: Parts, memoryless: Channel) -> str | None:
    """A warning if the parts differ by more than their variation explains. Each model has its own parts."""
    if parts.train.weights is not None or parts.validation.uses < LEAST_USES:
        return None
    train, validation, test = (part.head(_SAMPLE) for part in parts)
    common = np.bincount(train.y).argmax()
    trained = likelihood_of(memoryless, train)

    def commonest(part: Symbols) -> Estimate:
        return estimate((part.y == common).astype(float), part)

    # The fitted model flatters its own training part, so it only compares the other two.
    comparisons = [
        (
            "the memoryless log-likelihood",
            "training",
            name,
            trained,
            likelihood_of(memoryless, part),
        )
        for name, part in (("test", test), ("validation", validation))
    ]
    comparisons += [
        ("the frequency of the commonest output", "training", "test", commonest(train), commonest(test)),
        (
            "the log-likelihood",
            "validation",
            "test",
            likelihood_of(fitted, own.validation.head(_SAMPLE)),
            likelihood_of(fitted, own.test.head(_SAMPLE)),
        ),
    ]
    overfit = 4 * memoryless.free_parameters / train.uses  # even the memoryless model flatters it a little
    for what, here, there, first, second in comparisons:
        if _differ(first, second) and abs(first.value - second.value) > overfit:
            return (
                f"The record drifts: {what} is {first.value:.3f} in the {here} part and "
                f"{second.value:.3f} in the {there} part. The figures hold for the test part, and may not "
                "hold at other times. `qsclearn track` gives the rate against time."
            )
    return None


def _about_overfitting(name: str, channel: Channel, uses: int) -> str:
    remedies = [f"a --size below {channel.size:,}"] if channel.size > 1 else []
    remedies.append("fewer samples a use" if channel.metadata.coding.analogue else "fewer --levels")
    return (
        f"{name} has {channel.free_parameters:,} free parameters for {uses:,} training uses: the parameters "
        f"outnumber the data, so it will overfit. Use {', '.join(remedies)} or a longer record."
    )


def about_models(tuned: Channel, channel: Channel, parts: Parts, converged: bool) -> list[str]:
    """`channel` is the likelihood fit."""
    warnings = []
    if tuned.free_parameters > parts.train.uses:
        warnings.append(_about_overfitting("The model", tuned, parts.train.uses))
    elif channel.free_parameters > parts.train.uses:
        name = f"The likelihood model, {channel.family.describe(channel.size)}, which the bound doesn't use,"
        warnings.append(_about_overfitting(name, channel, parts.train.uses))
    if parts.test.uses < LEAST_USES:
        warnings.append(
            f"The record is very short: the test part has {parts.test.uses} uses, so its figures say little."
        )
    if not converged:
        warnings.append(
            "Training ran out of steps, or was stopped, before it converged. More steps (--max-steps) may "
            "give a better fit."
        )
    # A register forgets at once, and the rate is the same at every carrier phase, however slowly that moves.
    slowest = 0.0
    if (found := channel.hidden_states()) is not None:
        slowest = max((state.dwell or math.inf) * (1 - state.share) for state in found.states)
    elif not parts.train.is_shots and channel.size > 1 and channel.matrices() is not None:
        slowest = channel.slowest_time_scale(source_of(channel, None))
    if not parts.train.is_shots and 20 * slowest > parts.test.uses:
        warnings.append(
            f"The fitted memory lasts about {slowest:,.0f} uses, against {parts.test.uses:,} in the test "
            "part. The rate may depend on the initial state, and the standard errors may be too small."
        )
    return warnings


def about_symbols(channel: Channel, parts: Parts, names: tuple[str, str]) -> list[str]:
    notes, alphabets = [], channel.metadata.coding.alphabets()
    for column, alphabet, name in zip(
        (parts.train.all_inputs(), parts.train.y), alphabets, names, strict=True
    ):
        present = set(np.unique(column).tolist())
        if absent := [repr(label) for index, label in enumerate(alphabet.labels) if index not in present]:
            listed = ", ".join(absent[:8]) + (", ..." if len(absent) > 8 else "")
            notes.append(
                f"The training part never has {listed} in {name!r}, so the model knows nothing about that."
            )
    return notes


def about_samples(channel: Channel, law: InputLaw, names: tuple[str, str], receiver: Receiver) -> list[str]:
    notes = [f"{names[1]!r} is analogue, and was fitted as it is: {channel.metadata.coding.outputs}."]
    if channel.is_law or channel.metadata.likelihood is not None:
        notes[0] += " Its log-likelihood is that of a density, so it depends on the units."
    else:
        notes[0] += " An equaliser is no law of the outputs, so there is no log-likelihood."
    if receiver.bit_error_rate is not None and channel.inputs > 2 and channel.metadata.bit_labels is None:
        notes.append(
            f"The bit error rate and the GMI assume that {names[0]!r} is Gray-coded, unless its values are "
            "strings of bits. --bit-labels gives other bits."
        )
    if receiver.pilot_spacing is not None:
        notes.append(
            "The carrier phase wanders, and the constellation looks the same when turned. So the error rates "
            f"and the GMI are those of a receiver that knows one input in {receiver.pilot_spacing} as a "
            "pilot. The GMI pays for those uses, and the error rates leave them out. The bound has no pilots."
        )
    elif channel.confuses_inputs(law.source) and law.screen.pilots is None:
        notes.append(AMBIGUOUS)
    return notes


def about_two_models(tuned: Channel, described: Channel) -> str:
    first, second = (channel.family.describe(channel.size) for channel in (tuned, described))
    return (
        f"The bound comes from a model with {first}. One with {second}, at delay {described.delay}, predicts "
        "the outputs better, and is the likelihood model."
    )


def about_codes(coding: Coding, names: tuple[str, str]) -> str:
    return (
        f"{names[1]!r} has only {len(coding.alphabets()[1].labels)} values, but a model that reads them as a "
        "converter's samples did better than any model of labels. --model classical keeps them as labels."
    )


def about_akaike(chosen: Channel, smaller: Channel) -> str:
    first, second = (channel.family.describe(channel.size) for channel in (chosen, smaller))
    return (
        f"The validation part is too short to decide between {first} and {second}. The former was chosen "
        "because it also fits the training part better, by more than its further parameters explain (AIC)."
    )


def about_start(start: Channel, has_rivals: bool, is_chosen: bool, has_moved: bool) -> str:
    sentences = [f"The fit began from a given model, with {start.family.describe(start.size)}."]
    if not has_rivals:
        sentences.append("It tried no other start: --starts N also searches afresh.")
    else:
        sentences.append(f"A fresh fit did {'no ' * is_chosen}better on the validation part.")
    if start.metadata.provenance is None:
        sentences.append("That model names no record, and is taken not to have seen this one.")
    if is_chosen and not has_moved:
        sentences.append("This record could not improve on the given model, so the result is that model.")
    return " ".join(sentences)


def about_poor_start(fitted: Channel, memoryless: Channel, parts: Parts) -> str | None:
    """A warning if a model from a start predicts the validation part clearly worse than no memory does."""
    if fitted.delay != memoryless.delay:
        return None
    own, plain = (terms(each.distribution(), parts.validation, "likelihood") for each in (fitted, memoryless))
    loss = estimate(plain - own, parts.validation)
    if not loss.value > 2 * loss.stderr + 0.001:
        return None
    return (
        f"The start does not suit this record: a model with no memory predicts it better, by "
        f"{loss.value:.3f} bit per use. Fit without the start, or add --starts N."
    )


def about_constraints(names: list[str]) -> list[str]:
    return [f"The model was fitted subject to: {', '.join(names)}."] if names else []


def about_delay(delay: int, found: bool, names: tuple[str, str]) -> str:
    if not found:
        return "No latency stands out from chance, so the delay is 0."
    when = f"t{delay:+}" if delay else "t"
    return f"The delay was chosen as {delay}: {names[1]}[t] is paired with {names[0]}[{when}]."


def about_positive_delay(delay: int) -> str:
    return (
        f"At the delay of {delay} that was chosen, each output is paired with a later input. {CAUSES} If it "
        "is feedback, up to all of the figure did not pass through the channel."
    )


def about_rolling(opening: int, blocks: int, has_equaliser: bool) -> str:
    simple = "with no memory" + " and of the equaliser" * has_equaliser
    return (
        f"Rolling scoring: the model was chosen on the first {opening:,} uses, and the figures are those of "
        f"{blocks} models in turn, each trained on all that precedes its block. The saved model was then "
        "trained on the whole record, so it has no figure of its own: score it on a new record. The report's "
        f"plots show it on data that it has seen. The figures {simple} are of models from the opening part."
    )
