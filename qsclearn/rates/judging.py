"""Finding the law of a record's inputs, and testing whether a bound may rest on it."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from qsclearn.channels.sources import Source, as_source
from qsclearn.errors import InputError
from qsclearn.rates.conditions import FEW_INPUTS, UNEVEN, InputLaw, generators_law, is_generators, order_of
from qsclearn.records import markov, streams
from qsclearn.records.coding import Coding
from qsclearn.records.inputs import departures
from qsclearn.records.inputs.blocks import Shaped
from qsclearn.records.inputs.parities import has_parities
from qsclearn.records.inputs.repeats import find_duplicates
from qsclearn.records.inputs.screening import Screen, screen_inputs
from qsclearn.records.inputs.tables import sample, spaced
from qsclearn.records.rows import Rows
from qsclearn.records.splitting import Parts
from qsclearn.records.symbols import Symbols, joined

LEAST_USES = 50  # in the part that is scored; fewer give no usable standard error
_LEAST_SURPRISE = 40  # bits, in all the inputs together
_LOWER_ORDER = 1e-5  # the chance of passing over the true order
_MOST_UNUSED = 1.5  # bits in a block. A matcher that takes whole bits leaves under 1; the rest is for chance
_MARKOV_BLOCK = 4  # uses: blocks so short may be the cycle of a Markov source
_COUNTED = 4_000_000  # uses that show how even the inputs are
_NOT_AS_DECLARED = "The declared input law does not fit"


def declared_source(declared: Any, inputs: int) -> Source | None:
    if isinstance(declared, dict) and not {"law"} <= set(declared) <= {"law", "initial_state"}:
        raise InputError("input_law must be a list of probabilities, in the order of the input labels.")
    source = Source(**declared) if isinstance(declared, dict) else declared
    return None if declared is None else as_source(source, inputs)


def screen_of(
    whole: Symbols, coding: Coding, declared: Source | None, skip: Rows | None = None, bits: Any = None
) -> Screen:
    """`whole` is the record as `coding` reads it, with no delay."""
    if whole.streams > 1:
        return streams.merged([screen_of(each, coding, declared, skip, bits) for each in whole.each_stream()])
    if whole.inputs == 1:
        return Screen(len(whole), {"as asked": skip} if skip else {})
    return screen_inputs(
        whole,
        coding.alphabets()[0].labels,
        skip=skip,
        bits=bits,
        surprise=declared and (lambda symbols: -declared.log_terms(symbols).clip(-64)),
        independent=declared is None or declared.states == 1,
    )


def refitted(source: Source, symbols: Symbols) -> Source:
    """The Markov source of the same order that fits these inputs."""
    return Source(*markov.markov_law(symbols.payload(), order_of(source)))


def _passes_for_uniform(symbols: Symbols) -> bool:
    if symbols.inputs <= FEW_INPUTS or symbols.weights is not None:
        return False
    divergence, stderr = markov.unevenness(symbols)
    return divergence < UNEVEN * stderr


def _sources(train: Symbols) -> Iterator[Source]:
    """The Markov source of the lowest order that the training inputs don't contradict, and the next."""
    seen = joined([sample(stream).payload() for stream in train.each_stream()])
    highest = min(markov.highest_order(train.inputs), seen.lengths.max() - 1) if train.pilots is None else 0

    @cache
    def source(order: int) -> Source:
        if order == 0 and _passes_for_uniform(seen):
            return as_source("uniform", seen.inputs)
        return Source(*markov.markov_law(seen, order))

    for order in range(highest + 1):
        if departures.dependence(seen, source(order).predictions(seen), _LOWER_ORDER) is None:
            yield from map(source, range(order, min(order + 1, highest) + 1))
            return
    yield source(0)


