"""Stretches of inputs that were not drawn at random: idle ones, preambles, biased ones and copies.

A stretch counts if a simple rule predicts it, and the law of the other inputs gives that next to no chance.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from qsclearn.records import markov
from qsclearn.records.alphabets import Label
from qsclearn.records.inputs.generators import short_opening
from qsclearn.records.inputs.repeats import first_occurrences
from qsclearn.records.inputs.tables import FALSE_ALARM
from qsclearn.records.markers import window_hashes
from qsclearn.records.rows import Rows
from qsclearn.records.symbols import Symbols

_FEWEST_KEPT = 100  # uses
_PLAINLY_IDLE = 10  # times the bits that name the stretches, if the other inputs hold as many
_PICKED = 16  # in a long block, one window in so many is first compared with the others
_BLOCK = 1 << 21  # uses that are searched at a time
_LONGEST_IDLE_WORD = 64  # uses; longer words are found as copies
_SHORTEST_RUN = 4, 26  # that is looked at: with many symbols, and with few bits in each
_LONGEST_WINDOW = 1000
_PULLS = (0.5, 0.9)  # the shares of a biased stretch that follow its rule
_CHANCE_BITS = -math.log2(FALSE_ALARM)

# From inputs and the bits of surprise in each, the stretches among them.
Finder = Callable[[np.ndarray, np.ndarray], Rows]
# The bits of surprise in each input under a declared law.
Surprise = Callable[[Symbols], np.ndarray]


def _running(surprise: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(surprise, dtype=None if surprise.dtype == bool else float)])


def _has_run(mask: np.ndarray, length: int) -> bool:
    """Most records have none, and this is much quicker than listing the runs."""
    reached = 1
    while reached < length:
        step = min(reached, length - reached)
        mask, reached = mask[step:] & mask[:-step], reached + step
    return bool(mask.any())


def _idle(x: np.ndarray, surprise: np.ndarray) -> Rows:
    """Where a symbol or a short word repeats."""
    running, found = _running(surprise), Rows()
    needed = _CHANCE_BITS + math.log2(len(x) * _LONGEST_IDLE_WORD)
    shortest = int(np.clip(needed / 2 / max(surprise.mean(), 1e-9), *_SHORTEST_RUN))
    for word in range(1, min(_LONGEST_IDLE_WORD, len(x) // 2) + 1):
        if not _has_run(same := x[word:] == x[:-word], shortest):
            continue
        runs = Rows.where(same)
        long = running[runs.stops + word] - running[runs.starts + word] > needed
        # A word must occur twice, and have no shorter period: else its ends are random inputs.
        long &= (runs.stops - runs.starts >= word) & ~found.holds(runs.starts + word)
        found |= Rows.of(runs.starts[long], runs.stops[long] + word)
    return found


def preambles(labels: Sequence[Label], declared: Sequence[str] | None) -> Finder:
    """Finds a short PRBS at either end."""

    def find(x: np.ndarray, surprise: np.ndarray) -> Rows:
        lengths = []
        for way in 1, -1:
            first, stop = short_opening(x[::way][:100_000], labels, declared)
            lengths.append(stop * bool(surprise[::way][first:stop].sum() > _CHANCE_BITS))
        return Rows.of([0, len(x) - lengths[1]], [lengths[0], len(x)])

    return find


def _rules(x: np.ndarray) -> Iterator[np.ndarray]:
    """Whether each input is a common symbol, or equals one just before it."""
    for symbol in np.argsort(-np.bincount(x))[:2]:
        yield x == symbol
    for lag in 1, 2:
        yield x == np.roll(x, lag)


def biased(x: np.ndarray, surprise: np.ndarray) -> Rows:
    """Where a rule holds much more often than the law says, by Page's cumulative sums."""
    found, needed = Rows(), _CHANCE_BITS + math.log2(8 * len(x))
    rules, odds = list(_rules(x)), np.exp2(surprise.astype(np.float32))
    for pull in _PULLS:
        gains = np.log2(1 - pull + pull * odds) - np.float32(math.log2(1 - pull))
        for follows in rules:
            running = _running(gains * follows + np.float32(math.log2(1 - pull)))
            heights = running - np.minimum.accumulate(running)
            if heights.max() > needed:
                rises = Rows.where(heights > 0)
                tall = np.maximum.reduceat(heights, rises.starts) > needed
                spans = zip(rises.starts[tall], rises.stops[tall], strict=True)
                stops = [start + heights[start:stop].argmax() for start, stop in spans]
                found |= Rows.of(rises.starts[tall] - 1, stops)
    return found


