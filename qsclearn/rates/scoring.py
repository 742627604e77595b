"""Scoring a model on a record: the lower bound where one may be claimed, and the likelihood."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch

from qsclearn.channels.base import Channel, require_channel
from qsclearn.channels.sources import as_source
from qsclearn.rates.conditions import InputLaw, estimate_source, judge
from qsclearn.rates.estimates import Estimate, estimate, is_slow
from qsclearn.rates.terms import terms
from qsclearn.records.record import Record
from qsclearn.records.splitting import Split
from qsclearn.records.symbols import Symbols


@dataclass(frozen=True)
class Score:
    """A model's figures on a record, in bits per use. Where `lower_bound` is None, `warnings` says why."""

    lower_bound: Estimate | None
    log_likelihood: Estimate
    warnings: tuple[str, ...]


def likelihood_of(channel: Channel, symbols: Symbols) -> Estimate:
    return estimate(terms(channel._transfer(), symbols, "likelihood"), symbols)


def no_bound(reason: str) -> str:
    return f"No bound. {reason}"


@torch.no_grad()
def bound(
    channel: Channel, symbols: Symbols, law: InputLaw, earlier: Symbols | None = None
) -> tuple[Estimate | None, list[str]]:
    """The lower bound on symbols that chose nothing, and what a reader must know of it.

    The `earlier` part of the record only serves to widen the error: it may show bursts or bad shots that the
    scored part happens to lack.
    """
    if law.refusal:
        return None, [no_bound(law.refusal)]
    per_use = terms(channel._transfer(), symbols, "lower-bound", law.source)
    found = estimate(per_use, symbols)
    if not math.isfinite(found.value):
        return None, [no_bound("The model gives probability 0 to something in the record.")]
    if not math.isfinite(found.stderr):
        return None, [no_bound("One sequence alone gives no standard error.")]
    # An error-free record has no spread, yet an error as rare as 1 in n, costing log2 n bits, may be unseen.
    unseen = math.log2(symbols.uses) / symbols.uses
    found = replace(found, value=found.value - law.excess(symbols), stderr=max(found.stderr, unseen))
    if earlier is not None:
        earlier = earlier.head(2_000_000)
        other = estimate(terms(channel._transfer(), earlier, "lower-bound", law.source), earlier)
        if found.stderr < (scaled := other.stderr * math.sqrt(earlier.uses / symbols.uses)) < math.inf:
            found = replace(other, value=found.value, stderr=scaled)
    warnings = []
    if found.value < 0:
        warnings.append("The estimate is negative, and is reported as it is; the trivial bound is 0.")
    elif found.interval()[0] <= 0:
        warnings.append("The bound is not significantly above 0, which is the trivial bound.")
    if is_slow(per_use, symbols):
        warnings.append("The bound wanders along the record, so its standard error may be too small.")
    return found, warnings


def _input_law(
    channel: Channel, whole: Symbols, scored: Symbols, declared: Any
) -> tuple[InputLaw, list[str]]:
    if declared is not None:
        return judge(as_source(declared, channel.inputs), False, whole, scored), []
    estimated = channel._fitted_on is not None and channel._fitted_on["estimated"]
    own = None if channel.source is None else judge(channel.source, estimated, whole, scored)
    if own is not None and own.refusal is None and (scored is not whole or own.excess(scored) < 1e-3):
        return own, []
    law = judge(estimate_source(whole), True, whole, scored)
    if own is None or law.refusal or (own.refusal is None and own.excess(scored) < 0.01):
        return law, []
    return law, [
        "The inputs differ from the model's input law. The bound is for a law estimated on this record."
    ]


def _unseen_part(
    channel: Channel, record: Record, whole: Symbols
) -> tuple[Symbols, Symbols | None, list[str]]:
    """What of the record chose nothing in the model, and the training part if the record has it."""
    if (fitted := channel._fitted_on) is None:
        return whole, None, []
    unaligned = replace(channel._coding, delay=0).encode(record)
    optimistic = "the log-likelihood is from all of it, and is optimistic."
    if unaligned.digest() == fitted["digest"]:
        parts = Split(record, tuple(fitted["held_out"]), fitted["seed"]).parts(unaligned, channel.delay)
        return (
            parts.test,
            parts.train,
            [f"The model was fitted to this record. Only its test part can give a bound; {optimistic}"],
        )
    if unaligned.opening() == fitted["opening"]:
        used = min(fitted["used"], len(whole))
        return (
            whole.between(used, len(whole)),
            None,
            [
                f"This record begins as the one that the model was fitted to. Only what follows its "
                f"first {used:,} uses can give a bound; {optimistic}"
            ],
        )
    return whole, None, []


@torch.no_grad()
def score(channel: Channel, record: Record, *, input_law: Any = None) -> Score:
    """(log2 A(y | x) - log2 (QA)(y)) / n and log2 A(y | x) / n, with the model's labels, cuts and delay.

    The first is a bound only if the record played no part in choosing the model. Q is `input_law`, or else
    the model's own law, or else estimated on the record.
    """
    require_channel("channel", channel)
    whole = channel._coding.encode(record)
    scored, earlier, warnings = _unseen_part(channel, record, whole)
    law, remarks = _input_law(channel, whole, scored, input_law)
    lower_bound, caveats = bound(channel, scored, law, earlier)
    likelihood = likelihood_of(channel, whole)
    if likelihood.value == -math.inf and law.refusal:
        caveats.append("The model gives probability 0 to something in the record.")
    return Score(lower_bound, likelihood, (*caveats, *warnings, *remarks))
