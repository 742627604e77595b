"""Sets of a record's rows, as stretches; and its symbols without them."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from qsclearn.errors import InputError
from qsclearn.records.record import Record
from qsclearn.records.symbols import MANY, Symbols

_NAMED = 3  # stretches in a message


@dataclass(frozen=True, eq=False)
class Rows:
    """Stretches from `starts` up to `stops`, ascending and apart. Messages count rows from 1."""

    starts: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    stops: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))

    @classmethod
    def of(cls, starts: Any, stops: Any) -> "Rows":
        """From stretches in any order, which may overlap or be empty."""
        first, last = np.asarray(starts, np.int64), np.asarray(stops, np.int64)
        order = np.flatnonzero(first < last)[np.argsort(first[first < last], kind="stable")]
        if not len(order):
            return cls()
        first, last = first[order], np.maximum.accumulate(last[order])
        apart = first[1:] > last[:-1]
        return cls(first[np.append(True, apart)], last[np.append(apart, True)])

    @classmethod
    def where(cls, mask: np.ndarray) -> "Rows":
        edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
        return cls(edges[::2], edges[1::2])

    @classmethod
    def union(cls, sets: Iterable["Rows"]) -> "Rows":
        pairs = [(rows.starts, rows.stops) for rows in (cls(), *sets)]
        return cls.of(*map(np.concatenate, zip(*pairs, strict=True)))

    @classmethod
    def parsed(cls, skip: Any, record: Record) -> "Rows":
        """From a count N of first rows, or a list of N, -N for the last rows, and "A-B" for rows A to B."""
        stretches, length = [], len(record)
        for item in skip.split(",") if isinstance(skip, str) else np.atleast_1d([] if skip is None else skip):
            if (match := re.fullmatch(r"(?:(\d*)-)?(\d+)", str(item).strip())) is None:
                raise InputError(f"skip takes N for the first rows, -N for the last, or A-B; got {item!s}.")
            first, last = match[1], int(match[2])
            stretch = (
                (0, last) if first is None else (int(first) - 1, last) if first else (length - last, length)
            )
            if not 0 <= stretch[0] <= stretch[1] <= length:
                raise InputError(f"skip names {item}, but the record's rows are 1 to {length:,}.")
            stretches.append(stretch)
        rows = cls.of([start for start, _ in stretches], [stop for _, stop in stretches])
        if rows and record.counts is not None:
            raise InputError("Counted sequences have no order, so skip can't name rows among them.")
        if rows.count == length:
            raise InputError(f"skip leaves out all {length:,} rows of the record.")
        return rows

    def __bool__(self) -> bool:
        return len(self.starts) > 0

    def __or__(self, other: "Rows") -> "Rows":
        return Rows.union([self, other])

    @property
    def count(self) -> int:
        return int((self.stops - self.starts).sum())

    def pairs(self) -> tuple[tuple[int, int], ...]:
        return tuple(zip(self.starts.tolist(), self.stops.tolist(), strict=True))

    def holds(self, rows: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.starts, rows, side="right") > np.searchsorted(
            self.stops, rows, side="right"
        )

    def longest(self) -> tuple[int, int]:
        return max(self.pairs(), key=lambda pair: pair[1] - pair[0], default=(0, 0))

    def complement(self, length: int) -> "Rows":
        return Rows.of(np.append(0, self.stops), np.append(self.starts, length))

    def moved(self, by: int) -> "Rows":
        return Rows(self.starts + by, self.stops + by)

    def extended(self, by: int) -> "Rows":
        return Rows.of(self.starts, self.stops + by)

    def to_bounds(self, offsets: np.ndarray) -> "Rows":
        """The whole sequences, between these offsets, that the stretches touch."""
        first = np.searchsorted(offsets, self.starts, side="right") - 1
        return Rows.of(offsets[first], offsets[np.searchsorted(offsets, self.stops)])

    def in_record(self, kept: Any) -> np.ndarray:
        """Rows that were counted without these, as rows of the whole record."""
        before = np.append(0, np.cumsum(self.stops - self.starts))
        return kept + before[np.searchsorted(self.starts - before[:-1], kept, side="right")]

    def restored(self, kept: "Rows") -> "Rows":
        """The same for stretches."""
        return Rows.of(self.in_record(kept.starts), self.in_record(kept.stops - 1) + 1)

    def without(self, rows: "Rows") -> "Rows":
        """The inverse: rows of the whole record that are not among these, counted without these."""
        before = np.append(0, np.cumsum(self.stops - self.starts))
        return Rows.of(
            *(
                edges - before[np.searchsorted(self.stops, edges, side="right")]
                for edges in (rows.starts, rows.stops)
            )
        )

    def described(self, length: int) -> str:
        def name(start: int, stop: int) -> str:
            if (start == 0) != (stop == length):
                return f"the {'last' if start else 'first'} {stop - start:,} rows"
            return f"rows {start + 1:,} to {stop:,}"

        names = [name(*pair) for pair in self.pairs()[:_NAMED]]
        if (more := len(self.starts) - _NAMED) > 0:
            names.append(f"{more:,} more stretch{'es' * (more > 1)}, {self.count:,} rows in all")
        return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))

    def lengths_left(self, lengths: np.ndarray) -> np.ndarray:
        """The lengths of the pieces that are left of these sequences."""
        cuts = np.unique(np.concatenate([[0], np.cumsum(lengths), self.starts, self.stops]))
        return np.diff(cuts)[~self.holds(cuts[:-1])]

    def dropped_from(self, column: np.ndarray) -> np.ndarray:
        pieces = [column[start:stop] for start, stop in self.complement(len(column)).pairs()]
        return pieces[0] if len(pieces) == 1 else np.concatenate([column[:0], *pieces])

    def dropped(self, symbols: Symbols) -> Symbols:
        """The other uses. Each stretch of them is a sequence of its own."""
        if not self:
            return symbols
        lengths = self.lengths_left(symbols.lengths)
        pieces = not symbols.is_shots and (len(symbols.lengths) == 1 or len(lengths) >= MANY)
        columns: dict[str, Any] = {
            name: self.dropped_from(values) for name, values in symbols.columns().items()
        }
        weights = None if symbols.weights is None else symbols.weights[~self.holds(symbols.offsets[:-1])]
        return replace(symbols, lengths=lengths, weights=weights, pieces=pieces, **columns)
