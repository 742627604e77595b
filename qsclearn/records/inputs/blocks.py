"""Inputs that a shaper sent in blocks: what they predict, and the rate that they lose.

A block's *composition* says how often each value occurs in it. All orders of those values are taken to be
equally likely, which `departures` then tests. So a block carries at least the logarithm of its multinomial
coefficient, and exactly that if all blocks have one composition.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qsclearn.records.inputs.rails import Rail
from qsclearn.records.inputs.tables import FALSE_ALARM
from qsclearn.records.symbols import Symbols

_LEAST_STEP = 0.1  # between scores. A smaller one is no sign that sums are seldom equal
_NUMBERS = 2_000_000  # values times classes that `mixing` reads
_CONSTANT = 0.9  # of the blocks have one composition. The others may lie across a gap


class Stream(NamedTuple):
    """The values of a rail in a record.

    Attributes:
        values: [place], the class of each.
        free: [place], false at a pilot that took the place of a value.
        offsets: where each sequence starts, and where the last one ends.
        sums: [place + 1], the running sum of the values' scores, centred and of variance 1.
        step: the least difference between two of those scores.
    """

    values: np.ndarray
    free: np.ndarray
    offsets: np.ndarray
    sums: np.ndarray
    step: float

    @classmethod
    def of(cls, symbols: Symbols, rail: Rail, overwritten: bool) -> "Stream":
        """Pilots were put between the values, unless they have `overwritten` some."""
        symbols = symbols if overwritten else symbols.payload()
        slots, values = rail.classes.shape[1], rail.classes[symbols.x].ravel()
        free = np.ones(len(values), bool) if symbols.pilots is None else np.repeat(~symbols.pilots, slots)
        shares = np.bincount(values, free, len(rail.scores)) / max(free.sum(), 1)
        scores = rail.scores - shares @ rail.scores
        scores /= math.sqrt(shares @ scores**2) or 1
        steps = np.diff(np.unique(scores[shares > 0].round(3)))
        sums = np.append(0, np.cumsum(scores[values] * free))
        return cls(values, free, slots * symbols.offsets, sums, max(steps.min(initial=1), _LEAST_STEP))

    def over(self, length: int) -> np.ndarray:
        """The sum of the scores over this length, from each place."""
        return self.sums[length:] - self.sums[:-length]

    def _starts(self, phases: np.ndarray, length: int) -> np.ndarray:
        """Of the whole blocks in each sequence, from its phase on."""
        first = self.offsets[:-1] + phases
        counts = ((self.offsets[1:] - first) // length).clip(0)
        return np.repeat(first - length * (np.cumsum(counts) - counts), counts) + length * np.arange(
            counts.sum()
        )

    def starts(self, length: int) -> tuple[np.ndarray, int]:
        """The starts of the blocks whose sums are steadiest, and the number of phases that were chosen.

        The blocks may run on through the sequences, begin anew with each, or have any phase in each.
        """
        sums, lengths = self.over(length), np.diff(self.offsets)
        if len(sums) < 2 * length:
            return np.zeros(0, int), 0
        ways = [(np.arange(_steadiest(sums, length), len(sums), length), 1)]
        if len(lengths) > 1:
            ways.append((self._starts(0 * lengths, length), 0))
        if len(lengths) > 1 and lengths.max() >= 3 * length:
            first = self.offsets[lengths.argmax()]
            longest = sums[first : first + lengths.max() - length + 1]
            usual = np.median(longest[_steadiest(longest, length) :: length])
            phases = 0 * lengths
            for each in np.flatnonzero(lengths >= length):
                own = sums[self.offsets[each] : self.offsets[each + 1] - length + 1]
                phases[each] = _by_phase((own - usual) ** 2, length).argmin()
            ways.append((self._starts(phases, length), len(lengths)))
        ways = [way for way in ways if len(way[0]) > 1]
        return min(ways, key=lambda way: round(sums[way[0]].var(), 6))


def _by_phase(costs: np.ndarray, length: int) -> np.ndarray:
    """The mean over the places of each phase."""
    phases = np.arange(len(costs)) % length
    return (np.bincount(phases, costs) / np.bincount(phases)).round(6)


def _steadiest(sums: np.ndarray, length: int) -> int:
    return int(_by_phase((sums[length:] - sums[:-length]) ** 2, length).argmin())


class Blocks(NamedTuple):
    """A rail that is shaped in blocks of `length` values. See `Stream.of` for `overwritten`."""

    rail: Rail
    length: int
    overwritten: bool = False

    def located(self, symbols: Symbols) -> "Located":
        stream = Stream.of(symbols, self.rail, self.overwritten)
        return Located(self, stream, *stream.starts(self.length))


@dataclass(frozen=True)
class Located:
    """The whole blocks of a stream. Its `starts` needed a choice of so many `phases`."""

    blocks: Blocks
    stream: Stream
    starts: np.ndarray
    phases: int

    @property
    def slots(self) -> int:
        return self.blocks.rail.classes.shape[1]

    @cached_property
    def words(self) -> np.ndarray:
        """[block, place], the values, with -1 at a pilot."""
        places = self.starts[:, None] + np.arange(self.blocks.length)
        return np.where(self.stream.free, self.stream.values, -1)[places]

    @cached_property
    def compositions(self) -> np.ndarray:
        """[block, class]"""
        size = len(self.blocks.rail.scores) + 1
        cells = size * np.arange(len(self.words))[:, None] + self.words + 1
        return np.bincount(cells.ravel(), minlength=size * len(cells)).reshape(-1, size)[:, 1:]

    @cached_property
    def shares(self) -> np.ndarray:
        return self.compositions.sum(0) / self.compositions.sum()

    @cached_property
    def orders(self) -> np.ndarray:
        """[block], the natural logarithm of the number of orders of its values."""
        from scipy.special import gammaln

        return gammaln(self.compositions.sum(1) + 1) - gammaln(self.compositions + 1).sum(1)

    @cached_property
    def surprises(self) -> np.ndarray:
        """[block], minus the natural logarithm of the chance that independent draws have its composition."""
        return -self.compositions @ np.log(self.shares.clip(1e-300)) - self.orders

    @cached_property
    def alike(self) -> np.ndarray:
        """[block], how many blocks have its composition."""
        return _occurrences(self.compositions)

    @property
    def is_constant(self) -> bool:
        return bool(self.alike.max() >= _CONSTANT * len(self.starts))

    @property
    def rate_loss(self) -> float:
        """The bits in a use under independent draws, less those in the orders of the blocks."""
        return float(self.slots * self.surprises.sum() / self.compositions.sum() / math.log(2))

    def mixing(self) -> tuple[float, float]:
        """How far the counts stray within the blocks, against random orders; and the error of that ratio.

        It is below 1 if the true blocks are shorter, and so lose more.
        """
        classes = np.flatnonzero(self.shares)
        count = max(_NUMBERS // (self.blocks.length * len(classes)), 1)
        words, compositions = self.words[:count, :, None], self.compositions[:count, None, classes]
        sizes = compositions.sum(2, keepdims=True)
        own = compositions / sizes.clip(1)
        strayed = np.cumsum((words == classes) - own * (words >= 0), 1) ** 2
        expected = own * (1 - own) * (sizes + 1) * self.blocks.length / 6
        weights = 1 / self.shares[classes]
        ratio = (strayed @ weights).sum() / max((expected @ weights).sum(), 1e-9)
        # The square of a Brownian bridge has an integral of mean 1/6 and variance 1/45.
        return float(ratio), math.sqrt(36 / 45 / (len(words) * max(len(classes) - 1, 1)))

    @cached_property
    def unused(self) -> float:
        """The bits that a block lacks if only some of its orders are sent, as by a matcher of whole bits.

        Equal blocks then occur too often. Their number gives the collision entropy, which is the lower one.
        """
        from scipy.special import gammainc

        pairs = (_occurrences(self.words) - 1).sum() / 2
        expected = max((self.alike - 1) @ np.exp(-self.orders) / 2, 1e-300)
        return math.log2(pairs / expected) if pairs and gammainc(pairs, expected) < FALSE_ALARM else 0.0

    @cached_property
    def _edges(self) -> np.ndarray:
        """What lies between the whole blocks is a part of one, and counts as a block of its own."""
        ends = [0, len(self.stream.values)]
        return np.unique(np.concatenate([ends, self.starts, self.starts + self.blocks.length]))

    def places(self) -> np.ndarray:
        """[value], its place in its block. Pilots have none."""
        places = np.arange(len(self.stream.values)) - np.repeat(self._edges[:-1], np.diff(self._edges))
        return places[self.stream.free]

    def _left(self) -> np.ndarray:
        """[value, class], what its block still holds, itself included."""
        stream = self.stream
        before = np.zeros((len(stream.values) + 1, len(self.blocks.rail.scores)), np.int32)
        before[np.arange(len(stream.values)) + 1, stream.values] = stream.free
        np.cumsum(before, 0, out=before)
        left = before[np.repeat(self._edges[1:], np.diff(self._edges))] - before[:-1]
        return left[stream.free]

    def chances(self) -> np.ndarray:
        """[use, x], the chance of the input's values on this rail. Pilots have no row."""
        left, classes = self._left(), self.blocks.rail.classes
        chances = left / left.sum(1, keepdims=True)
        if self.slots == 1:
            return chances[:, classes[:, 0]]
        first, second = classes.T
        # Q is drawn from what I leaves, unless I ends a block.
        rest = left[::2].sum(1, keepdims=True) - 1
        after = (left[::2, second] - (first == second).astype(np.int32)).clip(0) / rest.clip(1)
        return chances[::2, first] * np.where(rest > 0, after, chances[1::2, second])

    def __str__(self) -> str:
        kind = "one composition" if self.is_constant else "nearly one energy or composition"
        return f"{self.blocks.rail.name} come in blocks of {self.blocks.length:,} with {kind}"