def _rows(found: departures.Departure, seen: Symbols, first: int | None, screen: Screen) -> str:
    """Where a departure lies, if `seen` begins at the use `first` of those that were kept."""
    if first is None:
        return "in the shots" if seen.is_shots else "in the scored rows"
    rows = screen.rows.restored(Rows.of(*([first + use] for use in found.uses)))
    how = "throughout" if found.uses == (0, len(seen)) else "most of all in"
    return f"{how} {rows.described(screen.length)}"


def _tested(law: InputLaw, seen: Symbols, first: int | None) -> InputLaw:
    """The law with what these inputs show. They begin at the use `first`, unless they are a spaced sample."""
    if (seen.x == seen.x[0]).all():
        return replace(
            law, refusal="The input never changes, so the record can't show what the channel carries."
        )
    # An estimate's own error is no fault of the inputs, and `excess` pays for it.
    source = refitted(law.source, seen) if law.estimated else law.source
    if source.states > 1 and seen.pilots is not None:
        return replace(law, refusal="Around pilots, the law must draw the inputs independently.")
    if not np.isfinite(terms := source.log_terms(seen)).all():
        row = law.screen.rows.in_record((first or 0) + int(terms.argmin()))
        where = "" if first is None else f", the first in row {row + 1:,}"
        return replace(law, refusal=f"The record holds inputs that the input law forbids{where}.")
    if law.estimated and markov.empirical_entropy(seen, law.order) * seen.uses < _LEAST_SURPRISE:
        return replace(
            law, refusal="The inputs hardly vary, or follow a schedule. A bound needs random inputs."
        )
    shaped = shaped_under(source, seen, law.screen)
    if shaped is not None:
        law = _less_the_rate_loss(law, source, shaped)
    if law.refusal or (law.shaping and shaped is None):  # too few blocks to be tested on their own
        return law
    predicted = source.predictions(seen) if shaped is None else shaped.predictions(source.law.ravel())
    scores = [rail.scores[rail.classes].sum(1) for rail in law.screen.rails]
    if scores and source.states == 1:  # it stands in for the power where the labels don't give that
        scores.append(np.log(source.law.ravel().clip(1 / len(seen))))
    found = departures.departure(seen, predicted, departures.Hints(scores, shaped.places() if shaped else ()))
    if found is not None and not found.small:
        return replace(law, refusal=_refusal(law, found, _rows(found, seen, first, law.screen)))
    if (
        found is not None
        and found.size is not None
        and (law.departure is None or found.size > law.departure[1])
    ):
        law = replace(law, departure=(found.cause, found.size))
    if law.coded or law.screen.bits is None:
        return law
    lengths = [int(seen.payload().lengths[0]), *(blocks.length for blocks in law.screen.blocks)]
    return replace(law, coded=has_parities(seen, predicted, law.screen.bits, lengths))


def shaped_under(source: Source, seen: Symbols, screen: Screen) -> Shaped | None:
    """The inputs with their blocks. Only a law of independent draws is set against those."""
    return Shaped.of(seen, screen.blocks) if source.states == 1 else None


def _less_the_rate_loss(law: InputLaw, source: Source, shaped: Shaped) -> InputLaw:
    seen = shaped.symbols
    share = len(seen.payload()) / len(seen)
    mismatch = share * shaped.mismatch(source.law.ravel())
    if mismatch > -departures.SMALL * source.log_terms(seen).mean():
        return replace(law, refusal=f"{_NOT_AS_DECLARED}: {shaped}, whose frequencies differ from the law's.")
    if any(rail.unused > _MOST_UNUSED for rail in shaped.rails):
        return replace(law, refusal=f"The inputs are not random: {shaped}, and the same blocks come again.")
    loss = share * shaped.rate_loss + mismatch
    if law.shaping is not None and law.shaping[1] >= loss:
        return law
    return replace(law, shaping=(str(shaped), loss))


