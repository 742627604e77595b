"""What `--layout` means for variables that have two axes."""

from dataclasses import replace
from typing import Any

import numpy as np

from qsclearn.errors import InputError
from qsclearn.io.reading.axes import is_index
from qsclearn.io.reading.selection import Selection
from qsclearn.io.reading.table import BY_USE, Options, Table
from qsclearn.records.columns import read_column


def as_i_and_q(table: Table, role: str, options: Options) -> Table:
    """A table that holds one role alone. If the layout makes it two unnamed columns, they are I and Q."""
    if options.layout not in BY_USE or table.named or len(table.names) != 2:
        return table
    if role in options.roles or any(name.isdigit() for name in options.names_of()):
        return table
    if any(is_index(table, name, {}) for name in table.names):
        return table
    columns = dict(zip([f"{role}_I", f"{role}_Q"], table.names, strict=True))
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
    values, names = selection.values, selection.names
    if axes.get("x") == 2:
        x = _matrix(values["x"], names["x"], opening)
        if not _is_real_pair(x):
            kind = {"c": "complex values", "U": "labels"}.get(x.dtype.kind, "values")
            raise InputError(
                f"{opening} {names['x']!r} has {x.shape[1]:,} {kind} for each use, but an input is one "
                "value, or I and Q. For shots or polarisations, pass --layout shots if each is a row, or "
                "--layout shot-columns if each is a column."
            )
        values["x"] = _complex(x)
        notes.append(f"{names['x']!r} holds I and Q.")
    if axes["y"] == 2:
        y = _matrix(values["y"], names["y"], opening)
        if _is_real_pair(y) and ("x" not in values or np.iscomplexobj(values["x"])):
            values["y"] = _complex(y)
            notes.append(f"{names['y']!r} holds I and Q.")
        else:
            values["y"] = y
            selection.wide = "x" not in values  # beside inputs, its shape already shows that
            notes.append(f"{names['y']!r} has {y.shape[1]:,} columns a use.")


def _matrix(data: Any, name: str, opening: str) -> np.ndarray:
    column = read_column(data, name)
    if not column.rectangular:
        raise InputError(f"{opening} the lists in {name!r} must have one length. For shots, leave it out.")
    return column.nested()


def _is_real_pair(matrix: np.ndarray) -> bool:
    return matrix.shape[1] == 2 and matrix.dtype.kind in "biuf"


def _complex(pairs: np.ndarray) -> np.ndarray:
    """[n, 2] as [n], masked where either part is."""
    return pairs[:, 0] + 1j * pairs[:, 1]
