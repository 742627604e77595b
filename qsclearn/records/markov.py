"""Markov laws of a record's inputs, by counting."""

import math
from collections.abc import Iterator
from itertools import count, islice

import numpy as np

from qsclearn.records.symbols import Symbols

MOST_CONTEXTS = 16  # of a fitted Markov source; each one multiplies the memory that the bound must track


def highest_order(inputs: int) -> int:
    return int(math.log(MOST_CONTEXTS + 0.5, inputs)) if inputs > 1 else 0


def earlier(symbols: Symbols, values: np.ndarray, outside: int, lag: int) -> np.ndarray:
    """`values[t - lag]` for each use t, or `outside` where that lies before or after t's sequence."""
    places = symbols.positions() - lag
    inside = places >= 0 if lag >= 0 else places < np.repeat(symbols.lengths, symbols.lengths)
    return np.where(inside, np.roll(values, lag), np.int64(outside))


def contexts(symbols: Symbols) -> Iterator[np.ndarray]:
    """For order 0, 1, ...: a number for each use's last inputs. A sequence's start counts as one."""
    context = np.zeros(len(symbols), np.int64)
    for order in count(1):
        yield context
        context = context * (symbols.inputs + 1) + earlier(symbols, symbols.x, symbols.inputs, order)
        context = (np.cumsum(np.bincount(context) > 0) - 1)[context]


def counts(symbols: Symbols, groups: np.ndarray, weights: np.ndarray, rows: int = 1) -> np.ndarray:
    """How often each input occurs in each group, as [group, x]."""
    size = max(rows, int(groups.max()) + 1) * symbols.inputs
    return np.bincount(groups * symbols.inputs + symbols.x, weights, size).reshape(-1, symbols.inputs)


def markov_law(symbols: Symbols, order: int) -> tuple[np.ndarray, np.ndarray]:
    """A source's law and initial state, with half a count added so that nothing is impossible.

    Shots get states for their first few inputs too, which need not follow the law of the later ones.
    """
    inputs, positions, weights = symbols.inputs, symbols.positions(), symbols.use_weights()
    context = np.zeros(len(symbols), np.int64)
    for age in range(order, 0, -1):
        context = context * inputs + np.roll(symbols.x, age) * (positions >= age)
    if not symbols.is_shots:
        table = counts(symbols, context, weights * (positions >= order), inputs**order) + 0.5
        return table / table.sum(1, keepdims=True), table.sum(1) / table.sum()
    first = np.cumsum([0, *(inputs**length for length in range(order + 1))])  # of the contexts of each length
    table = counts(symbols, first[np.minimum(positions, order)] + context, weights, first[-1]) + 0.5
    state, x = np.indices(table.shape)
    length = np.searchsorted(first, state, side="right") - 1
    longer = np.minimum(length + 1, order)
    law = np.zeros((inputs, len(table), len(table)))
    following = first[longer] + ((state - first[length]) * inputs + x) % inputs**longer
    law[x, following, state] = table / table.sum(1, keepdims=True)
    return law, np.eye(len(table))[0]


def surprise(law: np.ndarray, order: int, x: np.ndarray) -> np.ndarray:
    """The bits in each input of one sequence, under a law [context, x]. Its end stands in for its past."""
    cells = np.zeros(len(x), np.int32)
    for age in range(order, -1, -1):
        cells = cells * law.shape[1] + np.roll(x, age)
    return -np.log2(law).ravel()[cells]


def empirical_entropy(symbols: Symbols, order: int) -> float:
    """Bits per use under the Markov law of this order that fits these very inputs best."""
    table = counts(symbols, next(islice(contexts(symbols), order, None)), symbols.use_weights())
    frequencies = table / table.sum(1, keepdims=True)
    logs = np.log2(frequencies, where=table > 0, out=np.zeros_like(frequencies))
    return float(-(table * logs).sum() / symbols.uses)


def cautious_entropy(symbols: Symbols) -> float:
    """Bits per use of independent inputs, by Grassberger's estimator of 2003.

    On average it is too low, as that of the frequencies is, but by far less where most inputs are rare. It
    is lowered by the deviation that the counts' own scatter gives it, which no per-use term shows.
    """
    from scipy.special import digamma

    seen = np.bincount(symbols.x, symbols.use_weights())
    seen = seen[seen > 0]
    logs = digamma(seen) + (0.5 - seen % 2) * (digamma((seen + 1) / 2) - digamma(seen / 2))
    scatter = math.sqrt(symbols.inputs / 2)
    return float(math.log(symbols.uses) - (seen @ logs + scatter) / symbols.uses) / math.log(2)


def unevenness(symbols: Symbols) -> tuple[float, float]:
    """The chi-squared divergence of the inputs' law from the uniform one, and its error if there is none."""
    return from_equal_pairs(np.bincount(symbols.x), symbols.inputs)


def from_equal_pairs(counts: np.ndarray, cells: int) -> tuple[float, float]:
    """The same from how many draws fell in each cell. Counting pairs leaves no bias, however few they are."""
    seen = counts.astype(float)
    pairs = max(seen.sum() * (seen.sum() - 1), 1)
    return cells * float(seen @ (seen - 1)) / pairs - 1, math.sqrt(2 * (cells - 1) / pairs)
