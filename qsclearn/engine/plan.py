"""Parse sequences into frequent words, so that the recursion takes one step a word.

A word is a string of symbols. As in a Tunstall code, each is a shorter word followed by one symbol, so its
matrix costs one product per evaluation. Words are numbered: `BREAK`, then the symbols that occur, then the
longer words, each after its prefix. A token is one occurrence of a word, the stream is all the tokens in
order, and a tile is a stretch of the stream that is processed at once.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qsclearn.engine.jit import compiled
from qsclearn.engine.sequences import Sequences
from qsclearn.engine.simd import LOOKAHEAD, padded

BREAK = 0  # stands before, between and after the sequences
TILE_BYTES = 1 << 25  # of messages in one direction
_TILE_TOKENS = 5 << 14  # enough for the sample of a search, and a small model's messages stay in the cache
CHUNK = 1 << 20  # symbols converted to int32 at a time, so that a mapped record is never copied whole
_TILE_TOKENS_PER_COLUMN = 1024  # a large model's messages leave the cache anyway, and long tiles save passes

_LONGEST_WORD = 64  # each further symbol costs a pass over the sample, and saves little
_TRIE_ENTRIES = 1 << 22  # bounds the parser's table, of words times symbols
_CACHE_BYTES = 3 << 18  # about a core's second-level cache
_TABLE_BYTES = 1 << 24  # bounds the words' matrices
_USEFUL_WORDS = 512  # up to this many pay even if their matrices outgrow the cache
FEWEST_SHOTS = 16  # short sequences, for their steps to be taken together
_SHOT_SAVING = 3  # such a step is so many times cheaper, and a word saves that much less
# Frequencies are estimated at one position in 8, but at no fewer and no more positions than these.
_SAMPLE_STEP, _SMALLEST_SAMPLE, _LARGEST_SAMPLE = 8, 1 << 11, 1 << 17


@dataclass
class Tile:
    """A stretch of the stream whose messages fit in working memory."""

    tokens: np.ndarray  # int32
    weights: np.ndarray  # of the sequence that is open at the first token, and of those after it
    words: int

    @cached_property
    def by_word(self) -> tuple[np.ndarray, np.ndarray]:
        """The positions sorted by word, and where each word begins among them. Some spare zeros follow."""
        order, offsets = np.zeros(len(self.tokens) + LOOKAHEAD, np.int32), np.zeros(self.words + 2, np.int64)
        _sort(self.tokens, order, offsets)
        return order, offsets[:-1]

    def word_ranges(self, parts: int) -> list[int]:
        """The edges of `parts` ranges of words that occur about equally often, `BREAK` left out."""
        offsets = self.by_word[1]
        goals = [offsets[1] + (offsets[-1] - offsets[1]) * i // parts for i in range(1, parts)]
        return [1, *(1 + int(offsets[1:].searchsorted(goal)) for goal in goals), self.words]


@dataclass
class Plan:
    """Sequences as one stream of words."""

    symbols: np.ndarray  # the symbol of word 1, 2, ...
    extensions: np.ndarray  # for each longer word, the numbers of its prefix and of its last symbol
    stream: np.ndarray
    weights: np.ndarray  # of each sequence, with a 0 before the first and after the last
    tile_length: int

    @cached_property
    def words(self) -> int:
        return 1 + len(self.symbols) + len(self.extensions)

    @cached_property
    def levels(self) -> list[int]:
        """The first word of each length from 2 on, and then the number of words."""
        edges = [1 + len(self.symbols)]
        while edges[-1] < self.words:
            edges.append(edges[0] + int(self.extensions[:, 0].searchsorted(edges[-1])))
        return edges

    @cached_property
    def tile_bounds(self) -> list[tuple[int, int, int]]:
        """Each tile's start, stop and first weight. It ends on a break if it holds one."""
        bounds, start, breaks = [], 0, 0
        while start < len(self.stream):
            stop = min(start + self.tile_length, len(self.stream))
            found = np.flatnonzero(self.stream[start:stop] == BREAK)
            if len(found) and found[-1] > 0:
                stop = start + int(found[-1]) + 1
            bounds.append((start, stop, breaks))
            start, breaks = stop, breaks + len(found)
        return bounds

    def tile(self, index: int) -> Tile:
        return self._only_tile if len(self.tile_bounds) == 1 else self._tile(index)

    @cached_property
    def _only_tile(self) -> Tile:
        return self._tile(0)

    def _tile(self, index: int) -> Tile:
        start, stop, breaks = self.tile_bounds[index]
        return Tile(self.stream[start:stop].astype(np.int32), self.weights[breaks:], self.words)


def plan_for(sequences: Sequences, size: int, *, merge: bool, weighted: bool = True) -> Plan:
    """The plan for matrices of `size` rows. Without `merge`, its words are the single symbols."""
    key = "plan", size, merge, weighted and sequences.weights is not None
    return sequences.cached(key, lambda: _build(sequences, size, merge, weighted))