def _refusal(law: InputLaw, found: departures.Departure, where: str) -> str:
    if law.shaping is not None:
        fits = f"The inputs are shaped, as {law.shaping[0]}, but that does not explain them"
    elif law.estimated:
        fits = f"No Markov source of up to {markov.MOST_CONTEXTS} contexts fits"
    else:
        fits = _NOT_AS_DECLARED
    size = "" if found.size is None else f" That could add {found.size:.2g} bit or more to the figure."
    remedy = "A bound needs inputs that were drawn from a known law; --skip leaves rows out."
    return f"{fits}: {found.cause}, {where}.{size} {remedy}"


def judge(source: Source, estimated: bool, whole: Symbols, scored: Symbols, screen: Screen) -> InputLaw:
    """Test the inputs against `source`: those of the `whole` record that `screen` kept, and its last part."""
    if whole.streams > 1:
        parts = zip(whole.each_stream(), scored.each_stream(), (screen, *screen.others), strict=True)
        laws = [
            judge(source, estimated, own, own if scored is whole else last, its) for own, last, its in parts
        ]
        return _together(laws, whole)
    law = InputLaw(source.frozen(), estimated, screen.refusal, None, screen)
    if whole.inputs == 1:
        return replace(law, refusal="The record has no input that varies, so it has no information rate.")
    if not law.refusal and scored.uses < LEAST_USES:
        refusal = f"Only {scored.uses} uses can be scored; a bound and its error need at least {LEAST_USES}."
        return replace(law, refusal=refusal)
    if estimated and source.states == 1 and source.inputs > FEW_INPUTS and np.ptp(source.law) == 0:
        divergence, stderr = markov.unevenness(whole.head(_COUNTED).payload())
        law = replace(law, uneven=max(divergence, 0) + stderr if whole.weights is None else math.inf)
    if not law.refusal and not is_generators(source, screen):
        seen = sample(whole)
        law = _tested(
            law, seen, 0 if whole.weights is None and (seen is whole or not whole.is_shots) else None
        )
        # The whole record dilutes what only the scored part has.
        if not law.refusal and (seen is not whole or (law.departure and scored is not whole)):
            seen = spaced(scored)
            law = _tested(
                law, seen, len(whole) - len(scored) if seen is scored and whole.weights is None else None
            )
    return law if law.refusal else replace(law, duplicates=find_duplicates(whole))


def _together(laws: list[InputLaw], symbols: Symbols) -> InputLaw:
    """The law of several streams. The sum of their bounds is one only if they are independent."""
    refusal = streams.refusal([law.refusal for law in laws]) or streams.dependence(symbols)
    return replace(laws[0], refusal=refusal, others=tuple(laws[1:]))


def judged_again(law: InputLaw, stretch: Symbols, first: int) -> InputLaw:
    """The law with what a stretch from the kept use `first` shows, which the whole record may dilute."""
    if stretch.streams > 1 and not law.refusal:
        pairs = zip((law, *law.others), stretch.each_stream(), strict=True)
        return _together([judged_again(own, stream, first) for own, stream in pairs], stretch)
    if law.refusal or is_generators(law.source, law.screen):
        return law
    seen = spaced(stretch)
    return _tested(law, seen, first if seen is stretch else None)


def input_law_of(whole: Symbols, parts: Parts, declared: Source | None, screen: Screen) -> InputLaw:
    """The declared law, the generator's, or one that is estimated on the training part."""
    if declared is None and screen.generator is not None:
        declared = Source(generators_law(screen))
    if declared is not None:
        return judge(declared, False, whole, parts.test, screen)
    if screen.blocks:
        independent = Source(*markov.markov_law(sample(parts.train).payload(), 0))
        law = judge(independent, True, whole, parts.test, screen)
        if not law.refusal or screen.blocks[0].length > _MARKOV_BLOCK:
            return law
    # The whole record can show a weak dependence that its training part did not.
    refused = []
    for source in _sources(parts.train):
        if not (law := judge(source, True, whole, parts.test, screen)).refusal:
            return law
        refused.append(law)
    return refused[0]
