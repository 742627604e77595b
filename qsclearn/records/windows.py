"""Cutting sequences into windows, for mini-batches and for sharing a record among devices."""

import numpy as np

from qsclearn.records.symbols import Symbols


class Windows:
    """Stretches of at most `length` uses that tile the record, each led into by up to `burn_in` uses.

    A window's part of the log-likelihood is log p(burn-in, window) - log p(burn-in): two sequences, weighted
    +1 and -1. The parts add up to the whole record's, but for what the memory keeps from before the burn-in.
    """

    def __init__(self, symbols: Symbols, length: int, burn_in: int) -> None:
        self._symbols = symbols
        pieces = -(-symbols.lengths // length)
        sequence = np.repeat(np.arange(len(pieces)), pieces)
        within = (np.arange(len(sequence)) - (np.cumsum(pieces) - pieces)[sequence]) * length
        self._starts = symbols.offsets[sequence] + within
        self._lengths = np.minimum(length, symbols.lengths[sequence] - within)
        self._leads = np.minimum(burn_in, within)
        self._weights = np.ones(len(sequence)) if symbols.weights is None else symbols.weights[sequence]

    def __len__(self) -> int:
        return len(self._starts)

    def uses(self, rows: np.ndarray) -> int:
        return round(float(self._weights[rows] @ self._lengths[rows]))

    def take(self, rows: np.ndarray) -> Symbols:
        led = rows[self._leads[rows] > 0]
        starts = np.concatenate([(self._starts[r] - self._leads[r]) for r in (rows, led)])
        lengths = np.concatenate([self._leads[rows] + self._lengths[rows], self._leads[led]])
        return self._symbols.gather(
            starts, lengths, np.concatenate([self._weights[rows], -self._weights[led]])
        )

    def portion(self, rows: np.ndarray, index: int, count: int) -> Symbols:
        """One of `count` consecutive portions of these windows, of about equal length."""
        ends = np.cumsum(self._lengths[rows])
        middles = ends - self._lengths[rows] / 2
        return self.take(rows[(middles * count // ends[-1]) == index])
