"""Do the recorded inputs follow a law? Markov estimates, and the tests that can refuse a bound."""

from collections.abc import Iterator

import numpy as np

from qsclearn.records.symbols import Symbols

MAX_CONTEXTS = 16  # of a fitted Markov source; each one multiplies the memory that the bound must track
_FALSE_ALARM = 1e-7  # of each test
_LEAST_EXPECTED = 10


def sample(symbols: Symbols) -> Symbols:
    """As much of the record as the tests look at."""
    return symbols.head(min(1_000_000, 16_000_000 // symbols.inputs))


def _contexts(symbols: Symbols) -> Iterator[np.ndarray]:
    """For order 0, 1, ...: a number for each use's last inputs. A sequence's start counts as one."""
    context, positions, order = np.zeros(len(symbols), np.int64), symbols.positions(), 0
    while True:
        yield context
        order += 1
        older = np.where(positions >= order, np.roll(symbols.x, order), np.int64(symbols.inputs))
        context = context * (symbols.inputs + 1) + older
        context = (np.cumsum(np.bincount(context) > 0) - 1)[context]


def _counts(symbols: Symbols, groups: np.ndarray, weights: np.ndarray, rows: int = 1) -> np.ndarray:
    size = max(rows, int(groups.max()) + 1) * symbols.inputs
    return np.bincount(groups * symbols.inputs + symbols.x, weights, size).reshape(-1, symbols.inputs)


def markov_law(symbols: Symbols, order: int) -> tuple[np.ndarray, np.ndarray]:
    """Q(x | the last `order` inputs) as [context, x], and the contexts' shares. Nothing is impossible."""
    context = np.zeros(len(symbols), np.int64)
    for age in range(order, 0, -1):
        context = context * symbols.inputs + np.roll(symbols.x, age)
    weights = symbols.use_weights() * (symbols.positions() >= order)
    counts = _counts(symbols, context, weights, symbols.inputs**order) + 0.5
    return counts / counts.sum(1, keepdims=True), counts.sum(1) / counts.sum()


def empirical_entropy(symbols: Symbols, order: int) -> float:
    """Bits per use under the Markov law of this order that fits these very inputs best."""
    context = next(c for m, c in enumerate(_contexts(symbols)) if m == order)
    counts = _counts(symbols, context, symbols.use_weights())
    shares = counts / counts.sum(1, keepdims=True)
    return float(
        -(counts * np.log2(shares, where=counts > 0, out=np.zeros_like(shares))).sum() / symbols.uses
    )


def find_period(symbols: Symbols) -> int | None:
    """The period of inputs that repeat exactly, at least twice."""
    if symbols.weights is not None:
        return None
    data, width = symbols.x.tobytes(), symbols.x.itemsize
    place = data.find(data[: len(data) // 2], width)
    exact = 0 < place <= len(data) // 2 and place % width == 0 and data[place:] == data[:-place]
    return place // width if exact else None


def _differs(symbols: Symbols, predicted: np.ndarray, groups: np.ndarray, level: float) -> bool:
    """Pearson's test of the inputs in each group against the law's own one-step predictions."""
    from scipy import stats

    weights = symbols.use_weights()
    seen = _counts(symbols, groups, weights)
    expected = np.stack([np.bincount(groups, weights * column) for column in predicted.T], 1)
    rare = expected < _LEAST_EXPECTED
    seen, expected = (np.column_stack([a * ~rare, (a * rare).sum(1)]) for a in (seen, expected))
    # The pooled rare cell is tested exactly: the law may call a symbol all but impossible.
    if stats.poisson.sf(seen[:, -1] - 1, expected[:, -1]).min() < level / len(seen):
        return True
    kept = expected >= _LEAST_EXPECTED
    freedom = kept.sum() - (kept.any(1) & (kept[:, -1] | (expected[:, -1] < 1))).sum()
    statistic = ((seen - expected)[kept] ** 2 / expected[kept]).sum()
    return bool(stats.chi2.sf(statistic, max(freedom, 1)) < level)


def dependence(symbols: Symbols, predicted: np.ndarray, level: float = _FALSE_ALARM) -> str | None:
    """How the inputs' frequencies, or their dependence on the recent past, differ from `predicted`."""
    for order, context in enumerate(_contexts(symbols)):
        if order >= min(symbols.lengths.max(), 20) or symbols.uses < 5 * (context.max() + 1):
            break
        if (context.max() + 1) * symbols.inputs > 2e7:
            break
        if _differs(symbols, predicted, context, level):
            if order == 0:
                return "the inputs' frequencies differ from the input law"
            return (
                f"each input depends on the {order} before it"
                if order > 1
                else "each input depends on the one before it"
            )
    return None


def _echo(symbols: Symbols, predicted: np.ndarray) -> int | None:
    """A lag at which the law's surprises repeat, by Bennett's bound, which holds for rare symbols too."""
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
        total = np.abs(lagged(weights * surprise, surprise))
        variance = lagged(weights * (predicted @ score**2 - mean**2), surprise**2).clip(1e-9)
        exponent = (variance + total) * np.log1p(total / variance) - total
        if exponent.max() > np.log(2 * reach / _FALSE_ALARM):
            return int(exponent.argmax()) + 1
    return None


def find_fault(symbols: Symbols, predicted: np.ndarray) -> str | None:
    """Why the inputs can't have been drawn from the law that made the one-step predictions [n, x], if so."""
    if symbols.is_shots and _differs(
        symbols, predicted, np.minimum(symbols.positions(), 100_000), _FALSE_ALARM
    ):
        pooled = _differs(symbols, predicted, np.zeros(len(symbols), np.int64), _FALSE_ALARM)
        if not pooled:
            return "the inputs depend on their position in the sequence"
    if fault := dependence(symbols, predicted):
        return fault
    if lag := _echo(symbols, predicted):
        return f"the inputs repeat themselves after {lag:,} uses"
    if symbols.weights is None:
        for blocks in (4, 32, 256):
            if _differs(symbols, predicted, np.arange(len(symbols)) * blocks // len(symbols), _FALSE_ALARM):
                return "the inputs' frequencies change along the record, as on a schedule"
    return None
