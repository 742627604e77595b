"""Pseudo-random binary sequences (PRBS): recognising the shift register, and what a model could see of it.

Any exclusive-or of a symbol's bits is a shift-register sequence too, so the order of the bits, an inversion
and the choice of Gray's or the natural code make no difference.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count, product
from typing import NamedTuple

import numpy as np

from qsclearn.records.alphabets import Label
from qsclearn.records.labelling import bit_labels
from qsclearn.records.rows import Rows

LEAST_DEGREE = 15
LEAST_PERIOD = 2**LEAST_DEGREE - 1
MOST_DEGREE = 64
_CONFIRMED = 40  # bits that a recurrence must predict, beyond the twice its degree that determine it
_PROBE = 2 * MOST_DEGREE + _CONFIRMED + 1  # uses
_PROBES = (0.5, 0.25, 0.75, 0.1, 0.9)  # places in the record
# The degrees and taps of the usual patterns, each beside its mirror image.
_USUAL = [
    (degree, each) for degree, tap in ((15, 14), (20, 3), (23, 18), (31, 28)) for each in (tap, degree - tap)
]
_USUAL_PROBE = 20_000
_KEPT = 512  # uses of each bit, in which its relations with others are sought
_LEAST_JOINT_BITS = 8  # that must be independent in consecutive symbols
_FARTHEST = 64  # uses: beyond any filter
_ONES = (1 << _KEPT - 2 * _FARTHEST) - 1  # a bit for each kept use that has all those neighbours
_WORD = (1 << MOST_DEGREE) - 1  # so many uses of a sequence fix all the others
_VISIBLE = 1e-3  # of the levels' power, for an exclusive-or of bits to show in the samples
_FEWEST_ROWS = 8  # fewer wrong symbols are slips in the record, and do no harm


class Recurrence(NamedTuple):
    """The exclusive-or of b[t - lag] over the `lags`, of which the first is 0, is `constant`."""

    lags: tuple[int, ...]
    constant: int

    @property
    def degree(self) -> int:
        return self.lags[-1]

    def __str__(self) -> str:
        return " + ".join("1" if lag == 0 else "x" if lag == 1 else f"x^{lag}" for lag in self.lags[::-1])

    def broken(self, bits: np.ndarray) -> np.ndarray:
        """Where it fails. The first `degree` uses can't."""
        found = np.zeros(len(bits), np.uint8)
        if len(bits) > self.degree:
            found[self.degree :] = self.constant
            for lag in self.lags:
                found[self.degree :] ^= bits[self.degree - lag : len(bits) - lag]
        return found.view(bool)

    def period(self) -> int | None:
        """None if it is longer than any record."""
        polynomial, power = sum(1 << lag for lag in self.lags), 1
        for step in range(1, LEAST_PERIOD + 1):
            power = power << 1 ^ (polynomial if power >> self.degree - 1 else 0)
            if power == 1:
                return step
        return 2**self.degree - 1 if self.degree < 32 else None


def recurrence(bits: np.ndarray) -> Recurrence | None:
    """The first recurrence that the opening of `bits` confirms, by the Berlekamp-Massey algorithm.

    It reads the changes of the bits, which obey the same recurrence whether or not they are inverted.
    """
    current, previous, length, gap, history = 1, 1, 0, 1, 0
    for seen, change in enumerate((bits[1:_PROBE] ^ bits[:-1][: _PROBE - 1]).tolist(), 1):
        history = history << 1 | change
        if (current & history).bit_count() % 2 == 0:
            gap += 1
        elif 2 * length < seen:
            current, previous, length, gap = current ^ previous << gap, current, seen - length, 1
        else:
            current, gap = current ^ previous << gap, gap + 1
        if seen >= 2 * length + _CONFIRMED and length >= 3 and current.bit_length() == length + 1:
            lags = tuple(lag for lag in range(length + 1) if current >> lag & 1)
            return Recurrence(lags, int(bits[length - np.array(lags)].sum()) % 2)
    return None


def _reduced(vector: int, basis: list[int]) -> int:
    for other in basis:
        vector = min(vector, vector ^ other)
    return vector


