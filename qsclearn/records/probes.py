"""Recognising rows that were edited, thinned out or cut short, by the shortest stretches that are unique."""

import math
from dataclasses import dataclass

import numpy as np

from qsclearn.records.markers import occurrences, window_hashes
from qsclearn.records.rows import Rows

_PROBES = 128
_SAMPLE = 1 << 16  # first uses, which give the entropy and show what repeats
_BITS = 56  # of surprise in a probe: then none occurs by chance, even in a billion rows
_WINDOWS = 8, 1024  # uses
_FEWEST_FOUND = 3  # a preamble that all records share may hold one or two
_REACH = 4  # of the usual distance between the probes that were found: so far on either side counts as seen


def _surprises(x: np.ndarray) -> np.ndarray:
    """The bits of each symbol but the first, given the one before, by their own frequencies."""
    _, earlier, singles = np.unique(x[:-1], return_inverse=True, return_counts=True)
    pairs = earlier.astype(np.int64) * (int(x.max()) + 1) + x[1:]
    _, which, doubles = np.unique(pairs, return_inverse=True, return_counts=True)
    return np.log2(singles[earlier] / doubles[which])


@dataclass(frozen=True)
class Probes:
    """The hashes, in hexadecimal, of some windows of this length that a pattern has only once."""

    window: int
    hashes: tuple[str, ...]

    @classmethod
    def of(cls, x: np.ndarray) -> "Probes":
        if len(x) < 2 * _WINDOWS[0]:
            return cls(_WINDOWS[0], ())
        sample = x[:_SAMPLE]
        entropy = max(float(_surprises(sample).mean()), 1e-9)
        window = int(np.clip(math.ceil(1.2 * _BITS / entropy), *_WINDOWS))
        known, counts = np.unique(window_hashes(sample, window), return_counts=True)
        frequencies = np.bincount(sample, minlength=int(x.max()) + 1).clip(1) / len(sample)
        places = np.unique(np.linspace(0, len(x) - window, _PROBES if len(x) >= window else 0).astype(int))
        stretches = [x[place : place + window] for place in places]
        # An idle stretch is no probe: it is as likely as its symbols say, or never changes.
        varied = [
            each for each in stretches if -np.log2(frequencies[each]).sum() >= _BITS and np.diff(each).any()
        ]
        found = np.array([window_hashes(each, window)[0] for each in varied], np.uint64)
        return cls(window, tuple(f"{each:x}" for each in np.setdiff1d(found, known[counts > 1])))

    def rows(self, x: np.ndarray, known: Rows) -> Rows:
        """The rows about the probes that `x` holds outside those that are `known` already."""
        found = list(occurrences(x, self.window, [int(text, 16) for text in self.hashes]))
        found = [(row, probe) for row, probe in found if not known.holds(np.array(row))]
        if len({probe for _, probe in found}) < _FEWEST_FOUND:
            return Rows()
        rows = np.array([row for row, _ in found])
        reach = _REACH * max(int(np.quantile(np.diff(rows), 0.75)), self.window // 2)
        return Rows.of((rows - reach).clip(0), (rows + self.window + reach).clip(max=len(x)))
