"""pyGSTi's text files of counts, old and new."""

import gzip
import math
import os
import re
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from qsclearn.errors import InputError
from qsclearn.gates.circuits import SILENT, Circuits, Program
from qsclearn.gates.strings import Products
from qsclearn.io.reading.lines import blocks, marked_encoding

_HEAD = 1 << 16  # the bytes by which a file is recognised
_DIRECTIVE = re.compile(r'[\s"]*##\s*(columns|outcomes)\s*=(.*)', re.IGNORECASE)
_MARKS = (
    r"(?i:##\s*columns\s*=.*\b(count|frequency)\b)",
    r"(?i:##\s*outcomes\s*=)",
    r"[{G(\[]\S*([ \t]+[^\s:]+:[0-9.]+){2}",  # Gx 0:10 1:90
    r"[{G(\[]\S*@\(\S*\)\s",  # Gx:0@(0)
    r"\w*\(G\w+\)\^[0-9]+\w*[ \t]+[0-9]",  # Gx(GxGy)^4 10
)
_COLUMN = re.compile(r"(\S+) (count|frequency)", re.IGNORECASE)
_NUMBER = re.compile(r"\+?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_TOTAL = "count total"
_OPPOSITES = {"plus": "minus", "minus": "plus", "0": "1", "1": "0"}
_MOST_SHOTS = 1e15  # of a circuit: float64 holds such counts exactly
_EXAMPLE = "'## Columns = 0 count, 1 count'"


def _open(path: Path) -> IO[bytes] | gzip.GzipFile:
    return gzip.open(path) if path.suffix.lower() == ".gz" else open(path, "rb")


def is_gate_file(source: Any) -> bool:
    """Whether `source` is the path of a file that begins as pyGSTi's do."""
    if not isinstance(source, str | os.PathLike) or not os.path.isfile(os.path.expanduser(source)):
        return False
    try:
        with _open(Path(source).expanduser()) as stream:
            head = stream.read(_HEAD)
    except (OSError, EOFError, zlib.error):
        return False  # the reader of records explains it
    text = re.sub("\r\n?", "\n", head.decode(marked_encoding(head) or "utf-8", "replace"))
    has_strings = re.search(r'^[ \t"]*[{(\[A-Za-z]', text, re.MULTILINE)
    marks = (re.search(rf'^[ \t"]*{mark}', text, re.MULTILINE) for mark in _MARKS)
    return bool(has_strings) and any(marks)


def _number(cell: str) -> float:
    if not _NUMBER.fullmatch(cell) or float(cell) > _MOST_SHOTS:
        raise InputError(f"{cell[:30]!r} is no count. A count is a number from 0 to {_MOST_SHOTS:.0e}.")
    return float(cell)


class _Table:
    """The circuits of the lines read so far."""

    def __init__(self) -> None:
        self.known = Products()
        self.columns: list[tuple[str, str]] = []  # an outcome and "count" or "frequency"; or the total
        self.outcomes: list[str] = []
        self.qubits: str | None = None
        self.strings: list[str] = []
        self.nodes: list[list[int]] = []
        self.counts: list[dict[str, float]] = []
        self.empty = 0
        self.has_padding = False

    def read(self, line: str) -> None:
        directive = _DIRECTIVE.match(line)
        cells = [cell.strip('"') for cell in line.partition("#")[0].split() if cell.strip('"')]
        if directive:
            names = [" ".join(name.split()) for name in directive[2].strip(' \t"').split(",")]
            if directive[1].lower() == "columns":
                self._name_columns(names)
            else:
                self.outcomes += names
        elif cells:
            self._add(cells[0], cells[1:])

    def _name_columns(self, names: list[str]) -> None:
        self.columns = []
        for name in names:
            column = _COLUMN.fullmatch(name)
            if column is None and name.lower() != _TOTAL:
                raise InputError(
                    f"can't read the column {name[:40]!r}. A file holds one data set, as in {_EXAMPLE}."
                )
            self.columns.append((column[1], column[2].lower()) if column else (_TOTAL, "count"))
        kinds = dict(self.columns)
        if len(kinds) < len(self.columns):
            raise InputError("two columns are for the same outcome.")
        if "frequency" in kinds.values() and _TOTAL not in kinds:
            raise InputError(f"frequencies need a column {_TOTAL!r}.")

    def _add(self, string: str, cells: list[str]) -> None:
        if string in ("times:", "outcomes:", "repetitions:"):
            raise InputError("time-stamped outcomes are not supported. Sum each circuit's counts.")
        body, qubits = string.partition("@")[::2]
        if "@" in string:
            self._check_qubits(qubits)
        nodes = self.known.parse(body)
        counts = {} if cells == ["BAD"] else self._by_column(cells) if self.columns else _by_name(cells)
        if not sum(counts.values()):
            self.empty += 1
            return
        self.strings.append(string)
        self.nodes.append(nodes)
        self.counts.append(counts)

    def _check_qubits(self, text: str) -> None:
        qubits = re.fullmatch(r"\(([\w,*]*?),?\)(@\w+)?", text)
        if qubits is None:
            raise InputError(f"can't read '@{text[:20]}'. The qubits are given as in @(0) or @(0,1).")
        if qubits[1] != "*":
            self.qubits = self.qubits or qubits[1]
            if qubits[1] != self.qubits:
                raise InputError(
                    f"this circuit is on the qubits ({qubits[1]}), and earlier ones on ({self.qubits}). "
                    "Give each set of qubits a file of its own."
                )

    def _by_column(self, cells: list[str]) -> dict[str, float]:
        named = len(self.columns)
        values = [0.0 if cell == "--" else _number(cell) for cell in cells]
        if len(values) < named or any(values[named:]):
            raise InputError(f"the header names {named} columns, but the line has {len(values)} numbers.")
        self.has_padding |= len(values) > named
        counts = {name: value for (name, _), value in zip(self.columns, values, strict=False)}
        total = counts.pop(_TOTAL, None)
        if total is None:
            return counts
        counts |= {name: counts[name] * total for name, kind in self.columns if kind == "frequency"}
        rest = total - sum(counts.values())
        if rest < 0 and not math.isclose(total - rest, total, rel_tol=1e-4):
            raise InputError(f"the counts sum to {total - rest:g}, which is more than their total {total:g}.")
        if len(counts) == 1:
            counts[_OPPOSITES.get(next(iter(counts)), "other")] = max(rest, 0)
        elif rest > 1e-4 * total:
            counts["other"] = counts.get("other", 0) + rest
        return counts

    def circuits(self, notes: list[str]) -> Circuits:
        seen = sorted({name for counts in self.counts for name in counts})
        named = [name for name, _ in self.columns if name in seen]
        outcomes = tuple(dict.fromkeys([*named, *self.outcomes, *seen]))
        used = {node for nodes in self.nodes for node in nodes}
        used |= {factor for node in self.known.within(list(used)) for factor in self.known.factors[node]}
        gates = sorted(name for name, node in self.known.gates.items() if node in used)
        if not gates or len(outcomes) < 2:
            raise InputError("it needs a circuit that has a gate and counts, and at least two outcomes.")
        if SILENT in outcomes:
            raise InputError(f"{SILENT!r} is the model's name for a gate's output. Rename that outcome.")
        if self.empty:
            notes.append(f"Circuits with no counts are left out: {self.empty:,} of them.")
        if self.has_padding:
            notes.append("Zeros after the columns that the header names are ignored.")
        if "other" in outcomes and "other" not in named:
            notes.append(f"What the named outcomes leave of the {_TOTAL} is the outcome 'other'.")
        counts = np.array([[counts.get(name, 0.0) for name in outcomes] for counts in self.counts])
        if np.allclose(counts.sum(1), 1, atol=0.01) and (counts % 1).any():
            raise InputError("its counts sum to 1 for each circuit. Multiply them by the number of shots.")
        if (counts % 1).any() and "frequency" not in dict(self.columns).values():
            notes.append("Some counts are not whole numbers. A point is read as a decimal point.")
        return Circuits(
            tuple(gates),
            outcomes,
            Program.of(self.known, gates, self.nodes),
            np.arange(len(counts)),
            counts,
            np.array([sum(self.known.lengths[node] for node in nodes) for nodes in self.nodes]),
            tuple(self.strings),
            tuple(notes),
        )


def _by_name(cells: list[str]) -> dict[str, float]:
    """Counts such as 0:10 1:90, in a file with no columns."""
    pairs = [cell.rpartition(":")[::2] for cell in cells]
    if not all(name for name, _ in pairs):
        raise InputError(f"these counts name no outcomes. Begin the file with a line such as {_EXAMPLE}.")
    if len(dict(pairs)) < len(pairs):
        raise InputError("an outcome is counted twice.")
    return {name: _number(count) for name, count in pairs}


def _lines(path: Path, notes: list[str]) -> Iterator[tuple[int, str]]:
    try:
        for first, block in blocks(partial(_open, path), str(path), None, notes):
            yield from enumerate(block.split("\n"), first)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(f"{path} is damaged: it can't be decompressed.") from None


def read_circuits(source: str | os.PathLike[str]) -> Circuits:
    """The circuits and counts in a file of pyGSTi's. A line that can't be read is refused by its number."""
    path, table, notes = Path(source).expanduser(), _Table(), list[str]()
    for number, line in _lines(path, notes):
        try:
            table.read(line)
        except InputError as error:
            raise InputError(f"{path}, line {number}: {error}") from None
    try:
        return table.circuits(notes)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