@dataclass(frozen=True)
class Generator:
    """A record's inputs as the output of shift registers.

    Attributes:
        bits: [x, bit], the labelling under which they were recognised.
        used: [x], whether the generator sends that symbol. An idle symbol may be another.
        recurrences: of each bit.
        streams: a stretch of each bit, as the binary digits of a number.
    """

    bits: np.ndarray
    used: np.ndarray
    recurrences: tuple[Recurrence, ...]
    streams: tuple[int, ...]

    @property
    def degree(self) -> int:
        return min(each.degree for each in self.recurrences)

    @cached_property
    def period(self) -> int | None:
        periods = [period for each in set(self.recurrences) if (period := each.period())]
        return min(periods, default=None)

    @property
    def name(self) -> str:
        """Taking every k-th bit keeps the polynomial only if k is a power of two."""
        width, names = len(self.recurrences), dict[str, None]()
        for each in sorted(self.recurrences, key=lambda each: each.degree):
            shown = width.bit_count() == 1 and len(each.lags) <= 5
            names[f"PRBS{each.degree}" + f" ({each})" * shown] = None
        if width == 1:
            return " and ".join(names) + ", inverted" * self.recurrences[0].constant
        return f"{' and '.join(names)}, at {width} bits a symbol"

    def _columns(self, lag: int) -> list[int]:
        """Each bit of x[t - lag] for many t, where -_FARTHEST <= lag <= _FARTHEST."""
        return [stream >> _FARTHEST - lag & _ONES for stream in self.streams]

    def words(self, lags: range) -> np.ndarray:
        """A word for each bit of x[t - lag], as [lag, bit], for lags from 0 on.

        Two exclusive-ors of bits are the same sequence, or inverses, if those of their words are equal.
        """
        found = np.zeros((len(lags), len(self.streams)), np.uint64)
        for bit, stream in enumerate(self.streams):
            changes = stream ^ stream >> 1
            found[:, bit] = [changes >> _KEPT - 1 - MOST_DEGREE - lag & _WORD for lag in lags]
        return found

    def _basis(self, lags: Iterable[int]) -> tuple[list[int], int]:
        """Of the constant and the bits at these lags; and how many lags came before the first relation."""
        basis, free = [_ONES], 0
        for lag in lags:
            for column in self._columns(lag):
                if not (rest := _reduced(column, basis)):
                    return basis, free
                basis.append(rest)
            free += 1
        return basis, free

    @cached_property
    def span(self) -> int:
        """The most consecutive symbols that take every joint value equally often, as random ones do."""
        return self._basis(range(_FARTHEST))[1]

    def visible(self, levels: np.ndarray) -> np.ndarray:
        """The exclusive-ors of a symbol's bits that show in its `levels` [x, level], as masks [mask, bit]."""
        width, centred = len(self.streams), levels[self.used] - levels[self.used].mean(0)
        masks = np.arange(1, 2**width)[:, None] >> np.arange(width) & 1
        powers = (((1 - 2.0 * (masks @ self.bits[self.used].T % 2)) @ centred) ** 2).sum(1)
        return masks[powers > _VISIBLE * powers.sum()]

    def reach(self, memory: int, levels: np.ndarray) -> tuple[int, int]:
        """How many uses a linear filter may read ahead and back, beside a register of `memory` inputs.

        It stops short of the first symbol whose `levels` [x, level] the register's symbols predict.
        """
        visible, basis = self.visible(levels), self._basis(range(memory + 1))[0]

        def predicted(lag: int) -> bool:
            columns = np.array(self._columns(lag), object)
            return any(not _reduced(np.bitwise_xor.reduce(columns[mask > 0]), basis) for mask in visible)

        ahead = next(step for step in count(1) if step == _FARTHEST or predicted(-step))
        back = next(step for step in count(memory + 1) if step >= _FARTHEST or predicted(step))
        return ahead - 1, back - 1

    @property
    def fault(self) -> str | None:
        """Why it can't stand in for random inputs, if so."""
        if (period := self.period) is not None and period < LEAST_PERIOD:
            maximal = period > 8 and (2**self.degree - 1) % period == 0 and period * 8 >= 2**self.degree
            return f"The inputs are {f'{self.name}: ' * maximal}periodic, with period {period:,}."
        if self.span * len(self.streams) < _LEAST_JOINT_BITS:
            return f"The inputs are {self.name}, but some bits are copies of others from a few uses before."
        return None


def _labellings(
    labels: Sequence[Label], used: np.ndarray, declared: Sequence[str] | None
) -> list[np.ndarray]:
    """The ways to give the used symbols their bits, as [x, bit]."""
    kept, width = np.flatnonzero(used).tolist(), int(used.sum()).bit_length() - 1
    found = [
        bit_labels([labels[x] for x in kept], declared and [declared[x] for x in kept]),
        np.arange(len(kept))[:, None] >> np.arange(width) & 1,
    ]
    tables = []
    for bits in found:
        if bits is not None and len(kept) == 2 ** bits.shape[1] > 1:
            tables.append(np.zeros((len(labels), width), np.uint8))
            tables[-1][kept] = bits
    return tables


def _recurrences(x: np.ndarray, bits: np.ndarray) -> tuple[Recurrence, ...] | None:
    found = []
    for column in bits.T:
        if (each := recurrence(column[x[:_PROBE]])) is None:
            return None
        found.append(each)
    return tuple(found)


def _broken(x: np.ndarray, bits: np.ndarray, recurrences: tuple[Recurrence, ...]) -> np.ndarray:
    found = np.zeros(len(x), bool)
    for column, each in zip(bits.T, recurrences, strict=True):
        found |= each.broken(column[x])
    return found


