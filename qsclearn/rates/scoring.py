"""Scoring a model on a record: the lower bound where one may be claimed, and the likelihood."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from qsclearn.channels.base import Channel, law_of, require_channel, source_of
from qsclearn.channels.distribution import Distribution
from qsclearn.channels.sources import Source
from qsclearn.errors import InputError
from qsclearn.rates import losses
from qsclearn.rates.allowances import about_feedback
from qsclearn.rates.bounds import bound
from qsclearn.rates.conditions import InputLaw
from qsclearn.rates.estimates import Estimate, estimate
from qsclearn.rates.figures import figures, stream_figures
from qsclearn.rates.judging import declared_source, input_law_of, judge, screen_of
from qsclearn.rates.receivers import with_the_receiver
from qsclearn.rates.sampling import about_sampling, sampled_for
from qsclearn.rates.terms import minus, terms
from qsclearn.records.alignment import align, at_other_delay
from qsclearn.records.coding import Coding
from qsclearn.records.doubts import doubts
from qsclearn.records.inputs.screening import Screen
from qsclearn.records.record import Record
from qsclearn.records.rows import Rows
from qsclearn.records.splitting import Parts, Split
from qsclearn.records.symbols import Symbols
from qsclearn.summaries import UNITS, Block, Remarks, Summarised, Table, bound_row, interval, row, stream_rows


@dataclass(frozen=True)
class Score(Summarised):
    """A model's figures on a record, in bits per use.

    Attributes:
        lower_bound: None if no bound may be claimed; `warnings` then says why.
        log_likelihood: None only for a decoding metric without its likelihood fit, as in a checkpoint.
        lower_bound_gain, log_likelihood_gain: the model's figure less the baseline's, if one was given.
        notes: what was assumed of the inputs, and the rows that were left out.
        streams: the bound of each stream, if there are several. `lower_bound` is their sum.
    """

    lower_bound: Estimate | None
    log_likelihood: Estimate | None
    warnings: tuple[str, ...]
    lower_bound_gain: Estimate | None = None
    log_likelihood_gain: Estimate | None = None
    notes: tuple[str, ...] = ()
    streams: tuple[Estimate, ...] = ()

    def summary(self) -> list[Block]:
        gains = {"Lower bound": self.lower_bound_gain, "Log-likelihood": self.log_likelihood_gain}
        return [
            Table(
                UNITS,
                [
                    bound_row(self.lower_bound),
                    *stream_rows(self.streams),
                    row("Log-likelihood", self.log_likelihood),
                ],
            ),
            Table(
                "Gain over the baseline, paired use by use on held-out data",
                [row(name, gain, interval(gain)) for name, gain in gains.items() if gain],
            ),
            Remarks("Assumed", self.notes),
            Remarks("Warnings", self.warnings),
        ]

    def to_dict(self) -> dict[str, Any]:
        """The object that `qsclearn score --json` prints."""
        keys: dict[str, Any] = {}
        for name in "lower_bound", "log_likelihood":
            keys |= figures(name, getattr(self, name))
            if self.log_likelihood_gain or self.lower_bound_gain:
                keys |= figures(f"{name}_gain", getattr(self, f"{name}_gain"))
        if self.streams:
            keys |= stream_figures(self.streams)
        return keys | {"warnings": list(self.warnings), "notes": list(self.notes)}


def likelihood_of(channel: Channel, symbols: Symbols, scorer: Distribution | None = None) -> Estimate:
    return estimate(terms(scorer or channel.distribution(), symbols, "likelihood"), symbols)


def _input_law(
    channel: Channel, whole: Symbols, scored: Symbols, declared: Source | None, screen: Screen
) -> tuple[InputLaw, list[str]]:
    if declared is not None:
        return judge(declared, False, whole, scored, screen), []
    estimated = (fitted := channel.metadata.provenance) is not None and fitted.estimated
    own = None
    if channel.source is not None and screen.generator is None:
        own = judge(source_of(channel, None), estimated, whole, scored, screen)
        if own.refusal is None and (scored is not whole or own.misfit(scored) < 1e-3):
            return own, []
    law = input_law_of(whole, Parts(whole, whole, scored), None, screen)
    if own is None or law.refusal or (own.refusal is None and own.misfit(scored) < 0.01):
        return law, []
    return law, [
        "The inputs differ from the model's input law. The bound is for a law estimated on this record."
    ]


class _Unseen(NamedTuple):
    """What of a record a model has not seen; None is all of it. `earlier` is its training part, if there."""

    symbols: Symbols | None = None
    earlier: Symbols | None = None
    warning: str | None = None
    repeats: bool = False


def _aligned(symbols: Symbols, delay: int) -> Symbols:
    return align(symbols, delay) if abs(delay) < symbols.lengths.max(initial=0) else symbols.between(0, 0)


def _unseen_part(channel: Channel, record: Record, recorded: Symbols, screen: Screen) -> _Unseen:
    """`recorded` is all of the record, with no delay."""
    if (fitted := channel.metadata.provenance) is None:
        return _Unseen()
    length, optimistic = len(recorded), "the log-likelihood is from all of it, and is optimistic."

    def only(start: int, stop: int, warning: str) -> _Unseen:
        kept = screen.applied(recorded, Rows.of([0, stop], [start, length]))
        return _Unseen(_aligned(kept, channel.delay), None, f"{warning}; {optimistic}")

    if recorded.digest() == fitted.digest:
        if not fitted.held_out[1] or fitted.is_spoiled(recorded, screen.generator is not None):
            return only(0, 0, "The model was trained on all of this record, so only another can give a bound")
        warning = "The model was fitted to this record. Only its test part can give a bound"
        if screen.rows.pairs() != fitted.rows.pairs():
            return only(fitted.used, length, warning)
        split = Split(record, fitted.held_out, fitted.seed, fitted.rows)
        train, _, test = split.parts(screen.applied(recorded), channel.delay)
        before = (link.seen_in(recorded, 0, screen.generator is not None) for link in fitted.earlier)
        return _Unseen(test, train, f"{warning}; {optimistic}", any(seen.same_inputs for seen in before))
    # Every capture of a PRBS has the same inputs, and a clean channel gives the same discrete outputs.
    may_be_new = recorded.samples is None or screen.generator is not None
    seen = fitted.seen_in(recorded, abs(channel.delay), may_be_new)
    if not seen.rows:
        return _Unseen(repeats=seen.same_inputs)
    start, stop = seen.rows.complement(length).longest()
    used = min(fitted.used, length)
    if recorded.opening() == fitted.opening and seen.rows.pairs() == ((0, used),):
        warning = (
            "This record begins as the one that the model was fitted to. Only what follows its first "
            f"{used:,} uses can give a bound"
        )
    else:
        warning = (
            "This record repeats inputs that the model was fitted to, and repeats are not fresh data. "
            f"Only a stretch of {stop - start:,} other uses can give a bound"
        )
    return only(start, stop, warning)._replace(repeats=seen.same_inputs)


def _with_reasons(screen: Screen, asked: Rows, as_fitted: Rows) -> Screen:
    """Tells the rows that the caller left out from those that the fit did: the screen got both as one."""
    unasked = (as_fitted.complement(screen.length) | asked).complement(screen.length)
    reasons = {"as in the model's fit": unasked, **screen.left_out, "as asked": asked}
    return replace(screen, left_out={reason: rows for reason, rows in reasons.items() if rows})


def _screened(
    channel: Channel, record: Record, declared: Source | None, skip: Any
) -> tuple[Symbols, Rows, Screen]:
    """The record as the model reads it but for the delay, the rows that are skipped, and its screen."""
    coding, fitted = channel.metadata.coding, channel.metadata.provenance
    coding.encode(record)  # refuses a delay that leaves nothing to pair
    recorded, asked, as_fitted = replace(coding, delay=0).encode(record), Rows.parsed(skip, record), Rows()
    if fitted is not None and fitted.left_out and recorded.digest() == fitted.digest:
        as_fitted = fitted.rows
    labelled = replace(coding, inputs=coding.alphabets(record)[0])
    screen = screen_of(recorded, labelled, declared, asked | as_fitted, channel.metadata.bit_labels)
    return recorded, asked | as_fitted, _with_reasons(screen, asked, as_fitted)


def held_out_part(channel: Channel, record: Record) -> Symbols | None:
    """The test part of the model's fit, if this is its record and one part was held out."""
    record = sampled_for(channel, record)
    recorded, _, screen = _screened(channel, record, None, None)
    unseen = _unseen_part(channel, record, recorded, screen)
    return None if unseen.earlier is None else unseen.symbols


