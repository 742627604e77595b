"""Read a record from a file, a data frame or named arrays."""

import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from qsclearn.errors import InputError
from qsclearn.io.reading.captures import group_samples, synchronise
from qsclearn.io.reading.formats import open_table
from qsclearn.io.reading.layouts import arrange, as_i_and_q
from qsclearn.io.reading.raw import sample_type
from qsclearn.io.reading.roles import find
from qsclearn.io.reading.selection import Selection, cut, select
from qsclearn.io.reading.table import BIT_ORDERS, LAYOUTS, Options, Table
from qsclearn.io.reading.variables import from_frame, from_saved
from qsclearn.records.columns import read_column
from qsclearn.records.doubts import STATED_SHOTS, doubts
from qsclearn.records.packing import LARGEST_WHOLE, UseError
from qsclearn.records.record import CountError, Record, assemble

__all__ = ["read_record"]

_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " ", "comma": ",", "semicolon": ";"}
_SWITCH = {"yes": True, "on": True, "no": False, "off": False}  # as a config file may have it


def read_record(
    source: Any,
    outputs: Any = None,
    *,
    x: Iterable[str | int] | str | int | None = None,
    y: Iterable[str | int] | str | int | None = None,
    sequence: str | int | None = None,
    count: str | int | None = None,
    missing: Iterable[str | float] | str | float = (),
    text: Iterable[str | int] | str | int = (),
    layout: str | None = None,
    header: int | str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    dtype: Any = None,
    samples: float | str | None = None,
    sync: bool = False,
    bit_order: str | None = None,
) -> Record:
    """Read a record from a path, a pandas DataFrame or a mapping of arrays; `outputs` may hold y apart.

    Whatever is not given is inferred, and the record's `notes` say how.

    Args:
        source: a path, a DataFrame or a mapping. It holds x and y, or only x if `outputs` is given.
        outputs: a second source, which holds y.
        x: a column or variable, by name or by number from 1; "none"; or a list of two, the real and imaginary
            parts. Columns named like I and Q, or re and im, are one complex signal unless one is named alone.
            Several complex columns, or several pairs, are streams.
        y: a column or variable, or a list of k, which makes `record.y` [n, k]. I and Q are joined as for x.
        sequence, count: a column or variable, or "none".
        missing: words or numbers that stand for a missing output.
        text: columns whose cells are labels exactly as written.
        layout: variables in "columns" or "rows"; or a shot in each row ("shots") or column ("shot-columns").
            With "columns", real inputs and outputs of shape [n, 2] are n uses of I and Q, and complex ones
            are two streams, as are real ones of shape [n, 4].
        header: the line of the column names, or "none".
        delimiter, decimal, encoding: of a text file. The delimiter is a character, "tab" or "space".
        sheet: of a workbook, by name or by number from 1.
        dtype: the NumPy type of a binary file with no header, such as "int8", ">i2" or "complex64".
        samples: K, to take K consecutive outputs as one use: [n * K] becomes [n, K]. A fraction, such as
            3.2 or "80/28", is resampled on the clock that the signal shows.
        sync: find the pattern x in a free-running capture y of any length, and keep at most one period.
        bit_order: "left-to-right" or "right-to-left", to take each string of bits as a shot in that order.

    Returns:
        A `Record`, whose `x` is [n] or None and whose `y` is [n] or [n, k], real or complex.

    >>> read_record({"time": [0.0, 0.1, 0.2], "rx": ["yes", "no", "yes"], "tx": [1, 0, 0]})
    <Record of 3 uses: tx (int8) -> rx (text)>
    """
    chosen = {"x": x, "y": y, "sequence": sequence, "count": count}
    listed = {role: names for role, given_names in chosen.items() if (names := _strings(given_names))}
    roles = {role: names[0] for role, names in listed.items()}
    several = {role: names for role, names in listed.items() if len(names) > 1}
    for role, names in several.items():
        if role not in ("x", "y") or "none" in map(str.lower, names):
            raise InputError(f"--{role} can't be all of {', '.join(names)}. Give one.")
    per_use = _samples(samples)
    sync = _SWITCH.get(str(sync).lower(), sync)
    if sync not in (True, False, None):
        raise InputError(f"--sync must be true or false, not {sync!r}.")
    options = Options(
        {role: "none" if name.lower() == "none" else name for role, name in roles.items()},
        _strings(missing),
        _strings(text),
        _one_of("layout", layout, LAYOUTS),
        _header(header),
        _delimiter(delimiter),
        _one_of("decimal", decimal, (".", ",")),
        _encoding(encoding),
        None if sheet is None else str(sheet),
        paired=outputs is not None,
        several=several,
        dtype=sample_type(dtype),
        bit_order=_one_of("bit-order", bit_order, BIT_ORDERS),
    )
    if options.roles.get("y") == "none" or (options.paired and options.roles.get("x") == "none"):
        raise InputError("A record needs outputs, and --x none needs just one file. Correct --x or --y.")
    tables = [_table(item, options) for item in ([source, outputs] if options.paired else [source])]
    origin = " and ".join(table.origin for table in tables)
    if options.dtype is not None and not any(table.raw for table in tables):
        raise InputError(
            f"--dtype is for raw binary, but the format of {origin} is recognised. Leave it out."
        )
    for name in set(options.text) - {"x", "y"}:
        _holders(tables, name, "text")
    selection = _pair(tables, options) if options.paired else _single(tables[0], options)
    titles = ["First file: ", "Second file: "] if options.paired else [""]
    notes = [title + note for title, table in zip(titles, tables, strict=True) for note in table.notes]
    _check_split(selection, options, per_use, origin)
    arrange(selection, tables, options.layout, notes)
    stated = options.layout is not None or "sequence" in selection.values
    cut(selection, origin, notes)
    try:
        if sync:
            synchronise(selection, per_use, notes)
        elif per_use > 1:
            group_samples(selection, per_use, notes)
        return _with_doubts(_assembled(selection, notes), stated)
    except CountError as error:
        raise InputError(
            f"{origin}: {error} If the column means something else, pass --count none."
        ) from None
    except InputError as error:
        placed = isinstance(error, UseError) and selection.place is not None
        raise InputError(str(error) if placed else f"{origin}: {error}") from None


