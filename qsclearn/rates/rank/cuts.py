"""The places where a record is cut into a past and a future, and averages over them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qsclearn.rates.estimates import FEWEST_BATCHES
from qsclearn.records.symbols import Symbols

_MANY_SHOTS = 50  # from here on, each position in the shot has a mean of its own
_MOST_BATCHES = 256
_BATCH_WINDOWS = 8  # the least length of a batch, so that few futures overlap those of the next


def reach(symbols: Symbols) -> np.ndarray:
    """For each use, how many from it on may form a future; 0 at a sequence's first, which has no past.

    A future ends with its sequence, and before a pilot or a gap. Those come at some places and not at others,
    which would pass for memory.
    """
    is_unfit = symbols.y == symbols.outputs
    if symbols.lost is not None:
        is_unfit &= ~symbols.lost
    if symbols.pilots is not None:
        is_unfit |= symbols.pilots
    is_unfit[symbols.offsets[:-1]] = True
    places = np.arange(len(symbols))
    stops = np.where(is_unfit, places, len(symbols))
    return np.minimum.accumulate(stops[::-1])[::-1] - places


def longest_future(train: Symbols, test_uses: int, limit: int) -> int:
    """The longest window that keeps half of the training part's cuts, and leaves the test enough batches."""
    shares = np.bincount(reach(train).clip(max=limit), train.use_weights(), limit + 1)[1:].cumsum()
    median = 1 + int(np.searchsorted(shares, shares[-1] / 2))
    return max(min(median, test_uses // (3 * FEWEST_BATCHES * _BATCH_WINDOWS)), 1)


@dataclass(frozen=True)
class Cuts:
    """All cuts of a part that have `future` fit uses after them. Values at the cuts are [..., cut]."""

    symbols: Symbols
    future: int

    @cached_property
    def places(self) -> np.ndarray:
        """The use that follows each cut."""
        return np.flatnonzero(reach(self.symbols) >= self.future)

    @cached_property
    def sequences(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.symbols.lengths)), self.symbols.lengths)[self.places]

    @cached_property
    def weights(self) -> np.ndarray | None:
        return None if self.symbols.weights is None else self.symbols.weights[self.sequences]

    @cached_property
    def count(self) -> float:
        return float(len(self.places) if self.weights is None else self.weights.sum())

    @cached_property
    def batches(self) -> tuple[np.ndarray, np.ndarray]:
        """The first cut of each batch, and how often that batch occurred. A counted shot is a batch."""
        if self.weights is not None:
            starts = np.flatnonzero(np.diff(self.sequences, prepend=-1))
            return starts, self.weights[starts]
        number = min(len(self.places) // (_BATCH_WINDOWS * self.future), _MOST_BATCHES)
        return np.arange(number) * len(self.places) // max(number, 1), np.ones(number)

    @property
    def degrees_of_freedom(self) -> float:
        return float(self.batches[1].sum()) - 1

    @property
    def are_enough(self) -> bool:
        return self.degrees_of_freedom + 1 >= FEWEST_BATCHES

    def weighted(self, values: np.ndarray) -> np.ndarray:
        return values if self.weights is None else values * self.weights

    def moments(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The mean of first second'."""
        return self.weighted(first) @ second.T / self.count

    def centred(self, values: np.ndarray) -> np.ndarray:
        """Values [row, cut] less their mean.

        Shots lose that of each position, so that an error rate which changes along them is no memory.
        """
        symbols = self.symbols
        shots = len(symbols.lengths) if symbols.weights is None else symbols.weights.sum()
        if not symbols.is_shots or shots < _MANY_SHOTS:
            return values - self.weighted(values).sum(1, keepdims=True, dtype=float) / self.count
        positions = self.places - symbols.offsets[self.sequences]
        counts = np.bincount(positions, self.weights).clip(1)
        centred = values.astype(float)
        for row in centred:
            row -= (np.bincount(positions, self.weighted(row)) / counts)[positions]
        return centred

    def error(self, past: np.ndarray, future: np.ndarray) -> float:
        """The standard error of the mean of past * future, if the past can't predict this future.

        The products are then uncorrelated unless their futures overlap, however slow the memory is.
        """
        return float(np.sqrt(max(self._by_batches(past * future), self._if_independent(past, future))))

    def _by_batches(self, products: np.ndarray) -> float:
        starts, repeats = self.batches
        sums, sizes = np.add.reduceat(products, starts), np.diff(starts, append=len(products))
        residuals = sums - sizes * (repeats @ sums) / self.count
        return repeats @ residuals**2 * repeats.sum() / self.degrees_of_freedom / self.count**2

    def _if_independent(self, past: np.ndarray, future: np.ndarray) -> float:
        """Bartlett's variance. Batches miss it where two rare events could have coincided, but never did."""
        weighted_past, weighted_future = self.weighted(past), self.weighted(future)
        alone = (weighted_past @ past) * (weighted_future @ future) / self.count
        overlaps = 0.0
        for lag, (together, pairs) in enumerate(self._pairs, 1):
            of_past = (weighted_past[lag:] * together) @ past[:-lag]
            of_future = (weighted_future[lag:] * together) @ future[:-lag]
            overlaps += 2 * of_past * of_future / max(pairs, 1)
        return (alone + max(overlaps, 0)) / self.count**2

    @cached_property
    def _pairs(self) -> list[tuple[np.ndarray, float]]:
        """For each lag at which futures overlap: where both cuts are in one sequence, and how often."""
        weights = self.weighted(np.ones(len(self.places)))
        masks = [self.sequences[lag:] == self.sequences[:-lag] for lag in range(1, self.future)]
        return [(mask, float(weights[lag:] @ mask)) for lag, mask in enumerate(masks, 1)]