def _bound_gain(channel: Channel, baseline: Channel, symbols: Symbols, law: InputLaw) -> Estimate:
    own, other = (
        terms(each.distribution(), symbols, "lower-bound", law.source) for each in (channel, baseline)
    )
    return estimate(minus(own, other), symbols)


def _likelihood_gain(channel: Channel, baseline: Channel, symbols: Symbols) -> Estimate:
    """On the outputs that both can pair: a metric's likelihood fit may have a delay of its own."""

    def scored(given: Channel) -> tuple[np.ndarray, np.ndarray]:
        model = law_of(given, "has no likelihood")
        per_use = partial(terms, model.distribution(), objective="likelihood")
        return at_other_delay(symbols, model.delay - given.delay, per_use)

    (own, own_outputs), (other, other_outputs) = scored(channel), scored(baseline)
    return estimate(np.where(own_outputs & other_outputs, minus(own, other), 0), symbols)


def _check_baseline(
    channel: Channel, baseline: Channel, record: Record, screen: Screen, held_out: Symbols | None
) -> None:
    require_channel("baseline", baseline)
    own, other = (each.metadata.coding for each in (channel, baseline))

    def reading(coding: Coding) -> tuple[Any, ...]:
        reads_losses = coding.has_loss and record.missing is not None
        return coding.alphabets(record), coding.analogue, coding.delay, reads_losses

    if reading(own) != reading(other):
        raise InputError(
            "The two models read the record differently, so their figures can't be paired. Fit both with the "
            "same labels, --levels, --losses and --delay."
        )
    its = _unseen_part(baseline, record, replace(other, delay=0).encode(record), screen).symbols
    digests = {None if part is None else part.digest() for part in (its, held_out)}
    if len(digests) > 1 or (held_out is not None and not len(held_out)):
        raise InputError(
            "The two models must hold out the same part of this record. Compare them on a new record, or fit "
            "both with the same --validation, --test and --seed."
        )


