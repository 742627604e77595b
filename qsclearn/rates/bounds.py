"""The lower bound on held-out data, with its error and its warnings."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from qsclearn.channels.base import Channel
from qsclearn.channels.distribution import Distribution
from qsclearn.rates import allowances
from qsclearn.rates.conditions import InputLaw
from qsclearn.rates.estimates import Estimate, estimate, for_skew, is_slow
from qsclearn.rates.ghosts import about_ghosts
from qsclearn.rates.terms import by_stream
from qsclearn.records.streams import about_unlike_laws
from qsclearn.records.symbols import Symbols

_EARLIER = 2_000_000  # uses that are read for their spread
_WORTH_SAYING = 0.00005  # bits per use: what shows in a printed figure


def warnings_of(refusal: str | None, cautions: tuple[str, ...]) -> tuple[str, ...]:
    return cautions if refusal is None else (f"No bound. {refusal}", *cautions)


class Bound(NamedTuple):
    """A lower bound or the reason why there is none, and what else a reader must know.

    `subtracted` is by how much it is below the mean of its terms. If it is a sum, `streams` has its parts.
    """

    estimate: Estimate | None
    refusal: str | None = None
    cautions: tuple[str, ...] = ()
    subtracted: float = 0.0
    streams: tuple[Estimate, ...] = ()

    @property
    def warnings(self) -> tuple[str, ...]:
        return warnings_of(self.refusal, self.cautions)


def _for_shared_noise(
    channel: Channel, symbols: Symbols, law: InputLaw, earlier: Symbols | None, repeats: bool, value: float
) -> tuple[float, list[str]]:
    """What the model may have learned of the scored uses from copies of them, and the warning."""
    if law.duplicates is None and law.screen.distinct is None and not repeats:
        return 0.0, []
    # Near the inputs' entropy there is no noise to learn, and a figure of 0 needs no correction.
    head = symbols.head(_EARLIER)
    entropy = -sum(estimate(law.source.log_terms(stream), head).value for stream in head.each_stream())
    most = max(value if channel.reads_values else min(entropy - value, value), 0.0)
    if (twins := law.duplicates) is not None and (earlier is None or law.screen.distinct is None):
        text = (
            f"Rows are duplicated: {twins.share:.0%} of them occur again, {twins.times:.2g} times each on "
            "average. Copies are not fresh data, so the error is too small. Remove them."
        )
        if symbols.weights is not None:
            text = (
                f"The counts are all multiples of {twins.times:.4g}, as if they had been scaled up. Copies "
                "are not fresh data, so the error is too small. Give the counts as they were measured."
            )
        if earlier is None:
            return 0.0, [text]
        bits = min(allowances.memorised(channel, twins.share, earlier.uses / twins.times), most)
        return bits, [
            f"{text} They fall on both sides of the split, for which {bits:.2g} bit was subtracted."
        ]
    fitted = channel.metadata.provenance
    if repeats and fitted is not None:
        share, cause = 1.0, "The model was fitted to these same inputs, and their noise may be the same"
        fewest = min(link.used for link in fitted.chain)
        distinct = min(law.screen.period or fewest, fewest)
    elif earlier is not None and law.screen.distinct is not None:
        share = allowances.repeated_noise(channel, earlier, symbols)
        cause = f"{share:.0%} of the noise repeats with the pattern"
        distinct = min(law.screen.distinct, earlier.uses)
    else:
        return 0.0, []
    bits = min(allowances.memorised(channel, share, distinct), most)
    text = f"{cause}, so a fit could learn it. For that, {bits:.2g} bit was subtracted."
    return bits, [text] * (bits > _WORTH_SAYING)


def _with_its_error(
    per_use: np.ndarray, symbols: Symbols, law: InputLaw, earlier: tuple[np.ndarray, Symbols] | None
) -> Estimate:
    """The mean of the terms. `earlier` has those of the training part, and that part."""
    found = for_skew(estimate(per_use, symbols), per_use, symbols)
    if law.screen.distinct is not None:
        found = allowances.for_repeats(found, per_use, symbols)
    # An error-free record has no spread, yet an error as rare as 1 in n, costing log2 n bits, may be unseen.
    found = replace(found, stderr=max(found.stderr, math.log2(symbols.uses) / symbols.uses))
    if earlier is None:
        return found
    return allowances.widened(found, symbols.uses, estimate(*earlier), earlier[1].uses)


def _trained_terms(channel: Channel, train: Symbols, law: InputLaw) -> tuple[np.ndarray, Symbols]:
    """Those [use, stream] that show the channel's own spread, and their uses."""
    kept = slice(0, len(train)) if train.is_shots else allowances.settled(channel, len(train))
    return by_stream(channel.distribution(), train, law.source)[kept], train.between(kept.start, kept.stop)


