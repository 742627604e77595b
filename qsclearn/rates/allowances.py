"""What a bound must allow for beyond its batch means: unseen bursts, rules, repeats and feedback."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from qsclearn.channels.base import Channel, law_of
from qsclearn.rates.conditions import InputLaw
from qsclearn.rates.estimates import FEWEST_BATCHES, Estimate, estimate
from qsclearn.rates.judging import refitted, shaped_under
from qsclearn.rates.terms import terms
from qsclearn.records.alignment import at_other_delay
from qsclearn.records.coding import Samples
from qsclearn.records.inputs import feedback
from qsclearn.records.inputs.departures import departure
from qsclearn.records.inputs.repeats import WINDOW, first_occurrences
from qsclearn.records.inputs.tables import FALSE_ALARM
from qsclearn.records.symbols import MANY, Symbols, joined

SHORT = 2000  # uses. So few often hold no burst at all, and nothing in them shows that
CAUSES = "The cause is feedback, an offset between the columns or a precursor, and the data can't tell which."
_SAMPLE = 2_000_000
_SIMULATED_BELOW, _SIMULATED = 10_000, 100_000  # uses: longer records show their own bursts
_CLEARLY = 1.5  # two errors from 32 batches each differ by this factor in one record of 80
_ONE_OUTPUT = 0.7  # of the figure. A precursor or interference spreads over several
_SIGNIFICANT = 4  # standard deviations
_PLACEBO = 6  # standard errors
_FEWEST_STAYS = 3  # degrees of freedom. With fewer, an interval would say nothing
_ABSENT = 1e-9  # uses
_OUTLIER = 4  # a residual counts as at most this many


def widened(found: Estimate, uses: int, other: Estimate, its_uses: int) -> Estimate:
    """With the error that the spread of `other` data implies, if that is larger.

    If those are fewer, their spread is the less certain of the two, and must be clearly larger.
    """
    scaled = other.stderr * math.sqrt(its_uses / uses)
    if its_uses < uses and scaled < _CLEARLY * found.stderr:
        return found
    if not found.stderr < scaled < math.inf:
        return found
    # The spread between two or three earlier sequences adds to the error, but can't make it so uncertain.
    freedom = max(other.degrees_of_freedom, min(found.degrees_of_freedom, FEWEST_BATCHES - 1))
    return Estimate(found.value, scaled, freedom)


def settled(channel: Channel, uses: int) -> slice:
    """Of so many uses from a record's start, those at which a long filter has its samples; half at least."""
    _, ahead, back = channel.window if channel.family.is_metric else (0, 0, 0)
    return slice(min(back, uses // 3), uses - min(ahead, uses // 6))


def for_the_models_bursts(found: Estimate, channel: Channel, symbols: Symbols, law: InputLaw) -> Estimate:
    """A short record may lack the bursts that the model knows of. A simulation of the model has them."""
    hidden = channel.size > 1 and channel.matrices() is not None
    hidden |= channel.is_law and channel.hidden_states() is not None
    if not hidden or symbols.is_shots or symbols.uses >= _SIMULATED_BELOW:
        return found
    rng, lengths = np.random.default_rng(0), np.full(_SIMULATED // symbols.uses, symbols.uses)
    drawn = channel.distribution().sample(law.source.sample(lengths, rng), lengths, rng)
    means = terms(channel.distribution(), drawn, "lower-bound", law.source).reshape(len(lengths), -1).mean(1)
    return replace(found, stderr=max(found.stderr, means.std(ddof=1))) if np.isfinite(means).all() else found


def for_long_stays(
    found: Estimate, uses: int, channel: Channel, earlier: Symbols, per_use: np.ndarray
) -> Estimate:
    """Batches are too short to show hidden states that last. Each stay in one has a length of its own.

    `per_use` has the terms of the `earlier` uses, which give each state's level.
    """
    described = channel.hidden_states()
    if described is None or earlier.is_shots:
        return found
    head = earlier.between(0, _SIMULATED)
    chances = channel.state_chances(head)
    assert chances is not None
    levels = chances.T @ per_use[: len(head)] / chances.sum(0).clip(_ABSENT)
    shares, dwells = np.array([(state.share, state.dwell or uses) for state in described.states]).T
    variances = shares * dwells.clip(max=uses) * (levels - shares @ levels) ** 2 / uses
    if not variances.sum() > found.stderr**2:
        return found
    stays = float((len(earlier) * shares / dwells)[variances.argmax()])  # from which their length was learned
    freedom = min(found.degrees_of_freedom, max(stays, _FEWEST_STAYS))
    return Estimate(found.value, math.sqrt(variances.sum()), freedom)


def refusal_by_placebo(channel: Channel, symbols: Symbols, law: InputLaw) -> str | None:
    """Why there is no bound, if the model finds a rate between the inputs and the outputs of other shots.

    Under the law, no model can. So this one follows a rule in the inputs that the tests missed.
    """
    if not symbols.is_shots or law.screen.generator is not None:
        return None
    length = int(np.bincount(symbols.lengths).argmax())
    alike = symbols.lengths == length
    weights = np.ones(alike.sum()) if symbols.weights is None else symbols.weights[alike]
    count = int(min(weights.sum(), _SIMULATED // length))
    if count < MANY:
        return None
    rng, starts = np.random.default_rng(0), symbols.offsets[:-1][alike]
    if symbols.weights is None:
        first = rng.permutation(starts)[:count]
    else:
        first = rng.choice(starts, count, p=weights / weights.sum())
    sent, received = (
        symbols.gather(each, np.full(count, length), None) for each in (first, np.roll(first, 1))
    )
    mixed = received.with_inputs_of(sent)
    found = estimate(terms(channel.distribution(), mixed, "lower-bound", law.source), mixed)
    beyond = found.value - law.excess(symbols)
    if beyond < _PLACEBO * found.stderr or beyond * mixed.uses < -math.log2(FALSE_ALARM):
        return None
    return (
        f"The model gets {found.value:.3f} bit even when each shot's inputs are paired with another shot's "
        "outputs. So it follows a rule in the inputs, such as a last gate that undoes the others. Draw every "
        "input on its own."
    )


def for_repeats(found: Estimate, per_use: np.ndarray, symbols: Symbols) -> Estimate:
    """Uses at the same place in a repeated pattern go into the same batch."""
    head, share = symbols.between(0, _SAMPLE), 1.0
    if head.pilots is not None:
        per_use, share, head = per_use[: len(head)][~head.pilots], 1 - head.pilots.mean(), head.payload()
    if len(head) < 2 * WINDOW:
        return found
    first, values = first_occurrences(head.x, WINDOW), per_use[: len(head) - WINDOW + 1]
    if (first == np.arange(len(first))).all():
        return found
    line = replace(head.between(0, len(values)), lengths=np.array([len(values)]))
    by_time, by_place = estimate(values, line), estimate(values[np.argsort(first, kind="stable")], line)
    shared = share**2 * max(by_place.stderr**2 - by_time.stderr**2, 0)
    return replace(found, stderr=math.sqrt(found.stderr**2 + shared))


def _noise(law: Channel, symbols: Symbols) -> np.ndarray:
    """What the model doesn't predict of each output, as [use, column], of variance 1 under the model."""
    present = (symbols.y < symbols.outputs)[:, None]
    if symbols.samples is None:
        classes = (np.arange(symbols.outputs) < symbols.outputs // 2).astype(int)
        chance = law.predictions(symbols, classes)[:, -1:]
        surprise = classes[symbols.y.clip(max=symbols.outputs - 1), None] - chance
        return present * surprise / math.sqrt(max(np.mean(chance * (1 - chance)), 1e-12))
    if (residuals := law.residuals(symbols)) is None:
        found = terms(law.distribution(), symbols, "likelihood")[:, None]
        residuals = (found - found.mean()) / (found.std() or 1)
    return present * np.nan_to_num(residuals).clip(-_OUTLIER, _OUTLIER)


def repeated_noise(channel: Channel, earlier: Symbols, symbols: Symbols) -> float:
    """The correlation of the scored uses' noise with that of earlier uses at their place in the pattern."""
    earlier = earlier.between(0, _SAMPLE // 2)
    both = joined([earlier, symbols.between(0, _SAMPLE // 2)])
    first, edge = first_occurrences(both.payload().x, WINDOW), len(earlier.payload())
    later = edge + np.flatnonzero(first[edge:] < edge)
    if len(later) < 2 or not (channel.is_law or channel.metadata.likelihood or channel.family.is_metric):
        return 0.0
    law = channel if channel.family.is_metric else law_of(channel, "has no noise")
    noise = at_other_delay(both, law.delay - channel.delay, partial(_noise, law))[0]
    noise = noise if both.pilots is None else noise[~both.pilots]
    products = (noise[later + WINDOW // 2] * noise[first[later] + WINDOW // 2]).mean(1)
    significant = products.mean() > _SIGNIFICANT * products.std() / math.sqrt(len(later))
    return min(float(products.mean()), 1.0) * len(later) / (len(first) - edge) if significant else 0.0


def memorised(channel: Channel, share: float, distinct: float) -> float:
    """The bits by which a fit to `distinct` uses flatters data that share their noise.

    By Akaike's rule, each parameter adds one nat in all.
    """
    return share * channel.free_parameters / distinct / math.log(2)


class Remark(NamedTuple):
    text: str
    is_warning: bool


def is_waveform(channel: Channel, symbols: Symbols) -> bool:
    """Whether the outputs may be samples of a signal, in which precursors are normal."""
    sampled = channel.metadata.coding.analogue or channel.metadata.coding.alphabets()[1].cuts is not None
    return sampled and (not symbols.is_shots or channel.matrices() is None)


def about_feedback(
    channel: Channel, recorded: Symbols, law: InputLaw, figure: Estimate | None
) -> Remark | None:
    """Says so if earlier outputs predict the inputs. `recorded` has no delay."""
    if recorded.inputs == 1 or law.screen.generator is not None or law.screen.refusal:
        return None
    limit = feedback.NUMBERS // recorded.inputs
    # What matters is the part that was scored, which is the last.
    seen = (
        recorded.head(limit)
        if recorded.is_shots
        else recorded.between(max(len(recorded) - limit, 0), len(recorded))
    )
    source = refitted(law.source, seen) if law.estimated else law.source
    if len(seen) < 2 or not np.isfinite(source.log_terms(seen)).all():
        return None
    shaped = shaped_under(source, seen, law.screen)
    predicted = source.predictions(seen) if shaped is None else shaped.predictions(source.law.ravel())
    if (law.refusal or law.departure) and (other := departure(seen, predicted, to_the_end=True)):
        if other.size is None:  # the inputs have a pattern of their own, which outputs would reveal too
            return None
        predicted = other.predicted
    found = feedback.find_feedback(seen, predicted, channel.delay)
    if found is None:
        return None
    rows = f"{found.lag:,} row{'s' * (found.lag > 1)}"
    text = f"Earlier outputs predict the inputs, most of all the output {rows} before. {CAUSES}"
    if figure is None or figure.value <= 0:
        return Remark(
            f"{text} They tell {found.bits:.3f} bit of each input.", not is_waveform(channel, recorded)
        )
    share = f"{min(found.bits, figure.value):.3f} of the figure's {figure.value:.3f} bit"
    amount = f"at least {share}, and perhaps all," if channel.delay > 0 else f"about {share}"
    # An active reset reads one output, and then that alone gives the figure.
    warns = not is_waveform(channel, recorded) or found.strongest > _ONE_OUTPUT * figure.value
    outputs = channel.metadata.coding.outputs
    if warns and isinstance(outputs, Samples):
        warns = not feedback.is_own_pulse(seen, found.lag, outputs.is_complex)
    text += f" If it is feedback, {amount} did not pass through the channel."
    return Remark(f"{text} If the inputs were fixed beforehand, it is not feedback.", warns)
