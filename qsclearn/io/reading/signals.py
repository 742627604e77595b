"""Several columns as one signal: a complex one, or one with several samples a use."""

import re
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qsclearn.errors import InputError
from qsclearn.io.reading.cells import complex_number
from qsclearn.io.reading.names import key, kind
from qsclearn.io.reading.pairs import complex_pairs, numbered_sets
from qsclearn.io.reading.roles import find
from qsclearn.io.reading.table import Table
from qsclearn.records.columns import Column, Place, read_column

Signal = list[
    tuple[str, ...]
]  # for each sample of a use, its column, or those of its real and imaginary parts
_NUMERAL = re.compile(
    r"\W{0,2}\d|nan$", re.IGNORECASE
)  # also a number that is misspelled, and is refused later
_COUNTER = 3  # rows that count up by one show that a column named i numbers them


class Grouped(NamedTuple):
    table: Table  # each signal stands in it as one column, which can't be loaded
    roles: dict[str, str]
    signals: dict[str, Signal]


def group(table: Table, roles: dict[str, str], several: dict[str, tuple[str, ...]]) -> Grouped:
    """Join the columns that the options list together, and those whose names say that they belong together.

    A column that an option names alone stays alone.
    """
    roles, named = dict(roles), set()
    for role, name in roles.items():
        with suppress(InputError):  # it may yet name a signal, such as rx for rx_I and rx_Q
            if name != "none" and role not in several:
                roles[role] = find(table, name, role)
                named.add(roles[role])
    signals: dict[str, Signal] = {}
    for role in (role for role in roles if role in several):
        columns = [find(table, name, role) for name in several[role]]
        if len(set(columns)) < len(columns) or named & set(columns):
            raise InputError(
                f"{table.origin}: --{role} names a {table.noun} twice, or one with another role."
            )
        roles[role], signal = _listed(table, columns, role)
        signals[roles[role]] = signal
        named.update(columns)
    for pair in complex_pairs([name for name in table.names if name not in named]):
        if _holds_samples(table.peek(pair.real), True) and _holds_samples(table.peek(pair.imaginary), False):
            signals[_name(table, pair.stem, pair[:2], signals)] = [pair[:2]]
    free = [name for name in (*table.names, *signals) if name not in named and name not in roles.values()]
    for stem, members in numbered_sets(free).items():
        if stem not in free:
            signals[stem] = [sample for name in members for sample in signals.pop(name, [(name,)])]
    if not {"x", "y"} & set(roles):
        roles |= _joined_streams(signals)
    if not signals:
        return Grouped(table, roles, signals)
    owner = {column: name for name, signal in signals.items() for column in columns_of(signal)}
    names = list(dict.fromkeys(owner.get(name, name) for name in table.names))
    joined = replace(
        table, names=names, peek=lambda name: np.empty(0) if name in signals else table.peek(name)
    )
    return Grouped(joined, roles, signals)


def _joined_streams(signals: dict[str, Signal]) -> dict[str, str]:
    """Join complex signals such as tx1, tx2, rx1 and rx2 by their sides, and give those their roles."""
    first_words = {name: re.split(r"[\W\d_]|(?<=[a-z])[A-Z]", name)[0] for name in sorted(signals)}
    sides = {role: [name for name, word in first_words.items() if kind(word) == role] for role in "xy"}
    if any(len(names) < 2 or any(len(signals[name]) > 1 for name in names) for names in sides.values()):
        return {}
    for names in sides.values():
        signals[", ".join(names)] = [signals.pop(name)[0] for name in names]
    return {role: ", ".join(names) for role, names in sides.items()}


def columns_of(signal: Signal) -> list[str]:
    return [column for sample in signal for column in sample]


def _listed(table: Table, columns: list[str], role: str) -> tuple[str, Signal]:
    pairs = complex_pairs(columns)
    if len(pairs) == 1 and len(columns) == 2:
        return _name(table, pairs[0].stem, pairs[0][:2], {}), [pairs[0][:2]]
    if 2 * len(pairs) == len(columns):
        return ", ".join(columns), [pair[:2] for pair in pairs]
    if role != "x" or all(is_complex(table.peek(column)) for column in columns):
        return ", ".join(columns), [(column,) for column in columns]
    if len(columns) % 2:
        raise InputError(
            f"{table.origin}: --x takes one {table.noun}, or the real and imaginary parts of each stream."
        )
    name = _name(table, "", (columns[0], columns[1]), {}) if len(columns) == 2 else ", ".join(columns)
    return name, list(zip(columns[::2], columns[1::2], strict=True))


def is_complex(head: np.ndarray) -> bool:
    if head.dtype.kind == "U":
        return any(complex_number(cell) is not None for cell in head.flat)
    return head.dtype.kind == "c"


def _name(table: Table, stem: str, parts: tuple[str, str], signals: dict[str, Signal]) -> str:
    """The stem, unless it would compete with a column that is there already."""
    others = [name for name in (*table.names, *signals) if name not in parts]
    usual = kind(stem)
    rivals = (key(name) == key(stem) or (usual is not None and kind(name) == usual) for name in others)
    if stem and not stem.isdigit() and usual in (None, "x", "y") and not any(rivals):
        return stem
    return f"{parts[0]} + j {parts[1]}"


def _holds_samples(head: np.ndarray, may_count: bool) -> bool:
    if head.dtype.kind in "OSU":
        return 2 * sum(bool(_NUMERAL.match(str(cell))) for cell in head) >= len(head)
    if head.dtype.kind not in "iuf":
        return False
    return not (may_count and len(head) >= _COUNTER and (head == head[0] + np.arange(len(head))).all())


def describe(name: str, signal: Signal) -> str:
    if len(signal) > 1:
        return f"{name!r} has {len(signal)} {'complex ' * (len(signal[0]) > 1)}samples a use."
    real, imaginary = signal[0]
    return f"{real!r} and {imaginary!r} are one complex signal; name either in --x or --y to read it alone."


def join(signal: Signal, data: dict[str, Any], origin: str, place: Place) -> Any:
    """The columns' values as one array, or a list of shots. Several samples a use make a last axis."""
    columns = {name: read_column(data[name], name, place) for name in columns_of(signal)}
    (first_name, first), *_ = columns.items()
    for name, column in columns.items():
        if column.values.dtype.kind == "U":
            raise InputError(
                f"{origin}: {name!r} holds text, so it can't be part of a signal. Check --x and --y."
            )
        if column.values.shape != first.values.shape or not np.array_equal(column.lengths, first.lengths):
            raise InputError(
                f"{origin}: {first_name!r} and {name!r} are parts of one signal, but differ in shape: "
                f"they have {len(first.values):,} and {len(column.values):,} values."
            )
    samples = [_sample([columns[name].values for name in names], names, origin) for names in signal]
    values = samples[0] if len(samples) == 1 else np.column_stack(samples)
    gaps = [column.gaps for column in columns.values() if column.gaps is not None]
    return Column(values, np.logical_or.reduce(gaps) if gaps else None, first.lengths).nested()


def _sample(parts: list[np.ndarray], names: tuple[str, ...], origin: str) -> np.ndarray:
    if len(parts) == 1:
        return parts[0]
    if any(part.dtype.kind == "c" for part in parts):
        raise InputError(
            f"{origin}: {names[0]!r} and {names[1]!r} must be real to be the parts of one number."
        )
    values = np.empty(parts[0].shape, np.result_type(*parts, np.complex64))
    values.real, values.imag = parts
    return values
