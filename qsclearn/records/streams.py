"""Several streams of inputs, side by side. Each is screened on its own, and they must be independent."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from qsclearn.records.alignment import find_peaks
from qsclearn.records.inputs.screening import Screen
from qsclearn.records.inputs.tables import differs, spaced
from qsclearn.records.markov import empirical_entropy
from qsclearn.records.rows import Rows
from qsclearn.records.symbols import Symbols, joined

_UNLIKE = 0.02  # bits per use
_REMEDY = (
    "The sum of the streams' figures is a bound only for independent inputs, and a filter could read a copy "
    "as an echo. Send each stream its own random data, or PRBS31 from its own seed."
)


def merged(screens: Sequence[Screen]) -> Screen:
    """The first stream's screen. It leaves out the rows that any does, and has the pilots of all."""
    reasons = dict.fromkeys(reason for screen in screens for reason in screen.left_out)
    left_out = {why: Rows.union(screen.left_out.get(why, Rows()) for screen in screens) for why in reasons}
    marked = [screen.pilots for screen in screens if screen.pilots is not None]
    pilots = np.logical_or.reduce(marked) if marked else None
    first, *others = (replace(screen, left_out=left_out, pilots=pilots) for screen in screens)
    return replace(first, others=tuple(others))


def refusal(refusals: Sequence[str | None]) -> str | None:
    """From that of each stream."""
    if len(set(refusals)) == 1:
        return refusals[0]
    return next(f"In stream {number}: {text}" for number, text in enumerate(refusals, 1) if text)


def notes(first: list[str], others: Sequence[list[str]]) -> list[str]:
    """From those of each stream."""
    if not others:
        return first
    shared = [note for note in first if all(note in own for own in others)]
    each = enumerate((first, *others), 1)
    return [
        *shared,
        *(f"In stream {number}: {note}" for number, own in each for note in own if note not in shared),
        f"The {len(others) + 1} streams pass for independent. A use is one symbol of each, so its rate is "
        "the sum of theirs.",
    ]


def about_unlike_laws(symbols: Symbols) -> list[str]:
    """A warning if the streams' frequencies differ so much that the one law for all loosens the bound."""
    if symbols.streams == 1:
        return []
    each = [stream.payload() for stream in symbols.each_stream()]
    spread = len(each) * empirical_entropy(joined(each), 0) - sum(empirical_entropy(own, 0) for own in each)
    chance = len(each) * symbols.inputs / len(each[0])  # well above what equal laws give
    if spread < _UNLIKE + chance:
        return []
    return [
        "The streams' inputs have unlike laws, but the fit has one for all, which loosens the bound. For a "
        "tighter one, fit each stream's inputs alone, with all the outputs."
    ]


def dependence(symbols: Symbols) -> str | None:
    """Why there is no bound, if one stream's inputs tell of another's, in the same use or at a delay."""
    streams = replace(symbols, samples=None, lost=None).each_stream()
    for (first, one), (second, other) in combinations(enumerate(streams, 1), 2):
        known = np.zeros(len(other), bool) if other.pilots is None else other.pilots
        pair = replace(one, y=np.where(known, other.inputs, other.x.astype(np.int32)), outputs=other.inputs)
        last = pair.between(len(pair) * 4 // 5, len(pair))  # the whole would dilute what is scored
        peaks = find_peaks(pair, farthest=len(pair)) or find_peaks(last)
        if peaks is not None and peaks.strongest:
            when = f"{abs(peaks.strongest):,} uses {'later' if peaks.strongest < 0 else 'earlier'}"
            return f"The inputs of stream {first} show again in stream {second}, {when}. {_REMEDY}"
        seen = spaced(pair).payload()
        shares = np.broadcast_to(
            np.bincount(seen.x, minlength=seen.inputs) / len(seen), (len(seen), seen.inputs)
        )
        if peaks is not None or differs(seen, shares, seen.y):
            return f"The inputs of streams {first} and {second} depend on each other within a use. {_REMEDY}"
    return None