def _check_split(selection: Selection, options: Options, samples: float, origin: str) -> None:
    x, y = selection.values.get("x"), selection.values["y"]
    name = selection.names["y"]
    if options.bit_order is not None and not selection.split:
        raise InputError(f"{origin}: --bit-order is for strings of 0 and 1, and {name!r} holds none.")
    if "y" not in selection.split or x is None or len(y) == 1:
        return
    # One input a shot would make the shot's bits the samples of one use, which only --samples may do.
    if np.size(y[0]) not in (1, samples):
        inputs = read_column(x, selection.names["x"])
        if len(inputs.values) == len(y):
            raise InputError(
                f"{origin}: each string of bits in {name!r} is a shot of several uses, but "
                f"{selection.names['x']!r} has one input a shot. Give an input for each bit, or pass "
                f"--x none. To take each string as one use, pass --samples {np.size(y[0])} or --text y."
            )


def _assembled(selection: Selection, notes: list[str]) -> Record:
    values, names, lengths = selection.values, selection.names, selection.lengths
    if selection.wide and lengths is None:
        lengths = np.array([len(values["y"])])
    record = assemble(
        values.get("x"),
        values["y"],
        lengths=lengths,
        counts=values.get("count"),
        names=(names.get("x", "x"), names["y"]),
        notes=notes,
        place=selection.place,
    )
    record.__setstate__(selection.timing)
    return record


def _with_doubts(record: Record, stated: bool) -> Record:
    """Note that the shots may be something else, unless the file or an option has `stated` them."""
    found = doubts(record)
    if found:
        added = (STATED_SHOTS,) if stated else found
        record.__setstate__({"notes": record.notes + added})
    return record


