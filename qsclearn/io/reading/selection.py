"""Load the chosen columns of a table, and cut them into sequences."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from qsclearn.errors import InputError
from qsclearn.io.reading.bits import split_bits
from qsclearn.io.reading.cells import Cells, Interpreter, number
from qsclearn.io.reading.roles import choose, find
from qsclearn.io.reading.signals import columns_of, describe, group, join
from qsclearn.io.reading.table import Options, Table
from qsclearn.io.reading.totals import without_totals
from qsclearn.records.columns import read_column

_OVERLOAD = (9.89e37, 9.92e37)


@dataclass
class Selection:
    """The values and the names of the roles found in one or two tables."""

    values: dict[str, Any]
    names: dict[str, str]
    place: Callable[[int], str] | None
    lengths: np.ndarray | None = None
    wide: bool = False  # whether y is [uses, k], joined from k columns
    split: set[str] = field(default_factory=set)  # the roles whose shots were strings of bits
    timing: dict[str, Any] = field(default_factory=dict)  # the record's eye and clock, if y was resampled
    streams: bool = field(default=False, kw_only=True)  # whether x was joined from several signals


def select(table: Table, given: dict[str, str], needed: str, options: Options) -> Selection:
    grouped, given, signals = group(table, _with_settled(table, given, needed), options.several)
    roles = choose(grouped, given, needed)
    place = table.place or (lambda index: f"{table.origin}, index {index}")
    as_text, shots = _text_columns(table, options), set()
    wanted = [(role, c) for role, name in roles.items() for c in columns_of(signals.get(name, [(name,)]))]
    loaded: dict[str, dict[str, Any]] = {role: {} for role in roles}
    for (role, name), data in zip(wanted, table.load([name for _, name in wanted]), strict=True):
        missing = options.missing if role == "y" else ()
        if (cells := data if isinstance(data, Cells) else _text_cells(data)) is not None:
            shape = None if cells is data else np.shape(data)
            verbatim = name in as_text or role in options.text
            flat = cells.lengths is None and sum(size > 1 for size in shape or ()) < 2
            may_split = role in ("x", "y") and flat and not verbatim
            if may_split and (bits := split_bits(cells, name, table, options, place)) is not None:
                loaded[role][name] = _shots(*bits)
                shots.add(role)
                continue
            data = Interpreter(cells, name, role, place, table.notes, missing, verbatim).values()
            data = data.reshape(shape) if shape else data
            data = data if cells.lengths is None else _shots(data, cells.lengths)
        loaded[role][name] = _masked(data, missing) if missing else data
        if role == "y" and not table.raw:
            table.notes += _overloads(loaded[role][name], name)
    if table.noun == "column":
        loaded = without_totals(loaded, place, table.notes)
    values = {}
    for role, name in roles.items():
        if name in signals:
            values[role] = join(signals[name], loaded[role], table.origin, place)
            if role != "x" or len(signals[name]) == 1:  # the record itself tells of its streams
                table.notes.append(describe(name, signals[name]))
        else:
            values[role] = loaded[role][name]
    wide = len(signals.get(roles.get("y", ""), ())) > 1 and getattr(values["y"], "ndim", 0) == 2
    streams = len(signals.get(roles.get("x", ""), ())) > 1
    if streams and "sequence" not in roles and np.ndim(values["x"][0]) == 1:
        values["x"] = [values["x"]]  # one sequence of several streams, and no shots
    names = {role: name if table.named else role for role, name in roles.items()}
    return Selection(values, names, None if shots else table.place, wide=wide, split=shots, streams=streams)


def _with_settled(table: Table, given: dict[str, str], needed: str) -> dict[str, str]:
    """With the roles that the format settles. In the first of two files, the outcomes are the inputs."""
    settled = {"x" if role == "y" and needed == "x" else role: name for role, name in table.roles.items()}
    return settled | given


def _text_columns(table: Table, options: Options) -> set[str]:
    found = set()
    for name in options.text:
        with suppress(InputError):  # it may name a role, or a column of the other file
            found.add(find(table, name, "text"))
    return found


def _overloads(data: Any, name: str) -> list[str]:
    """A note on the numbers that SCPI instruments write for an overload and for no reading."""
    if getattr(getattr(data, "dtype", None), "kind", None) != "f" or not data.size:
        return []
    values, present = np.asarray(data), ~np.ma.getmask(data) if np.ma.isMaskedArray(data) else True
    extremes = [float(end.reduce(values, None, where=present, initial=0)) for end in (np.fmax, np.fmin)]
    return [
        f"{name!r} holds {value:.3g}, an instrument's code for an overload or a failed reading. It is kept "
        f"as a value; --missing {value:.3g} makes it a missing output."
        for value in extremes
        if _OVERLOAD[0] < abs(value) < _OVERLOAD[1]
    ]


def _text_cells(data: Any) -> Cells | None:
    """The cells of an array, list or series that holds text; None for any other."""
    if isinstance(data, list | tuple):
        data = np.fromiter(data, object, len(data))
    if getattr(getattr(data, "dtype", None), "kind", "f") not in "OSTU":
        return None
    import pandas as pd

    flat = data if isinstance(data, pd.Series) else np.ma.filled(data, "").reshape(-1)
    try:
        codes, found = pd.factorize(flat)
    except TypeError:
        return None  # sequences of unequal length
    if not any(isinstance(item, str | bytes) for item in found):
        return None
    texts = [
        item.decode(errors="backslashreplace") if isinstance(item, bytes) else str(item) for item in found
    ]
    merged, categories = pd.factorize(np.array(texts, object))
    return Cells([pd.Categorical.from_codes(np.append(merged, -1)[codes], categories)], typed=True)


def _shots(values: np.ndarray, lengths: np.ndarray) -> Any:
    if (lengths == lengths[0]).all():
        return values.reshape(len(lengths), -1)
    return np.split(values, np.cumsum(lengths)[:-1])


def _masked(data: Any, missing: tuple[str, ...]) -> Any:
    """With the numbers that stand for a missing output masked."""
    codes = [value for word in missing if (value := number(word.replace(",", "."))) is not None]
    if not codes:
        return data
    if isinstance(data, list | tuple) or getattr(data, "dtype", None) == np.dtype(object):
        return [
            _masked(item, missing) if np.ndim(item) else None if _among(item, codes) else item
            for item in data
        ]
    values = np.asanyarray(data.detach().cpu() if hasattr(data, "detach") else data)
    if values.dtype.kind not in "iufc":
        return data
    # Compared in the array's own precision, so that 9.91e37 is found among float32 values.
    return np.ma.masked_where(
        np.logical_or.reduce([np.ma.getdata(values) == code for code in codes]), values, False
    )


def _among(item: Any, codes: list[int | float]) -> bool:
    return isinstance(item, int | float | np.number) and item in codes


def cut(selection: Selection, origin: str, notes: list[str]) -> None:
    """Turn the sequence column into lengths, and a count for each row into one for each sequence."""
    import pandas as pd

    values, names = selection.values, selection.names
    if "sequence" not in values:
        return
    columns = {role: _flat(data) for role, data in values.items()}
    ids = columns.pop("sequence")
    place = selection.place or (lambda index: f"{origin}, index {index}")
    single_inputs = "x" in columns and len(columns["x"]) > 1 and not np.ndim(columns["x"][0])
    if selection.wide or (single_inputs and len(columns["y"]) == ids.size and np.ndim(columns["y"][0]) == 1):
        y = (
            values["y"]
            if selection.wide
            else read_column(values["y"], names["y"], place, np.array([ids.size])).masked()
        )
        columns["y"], selection.wide = y, True
    elif 0 < len(columns["y"]) == ids.size and np.ndim(columns["y"][0]):
        del values["sequence"]  # it only numbers shots that are already apart
        return
    shapes = [
        c.shape[:1] if selection.wide and (role == "y" or c.dtype.kind == "c") else c.shape
        for role, c in columns.items()
        if role != "count"
    ]
    if ids.ndim != 1 or any(shape != ids.shape for shape in shapes):
        sizes = ", ".join(
            f"{names[role]!r} has shape {np.shape(_flat(data))}" for role, data in values.items()
        )
        raise InputError(
            f"{origin}: unequal lengths: {sizes}. Each use needs its sequence, or pass --sequence none."
        )
    if (gaps := np.ma.getmaskarray(ids) | pd.isna(np.ma.getdata(ids))).any():
        raise InputError(
            f"{place(int(gaps.argmax()))}: {names['sequence']!r} is empty. Give each row its sequence."
        )
    ids = np.ma.getdata(ids)
    starts = np.flatnonzero(np.r_[len(ids) > 0, ids[1:] != ids[:-1]])
    lengths = np.diff(starts, append=len(ids))
    runs, found = pd.factorize(ids[starts])
    if len(found) < len(starts):
        codes = np.repeat(runs, lengths)
        order, lengths, unsorted = np.argsort(codes, kind="stable"), np.bincount(codes), place
        columns = {role: c[order] if len(c) == len(order) else c for role, c in columns.items()}
        place = selection.place = lambda index: unsorted(int(order[index]))
        notes.append(
            f"Rows with the same {names['sequence']!r} lie apart. They are joined in the file's order."
        )
    if len(lengths) == len(ids) > 1:
        notes.append(
            f"Each row has its own {names['sequence']!r}, which shows no memory; --sequence none joins them."
        )
    if "count" in columns and columns["count"].shape == ids.shape:
        counts = columns["count"]
        columns["count"] = counts[np.cumsum(lengths) - lengths]
        if (differs := np.ma.filled(counts != np.repeat(columns["count"], lengths), False)).any():
            raise InputError(
                f"{place(int(differs.argmax()))}: {names['count']!r} changes within a sequence. It must say "
                "how often the whole sequence occurred; if it means something else, pass --count none."
            )
    selection.values, selection.lengths = columns, lengths


def _flat(data: Any) -> np.ndarray:
    if isinstance(data, list | tuple):
        return np.fromiter(data, object, len(data))
    return np.atleast_1d(np.asanyarray(data.detach().cpu() if hasattr(data, "detach") else data).squeeze())
