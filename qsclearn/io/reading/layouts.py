"""What `--layout` means for variables that have two axes."""

from dataclasses import replace
from typing import Any

import numpy as np

from qsclearn.errors import InputError
from qsclearn.io.reading.axes import is_index
from qsclearn.io.reading.pairs import numbered_name
from qsclearn.io.reading.selection import Selection
from qsclearn.io.reading.signals import is_complex
from qsclearn.io.reading.table import BY_USE, Options, Table
from qsclearn.limits import MAX_STREAMS
from qsclearn.records.columns import read_column


def as_i_and_q(table: Table, role: str, options: Options, *, streams: bool = False) -> Table:
    """A table that holds one role alone. If the layout makes it two unnamed columns, they are I and Q.

    With `streams`, it may have several such pairs, or several complex columns.
    """
    most = MAX_STREAMS if streams else 2
    if options.layout not in BY_USE or table.named or not 2 <= len(table.names) <= most:
        return table
    if role in options.roles or any(name.isdigit() for name in options.names_of()):
        return table
    if any(is_index(table, name, {}) for name in table.names):
        return table
    parts = [""] if streams and is_complex(table.peek(table.names[0])) else ["_I", "_Q"]
    count, odd = divmod(len(table.names), len(parts))
    if odd:
        return table
    signals = [numbered_name(role, number + 1, count) for number in range(count)] if count > 1 else [role]
    columns = dict(zip([signal + part for signal in signals for part in parts], table.names, strict=True))
    return replace(
        table,
        names=list(columns),
        peek=lambda name: table.peek(columns[name]),
        load=lambda names: table.load([columns[name] for name in names]),
        named=True,
    )


def arrange(selection: Selection, tables: list[Table], layout: str | None, notes: list[str]) -> None:
    """Make each row of a matrix one use, if the layout says so. Note a layout that has no effect.

    For `rows` and `shot-columns`, the matrices were transposed as they were loaded.
    """
    if layout is None:
        return
    origin = " and ".join(table.origin for table in tables)
    if selection.split:
        if layout != "shots":
            notes.append(f"--layout {layout} has no effect on strings of bits.")
        return
    axes = {role: _axes(selection, role) for role in "xy" if role in selection.values}
    if max(axes.values()) == 1:
        if layout not in BY_USE or all(table.noun == "variable" for table in tables):
            notes.append(f"--layout {layout} has no effect, since x and y have only one axis.")
    elif layout not in BY_USE:
        if axes.get("x") == 1 and axes["y"] == 2:
            notes.append(f"--layout {layout} makes no shots, since the input has only one axis.")
    elif max(axes.values()) == 2:
        _one_use_a_row(selection, axes, f"{origin}: with --layout {layout},", notes)
    else:
        notes.append(f"--layout {layout} has no effect, since three axes are shots x time x samples.")


def _axes(selection: Selection, role: str) -> int:
    """The axes that a variable came with, leaving out those of length 1."""
    data = selection.values[role]
    if role == "y" and selection.wide:
        return 1  # joined from several columns
    if isinstance(data, list | tuple) or getattr(data, "dtype", None) == np.dtype(object):
        column = read_column(data, selection.names[role], selection.place)
        return column.values.ndim if len(column.lengths) == 1 else column.values.ndim + 1
    return max(1, sum(size > 1 for size in np.shape(data)))


def _one_use_a_row(selection: Selection, axes: dict[str, int], opening: str, notes: list[str]) -> None:
    values, names, has_streams = selection.values, selection.names, False
    if axes.get("x") == 2:
        x = _matrix(values["x"], names["x"], opening)
        if x.shape[1] > min(len(x), MAX_STREAMS) or not (np.iscomplexobj(x) or _are_real_pairs(x)):
            kind = {"c": "complex values", "U": "labels"}.get(x.dtype.kind, "values")
            raise InputError(
                f"{opening} {names['x']!r} has {x.shape[1]:,} {kind} for each use, but an input is one "
                f"value, or I and Q for each stream, in at most {MAX_STREAMS} columns. For shots, pass "
                "--layout shots if each is a row, or --layout shot-columns if each is a column."
            )
        if not np.iscomplexobj(x):
            x = _complex(x)
            notes.append(f"{names['x']!r} holds I and Q.")
        values["x"], has_streams = [x] if x.ndim > 1 else x, x.ndim > 1
    if axes["y"] == 2:
        y = _matrix(values["y"], names["y"], opening)
        is_pair = y.shape[1] == 2 and ("x" not in values or np.iscomplexobj(values["x"]))
        if _are_real_pairs(y) and (is_pair or has_streams):
            values["y"] = _complex(y)
            notes.append(f"{names['y']!r} holds I and Q.")
        else:
            values["y"] = y
            selection.wide = "x" not in values  # beside inputs, its shape already shows that
            notes.append(f"{names['y']!r} has {y.shape[1]:,} columns a use.")
        if has_streams:  # one sequence, even if its length is not the inputs'
            values["y"] = [values["y"]]


def _matrix(data: Any, name: str, opening: str) -> np.ndarray:
    column = read_column(data, name)
    if not column.rectangular and column.values.ndim == 1:
        raise InputError(
            f"{opening} the lists in {name!r} must have one length, as streams do. For shots, leave it out."
        )
    return column.nested()


def _are_real_pairs(matrix: np.ndarray) -> bool:
    return matrix.shape[1] % 2 == 0 and matrix.dtype.kind in "biuf"


def _complex(pairs: np.ndarray) -> np.ndarray:
    """[n, 2] as [n], or [n, 2 k] as [n, k], masked where either part is."""
    joined = pairs[:, ::2] + 1j * pairs[:, 1::2]
    return joined[:, 0] if pairs.shape[1] == 2 else joined
