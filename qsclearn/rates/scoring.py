"""Scoring a model on a record: the lower bound where one may be claimed, and the likelihood."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch

from qsclearn.channels.base import Channel, law_of, require_channel, source_of
from qsclearn.channels.sources import as_source
from qsclearn.errors import InputError
from qsclearn.rates.conditions import InputLaw, estimate_source, judge
from qsclearn.rates.estimates import Estimate, estimate, is_slow
from qsclearn.rates.terms import minus, terms
from qsclearn.records.record import Record
from qsclearn.records.splitting import Split
from qsclearn.records.symbols import Symbols


@dataclass(frozen=True)
class Score:
    """A model's figures on a record, in bits per use.

    Attributes:
        lower_bound: None if no bound may be claimed; `warnings` then says why.
        log_likelihood: None only for a decoding metric without its likelihood fit, as in a checkpoint.
        lower_bound_gain, log_likelihood_gain: the model's figure less the baseline's, if one was given.
    """

    lower_bound: Estimate | None
    log_likelihood: Estimate | None
    warnings: tuple[str, ...]
    lower_bound_gain: Estimate | None = None
    log_likelihood_gain: Estimate | None = None


def likelihood_of(channel: Channel, symbols: Symbols) -> Estimate:
    law = law_of(channel, "has no likelihood")
    return estimate(terms(law.distribution(), symbols, "likelihood"), symbols)


def warnings_of(refusal: str | None, cautions: tuple[str, ...]) -> tuple[str, ...]:
    return cautions if refusal is None else (f"No bound. {refusal}", *cautions)


class Bound(NamedTuple):
    """A lower bound or the reason why there is none, and what else a reader must know."""

    estimate: Estimate | None
    refusal: str | None = None
    cautions: tuple[str, ...] = ()

    @property
    def warnings(self) -> tuple[str, ...]:
        return warnings_of(self.refusal, self.cautions)


@torch.no_grad()
def bound(channel: Channel, symbols: Symbols, law: InputLaw, earlier: Symbols | None = None) -> Bound:
    """The paper's lower bound, eqs. (76) and (79), on held-out symbols.

    The `earlier` part of the record only serves to widen the error: it may show bursts or bad shots that the
    held-out part happens to lack.
    """
    if law.refusal:
        return Bound(None, law.refusal)
    per_use = terms(channel.distribution(), symbols, "lower-bound", law.source)
    found = estimate(per_use, symbols)
    if not math.isfinite(found.value):
        return Bound(None, "The model gives probability 0 to something in the record.")
    if not math.isfinite(found.stderr):
        return Bound(None, "One sequence alone gives no standard error.")
    # An error-free record has no spread, yet an error as rare as 1 in n, costing log2 n bits, may be unseen.
    unseen = math.log2(symbols.uses) / symbols.uses
    found = replace(found, value=found.value - law.excess(symbols), stderr=max(found.stderr, unseen))
    if earlier is not None:
        earlier = earlier.head(2_000_000)
        other = estimate(terms(channel.distribution(), earlier, "lower-bound", law.source), earlier)
        if found.stderr < (scaled := other.stderr * math.sqrt(earlier.uses / symbols.uses)) < math.inf:
            found = replace(other, value=found.value, stderr=scaled)
    warnings = []
    if found.value < 0:
        warnings.append("The estimate is negative, and is reported as it is; the trivial bound is 0.")
    elif found.interval()[0] <= 0:
        warnings.append("The bound is not significantly above 0, which is the trivial bound.")
    if is_slow(per_use, symbols):
        warnings.append("The bound wanders along the record, so its standard error may be too small.")
    return Bound(found, None, tuple(warnings))


def _input_law(
    channel: Channel, whole: Symbols, scored: Symbols, declared: Any
) -> tuple[InputLaw, list[str]]:
    if declared is not None:
        return judge(as_source(declared, channel.inputs), False, whole, scored), []
    estimated = (fitted := channel.metadata.provenance) is not None and fitted.estimated
    own = None if channel.source is None else judge(source_of(channel, None), estimated, whole, scored)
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
    """What of the record the model has not seen, and the training part if the record has it."""
    if (fitted := channel.metadata.provenance) is None:
        return whole, None, []
    unaligned = replace(channel.metadata.coding, delay=0).encode(record)
    optimistic = "the log-likelihood is from all of it, and is optimistic."
    if unaligned.digest() == fitted.digest:
        parts = Split(record, fitted.held_out, fitted.seed).parts(unaligned, channel.delay)
        return (
            parts.test,
            parts.train,
            [f"The model was fitted to this record. Only its test part can give a bound; {optimistic}"],
        )
    if fitted.markers is not None and whole.weights is None:
        start, stop = fitted.markers.longest_new(whole.x, fitted.used, abs(channel.delay))
        if stop - start < len(whole):
            warning = (
                "This record repeats inputs that the model was fitted to, and repeats are not fresh data. "
                f"Only a stretch of {stop - start:,} other uses can give a bound; {optimistic}"
            )
            return whole.between(start, stop), None, [warning]
    if unaligned.opening() == fitted.opening:
        used = min(fitted.used, len(whole))
        return (
            whole.between(used, len(whole)),
            None,
            [
                f"This record begins as the one that the model was fitted to. Only what follows its "
                f"first {used:,} uses can give a bound; {optimistic}"
            ],
        )
    return whole, None, []


def _gain(channel: Channel, baseline: Channel, symbols: Symbols, objective: str, law: InputLaw) -> Estimate:
    models = (
        law_of(each, "has no likelihood") if objective == "likelihood" else each
        for each in (channel, baseline)
    )
    own, other = (terms(each.distribution(), symbols, objective, law.source) for each in models)
    return estimate(minus(own, other), symbols)


def _check_baseline(channel: Channel, baseline: Channel, record: Record, held_out: Symbols) -> None:
    require_channel("baseline", baseline)
    own, other = (each.metadata.coding for each in (channel, baseline))
    if (own.alphabets(record), own.analogue, own.delay) != (
        other.alphabets(record),
        other.analogue,
        other.delay,
    ):
        raise InputError(
            "The two models read the record differently, so their figures can't be paired. Fit both with the "
            "same labels, --levels and --delay."
        )
    its = _unseen_part(baseline, record, other.encode(record))[0]
    if not len(held_out) or its.digest() != held_out.digest():
        raise InputError(
            "The two models must hold out the same part of this record. Compare them on a new record, or fit "
            "both with the same --validation, --test and --seed."
        )


@torch.no_grad()
def score(
    channel: Channel, record: Record, *, input_law: Any = None, baseline: Channel | None = None
) -> Score:
    """Evaluate a model A on a record: the lower bound of the paper's eq. (76), and the log-likelihood.

    They are (log2 A(y | x) - log2 (QA)(y)) / n and log2 A(y | x) / n. The first is a bound only on data that
    played no part in choosing A, so on the record that A was fitted to, it uses the test part alone.

    Args:
        channel: A, which reads the record with its own labels, quantiser and delay.
        record: the n uses.
        input_law: Q, as a `Source` or its table. By default it is the model's own if the record follows that,
            and is otherwise estimated on the record.
        baseline: a second model, to be compared use by use on the held-out data. The error of such a paired
            difference is far smaller than that of either figure.

    Returns:
        `lower_bound` (or None), `log_likelihood` and `warnings`; with a baseline, also `lower_bound_gain` and
        `log_likelihood_gain`. Each figure is in bits per use, and has `value`, `stderr` and `interval()`.
    """
    require_channel("channel", channel)
    whole = channel.metadata.coding.encode(record)
    scored, earlier, warnings = _unseen_part(channel, record, whole)
    law, remarks = _input_law(channel, whole, scored, input_law)
    found, likelihood = bound(channel, scored, law, earlier), None
    if channel.is_law or channel.metadata.likelihood is not None:
        likelihood = likelihood_of(channel, whole)
    if likelihood is not None and likelihood.value == -math.inf and law.refusal:
        warnings.insert(0, "The model gives probability 0 to something in the record.")
    result = Score(found.estimate, likelihood, (*found.warnings, *warnings, *remarks))
    if baseline is None:
        return result
    _check_baseline(channel, baseline, record, scored)
    return replace(
        result,
        lower_bound_gain=found.estimate and _gain(channel, baseline, scored, "lower-bound", law),
        log_likelihood_gain=_gain(channel, baseline, scored, "likelihood", law),
    )