def _other_rows(broken: np.ndarray, degree: int) -> tuple[Rows, tuple[int, int], int]:
    """The rows that are not the generator's, its longest unbroken stretch, and the breaks."""
    gap = degree + _CONFIRMED
    spoiled = Rows.where(broken).extended(gap)
    starts, stops = spoiled.starts, spoiled.stops - gap
    longest = Rows.of(starts, stops).complement(len(broken)).longest()
    # The last failure is the one that still reaches back into the other rows.
    stops = np.where(stops + gap > len(broken), len(broken), stops - degree)
    starts = np.where(starts < degree + gap, 0, starts)
    many = stops - starts >= _FEWEST_ROWS
    return Rows.of(starts[many], stops[many]), longest, len(starts)


class Generated(NamedTuple):
    """A generator, the rows that it did not make, and in how many places its sequence breaks off."""

    generator: Generator
    others: Rows
    breaks: int


def find_generator(
    x: np.ndarray, labels: Sequence[Label], declared: Sequence[str] | None
) -> Generated | None:
    """The generator of at least half of the inputs `x`."""
    for place in (int(share * max(len(x) - _PROBE, 0)) for share in _PROBES):
        used = np.bincount(x[max(place - 2048, 0) : place + 2048], minlength=len(labels)) > 0
        for bits in _labellings(labels, used, declared):
            if (recurrences := _recurrences(x[place:], bits)) is None:
                continue
            broken = _broken(x, bits, recurrences) | ~used[x]
            others, (start, stop), breaks = _other_rows(broken, max(each.degree for each in recurrences))
            stretch = x[(middle := max(start, (start + stop - _KEPT) // 2)) : min(middle + _KEPT, stop)]
            # Sparse inputs are mostly zeros, which obey any recurrence.
            if 2 * others.count < len(x) and np.abs(bits[x[:100_000]].mean(0) - 0.5).max() < 0.25:
                generator = Generator(bits, used, recurrences, _streams(bits[stretch], recurrences))
                return Generated(generator, others, breaks)
    return None


def overwritten(
    x: np.ndarray, pilots: np.ndarray, labels: Sequence[Label], declared: Sequence[str] | None
) -> np.ndarray | None:
    """The usual PRBS that `x` was before pilots were written over it, if it was one.

    The pilots leave no stretch long enough to learn a recurrence from, so only the standard ones are tried.
    """
    used, head = np.bincount(x[~pilots], minlength=len(labels)) > 0, slice(_USUAL_PROBE)
    for bits, (degree, tap) in product(_labellings(labels, used, declared), _USUAL):
        lags, columns = (0, tap, degree), bits[x].T.copy()
        clear = np.flatnonzero(~(pilots[head] | np.roll(pilots[head], tap) | np.roll(pilots[head], degree)))
        sums = np.bitwise_xor.reduce([columns[:, clear[clear >= degree] - lag] for lag in lags])
        if sums.shape[1] < _PROBE or np.abs(sums.mean(1) - 0.5).min() < 0.45:
            continue
        unknown, constants, filled = pilots.copy(), sums.mean(1, keepdims=True) > 0.5, True
        while filled:
            filled = False
            for own in lags:  # each use is in three checks
                uses = np.flatnonzero(unknown[degree - own : len(x) - own]) + degree - own
                first, second = (uses + own - lag for lag in lags if lag != own)
                ready = ~(unknown[first] | unknown[second])
                columns[:, uses[ready]] = columns[:, first[ready]] ^ columns[:, second[ready]] ^ constants
                unknown[uses[ready]], filled = False, filled or bool(ready.any())
        symbols, powers = np.zeros(2 ** len(columns), x.dtype), 2 ** np.arange(len(columns), dtype=np.uint16)
        symbols[bits[used] @ powers] = np.flatnonzero(used)
        return symbols[powers @ columns]
    return None


def _streams(bits: np.ndarray, recurrences: tuple[Recurrence, ...]) -> tuple[int, ...]:
    """Each column of `bits`, carried on by its recurrence."""
    streams = []
    for column, (lags, constant) in zip(bits.T.tolist(), recurrences, strict=True):
        while lags[-1] <= len(column) < _KEPT:
            column.append((constant + sum(column[-lag] for lag in lags[1:])) % 2)
        streams.append(sum(bit << place for place, bit in enumerate(column)))
    return tuple(streams)


def short_opening(x: np.ndarray, labels: Sequence[Label], declared: Sequence[str] | None) -> tuple[int, int]:
    """Where a PRBS of too low a degree at the start of `x` becomes predictable, and where it ends."""
    used = np.bincount(x, minlength=len(labels)) > 0
    for bits in _labellings(labels, used, declared):
        if (found := _recurrences(x, bits)) and (degree := max(each.degree for each in found)) < LEAST_DEGREE:
            return 2 * degree, int(np.append(_broken(x, bits, found), True).argmax())
    return 0, 0