def _occurrences(rows: np.ndarray) -> np.ndarray:
    """For each row, how many rows equal it."""
    keys = np.random.default_rng(0).integers(2**63, size=rows.shape[1])
    _, which, counts = np.unique(rows @ keys, return_inverse=True, return_counts=True)
    return counts[which]


@dataclass(frozen=True)
class Shaped:
    """The inputs of a record, with the blocks of all their shaped `rails`."""

    symbols: Symbols
    rails: Sequence[Located]

    @classmethod
    def of(cls, symbols: Symbols, blocks: Sequence[Blocks]) -> "Shaped | None":
        """None unless the record is long enough to show where the blocks lie."""
        rails = [each.located(symbols) for each in blocks]
        return cls(symbols, rails) if rails and all(len(rail.starts) for rail in rails) else None

    def _of_classes(self, law: np.ndarray) -> np.ndarray:
        """[x], the chance under the `law` of the input's values on the shaped rails."""
        classes = np.hstack([rail.blocks.rail.classes for rail in self.rails])
        joint = np.unique(classes, axis=0, return_inverse=True)[1].ravel()
        return np.bincount(joint, law).clip(1e-300)[joint]

    def predictions(self, law: np.ndarray) -> np.ndarray:
        """[use, x], given the earlier inputs and each block's composition. The `law` [x] draws all else."""
        chances = law / self._of_classes(law) * math.prod(rail.chances() for rail in self.rails)
        chances /= chances.sum(1, keepdims=True)
        if self.symbols.pilots is None:
            return chances
        predicted = np.eye(self.symbols.inputs)[self.symbols.x]
        predicted[~self.symbols.pilots] = chances
        return predicted

    def places(self) -> list[np.ndarray]:
        """For each rail, the place [use] in its block."""
        free = slice(None) if self.symbols.pilots is None else ~self.symbols.pilots
        found = [np.zeros(len(self.symbols), np.int64) for _ in self.rails]
        for places, rail in zip(found, self.rails, strict=True):
            places[free] = rail.places()[:: rail.slots]
        return found

    def mismatch(self, law: np.ndarray) -> float:
        """The bits in an input under the `law`, less those under independent draws with the rails' shares."""
        own = math.prod(rail.shares[rail.blocks.rail.classes].prod(1) for rail in self.rails)
        x = self.symbols.payload().x
        ratios = (own / self._of_classes(law))[x]
        return float(np.log2(ratios[ratios > 0]).mean())

    @property
    def rate_loss(self) -> float:
        """In bits for each input that is no pilot."""
        return sum(rail.rate_loss + rail.unused * rail.slots / rail.blocks.length for rail in self.rails)

    def __str__(self) -> str:
        return ", and ".join(map(str, self.rails))
