"""Rows that sum up a table, as spreadsheets add them, and that must not become uses."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from qsclearn.io.reading.table import PREVIEW

_Columns = dict[str, dict[str, Any]]  # by role and name
_LABEL = re.compile(
    r"((grand|sub|overall|column)[ -]?)?"
    r"(totals?|sum|mean|average|avg|median|min(imum)?|max(imum)?|count|st\.? ?d(\.? ?d)?(ev)?|"
    r"standard deviation|variance|"
    r"summe|gesamt|mittelwert|somme|moyenne|suma|promedio|totale|итого|合计|合計|Σ)"
    r"[.:= ]*",
    re.IGNORECASE,
)
_FOOT = 8  # the rows at the end of a table among which totals are looked for
_FEWEST_ABOVE = 4  # rows, for a label to mark a total
_FEWEST_SUMMED = 8  # rows, for a value to mark it: fewer may add up to the next by chance
_RARE = 0.1  # the share of rows above which a word such as `max` is one of the record's labels
# How far a mean may be off, as a share of the column's spread; a sum, times the root of the number of rows.
# Cells are often saved with fewer digits than were summed.
_EXACT, _ROUNDED = 1e-7, 0.02
_CHANCE = 1e-4  # that a measured value matches exactly


def is_label(cell: str) -> bool:
    return _LABEL.fullmatch(cell.strip()) is not None


def labelled_rows(piece: Any, start: int) -> dict[int, str]:
    """The cells such as `Total` in a piece of a column of text, by their row. It begins at row `start`."""
    if isinstance(piece, np.ndarray):
        return {}
    codes = [code for code, cell in enumerate(piece.categories) if is_label(cell)]
    rows = np.flatnonzero(np.isin(piece.codes, codes))
    if len(rows) > max(_FOOT, _RARE * len(piece)):
        return {}
    return {start + int(row): piece[row].strip() for row in rows}


def rows_above_label(labels: dict[int, str], rows: int, place: Callable[[int], str], notes: list[str]) -> int:
    """How many rows lie above a foot that is labelled as totals. Such a label elsewhere gets a note."""
    counts = Counter(labels.values())
    foot = [row for row, label in labels.items() if counts[label] == 1]
    end = min((row for row in foot if row >= max(rows - _FOOT, _FEWEST_ABOVE)), default=rows)
    if end < rows:
        notes.append(_left_out(place(end), f"is labelled {labels[end]!r}", rows - end))
    inside = [row for row, label in labels.items() if row < end and counts[label] <= max(1, _RARE * rows)]
    if inside:
        first = min(inside)
        notes.append(
            f"The {_short(place(first))} is labelled {labels[first]!r}, but is taken as data. If it sums up "
            "other rows, remove it and any like it."
        )
    return end


def without_totals(columns: _Columns, place: Callable[[int], str], notes: list[str]) -> _Columns:
    """The columns, less a foot that their values show: an output is the sum or the mean of those above."""
    loaded = [data for named in columns.values() for data in named.values()]
    if any(isinstance(data, list | np.memmap) or len(data) != len(loaded[0]) for data in loaded):
        return columns
    inputs = [np.asanyarray(data) for data in columns.get("x", {}).values()]
    outputs = [np.asanyarray(data) for data in columns.get("y", {}).values()]
    found = [row for values in outputs or inputs for row in _summing_rows(values, inputs)]
    if not found:
        return columns
    end = min(found)
    where = place(end * math.prod(loaded[0].shape[1:]))  # `place` counts uses, and a row may be a shot
    notes.append(_left_out(where, "holds the sum or the mean of those above", len(loaded[0]) - end))
    return {role: {name: data[:end] for name, data in named.items()} for role, named in columns.items()}


def _summing_rows(column: np.ndarray, inputs: list[np.ndarray]) -> Iterator[int]:
    """The rows of the foot that are the sum or the mean of those above, and not by chance."""
    start = max(len(column) - _FOOT, _FEWEST_SUMMED)
    if column.dtype.kind not in "iuf" or start >= len(column):
        return
    values = np.ma.getdata(column)
    present = np.isfinite(values) & ~np.ma.getmaskarray(column)
    top, known = values[:start], present[:start]
    sample = top[:PREVIEW][known[:PREVIEW]].astype(float)
    if not len(sample):
        return
    low = float(top.min(where=known, initial=sample[0]))
    high = float(top.max(where=known, initial=sample[0]))
    span = high - low
    if span == 0:
        return
    spread = span / 4  # about a standard deviation
    total, count = top.sum(0, float, where=known), known.sum(0)
    for row in range(start, len(values)):
        value = np.where(present[row], values[row], np.nan).astype(float)
        off_sum = np.abs(value - total).max() / math.sqrt(row)
        off_mean = np.abs(value - total / np.maximum(count, 1)).max()
        off = min(off_sum, off_mean)
        if off <= _ROUNDED * spread:
            outlying = np.any((value < low - span) | (value > high + span))
            # A match by chance is rarer for a mean, which seldom has as few digits as the values.
            chance = _resolution(sample) / spread / (math.sqrt(row) if off_sum < off_mean else row)
            exact = off <= _EXACT * spread and chance < _CHANCE
            if outlying or exact or any(_is_stray(x, row) for x in inputs):
                yield row
        total, count = total + np.nan_to_num(value), count + present[row]


def _resolution(values: np.ndarray) -> float:
    """The smallest step between the values, apart from those that are rounding errors."""
    steps = np.diff(np.unique(values))
    return float(steps[steps > _EXACT * np.ptp(values)].min(initial=np.inf))


def _is_stray(x: np.ndarray, row: int) -> bool:
    """Whether a row's input is the first that is empty, or is new where the others recur."""
    if x.ndim > 1 or x.dtype == object:
        return False
    empty = np.ma.getmaskarray(x) | (np.ma.getdata(x) != np.ma.getdata(x))  # masked or NaN
    if empty[: row + 1].any():
        return not empty[:row].any()
    above = np.ma.getdata(x)[:row]
    return x[row] not in above and len(np.unique(above)) <= max(2, _RARE * row)


def _left_out(where: str, why: str, rows: int) -> str:
    what = "it is" if rows == 1 else "it and the rest of the table are"
    return f"The {_short(where)} {why}, so {what} left out as totals."


def _short(where: str) -> str:
    """A place without its path, since the notes go into reports that are shared."""
    unit, number = where.split()[-2:]
    return f"row at {unit} {number}" if unit != "row" else f"row {number}"