def _table(source: Any, options: Options) -> Table:
    if isinstance(source, str | os.PathLike):
        return open_table(Path(os.path.expanduser(source)), options)
    if isinstance(source, Mapping):
        return from_saved({str(name): value for name, value in source.items()}, "the mapping", options)
    if hasattr(source, "iloc") and source.ndim == 2:
        return from_frame(source, "the data frame", options)
    raise InputError(
        f"read_record takes a path, a pandas DataFrame or a mapping of arrays, not {type(source).__name__}. "
        "For arrays, use Record(x, y)."
    )


def _holders(tables: list[Table], name: str, flag: str) -> list[Table]:
    """The tables that have a column, of which there must be one."""
    holders = []
    for table in tables:
        try:
            find(table, name, flag)
            holders.append(table)
        except InputError:
            if table is tables[-1] and not holders:
                raise
    return holders


def _single(table: Table, options: Options) -> Selection:
    if options.roles.get("x") == "none":
        table = as_i_and_q(table, "y", options)
    return select(table, options.roles, "xy", options)


def _pair(tables: list[Table], options: Options) -> Selection:
    """Inputs from the first table and outputs from the second. Either may hold sequences and counts."""
    sides: list[Selection] = []
    for table, role in zip(tables, "xy", strict=True):
        roles = {
            flag: name
            for flag, name in options.roles.items()
            if flag == role
            or (flag not in ("x", "y") and (name == "none" or table in _holders(tables, name, flag)))
        }
        streams = role == "x" or sides[0].streams
        if streams or getattr(sides[0].values["x"], "dtype", np.dtype(object)).kind == "c":
            table = as_i_and_q(table, role, options, streams=streams)
        sides.append(select(table, roles, role, options))
    first, second = sides
    for role in set(first.values) & set(second.values):
        if not np.array_equal(first.values[role], second.values[role]):
            raise InputError(
                f"{tables[0].origin} and {tables[1].origin} differ in {second.names[role]!r}. "
                "Both must list the same uses in the same order."
            )
    places = [side.place for side in sides if side.place]
    place = (lambda index: " and ".join(place(index) for place in places)) if places else None
    return Selection(
        first.values | second.values,
        first.names | second.names,
        place,
        None,
        second.wide,
        first.split | second.split,
    )


def _strings(items: Any) -> tuple[str, ...]:
    several = isinstance(items, Iterable) and not isinstance(items, str)
    return tuple(str(item).strip() for item in (items if several else [] if items is None else [items]))


def _samples(samples: float | str | None) -> float:
    """A whole number stays an int."""
    above, is_ratio, below = str(1 if samples is None else samples).partition("/")
    try:
        count = float(above) / float(below if is_ratio else 1)
    except (ValueError, ZeroDivisionError):
        count = math.nan
    if not count < LARGEST_WHOLE:
        raise InputError(f"--samples must be a number, such as 4, 3.2 or 80/28, not {samples!r}.")
    if count < 1:
        raise InputError(
            f"--samples is {samples}, but fewer than one sample a symbol can't hold the symbols. It is the "
            "sampling rate over the symbol rate."
        )
    return int(count) if count.is_integer() else count


def _one_of(flag: str, value: str | None, allowed: tuple[str, ...]) -> str | None:
    if value is not None and value not in allowed:
        raise InputError(f"--{flag} must be one of {', '.join(map(repr, allowed))}, not {value!r}.")
    return value


def _header(header: int | str | None) -> int | None:
    if header is None:
        return None
    if str(header).lower() == "none":
        return 0
    if not str(header).isdecimal() or int(header) < 1:
        raise InputError(f"--header must be a line number, from 1, or 'none', not {header!r}.")
    return int(header)


def _delimiter(delimiter: str | None) -> str | None:
    mark = delimiter and _DELIMITERS.get(delimiter.lower(), delimiter)
    if mark is not None and (len(mark) != 1 or not mark.isascii() or mark in '"\r\n'):
        raise InputError(f"--delimiter must be one character, 'tab' or 'space', not {delimiter!r}.")
    return mark


def _encoding(encoding: str | None) -> str | None:
    try:
        "".encode(encoding or "utf-8")
    except LookupError:
        raise InputError(
            f"--encoding {encoding!r} is unknown. Try utf-8, utf-16, cp1252 or cp1251."
        ) from None
    return encoding
