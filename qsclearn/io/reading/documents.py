"""JSON and JSON Lines: columns, rows, pandas' layouts, and shots."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from qsclearn.errors import InputError
from qsclearn.io.reading.bits import are_shots
from qsclearn.io.reading.guards import Budget, readable
from qsclearn.io.reading.lines import BLOCK, LONGEST_LINE, Opener, blocks
from qsclearn.io.reading.names import distinct, hints, is_among, kind, quoted
from qsclearn.io.reading.shots import Shots, decoded_array, is_counts, shots_in
from qsclearn.io.reading.signatures import ends_as_table
from qsclearn.io.reading.table import RIGHT_FIRST, Options, Table
from qsclearn.io.reading.variables import from_saved

SUFFIXES = (".json", ".jsonl", ".ndjson")
_START = re.compile(
    r'\A(\{\s*["}]|\[\s*([\[{"\]]|(-?[\d.]+(e[-+]?\d+)?|true|false|null|NaN)\s*(,|\]\s*(\[|$))))'
)
_BYTES_PER_VALUE = 16  # once parsed
_BLANKS = re.compile(r"\s*")
_COMMENT = re.compile(r"^[ \t]*(//|#|```).*", re.MULTILINE)
_PER_SHOT = ("memory", "bitstrings", "bit_strings")


def is_json(top: str) -> bool:
    """Whether text starts as JSON does, and is not a table below a line of JSON or a title in brackets."""
    return _START.match(_COMMENT.sub("", top).lstrip()) is not None and not ends_as_table(top)


def read_json(opener: Opener, origin: str, options: Options) -> Table:
    notes: list[str] = []
    with readable(origin, "JSON"):
        try:
            found = list(_variables(_parsed(opener, origin, options, notes), "", Budget(origin)))
        except RecursionError:
            raise InputError(f"{origin} is JSON that is nested too deeply to be a record.") from None
        if repeated := [name for name, n in Counter(name for name, _ in found).items() if n > 1]:
            raise InputError(f"{origin}: more than one JSON value is named {repeated[0]!r}. Rename one.")
        if not found:
            raise InputError(f"{origin} is JSON with no lists, and no counts of strings of 0 and 1.")
        table = _table(dict(found), origin, options)
    table.notes += notes
    table.ordered = not table.named  # the order of an object's keys means nothing
    return table


def _parsed(opener: Opener, origin: str, options: Options, notes: list[str]) -> Any:
    """The one document, or a list of those that follow each other."""
    _check_length(opener, origin)
    text = "".join(_uncommented(block) for _, block in blocks(opener, origin, options.encoding, notes))

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(found := dict(pairs)) < len(pairs):
            name = Counter(key for key, _ in pairs).most_common(1)[0][0]
            raise InputError(f"{origin}: a JSON object has the key {name!r} twice. Remove one.")
        return found

    decoder, documents, end = json.JSONDecoder(object_pairs_hook=unique), [], 0
    try:
        while (blanks := _BLANKS.match(text, end)) and blanks.end() < len(text):
            document, end = decoder.raw_decode(text, blanks.end())
            documents.append(document)
    except json.JSONDecodeError as error:
        line = min(error.lineno, text.count("\n"))
        raise InputError(
            f"{origin}, line {line}: the JSON is damaged or cut short "
            f"({error.msg}). If the file is a table, pass --delimiter."
        ) from None
    return documents[0] if len(documents) == 1 else documents


def _check_length(opener: Opener, origin: str) -> None:
    """Count the bytes without keeping any, since gzip may declare a false size."""
    size = 0
    with opener() as stream:
        for piece in iter(partial(stream.read, BLOCK), b""):
            size += len(piece)
            if size >= LONGEST_LINE:  # json.dump writes one line
                raise InputError(
                    f"{origin} holds more JSON than the limit of {LONGEST_LINE >> 20} MiB. Save less of it, "
                    "or use .npy or .npz."
                )


def _uncommented(block: str) -> str:
    return _COMMENT.sub("", block) if any(mark in block for mark in "/#`") else block


def _variables(value: Any, name: str, budget: Budget) -> Iterator[tuple[str, Any]]:
    """Each array, string and set of shots with its name. A field of an object is named object/field."""
    if (shots := shots_in(value, budget)) is not None:
        yield name, shots
        return
    if isinstance(value, dict) and "__type__" in value and "__value__" in value:
        content = value["__value__"]
        if not isinstance(content, str):
            yield from _variables(content, name, budget)
        elif value["__type__"] == "ndarray":  # any other string is a circuit, a date or the like
            yield name, decoded_array(content, budget)
        return
    value = _rearranged(value, budget)
    if isinstance(value, dict):
        for field, item in value.items():
            yield from _variables(item, f"{name}/{field}" if name else field, budget)
    elif isinstance(value, list) and value:
        yield name, _array(value)
    elif isinstance(value, str):
        yield name, value


def _rearranged(value: Any, budget: Budget) -> Any:
    """Rows, and the layouts of pandas, as an object of columns."""
    if isinstance(value, dict):
        if isinstance(value.get("columns"), list) and isinstance(value.get("data"), list):
            return _columns(value["columns"], value["data"])
        if isinstance(value.get("schema"), dict) and "data" in value:
            return _rearranged(value["data"], budget)
        if value and all(isinstance(item, dict) and not is_counts(item) for item in value.values()):
            keys = {frozenset(item) for item in value.values()}
            if all(map(str.isdecimal, value)):
                value = _in_order(value)
            elif (
                len(keys) == 1 and all(map(str.isdecimal, keys.pop())) and set(map(kind, value)) != {"count"}
            ):
                return {name: _in_order(column) for name, column in value.items()}
    if not isinstance(value, list) or not value:
        return value
    if dict in set(map(type, value)):
        if not all(row is None or isinstance(row, dict) for row in value):
            return dict(zip(map(str, range(1, len(value) + 1)), value, strict=True))
        rows = [row or {} for row in value]
        if is_counts(rows[0]) or "__type__" in rows[0] or {"data", "header"} <= set(rows[0]):
            return {str(number): row for number, row in enumerate(rows, 1)}
        fields = dict.fromkeys(field for row in rows for field in row)
        budget.spend(_BYTES_PER_VALUE * len(fields) * len(rows))
        return {field: [row.get(field) for row in rows] for field in fields}
    return _columns(value[0], value[1:]) if _has_names(value) else value


def _in_order(numbered: dict[str, Any]) -> list[Any]:
    """The values in the file's order, unless sort_keys has put 10 before 2."""
    keys = list(numbered)
    return [numbered[key] for key in (sorted(keys, key=int) if keys == sorted(keys) else keys)]


