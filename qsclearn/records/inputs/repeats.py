"""What a record holds more than once: a pattern of inputs, or whole rows."""

import math
from typing import NamedTuple

import numpy as np

from qsclearn.records.inputs.tables import FALSE_ALARM
from qsclearn.records.markers import window_hashes
from qsclearn.records.symbols import Symbols

WINDOW = 64  # pseudo-random inputs that fix the place in their pattern
_SAMPLE = 2_000_000
_FEWEST_VALUES = 100  # distinct samples, to see whether they lie on a grid
_OFF_GRID = 16, 0.02  # this share of the gaps between samples is so many times below the median; 4% by chance
_FEWEST_TWINS = 0.1  # of the rows. On a grid that passes for none, 8% coincide


def find_period(x: np.ndarray) -> int | None:
    """The period of inputs that repeat exactly, at least twice."""
    data, width = x.tobytes(), x.itemsize
    place = data.find(data[: len(data) // 2], width)
    exact = 0 < place <= len(data) // 2 and place % width == 0 and data[place:] == data[:-place]
    return place // width if exact else None


def first_occurrences(x: np.ndarray, window: int) -> np.ndarray:
    """For each window of `x`, where the first one like it begins."""
    _, first, which = np.unique(window_hashes(x, window), return_index=True, return_inverse=True)
    return first[which]


def pattern_length(x: np.ndarray) -> tuple[int, int]:
    """How many windows of pseudo-random inputs differ, and how many were looked at."""
    hashes = window_hashes(x[:_SAMPLE], WINDOW)
    return len(np.unique(hashes)), len(hashes)


class Duplicates(NamedTuple):
    """The share of the rows that have a copy, and how often a row occurs on average."""

    share: float
    times: float


def _of_symbols(symbols: Symbols) -> Duplicates | None:
    """Discrete rows recur by chance. Copies show only if every count is a multiple of their number."""
    cells = symbols.x.astype(np.int64) * (symbols.outputs + 1) + symbols.y
    counts = np.unique(cells, return_counts=True)[1]
    times = int(np.gcd.reduce(counts))
    return Duplicates(1.0, times) if (len(counts) - 1) * math.log(times) > -math.log(FALSE_ALARM) else None


def _of_samples(samples: np.ndarray) -> Duplicates | None:
    """Samples that lie on no grid never recur by chance, but for a few values at which they clip."""
    keys = samples.astype(float) @ np.sqrt(np.arange(1, samples.shape[1] + 1) + 0.1)
    values, counts = np.unique(keys, return_counts=True)
    gaps, usual = np.diff(values), counts <= 10 * np.quantile(counts, 0.9)
    if len(values) < _FEWEST_VALUES or np.mean(gaps < np.median(gaps) / _OFF_GRID[0]) < _OFF_GRID[1]:
        return None
    # Several columns on grids make irregular keys, so one of them must be off its grid too.
    if samples.shape[1] > 1 and _of_samples(samples[:, :1]) is None:
        return None
    share = counts[usual & (counts > 1)].sum() / counts[usual].sum()
    return Duplicates(float(share), float(counts[usual].mean())) if share > _FEWEST_TWINS else None


def find_duplicates(symbols: Symbols) -> Duplicates | None:
    """Rows that occur more than once, in any order, as after a faulty join of two tables."""
    if symbols.weights is not None or len(symbols) > _SAMPLE:
        return None
    if symbols.samples is None:
        return _of_symbols(symbols)
    return _of_samples(symbols.samples[symbols.y < symbols.outputs])
