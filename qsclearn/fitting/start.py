"""A given model as a fit's start: what it settles, and the rows that it has seen."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qsclearn.channels.base import Channel, law_of, require_channel, source_of
from qsclearn.channels.loading import load
from qsclearn.channels.parametric import ordinary
from qsclearn.errors import InputError
from qsclearn.fitting.settings import Settings
from qsclearn.rates.judging import LEAST_USES
from qsclearn.rates.standins import StandIn
from qsclearn.records.coding import Coding
from qsclearn.records.inputs.screening import Screen
from qsclearn.records.provenance import Provenance
from qsclearn.records.quantising import in_fit_order
from qsclearn.records.record import Record
from qsclearn.records.rows import Rows
from qsclearn.records.splitting import Split
from qsclearn.records.symbols import Symbols

_DRAWN = 20_000  # uses of the start, which show the symbols that it expects
_EXPECTED = 30  # occurrences of a symbol, for its absence to be no chance
_STALE = "as the start has seen them"
ALL_SEEN = (
    "The start was fitted to these very rows, so none is fresh test data, and the log-likelihood is "
    "optimistic. Fit a new record, or this one without the start."
)


def read_start(start: Any) -> Channel | None:
    """From a channel, its file, or the result of a fit."""
    if start is None:
        return None
    channel = load(start) if isinstance(start, str | os.PathLike) else getattr(start, "channel", start)
    require_channel("start", channel)
    law_of(channel, "can't be a start")
    return ordinary(channel)


def settings_from(start: Channel, settings: Settings) -> Settings:
    """With the start's kind, size, delay and bit labels. Only the last two may be given otherwise."""
    for name, own in ("model", start.kind), ("size", start.size):
        asked = getattr(settings, name)
        if asked not in (None, "auto", own):
            raise InputError(f"A fit keeps its start's {name}, which is {own!r}, but {asked!r} was given.")
    delay = start.delay if settings.delay is None else settings.delay
    bits = settings.bit_labels or start.metadata.bit_labels
    return settings.changed(model=start.kind, size=start.size, delay=delay, bit_labels=bits and list(bits))


def coding_from(start: Channel, record: Record, settings: Settings) -> Coding:
    """The start's own labels and quantiser, which must suit the record."""
    own = start.metadata.coding
    try:
        inputs, outputs = own.alphabets(record)
        coding = Coding(inputs, own.outputs if own.analogue else outputs, streams=own.streams)
        recorded = coding.encode(record)
    except InputError as error:
        cause = str(error).partition(" To allow more")[0]
        raise InputError(f"The start has other alphabets than the record. {cause}") from None
    asked = (("x_levels", "x_alphabet", inputs), ("levels", "y_alphabet", outputs))
    for levels, labels, alphabet in asked:
        count, listed = getattr(settings, levels), getattr(settings, labels)
        if count not in (None, len(alphabet.labels)) or (listed and in_fit_order(listed) != alphabet.labels):
            raise InputError(f"A fit keeps its start's symbols: leave {levels} and {labels} out.")
    if record.missing is not None and coding.has_loss != (settings.losses == "outcome"):
        needed = "outcome" if coding.has_loss else "gaps"
        raise InputError(
            f"The record has missing outputs, and the start has {'an' if coding.has_loss else 'no'} outcome "
            f"for them. Fit without it, or with --losses {needed}."
        )
    _check_all_occur(start, coding, recorded, settings)
    return coding


def _check_all_occur(start: Channel, coding: Coding, recorded: Symbols, settings: Settings) -> None:
    """A symbol that the start expects often must be in the record, or be declared."""
    lengths, rng = np.array([min(recorded.uses, _DRAWN)]), np.random.default_rng(0)
    sides = zip("xy", ("input", "output"), coding.alphabets(), strict=True)
    for side, name, alphabet in sides:
        absent = np.setdiff1d(np.arange(len(alphabet.labels)), getattr(recorded, side))
        if not len(absent) or getattr(settings, f"{side}_alphabet"):
            continue
        device = StandIn(law_of(start, "can't be a start"), source_of(start, None))
        drawn = getattr(device.draw(lengths, rng), side)
        for symbol in absent:
            if np.count_nonzero(drawn == symbol) >= _EXPECTED:
                raise InputError(
                    f"The start has other alphabets than the record, which lacks its {name} "
                    f"{alphabet.labels[symbol]!r}. If that is as it should be, list the start's {name}s in "
                    f"--{side}-alphabet."
                )


def _stale_rows(seen: Rows, record: Record, split: Split) -> Rows | None:
    """The `seen` rows that must be left out for the test part to have none; None if too few are fresh."""
    length, left_out, stale = len(record), split.left_out, Rows()
    unseen = (seen | left_out).complement(length)
    if seen and unseen.count < LEAST_USES:
        return None
    while True:  # leaving rows out moves the test part forward, and may bring it to further ones
        first = int(split.left_out.in_record(split.edges[2]))
        allowed = Rows.of([0], [first]) | split.left_out | unseen
        if allowed.count == length:
            return stale
        stale |= allowed.complement(length)
        split = Split(record, split.held_out, split.seed, left_out | stale)


def without_seen(
    fitted: Provenance, record: Record, recorded: Symbols, split: Split, screen: Screen
) -> tuple[Screen, bool]:
    """The screen that keeps a start's rows out of the test part, or else refuses a bound.

    Also says whether the start was fitted to the same pattern of inputs, in what may be another capture.
    """
    if record.counts is not None:  # the same counts, seed and share thin out the same test part
        same = [link for link in fitted.chain if link.opening == recorded.opening()]
        is_fresh = all((link.seed, link.held_out[1]) == (split.seed, split.held_out[1]) for link in same)
        return screen if is_fresh else replace(screen, refusal=ALL_SEEN), False
    seen = fitted.seen_in(recorded, 0, may_be_new=screen.generator is not None)
    stale = _stale_rows(seen.rows, record, Split(record, split.held_out, split.seed, screen.rows))
    if stale is None:
        return replace(screen, refusal=ALL_SEEN), False
    if stale:
        screen = replace(screen, left_out={**screen.left_out, _STALE: stale})
    return screen, seen.same_inputs


def check_counts(start: Channel, records: Sequence[Record]) -> None:
    """Counts that the start has seen can't be kept out of the test part, once they are joined with others."""
    fitted = start.metadata.provenance
    if fitted is None or len(records) < 2 or records[0].counts is None:
        return
    coding = replace(start.metadata.coding, delay=0)
    for number, record in enumerate(records, 1):
        if coding.encode(record).opening() in [link.opening for link in fitted.chain]:
            raise InputError(f"The start was fitted to the counts of record {number}. Give only new counts.")


def about_seen_rows(fitted: Provenance | None, record: Record, screen: Screen) -> list[str]:
    """Warnings: of rows that were left out, or that none could be."""
    if fitted is not None and fitted.markers is None and record.counts is None and not screen.refusal:
        return [
            "The start knows its record only by its beginning, as do models of counts and early files. If "
            "this record holds any rows that it was fitted to, the bound may be too high."
        ]
    if _STALE not in screen.left_out:
        return []
    return [
        f"The start was fitted to rows that would be in the test part, and those are not fresh data. So "
        f"{screen.left_out[_STALE].count:,} rows were left out. Put the new rows last to keep them all."
    ]
