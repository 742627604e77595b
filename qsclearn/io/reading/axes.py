"""Columns that number or time the rows, and so hold no data."""

import re

import numpy as np

from qsclearn.io.reading.cells import complex_number, number
from qsclearn.io.reading.names import hints, key, kind
from qsclearn.io.reading.table import Table

CONVINCING = 8  # rows; fewer may rise by chance
_SECONDS = re.compile(r"t|sec|seconds?|t? ?(in |[(\[/_])?[mµμunp]?s[)\]]?", re.IGNORECASE)
_X_AXIS = re.compile(r"x(-?axis|value)?([(\[].*)?")
_DIGITS = 12  # that a time is searched for


def is_x_axis(table: Table, name: str) -> bool:
    """Whether X is an instrument's horizontal axis. The only x beside a y is the input, even if it rises."""
    if table.noun != "column" or not _X_AXIS.fullmatch(key(name)):
        return False
    others = {kind(other) for other in table.names if other != name}
    if kind(name) == "x" and "y" in others and "x" not in others:
        return False
    values = table.peek(name)
    if values.dtype.kind == "U":  # a damaged cell must not turn the axis into the input
        values = np.array([number(cell.replace(",", ".")) for cell in values], float)
    if values.dtype.kind == "f":
        values = values[np.isfinite(values)]
    return len(values) >= CONVINCING and (
        rises(values, 1) or _creeps(values, CONVINCING) or (_creeps(values, 3) and bool((values % 1).any()))
    )


def is_time(table: Table, name: str) -> bool:
    """Whether both its name and its values show that a column is a time."""
    return _may_be_time(name) and _creeps(table.peek(name), 3)


def _may_be_time(name: str) -> bool:
    return bool("time" in hints(name) or _SECONDS.fullmatch(name) or _X_AXIS.fullmatch(key(name)))


def is_index(table: Table, name: str, roles: dict[str, str]) -> bool:
    words = hints(name)
    if kind(name) == "remark":
        return True
    if kind(name) == "count" and "sequence" in roles:
        return False
    if "time" in words and not name.startswith("unnamed"):
        return kind(name) == "time" or rises(table.peek(name), 0.75) or _creeps(table.peek(name), 3)
    values = table.peek(name)
    if _SECONDS.fullmatch(name) and _creeps(values, 1 if name.casefold().startswith("sec") else 3):
        return True
    if not table.named and _creeps(values, 3) and (values % 1).any() and _is_even(values):
        return True
    if "step" in words or name.startswith("unnamed"):
        return rises(values, 0.75) or ("sequence" in roles and _restarts(values))
    enough = CONVINCING if len(table.names) < 3 or kind(name) == "count" else 3
    if len(values) < enough or not rises(values, 1):
        return False
    if values.dtype.kind not in "iuf":
        return True
    steps = np.diff(values.astype(float))
    if (steps == 1).all():
        return True
    return not table.named and np.allclose(steps, steps[0], rtol=0.01, atol=0)


def rises(values: np.ndarray, share: float) -> bool:
    """Whether these are dates or times, or numbers of which at least `share` exceed the one before."""
    if len(values) < 2 or values.dtype.kind in "Mm":
        return len(values) > 1
    if values.dtype.kind == "c" or (values.dtype.kind == "U" and complex_number(values[0]) is not None):
        return False
    if values.dtype.kind in "iuf":
        return bool(np.mean(values[1:] > values[:-1]) >= share)
    return all(re.search(r"\d:\d\d|\d+[-/.]\d+[-/.]\d+", str(value)) for value in values)


def _restarts(values: np.ndarray) -> bool:
    """Whether numbers count up within each shot."""
    if len(values) < 2 or values.dtype.kind not in "iuf":
        return False
    return bool(((values[1:] > values[:-1]) | (values[1:] == values[0])).all() and np.ptp(values))


def _creeps(values: np.ndarray, least: int) -> bool:
    """Whether numbers never fall and take `least` values, as times do that were saved with few digits."""
    if len(values) < CONVINCING or values.dtype.kind not in "iuf":
        return False
    return bool((values[1:] >= values[:-1]).all() and (values[1:] > values[:-1]).sum() >= least - 1)


def _is_even(values: np.ndarray) -> bool:
    """Whether the steps are equal but for jitter and the rounding of the values."""
    if len(values) < 3 or values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        return True
    times, steps = np.abs(values.astype(float)), np.diff(values.astype(float))
    if not steps.any():
        return True
    decade = 10 ** np.floor(np.log10(times.max()))
    largest = times[times >= decade]
    units = decade / 10.0 ** np.arange(_DIGITS)
    unit = next((u for u in units if np.allclose(largest / u, np.rint(largest / u), 0, 1e-3)), 0)
    rounding = max(unit, 2 * np.spacing(np.abs(values).max()))
    return bool(np.ptp(steps) <= max(1.5 * rounding, 0.5 * abs(np.median(steps))))


def doubts(table: Table, roles: dict[str, str], ignored: list[str]) -> list[str]:
    """Notes on times that don't fit one use a row, and on an input that looks like a time."""
    notes = []
    for name in ignored if table.noun == "column" else ():
        if not _may_be_time(name) or (values := table.peek(name)).dtype.kind not in "iuf":
            continue
        if rises(values[::-1], 1):
            notes.append(f"{name!r} runs backwards, but the rows are taken in the file's order.")
        elif "sequence" not in roles and (values[1:] >= values[:-1]).all() and not _is_even(values):
            notes.append(
                f"The steps of {name!r} are uneven, but each row is taken as one use. If the rows list "
                "changes, as a logic analyser's do, or some are lost, resample them at the symbol rate first."
            )
    if table.noun == "column" and "x" in roles and _creeps(table.peek(roles["x"]), CONVINCING):
        notes.append(f"The input {roles['x']!r} only rises. If it is a time, pass another --x, or --x none.")
    return notes