@torch.no_grad()
def bound(
    channel: Channel,
    symbols: Symbols,
    law: InputLaw,
    earlier: Symbols | None = None,
    *,
    scorer: Distribution | None = None,
    repeats: bool = False,
    seeks_ghosts: bool = True,
) -> Bound:
    """The paper's lower bound, eqs. (76) and (79), on held-out symbols.

    Args:
        earlier: the training part. It only serves to make the figure more cautious: it may show bursts or
            bad shots that the held-out part happens to lack.
        scorer: gives the terms in place of `channel`, as several models do in rolling scoring.
        repeats: whether the model was fitted to these inputs in another record.
        seeks_ghosts: false spares that slow search, where only the figure is wanted.
    """
    refusal = law.refusal_for(channel) or allowances.refusal_by_placebo(channel, symbols, law)
    if refusal:
        return Bound(None, refusal)
    each = by_stream(scorer or channel.distribution(), symbols, law.source)
    per_use = each.sum(1)
    found = estimate(per_use, symbols)
    if not math.isfinite(found.value):
        return Bound(None, "The model gives probability 0 to something in the record.")
    if not math.isfinite(found.stderr):
        return Bound(None, "One sequence alone gives no standard error.")
    trained = None if earlier is None else _trained_terms(channel, earlier.head(_EARLIER), law)

    def summed(streams: slice) -> Estimate:
        other = trained and (trained[0][:, streams].sum(1), trained[1])
        return _with_its_error(each[:, streams].sum(1), symbols, law, other)

    found = summed(slice(None))
    if earlier is None:
        found = allowances.for_the_models_bursts(found, channel, symbols, law)
    elif trained is not None:
        found = allowances.for_long_stays(found, symbols.uses, channel, trained[1], trained[0].sum(1))
    memorised, warnings = _for_shared_noise(channel, symbols, law, earlier, repeats, found.value)
    warnings += [*law.warnings(), *about_unlike_laws(symbols)]
    shares = [excess + memorised / symbols.streams for excess in law.excess_by_stream(symbols)]
    found, streams = replace(found, value=found.value - sum(shares)), []
    for index, share in enumerate(shares if symbols.streams > 1 else ()):
        own = summed(slice(index, index + 1))
        streams.append(replace(own, value=own.value - share))

    if seeks_ghosts:
        warnings += about_ghosts(channel, symbols if earlier is None else earlier, law, found)
    if found.value < 0:
        warnings.append("The estimate is negative, and is reported as it is; the trivial bound is 0.")
    elif found.interval()[0] <= 0:
        warnings.append("The bound is not significantly above 0, which is the trivial bound.")
    if is_slow(per_use, symbols):
        warnings.append("The bound wanders along the record, so its standard error may be too small.")
    if not symbols.is_shots and symbols.uses + (earlier.uses if earlier else 0) < allowances.SHORT:
        warnings.append(
            "The record is short. If the channel has bursts of errors that it happens to lack, the whole "
            "interval may be too high."
        )
    return Bound(found, None, tuple(warnings), sum(shares), tuple(streams))
