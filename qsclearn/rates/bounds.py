"""The lower bound on held-out data, with its error and its warnings."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch

from qsclearn.channels.base import Channel
from qsclearn.channels.distribution import Distribution
from qsclearn.rates import allowances
from qsclearn.rates.conditions import InputLaw
from qsclearn.rates.estimates import Estimate, estimate, for_skew, is_slow
from qsclearn.rates.ghosts import about_ghosts
from qsclearn.rates.terms import terms
from qsclearn.records.symbols import Symbols

_EARLIER = 2_000_000  # uses that are read for their spread
_WORTH_SAYING = 0.00005  # bits per use: what shows in a printed figure


def warnings_of(refusal: str | None, cautions: tuple[str, ...]) -> tuple[str, ...]:
    return cautions if refusal is None else (f"No bound. {refusal}", *cautions)


class Bound(NamedTuple):
    """A lower bound or the reason why there is none, and what else a reader must know.

    `subtracted` is by how much it is below the mean of its terms.
    """

    estimate: Estimate | None
    refusal: str | None = None
    cautions: tuple[str, ...] = ()
    subtracted: float = 0.0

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
    entropy = -estimate(law.source.log_terms(head := symbols.head(_EARLIER)), head).value
    most = max(min(entropy - value, value), 0.0)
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


@torch.no_grad()
def bound(
    channel: Channel,
    symbols: Symbols,
    law: InputLaw,
    earlier: Symbols | None = None,
    *,
    scorer: Distribution | None = None,
    repeats: bool = False,
) -> Bound:
    """The paper's lower bound, eqs. (76) and (79), on held-out symbols.

    Args:
        earlier: the training part. It only serves to make the figure more cautious: it may show bursts or
            bad shots that the held-out part happens to lack.
        scorer: gives the terms in place of `channel`, as several models do in rolling scoring.
        repeats: whether the model was fitted to these inputs in another record.
    """
    refusal = law.refusal_for(channel) or allowances.refusal_by_placebo(channel, symbols, law)
    if refusal:
        return Bound(None, refusal)
    per_use = terms(scorer or channel.distribution(), symbols, "lower-bound", law.source)
    found = estimate(per_use, symbols)
    if not math.isfinite(found.value):
        return Bound(None, "The model gives probability 0 to something in the record.")
    if not math.isfinite(found.stderr):
        return Bound(None, "One sequence alone gives no standard error.")
    found = for_skew(found, per_use, symbols)
    if law.screen.distinct is not None:
        found = allowances.for_repeats(found, per_use, symbols)
    # An error-free record has no spread, yet an error as rare as 1 in n, costing log2 n bits, may be unseen.
    found = replace(found, stderr=max(found.stderr, math.log2(symbols.uses) / symbols.uses))
    if earlier is None:
        found = allowances.for_the_models_bursts(found, channel, symbols, law)
    else:
        head = earlier.head(_EARLIER)
        its_terms = terms(channel.distribution(), head, "lower-bound", law.source)
        found = allowances.widened(found, symbols.uses, estimate(its_terms, head), head.uses)
        found = allowances.for_long_stays(found, symbols.uses, channel, head, its_terms)
    memorised, warnings = _for_shared_noise(channel, symbols, law, earlier, repeats, found.value)
    warnings += law.warnings()
    subtracted = law.excess(symbols) + memorised
    found = replace(found, value=found.value - subtracted)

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
    return Bound(found, None, tuple(warnings), subtracted)
