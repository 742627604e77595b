"""Recognising a pattern of inputs in another record, wherever it lies there and whatever the outputs are."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qsclearn.records.rows import Rows
from qsclearn.records.symbols import CHUNK

_WINDOW = 128  # inputs under one hash
_MARKERS = 64  # so an overlap of a sixty-fourth of the pattern is found
_FEWEST_CHANGES = 16  # of symbol within a window: no other random window then equals it by chance
_STEPS = 3
_BASE = 0x9E3779B97F4A7C15  # any odd number with mixed bits


def window_hashes(x: np.ndarray, window: int = _WINDOW) -> np.ndarray:
    """sum_j x[p + j] base**j modulo 2**64 for each place p, over a window."""
    forward, back = (np.full(len(x), base, np.uint64).cumprod() for base in (_BASE, pow(_BASE, -1, 1 << 64)))
    sums = np.concatenate([np.zeros(1, np.uint64), (x.astype(np.uint64) * forward).cumsum()])
    return (sums[window:] - sums[:-window]) * back[: max(len(x) - window + 1, 0)]


def occurrences(x: np.ndarray, window: int, hashes: list[int]) -> Iterator[tuple[int, int]]:
    """Each row at which a window with one of these hashes begins, and that hash."""
    wanted = np.array(hashes, np.uint64)
    for start in range(0, len(x) - window + 1, CHUNK):
        found = window_hashes(x[start : start + CHUNK + window - 1], window)
        for index in np.flatnonzero(np.isin(found, wanted)).tolist():
            yield start + index, int(found[index])


@dataclass(frozen=True)
class Markers:
    """The hashes, in hexadecimal, of windows at these places in a pattern."""

    places: tuple[int, ...]
    hashes: tuple[str, ...]

    @classmethod
    def of(cls, x: np.ndarray) -> "Markers":
        spaced = np.linspace(0, max(len(x) - _WINDOW, 0), _MARKERS if len(x) >= _WINDOW else 0)
        windows = {place: x[place : place + _WINDOW] for place in map(int, spaced)}
        varied = {p: w for p, w in windows.items() if np.count_nonzero(w[1:] != w[:-1]) >= _FEWEST_CHANGES}
        return cls(tuple(varied), tuple(f"{window_hashes(window)[0]:x}" for window in varied.values()))

    def matches(self, x: np.ndarray) -> Iterator[tuple[int, int]]:
        """For each marker that `x` holds: where the pattern begins or would begin, and the marker's place."""
        places = {int(text, 16): place for place, text in zip(self.places, self.hashes, strict=True)}
        for row, found in occurrences(x, _WINDOW, list(places)):
            yield row - places[found], places[found]

    def rows(self, x: np.ndarray, length: int, margin: int) -> Rows:
        """The rows of `x` that the pattern's `length` uses cover, with a margin on either side.

        Where the markers stop matching, the pattern is taken to go on for a few more of their steps.
        """
        matched: dict[int, list[int]] = {}
        for offset, place in self.matches(x):
            matched.setdefault(offset, []).append(place)
        starts, stops = [], []
        for offset, places in matched.items():
            first, last = min(places), max(places)
            reach = length if len(places) == 1 else _STEPS * (last - first) // (len(places) - 1)
            starts.append(offset + max(first - reach, 0) - margin)
            stops.append(offset + min(last + _WINDOW + reach, length) + margin)
        return Rows.of(np.clip(starts, 0, len(x)), np.clip(stops, 0, len(x)))
