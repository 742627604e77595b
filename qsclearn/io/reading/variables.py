"""Named arrays, from whichever container, as a table."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cache
from itertools import islice
from typing import Any

import numpy as np

from qsclearn.errors import InputError
from qsclearn.io.reading.guards import Budget
from qsclearn.io.reading.names import distinct, hints, is_among, kind, quoted
from qsclearn.io.reading.pairs import numbered_name
from qsclearn.io.reading.table import PREVIEW, Options, Table
from qsclearn.records.columns import read_column

_REPEATS = 6  # a string is a sequence if its characters occur this often on average


@dataclass
class Stored:
    """A variable, which may still be in its file.

    `head` gives its first values without loading it all, and `size` is the bytes that loading would take.
    """

    load: Callable[[], Any]
    head: Callable[[], Any]
    size: float = 0

    def __post_init__(self) -> None:
        self.load, self.head = cache(self.load), cache(self.head)


Loaders = dict[str, Stored]


def given(variables: Mapping[Any, Any]) -> Loaders:
    """Loaders for variables that are in memory, leaving out single numbers and strings."""
    return {
        str(name): _in_memory(value)
        for name, value in variables.items()
        if isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0
    }


def _in_memory(value: Any) -> Stored:
    return Stored(lambda: value, lambda: value[:PREVIEW])


def from_saved(variables: Mapping[str, Any], origin: str, options: Options) -> Table:
    """Variables in memory, among which a string may be a sequence, with a character for each use."""
    spelled, skipped = spell(variables, options)
    return noting(from_variables(given({**variables, **spelled}), origin, options), skipped)


def spell(
    variables: Mapping[str, Any], options: Options, sizes: Collection[int] = ()
) -> tuple[dict[str, np.ndarray], list[str]]:
    """The characters of the strings that are sequences, and the names of the others, such as titles.

    `sizes` are those of further variables.
    """
    strings = {name: value for name, value in variables.items() if isinstance(value, str) and len(value) > 1}
    lengths = Counter([*sizes, *(len(value) for value in variables.values() if _is_sized(value))])
    spelled = {}
    for name, text in strings.items():
        usual = kind(name) in ("x", "y") and (lengths[len(text)] > 1 or not text.strip("01"))
        unbroken = len(text.split()) == 1 and (usual or _REPEATS * len(set(text)) <= len(text))
        if unbroken or is_among(name, options.names_of("x", "y")):
            spelled[name] = np.array([text]) if not text.strip("01") else np.array([text]).view("U1")
    return spelled, [name for name in strings if name not in spelled]


def _is_sized(value: Any) -> bool:
    return isinstance(value, str | list) or getattr(value, "ndim", 0) > 0


def noting(table: Table, skipped: list[str]) -> Table:
    if skipped:
        table.notes.append(f"Skipped, since they are not arrays: {quoted(skipped)}.")
    return table


def from_frame(frame: Any, origin: str, options: Options) -> Table:
    """A pandas DataFrame. Named levels of its index count as columns."""
    named = list(frame.columns) != list(range(frame.shape[1]))
    nested = any(np.ndim(cell) for cell in frame.iloc[:1].to_numpy().flat)  # a column of lists is a matrix
    rearranged = options.layout in ("shots", "shot-columns", "rows") and not nested
    if rearranged or not (named or any(frame.index.names)):
        if len(set(frame.dtypes)) == 1 or options.layout:
            return from_variables(given({"": frame.to_numpy()}), origin, options)
        frame = frame.rename(columns=lambda number: number + 1)
    if levels := [name for name in frame.index.names if name is not None and name not in frame.columns]:
        frame = frame.reset_index(levels)
    names = distinct([str(name).strip() for name in frame.columns])
    columns = given({name: frame.iloc[:, c] for c, name in enumerate(names)})
    table = _variables(columns, origin, options) if nested and options.layout else _table(columns, origin)
    table.named = named
    return table


def from_variables(loaders: Loaders, origin: str, options: Options) -> Table:
    """A lone matrix is cut into columns or rows if it has two, or if the options say so."""
    if not loaders:
        raise InputError(f"{origin} is empty: it holds no arrays. Save x and y as plain numeric arrays.")
    lone = _load(loaders, origin, list(loaders))[0] if len(loaders) == 1 else None
    if isinstance(lone, np.ndarray):
        if lone.dtype.names:
            fields = given({name: lone[name] for name in lone.dtype.names})
            return _table(fields, origin) if options.layout is None else _variables(fields, origin, options)
        if lone.shape[1:] == (1, 2) and options.layout is None:  # shots x time x samples, as Qiskit's I and Q
            name = next(iter(loaders)) or "y"
            return _table(given({numbered_name(name, n + 1, 2): lone[:, 0, n] for n in range(2)}), origin)
        matrix = lone.squeeze()
        outputs = hints(next(iter(loaders))) == {"y"}
        layout = options.layout or _layout(matrix, options, outputs)
        if matrix.ndim == 2 and layout in ("columns", "rows"):
            matrix = matrix.T if layout == "columns" else matrix
            if len(matrix) > PREVIEW:
                raise InputError(
                    f"{origin} has shape {lone.shape}: too many {layout} to be variables. See --layout."
                )
            table = _table(given(dict(enumerate(matrix, 1))), origin)
            table.named = False
            if not options.layout:
                table.notes.append(
                    f"The array's {layout} are variables; --layout shots makes its rows shots."
                )
            return table
    return _variables(loaders, origin, options)


def _variables(loaders: Loaders, origin: str, options: Options) -> Table:
    table = _table(loaders, origin)
    table.noun, table.named = "variable", "" not in loaders
    if options.layout in ("rows", "shot-columns"):
        load = table.load
        table.load = lambda names: list(map(_transposed, load(names), names))
    return table


def _layout(matrix: np.ndarray, options: Options, outputs: bool) -> str:
    if matrix.ndim != 2 or not matrix.size:
        return "shots"
    numbered = any(name.isdigit() for name in options.roles.values())
    alone = not (outputs or options.paired) and options.roles.get("x") != "none" and "y" not in options.roles
    if numbered or (alone and 2 in matrix.shape):
        return "columns" if matrix.shape[1] <= len(matrix) else "rows"
    # Three columns may well be time, x and y: the roles then decide, or ask.
    return "columns" if alone and matrix.shape[1] == 3 else "shots"


def _transposed(values: Any, name: str) -> Any:
    """With its axes in reverse order, if it has several."""
    if isinstance(values, np.ndarray) and values.ndim > 1:
        return values.squeeze().T
    if not any(np.ndim(item) for item in islice(values, 1)):
        return values
    column = read_column(values, name)
    if len(column.lengths) > 1 and not column.rectangular:
        raise InputError(
            f"The lists in {name!r} differ in length, so each is a shot, and no stream. Leave out --layout."
        )
    return column.nested().T


def _table(loaders: Loaders, origin: str) -> Table:
    def peek(name: str) -> np.ndarray:
        head = loaders[name].head()
        if isinstance(head, list | tuple) and not all(map(np.isscalar, head)):
            return np.empty(0)
        head = np.array(head.tolist()) if hasattr(head, "detach") else np.asarray(head).squeeze()
        return head[:PREVIEW] if head.ndim == 1 else np.empty(0)

    return Table(origin, list(loaders), peek, lambda names: _load(loaders, origin, names))


def _load(loaders: Loaders, origin: str, names: list[str]) -> list[Any]:
    Budget(origin).spend(sum(loaders[name].size for name in set(names)))
    return [loaders[name].load() for name in names]
