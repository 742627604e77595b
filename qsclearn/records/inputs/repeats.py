"""What a record holds more than once: a pattern of inputs, or whole rows."""

import math
from typing import NamedTuple

import numpy as np

from qsclearn.records.inputs.tables import FALSE_ALARM
from qsclearn.records.markers import window_hashes
from qsclearn.records.symbols import Symbols

WINDOW = 64  # pseudo-random inputs that fix the place in their pattern
_SAMPLE = 2_000_000
_MOST_COPIES = 50
_FEWEST_VALUES = 30  # that occur equally often, for that to count
_FEWEST_COUNTS = 6  # that differ. Fewer round numbers are more likely a law that was written as a table
_LEAST_STEP, _MOST_STEPS = 5, 4  # of rounded counts; and steps between the two closest of them
_EXCESS = 4  # by which they must exceed what chance allows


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


def _of_counts(counts: np.ndarray) -> Duplicates | None:
    """Counts that were multiplied, or made from frequencies, lie within rounding of one step's multiples."""
    values = np.unique(counts[counts > 0]).astype(np.int64)
    if len(values) < _FEWEST_COUNTS:
        return None
    step = int(np.gcd.reduce(values))
    if (len(values) - 1) * math.log(step) > -math.log(FALSE_ALARM):
        return Duplicates(1.0, step)
    gap = np.diff(values, prepend=0).min()
    for steps_in_gap in range(1, min(gap // _LEAST_STEP, _MOST_STEPS) + 1):
        # So fine that the largest count's multiple moves by about a half from one trial to the next.
        trials = min(int(4 * values[-1] / gap) + 2, _SAMPLE // len(values))
        steps = np.linspace(gap - 1, gap + 1, trials)[:, None] / steps_in_gap
        misses = np.abs(values - steps * np.round(values / steps)).max(1)
        chance = trials * (3 * steps_in_gap / gap) ** (len(values) - 2)  # two of them chose the step
        if misses.min() <= 1 and chance < FALSE_ALARM:
            return Duplicates(1.0, float(steps[misses.argmin(), 0]))
    return None


def _of_samples(samples: np.ndarray) -> Duplicates | None:
    """Samples recur by chance too, if they are rounded.

    If N[k] values occur k times each, chance makes k! N[k] convex on a logarithmic scale. Copies give a peak.
    """
    keys = samples.astype(float) @ np.sqrt(np.arange(1, samples.shape[1] + 1) + 0.1)
    values = np.bincount(np.unique(keys, return_counts=True)[1], minlength=_MOST_COPIES + 2).astype(float)
    for times in range(2, _MOST_COPIES + 1):
        beside = (values[times - 1] + 3) * (values[times + 1] + 3) * (times + 1) / times
        if values[times] >= _FEWEST_VALUES and values[times] ** 2 > _EXCESS * beside:
            share = float(values[times::times] @ np.arange(times, len(values), times) / len(keys))
            return Duplicates(share, 1 / (1 - share + share / times))
    return None


def find_duplicates(symbols: Symbols) -> Duplicates | None:
    """Rows that occur more than once, in any order, as after a faulty join of two tables."""
    if symbols.weights is not None:
        return _of_counts(symbols.weights)
    if len(symbols) > _SAMPLE:
        return None
    if symbols.samples is None:
        return _of_symbols(symbols)
    return _of_samples(symbols.samples[symbols.y < symbols.outputs])