@torch.no_grad()
def score(
    channel: Channel,
    record: Record,
    *,
    input_law: Any = None,
    baseline: Channel | None = None,
    skip: Any = None,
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
        skip: rows to leave out, as in `fit`. Idle stretches and preambles are found without it.

    Returns:
        `lower_bound` (or None), `log_likelihood`, `warnings` and `notes`; with a baseline, also
        `lower_bound_gain` and `log_likelihood_gain`. Each figure is in bits per use, and has `value`,
        `stderr` and `interval()`.
    """
    require_channel("channel", channel)
    as_recorded, record = record, sampled_for(channel, record)
    coding, declared = channel.metadata.coding, declared_source(input_law, channel.inputs)
    recorded, skipped, screen = _screened(channel, record, declared, skip)
    kept, unseen = screen.applied(recorded), _unseen_part(channel, record, recorded, screen)
    whole = align(kept, channel.delay)
    scored = whole if unseen.symbols is None else unseen.symbols
    law, remarks = _input_law(channel, kept, kept if scored is whole else scored, declared, screen)
    found, likelihood = bound(channel, scored, law, unseen.earlier, repeats=unseen.repeats), None
    if channel.is_law or channel.metadata.likelihood is not None:
        described = law_of(channel, "has no likelihood")
        likelihood = likelihood_of(described, align(skipped.dropped(recorded), described.delay))
    warnings = [*found.warnings]
    notes = with_the_receiver([*about_sampling(channel, record), *law.notes()], channel, scored, law)
    if unseen.warning:
        warnings.insert(found.refusal is not None, unseen.warning)
    if likelihood is not None and likelihood.value == -math.inf and law.refusal:
        warnings.append("The model gives probability 0 to something in the record.")
    if feedback := about_feedback(channel, kept, law, found.estimate):
        (warnings if feedback.is_warning else notes).append(feedback.text)
    if record.missing is not None:
        notes.append(losses.about_reading(coding))
    warnings += [*losses.warnings_about(coding, kept, found.estimate), *remarks, *doubts(record)]
    result = Score(found.estimate, likelihood, tuple(warnings), notes=tuple(notes), streams=found.streams)
    if baseline is None:
        return result
    _check_baseline(channel, baseline, record, screen, unseen.symbols)
    if not np.array_equal(sampled_for(baseline, as_recorded).y, record.y):
        raise InputError("The two models sample this capture differently, so their figures can't be paired.")
    return replace(
        result,
        lower_bound_gain=found.estimate and _bound_gain(channel, baseline, scored, law),
        log_likelihood_gain=likelihood and _likelihood_gain(channel, baseline, scored),
    )
