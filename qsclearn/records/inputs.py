"""The tests that can refuse a bound: do the inputs follow a law whose one-step predictions are `predicted`?

`predicted` is [use, x]. Under the law, each input's surprise has mean zero whatever came before it.
"""

from itertools import islice

import numpy as np

from qsclearn.records.markov import contexts, counts
from qsclearn.records.symbols import Symbols

_FALSE_ALARM = 1e-7  # of each test
_LEAST_EXPECTED = 10
_LONGEST_FRAME = 20_000


def sample(symbols: Symbols) -> Symbols:
    """As much of the record as the tests look at."""
    return symbols.head(min(1_000_000, 16_000_000 // symbols.inputs))


def find_period(symbols: Symbols) -> int | None:
    """The period of inputs that repeat exactly, at least twice."""
    if symbols.weights is not None:
        return None
    data, width = symbols.x.tobytes(), symbols.x.itemsize
    place = data.find(data[: len(data) // 2], width)
    exact = 0 < place <= len(data) // 2 and place % width == 0 and data[place:] == data[:-place]
    return place // width if exact else None


def _pearson(seen: np.ndarray, expected: np.ndarray) -> float:
    """The p-value of a table's well-filled cells. Each row's others are pooled, and tested exactly too."""
    from scipy import stats

    rare = expected < _LEAST_EXPECTED
    seen, expected = (np.column_stack([a * ~rare, (a * rare).sum(1)]) for a in (seen, expected))
    kept = expected >= _LEAST_EXPECTED
    freedom = kept.sum() - (kept.any(1) & (kept[:, -1] | (expected[:, -1] < 1))).sum()
    statistic = ((seen - expected)[kept] ** 2 / expected[kept]).sum()
    pooled = stats.poisson.sf(seen[:, -1] - 1, expected[:, -1]).min() * len(seen)
    return float(min(stats.chi2.sf(statistic, max(freedom, 1)), pooled))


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


def _differs(
    symbols: Symbols, predicted: np.ndarray, groups: np.ndarray, level: float = _FALSE_ALARM
) -> bool:
    """Whether the inputs in each group have other frequencies than the law predicts there."""
    weights = symbols.use_weights()
    seen = counts(symbols, groups, weights)
    expected = np.stack([np.bincount(groups, weights * column) for column in predicted.T], 1)
    return _pearson(seen, expected) < level or _adaptive_gain(seen, expected) > -np.log(level)


def dependence(symbols: Symbols, predicted: np.ndarray, level: float = _FALSE_ALARM) -> str | None:
    """How the inputs' frequencies, or their dependence on the recent past, differ from the law."""
    for order, context in enumerate(islice(contexts(symbols), min(symbols.lengths.max(), 20))):
        if 3 * context.max() > symbols.uses or context.max() * symbols.inputs > 4e6:
            break
        if _differs(symbols, predicted, context, level):
            past = "the one" if order == 1 else f"the {order}"
            return (
                f"each input depends on {past} before it"
                if order
                else "the inputs' frequencies differ from it"
            )
    return None


def _bennett(total: np.ndarray, variance: np.ndarray, largest: float = 1.0) -> np.ndarray:
    """Minus the log of a bound on the chance of such a sum of surprises. It holds for rare symbols too."""
    total, variance = np.abs(total) / largest, np.maximum(variance / largest**2, 1e-9)
    return (variance + total) * np.log1p(total / variance) - total


def _frame(symbols: Symbols, predicted: np.ndarray, total: np.ndarray, variance: np.ndarray) -> int | None:
    """A period in which some places have their own frequencies, as with a sync word: a comb in the lags."""
    periods = range(2, min(len(symbols) // 4, _LONGEST_FRAME))
    combs = [total[p - 1 :: p].sum() / np.sqrt(variance[p - 1 :: p].sum().clip(1e-9)) for p in periods]
    for period in (periods[index] for index in np.argsort(combs)[::-1][:2] if combs[index] > 4):
        if _differs(symbols, predicted, np.arange(len(symbols)) % period, _FALSE_ALARM / len(periods)):
            return period
    return None


def _repetition(symbols: Symbols, predicted: np.ndarray) -> str | None:
    """A lag or a period at which the surprises repeat."""
    from scipy import fft

    weights, positions = symbols.use_weights(), np.arange(len(symbols))
    # A pattern that starts again only in the last tenth of the record is too long for any model to exploit.
    reach = int(0.9 * len(symbols))
    if symbols.weights is not None:  # counted sequences have no order, so keep them apart
        reach = min(int(symbols.lengths.max()) - 1, 4_000_000 // len(symbols.lengths))
        positions = positions + reach * np.repeat(np.arange(len(symbols.lengths)), symbols.lengths)
    if reach < 1:
        return None
    size = fft.next_fast_len(int(positions[-1]) + reach + 1, real=True)

    def lagged(now: np.ndarray, before: np.ndarray) -> np.ndarray:
        first, second = (fft.rfft(np.bincount(positions, a, size)) for a in (now, before))
        return fft.irfft(first * second.conj(), size)[1 : reach + 1]

    common = np.argsort(-np.bincount(symbols.x, minlength=symbols.inputs), kind="stable")
    scores = [np.eye(symbols.inputs)[symbol] for symbol in common[: min(symbols.inputs - 1, 2)]]
    if symbols.inputs > 2:
        scores.append(np.linspace(0, 1, symbols.inputs))
    for score in scores:
        mean = predicted @ score
        surprise = score[symbols.x] - mean
        total = lagged(weights * surprise, surprise)
        variance = lagged(weights * (predicted @ score**2 - mean**2), surprise**2)
        if (exponent := _bennett(total, variance)).max() > np.log(2 * reach / _FALSE_ALARM):
            return f"the inputs repeat themselves after {exponent.argmax() + 1:,} uses"
        if symbols.weights is None and (period := _frame(symbols, predicted, total, variance)):
            return f"the inputs have a frame that recurs every {period:,} uses"
    return None


def _shuffled(symbols: Symbols, predicted: np.ndarray) -> str | None:
    """Whether a symbol that was frequent lately becomes rarer, as in shuffled blocks, or commoner."""
    places, weights = np.arange(len(symbols)), symbols.use_weights()
    excess = np.zeros((len(symbols) + 1, symbols.inputs))
    excess[1:] -= predicted
    excess[places + 1, symbols.x] += 1
    np.cumsum(excess, 0, out=excess)
    earliest = 0 if symbols.weights is None else places - symbols.positions()
    for window in (4, 16, 64, 256, 1024):
        if 4 * symbols.inputs * window > symbols.uses:
            break
        recent = excess[:-1] - excess[np.maximum(places - window, earliest)]
        mean = np.einsum("tx,tx->t", predicted, recent)
        total = weights @ (recent[places, symbols.x] - mean)
        variance = weights @ (np.einsum("tx,tx,tx->t", predicted, recent, recent) - mean**2)
        if _bennett(total, variance, np.ptp(recent) + 1e-9) > np.log(2 / _FALSE_ALARM):
            how = "too even, as in shuffled or balanced blocks" if total < 0 else "too uneven"
            return f"the inputs' frequencies over {window} uses are {how}"
    return None


def _balanced(symbols: Symbols) -> str | None:
    """Whether a symbol occurs equally often in all blocks of some length, which is too even for chance."""
    from scipy import stats

    running = np.cumsum(symbols.x == np.bincount(symbols.x).argmax())
    lengths = np.arange(2, len(symbols) // 8)
    each = running[lengths - 1]
    for multiple in (2, 3, 4):
        alike = (running[multiple * lengths - 1] == multiple * each) & (each > 0) & (each < lengths)
        lengths, each = lengths[alike], each[alike]
    for length, count in zip(lengths, each, strict=True):
        totals = np.diff(running[length - 1 :: length])
        # The root allows for inputs whose memory makes the totals steadier than independent ones would be.
        chance = (
            stats.binom.pmf(count, length, count / length) ** (len(totals) / 2)
            if (totals == count).all()
            else 1
        )
        if chance < _FALSE_ALARM:
            return f"the inputs are balanced in blocks of {length:,} uses"
    return None


def find_fault(symbols: Symbols, predicted: np.ndarray) -> str | None:
    """Why the inputs can't have been drawn from the law, if so."""
    # A wrong frequency shows at every position too, but is the plainer cause.
    if (
        symbols.is_shots
        and not _differs(symbols, predicted, np.zeros(len(symbols), np.int64))
        and _differs(symbols, predicted, np.minimum(symbols.positions(), 100_000))
    ):
        return "the inputs depend on their position in the sequence"
    fault = dependence(symbols, predicted) or _repetition(symbols, predicted)
    if fault is None and symbols.weights is None:
        for blocks in (4, 32, 256):
            if _differs(symbols, predicted, np.arange(len(symbols)) * blocks // len(symbols)):
                return "the inputs' frequencies change along the record, as on a schedule"
        fault = _balanced(symbols)
    return fault or _shuffled(symbols, predicted)