def _chunks(symbols: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    for start in range(0, len(symbols), CHUNK):
        yield start, symbols[start : start + CHUNK].astype(np.int32)


def _build(sequences: Sequences, size: int, merge: bool, weighted: bool) -> Plan:
    symbols, ends = sequences.symbols, np.cumsum(sequences.lengths)
    weights = sequences.weights if weighted and sequences.weights is not None else np.ones(len(ends))
    seen = np.zeros(int(symbols.max(initial=0)) + 1, bool)
    for _, chunk in _chunks(symbols):
        seen[chunk] = True
    numbers = np.cumsum(seen, dtype=np.int32)
    singles = int(numbers[-1]) + 1
    extensions = _frequent_words(symbols, ends, numbers, size) if merge else np.empty((0, 2), np.int32)
    words = singles + len(extensions)
    trie = np.zeros((words, singles if len(extensions) else 0), np.int32)
    trie[extensions[:, 0], extensions[:, 1]] = np.arange(singles, words)

    kind, kept = np.min_scalar_type(words), weights != 0
    pieces, sequence = [np.full(1, BREAK, kind)], 0
    for start, chunk in _chunks(symbols):
        stop = int(np.searchsorted(ends, start + len(chunk), side="right"))
        out = np.empty(len(chunk) + stop - sequence, np.int32)
        count = _encode(chunk, numbers, trie, ends[sequence : stop + 1] - start, kept[sequence:], out)
        pieces.append(out[:count].astype(kind))
        sequence = stop
    pieces.append(np.full(np.count_nonzero(kept[sequence:]), BREAK, kind))
    weights = np.concatenate([[0.0], weights[kept], [0.0]])
    wanted = max(_TILE_TOKENS, _TILE_TOKENS_PER_COLUMN * padded(size))
    length = max(min(TILE_BYTES // (8 * padded(size)), wanted), 2)
    return Plan(np.flatnonzero(seen), extensions, np.concatenate(pieces), weights, length)


def _costs(words: np.ndarray, size: int) -> tuple[np.ndarray, float]:
    """Processor cycles for a step with a table of so many words, and for one more word: a fit to timings."""
    width = padded(size)
    spilled = np.clip(1 - _CACHE_BYTES / (8 * size * width * words), 0, 1)
    return 25 + size * width * (0.62 + 0.25 * spilled), 110 + width * width * (1.7 + 0.375 * size)


def _frequent_words(symbols: np.ndarray, ends: np.ndarray, numbers: np.ndarray, size: int) -> np.ndarray:
    """The most frequent substrings, as many as make an evaluation cheapest, as in `Plan.extensions`.

    The mean length of a greedily matched word is the sum of the frequencies of all words.
    """
    n, singles = len(symbols), int(numbers[-1]) + 1
    # A table that outgrows the cache slows every step by more than its longer words save.
    each = 8 * padded(size) ** 2
    capacity = (
        min(_TRIE_ENTRIES // singles, _TABLE_BYTES // each, max(_CACHE_BYTES // each, _USEFUL_WORDS))
        - singles
    )
    step, product = _costs(np.array(singles), size)
    product *= _SHOT_SAVING if len(ends) >= FEWEST_SHOTS and n <= _LONGEST_WORD * len(ends) else 1
    if capacity <= 0 or n * step <= product:
        return np.empty((0, 2), np.int32)
    # Random positions, since evenly spaced ones could lock on to a period of the record.
    sampled = min(n, max(n // _SAMPLE_STEP, _SMALLEST_SAMPLE), _LARGEST_SAMPLE)
    at = np.arange(n) if n == sampled else np.sort(np.random.default_rng(0).integers(n, size=sampled))
    limit = ends[np.searchsorted(ends, at, side="right")]
    word = numbers[symbols[at]].astype(np.int64) - 1
    first, level, length = 1, singles - 1, 1.0  # the newest words' first number, and how many they are
    extensions: list[np.ndarray] = []
    counts = []
    while len(extensions) < _LONGEST_WORD - 1 and 0 < level <= capacity + singles:
        at += 1
        inside = (word >= 0) & (at < limit)
        at, limit, word = at[inside], limit[inside], word[inside]
        pair = word * singles + numbers[symbols[at]]
        count = np.bincount(pair, minlength=1)
        frequent = np.flatnonzero(count >= max(2, sampled * length**2 * product / (n * step)))
        extensions.append(np.stack([first + frequent // singles, frequent % singles], axis=1))
        counts.append(count[frequent])
        rank = np.full(len(count), -1)
        rank[frequent] = np.arange(len(frequent))
        word, first, level = rank[pair], first + level, len(frequent)
        length += count[frequent].sum() / sampled

    count = np.concatenate(counts)
    best = np.argsort(-count, kind="stable")[
        :capacity
    ]  # stable, so that a prefix comes before its extensions
    extra = np.arange(len(best) + 1)
    lengths = 1 + np.concatenate([[0], np.cumsum(count[best])]) / sampled
    chosen = np.sort(best[: np.argmin(n / lengths * _costs(singles + extra, size)[0] + extra * product)])
    renumber = np.arange(singles + len(count), dtype=np.int32)
    renumber[singles + chosen] = singles + np.arange(len(chosen))
    return renumber[np.concatenate(extensions)[chosen]]


@compiled
def _encode(
    chunk: np.ndarray,
    numbers: np.ndarray,
    trie: np.ndarray,
    ends: np.ndarray,
    kept: np.ndarray,
    out: np.ndarray,
) -> int:
    """Match the longest word again and again. Returns the number of tokens written."""
    count = position = 0
    for sequence in range(len(ends)):
        stop = min(ends[sequence], len(chunk))
        if kept[sequence]:
            if position < stop:
                word = numbers[chunk[position]]
                for i in range(position + 1, stop):
                    symbol = numbers[chunk[i]]
                    longer = trie[word, symbol] if trie.shape[1] else 0
                    out[count] = word
                    count += longer == 0
                    word = longer if longer else symbol
                out[count] = word
                count += 1
            if stop == ends[sequence]:
                out[count] = BREAK
                count += 1
        position = stop
    return count


@compiled
def _sort(tokens: np.ndarray, order: np.ndarray, offsets: np.ndarray) -> None:
    """A counting sort, which fills `order` and `offsets`."""
    for i in range(len(tokens)):
        offsets[tokens[i] + 2] += 1
    for word in range(2, len(offsets)):
        offsets[word] += offsets[word - 1]
    for i in range(len(tokens)):
        order[offsets[tokens[i] + 1]] = i
        offsets[tokens[i] + 1] += 1
