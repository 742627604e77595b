"""Do the inputs in each group of uses have the frequencies that a law predicts there?

`predicted` is [use, x], the law's one-step predictions. Under the law, each input's surprise has mean zero
whatever came before it.
"""

from dataclasses import replace

import numpy as np

from qsclearn.records.markov import counts
from qsclearn.records.symbols import MANY, Symbols, joined

FALSE_ALARM = 1e-7  # of each test that can cost a record its bound, or some rows
MOST_CELLS = 4_000_000  # of a table
_LEAST_EXPECTED = 10
_WINDOWS = 16


def sample(symbols: Symbols) -> Symbols:
    """As much of the record as the tests look at."""
    return symbols.head(min(1_000_000, 16_000_000 // symbols.inputs))


def spaced(symbols: Symbols) -> Symbols:
    """As much, but from all along a long record."""
    head = sample(symbols)
    if head is symbols or symbols.weights is not None or (symbols.is_shots and len(head.lengths) >= MANY):
        return head
    each = len(head) // _WINDOWS
    starts = np.linspace(0, len(symbols) - each, _WINDOWS).astype(int)
    return replace(joined([symbols.between(start, start + each) for start in starts]), pieces=True)


def is_constant(predicted: np.ndarray) -> bool:
    """Whether it is one row that was broadcast, as for independent draws."""
    return predicted.strides[0] == 0


def _pearson(seen: np.ndarray, expected: np.ndarray) -> float:
    """The p-value of a table's well-filled cells. Each row's others are pooled, and tested exactly too."""
    from scipy import special

    rare = expected < _LEAST_EXPECTED
    seen, expected = (np.column_stack([a * ~rare, (a * rare).sum(1)]) for a in (seen, expected))
    kept = expected >= _LEAST_EXPECTED
    freedom = kept.sum() - (kept.any(1) & (kept[:, -1] | (expected[:, -1] < 1))).sum()
    statistic = ((seen - expected)[kept] ** 2 / expected[kept]).sum()
    some = seen[:, -1] > 0
    pooled = special.gammainc(seen[some, -1], expected[some, -1]).min(initial=1) * len(seen)  # Poisson's tail
    return float(min(special.chdtrc(max(freedom, 1), statistic), pooled))


def _adaptive_gain(seen: np.ndarray, expected: np.ndarray) -> float:
    """The nats that a code saves by learning each row as it goes. This sees into sparse tables too.

    By chance, it saves more than g with probability below exp(-g).
    """
    from scipy.special import gammaln

    totals, filled = seen.sum(1), seen > 0
    chances, times = (expected / totals.clip(1)[:, None])[filled], seen[filled]
    gains = [
        (gammaln(trust) - gammaln(trust + totals)).sum()
        + (gammaln(trust * chances + times) - gammaln(trust * chances) - times * np.log(chances)).sum()
        for trust in (1, seen.shape[1], 10 * seen.shape[1])
    ]
    return float(max(gains) - np.log(len(gains)))


def _tables(symbols: Symbols, predicted: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    weights = symbols.use_weights()
    if symbols.pilots is not None:
        weights = weights * ~symbols.pilots
    if is_constant(predicted):
        expected = np.outer(np.bincount(groups, weights), predicted[0])
    else:
        expected = np.stack([np.bincount(groups, weights * column) for column in predicted.T], 1)
    return counts(symbols, groups, weights), expected


def differs(symbols: Symbols, predicted: np.ndarray, groups: np.ndarray, level: float = FALSE_ALARM) -> bool:
    """Whether they differ by more than chance does with the probability `level`."""
    seen, expected = _tables(symbols, predicted, groups)
    return _pearson(seen, expected) < level or _adaptive_gain(seen, expected) > -np.log(level)


def corrected(symbols: Symbols, predicted: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The predictions, rescaled in each group towards its own frequencies."""
    seen, expected = _tables(symbols, predicted, groups)
    prior = 1 / symbols.inputs  # one use in each group that went as predicted
    scaled = predicted * ((seen + prior) / (expected + prior))[groups]
    return scaled / scaled.sum(1, keepdims=True)


def gains(symbols: Symbols, better: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """The bits that the `better` predictions save at each use, times its weight, over the number of uses."""
    sent = np.arange(len(symbols)), symbols.x
    return np.log2(better[sent] / predicted[sent]) * symbols.use_weights() / symbols.uses


def bennett(total: np.ndarray, variance: np.ndarray, largest: float = 1.0) -> np.ndarray:
    """Minus the log of a bound on the chance of such a sum of surprises. It holds for rare symbols too."""
    total, variance = np.abs(total) / largest, np.maximum(variance / largest**2, 1e-9)
    return (variance + total) * np.log1p(total / variance) - total