def _has_names(rows: list[Any]) -> bool:
    """Whether the first of several lists names the values of the others."""
    if len(rows) < 2 or not all(isinstance(row, list) and len(row) == len(rows[0]) for row in rows):
        return False
    if not rows[0] or not all(isinstance(name, str) for name in rows[0]):
        return False
    numbers = any(isinstance(cell, int | float) for cell in rows[1])
    return len(set(rows[0])) == len(rows[0]) and (numbers or all(map(kind, rows[0])))


def _columns(names: list[Any], rows: list[list[Any]]) -> dict[str, list[Any]]:
    columns = map(list, zip(*rows, strict=True))
    return dict(zip(distinct([str(name) for name in names]), columns, strict=True))


def _array(values: list[Any]) -> Any:
    """Numbers or other single values as an array; lists of unequal length as they are."""
    kinds = set(map(type, values))
    if kinds <= {int, float, bool}:
        return np.array(values)
    if list in kinds and (len(kinds) > 1 or len(set(map(len, values))) > 1):
        return values
    array = np.array(values, object)
    kinds = set(map(type, array.flat))
    if list in kinds:
        return values
    if kinds <= {int, float, bool}:
        return np.array(values)
    return array.astype(float) if kinds == {float, type(None)} or kinds == {int, float, type(None)} else array


def _table(variables: dict[str, Any], origin: str, options: Options) -> Table:
    """The shots, if the document has one set or --y names it; else the arrays."""
    for name, value in variables.items():
        if (name == "" or is_among(name, list(_PER_SHOT))) and _holds_shots(value):
            variables[name] = Shots(value.tolist())
    sets = {name: value for name, value in variables.items() if isinstance(value, Shots)}
    arrays = {name: value for name, value in variables.items() if name not in sets}
    named = options.names_of("y")
    chosen = [name for name in sets if is_among(name, named)]
    if not chosen and not any(is_among(name, named) or _is_output(name, arrays[name]) for name in arrays):
        # Qiskit saves the counts beside the shots that they sum up.
        chosen = list(sets) if len(sets) != 2 else _without_summary(sets)
    if len(chosen) > 1:
        raise InputError(f"{origin} holds several sets of shots: {quoted(chosen)}. Pass --y with one.")
    if not chosen:
        table = from_saved(arrays, origin, options)
    else:
        name, (strings, counts, others) = chosen[0], sets.pop(chosen[0])
        columns = {key: _array(values) for key, values in (others or {}).items()}
        columns |= {} if counts else {k: v for k, v in arrays.items() if not isinstance(v, str)}
        # Beside the shots are the numbers of qubits and other settings, so an input must be named as one.
        aside = {key for key in columns if "x" not in hints(key)}
        columns |= {name or "y": np.array(strings, object)} | ({} if counts is None else {"count": counts})
        table = from_saved(columns, origin, options)
        table.aside, table.bit_order = aside - {name or "y", "count"}, RIGHT_FIRST
        table.roles = {"y": name or "y"} | ({} if counts is None else {"count": "count"})
    if sets:
        table.notes.append(f"Other sets of shots, which --y can name: {quoted(list(sets))}.")
    return table


def _holds_shots(value: Any) -> bool:
    return getattr(value, "ndim", 0) == 1 and set(map(type, value)) == {str} and are_shots(value)


def _is_output(name: str, value: Any) -> bool:
    return kind(name) == "y" and not isinstance(value, str)


def _without_summary(sets: dict[str, Shots]) -> list[str]:
    for name, other in (list(sets), list(sets)[::-1]):
        counted = sets[other]
        if sets[name].counts is None and sum(counted.counts or ()) == len(sets[name].strings):
            return [name]
    return list(sets)