def copies(x: np.ndarray, surprise: np.ndarray, longest: int) -> Rows:
    """Where the inputs are those of an earlier stretch. No sequence has more than `longest` uses."""
    needed = _CHANCE_BITS + 2 * math.log2(len(x))
    window = math.ceil(1.1 * needed / max(surprise.mean(), 1e-9))
    if window > min(_LONGEST_WINDOW, len(x) // 2, longest):
        return Rows()
    if len(x) > _BLOCK // 2:
        hashes = window_hashes(x, window)
        picked = np.sort(hashes[hashes < np.uint64(2**64 // _PICKED)])
        if (picked[1:] != picked[:-1]).all():
            return Rows()
    running, first = _running(surprise), first_occurrences(x, window)
    again = (first < np.arange(len(first))) & (running[window:] - running[:-window] > needed)
    return Rows.where(again).extended(window - 1)


def _description(part: Symbols, found: Rows, order: int) -> float:
    """The bits that name the idle stretches, a Markov law of this order, and the other inputs under it."""
    if len(part) - found.count < max(_FEWEST_KEPT * bool(found), 1):
        return math.inf
    running = _running(np.diff(part.x, append=part.x[-1]) != 0)
    changes = running[found.stops - 1] - running[found.starts]
    # A stretch with few changes is several that adjoin, each of one symbol.
    ends = (2 + changes * (changes * _SHORTEST_RUN[1] < found.stops - found.starts)).sum()
    stretches = ends * math.log2(math.e * len(part) / ends) + _CHANCE_BITS if found else 0
    kept, law = found.dropped(part), part.inputs**order * (part.inputs - 1) / 2 * math.log2(len(part))
    others = len(kept) * markov.empirical_entropy(kept, order)
    # Beside such inputs, a Markov law could only have an idle state of its own.
    return float(stretches * (others < _PLAINLY_IDLE * stretches) + law + others)


class Stretches:
    """Finds them in these inputs, under a Markov law that is fitted to them and under a `declared` one."""

    def __init__(self, symbols: Symbols, declared: Surprise | None) -> None:
        self._declared, self._highest = declared, markov.highest_order(symbols.inputs)
        columns = (symbols.x[start : start + _BLOCK] for start in range(0, len(symbols), _BLOCK))
        self._blocks = [
            Symbols(x, x, np.array([len(x)]), None, symbols.inputs, symbols.inputs, pieces=True)
            for x in columns
        ]
        self._varied = max(self._blocks, key=lambda block: np.count_nonzero(np.diff(block.x)))

    def _under(self, finder: Finder, law: np.ndarray, order: int, block: Symbols) -> Rows:
        surprise = markov.surprise(law, order, block.x)
        return finder(
            block.x, surprise if self._declared is None else np.minimum(surprise, self._declared(block))
        )

    def _in_all(self, finder: Finder, law: np.ndarray, order: int, in_varied: Rows | None = None) -> Rows:
        return Rows.union(
            (
                in_varied
                if block is self._varied and in_varied is not None
                else self._under(finder, law, order, block)
            ).moved(number * _BLOCK)
            for number, block in enumerate(self._blocks)
        )

    def find(self, finder: Finder) -> Rows:
        """Stretches that are too few, or too like the rest, to distort the law."""
        return self._in_all(finder, markov.markov_law(self._varied, self._highest)[0], self._highest)

    def idle(self) -> Rows:
        """What looks idle under a low order may be a long run of a source with memory.

        So every order is tried, with and without its stretches, and the shortest description wins.
        """
        part, accounts = self._varied, []
        for order in range(self._highest + 1):
            found = self._under(_idle, law := markov.markov_law(part, order)[0], order, part)
            if not (found or order):
                return self._in_all(_idle, law, order, found)
            accounts.append((_description(part, Rows(), order), law, order, Rows()))
            if 0 < found.count < len(part):  # they distorted the law, which is fitted again without them
                found = self._under(
                    _idle, law := markov.markov_law(found.dropped(part), order)[0], order, part
                )
                accounts.append((_description(part, found, order), law, order, found))
        return self._in_all(_idle, *min(accounts, key=lambda account: account[0])[1:])
