"""The autocorrelation of the inputs' surprises, at all lags at once."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qsclearn.records.inputs.tables import is_constant
from qsclearn.records.symbols import Symbols

_LONGEST_FRAME = 20_000
_FEWEST_FRAMES = 4


class Lags(NamedTuple):
    """For the lags 1, 2, ...: the sum of the products of surprises, and its variance under the law."""

    total: np.ndarray
    variance: np.ndarray

    def periods(self, uses: int, count: int) -> list[tuple[int, float]]:
        """The periods at whose multiples the surprises correlate most, with that in standard deviations."""
        last = min(uses // _FEWEST_FRAMES, _LONGEST_FRAME)
        combs = _combs(self.total, last) / np.sqrt(_combs(self.variance, last).clip(1e-9))
        return [(int(index) + 2, float(combs[index + 1])) for index in np.argsort(-combs[1:])[:count]]


def _combs(values: np.ndarray, last: int) -> np.ndarray:
    """For each period from 1 to `last`, the sum over the lags that are its multiples."""
    sums, few = np.zeros(last), min(math.isqrt(len(values)), last)
    sums[:few] = [values[period - 1 :: period].sum() for period in range(1, few + 1)]
    for multiple in range(1, len(values) // (few + 1) + 1):
        picked = values[multiple * (few + 1) - 1 :: multiple][: last - few]
        sums[few : few + len(picked)] += picked
    return sums


def lags(symbols: Symbols, predicted: np.ndarray) -> Iterator[Lags]:
    """Of a few numbers that stand for the inputs: whether it is a common symbol, and its rank."""
    from scipy import fft

    weights, positions = symbols.use_weights(), np.arange(len(symbols))
    # A pattern that starts again only in the last tenth of the record is too long for any model to exploit.
    reach = int(0.9 * len(symbols))
    if symbols.weights is not None:  # counted sequences have no order, so keep them apart
        reach = min(int(symbols.lengths.max()) - 1, 4_000_000 // len(symbols.lengths))
        positions = positions + reach * np.repeat(np.arange(len(symbols.lengths)), symbols.lengths)
    if reach < 1:
        return
    size = fft.next_fast_len(int(positions[-1]) + reach + 1, real=True)

    def lagged(now: np.ndarray, before: np.ndarray) -> np.ndarray:
        first, second = (fft.rfft(np.bincount(positions, a, size)) for a in (now, before))
        return fft.irfft(first * second.conj(), size)[1 : reach + 1]

    common = np.argsort(-np.bincount(symbols.x, minlength=symbols.inputs), kind="stable")
    scores = [np.eye(symbols.inputs)[symbol] for symbol in common[: min(symbols.inputs - 1, 2)]]
    if symbols.inputs > 2:
        scores.append(np.linspace(0, 1, symbols.inputs))
    rows = predicted[:1] if is_constant(predicted) else predicted
    for score in scores:
        mean = rows @ score
        surprise = score[symbols.x] - mean
        variance = lagged(weights * (rows @ score**2 - mean**2), surprise**2)
        yield Lags(lagged(weights * surprise, surprise), variance)
