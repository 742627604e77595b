"""Training, validation and test parts: contiguous for a long record, whole shots for many, thinned counts."""

import copy
import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qsclearn.errors import InputError
from qsclearn.records.alignment import shift
from qsclearn.records.record import Record
from qsclearn.records.rows import Rows
from qsclearn.records.symbols import MANY, Symbols

_BLOCKS = 4  # of rolling scoring: each model then has three quarters of the uses that the next one has
_BEFORE = 1 << 16  # real numbers before a part, which a long filter may read


class Parts(NamedTuple):
    train: Symbols
    validation: Symbols
    test: Symbols


def seed_for(record: Record, seed: int) -> int:
    """The seed of a record's `Split`: for counts, the user's seed mixed with the counts themselves.

    One random stream would give each cell nearly the same deviation in every record of a device, and so
    would bias all their figures alike.
    """
    if record.counts is None:
        return seed
    digest = hashlib.sha256(np.append(record.counts, seed).astype("<i8").tobytes()).digest()
    return int.from_bytes(digest[:6], "little")  # so that any reader of JSON holds it exactly


class Split:
    """Which outputs belong to which part. That depends on the record's shape alone, not on the delay.

    The rows that are `left_out` belong to none, and the symbols that are split must lack them.
    """

    def __init__(
        self, record: Record, held_out: tuple[float, float], seed: int, left_out: Rows | None = None
    ) -> None:
        validation, test = held_out
        if not (validation > 0 and test > 0 and validation + test < 1):
            raise InputError(
                f"The validation and test shares must be positive and sum to less than 1; got {held_out}."
            )
        self.held_out, self.seed, self.lengths, self.weights = held_out, seed, record.lengths, None
        self.left_out, self.eye = left_out or Rows(), record.eye
        total = len(record) - self.left_out.count
        if record.counts is not None:
            rng = np.random.default_rng([seed, 2])  # not the stream that may have drawn the record
            tested = rng.binomial(record.counts, test)
            validated = rng.binomial(record.counts - tested, validation / (1 - test))
            self.weights = record.counts - tested - validated, validated, tested
            if not all(weights.any() for weights in self.weights):
                raise InputError(f"The counts sum to {record.counts.sum()}: too few for three parts.")
            return
        if total < 3:
            raise InputError(
                f"The record has {total} uses: too few for a training, a validation and a test part."
            )
        second = min(max(round((1 - test) * total), 2), total - 1)
        first = min(max(round((1 - test - validation) * total), 1), second - 1)
        ends = np.cumsum(self.left_out.lengths_left(record.lengths))
        near = [int(ends[np.abs(ends - edge).argmin()]) for edge in (first, second)]
        close = (
            min(len(ends), len(record.lengths)) >= MANY
            or max(abs(near[0] - first), abs(near[1] - second)) <= 0.05 * total
        )
        self.edges = (0, *(near if close and near[0] < near[1] < total else (first, second)), total)

    def at(self, edges: tuple[int, int, int, int]) -> "Split":
        """The split of a stretch of the same record, at these edges."""
        other = copy.copy(self)
        other.edges = edges
        return other

    def training_values(
        self, values: np.ndarray, missing: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """A column's values in the training part, with their weights; a long one is sampled."""
        if self.weights is None:
            weights = np.broadcast_to(1, self.edges[1])
        else:
            weights = np.repeat(self.weights[0], self.lengths)
        limit = 2_000_000
        rows = (
            np.arange(len(weights))
            if len(weights) <= limit
            else np.random.default_rng(0).integers(len(weights), size=limit)
        )
        places = self.left_out.in_record(rows)
        usable = (weights[rows] > 0) & (True if missing is None else ~missing[places])
        return values[places[usable]], weights[rows[usable]]

    def allows(self, symbols: Symbols, delays: Sequence[int]) -> bool:
        """Whether every part has outputs that can be paired at all these delays."""
        return symbols.is_shots or all(
            len(_paired(symbols, delays, *span)[0]) for span in pairwise(self.edges)
        )

    def parts(self, symbols: Symbols, delay: int = 0, rivals: Sequence[int] = ()) -> Parts:
        """The three parts of the record's unaligned symbols, with x[t + delay] paired with y[t].

        A long record keeps only the outputs that the `rivals` can pair too, so that their scores compare.
        """
        if self.weights is not None:
            return Parts(*map(shift(symbols, delay).reweighted, self.weights))
        if symbols.is_shots:
            shifted = shift(symbols, delay)
            return Parts(*(shifted.between(*span) for span in pairwise(self.edges)))
        if any((delay, *rivals)) and not self.allows(symbols, (delay, *rivals)):
            raise InputError(f"A delay of {delay} leaves a part of the record with nothing to pair.")
        return Parts(*(_taken(symbols, delay, rivals, *span) for span in pairwise(self.edges)))

    def blocks(self, symbols: Symbols, delay: int) -> Iterator[tuple[Symbols, Symbols]]:
        """The test part in blocks, as pairs of all that precedes and the block. The last block is empty.

        Each block makes the record longer by one factor, so that every model lags by about the same share.
        """
        opening = 1 - self.held_out[1]
        shares = np.geomspace(opening, 1, _BLOCKS + 1)
        if self.weights is not None:
            shifted, rng, rest = shift(symbols, delay), np.random.default_rng([self.seed, 4]), self.weights[2]
            counts = np.sum(self.weights, 0)
            for before, after in pairwise(shares):
                block = rng.binomial(rest, min((after - before) / (1 - before), 1))
                yield shifted.reweighted(counts - rest), shifted.reweighted(block)
                rest = rest - block
            yield shifted.reweighted(counts), shifted.between(0, 0)
            return
        edges = np.append(
            self.edges[2], np.maximum(np.round(shares[1:] * len(symbols)), self.edges[2])
        ).astype(int)
        if symbols.is_shots:
            edges[1:] = symbols.offsets[np.searchsorted(symbols.offsets, edges[1:])]
        for start, stop in pairwise([*edges.tolist(), len(symbols)]):
            yield _taken(symbols, delay, (), 0, start), _taken(symbols, delay, (), start, stop)


def _taken(symbols: Symbols, delay: int, rivals: Sequence[int], start: int, stop: int) -> Symbols:
    """The outputs from `start` to `stop`, each with its input."""
    if symbols.is_shots:
        return shift(symbols, delay).between(start, stop)
    if not any((delay, *rivals)):
        return _continuing(symbols.between(start, stop), symbols, start)
    first, lengths = _paired(symbols, (delay, *rivals), start, stop)
    sent = replace(symbols, samples=None).gather(first + delay, lengths, None)
    part = symbols.gather(first, lengths, None).with_inputs_of(sent)
    return _continuing(part, symbols, int(first[0])) if len(first) else part


def _continuing(part: Symbols, whole: Symbols, start: int) -> Symbols:
    """The part that begins at `start`, with the earlier samples of its sequence. It gets no later ones."""
    if whole.samples is None:
        return part
    opening = whole.offsets[np.searchsorted(whole.offsets, start, side="right") - 1]
    first = max(int(opening), start - _BEFORE // whole.samples.shape[1])
    return replace(part, before=whole.between(first, start).observed()) if first < start else part


def _paired(symbols: Symbols, delays: Sequence[int], start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
    """The starts and lengths of the stretches of outputs, from `start` to `stop`, that have an input."""
    first = np.maximum(symbols.offsets[:-1] - min(0, *delays), start)
    lengths = np.minimum(symbols.offsets[1:] - max(0, *delays), stop) - first
    return first[lengths > 0], lengths[lengths > 0]
