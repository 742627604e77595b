"""Delimited text, read block by block with pandas' C parser."""

import io
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import zip_longest
from typing import Any

import numpy as np

from qsclearn.errors import InputError
from qsclearn.io.reading import names, totals
from qsclearn.io.reading.bits import are_shots
from qsclearn.io.reading.cells import FEW, Cells, bit_strings, decimal_mark, number
from qsclearn.io.reading.dialect import sniff
from qsclearn.io.reading.guards import Budget, readable
from qsclearn.io.reading.lines import COMMENT, Opener, blocks, joined, split
from qsclearn.io.reading.table import Options, Table

_WIDEST = 8  # a table with no header and more columns than this holds shots
_BYTES_PER_CELL = 16
_SETTINGS = ("start", "increment")  # Rigol's oscilloscopes list these among the columns, with no values


def read_text(opener: Opener, origin: str, options: Options, unit: str = "line") -> Table:
    """`unit` is what a line is called in messages."""
    with readable(origin, "text"):
        text = _Text(opener, origin, options, unit)
        dialect, layout = text.dialect, options.layout
        if layout is None and dialect.header is None and dialect.width > _WIDEST:
            if len(dialect.sample) <= 2 and not options.paired and sum(1 for _ in text.rows()) == 2:
                layout = "rows"
                text.notes.append(
                    "Each of the two rows is taken as a variable; --layout shots makes them shots."
                )
            elif not {"x", "y"} & {role for role, name in options.roles.items() if name.isdigit()}:
                layout = "shots"
                text.notes.append("Each row is taken as a shot; --layout names another arrangement.")
        if layout in ("rows", "shot-columns"):
            lines = [cells for _, cells in text.rows()]
            Budget(origin).spend(_BYTES_PER_CELL * len(lines) * max(map(len, lines)))
            turned = joined(zip_longest(*lines, fillvalue=""))
            rows = layout == "rows"
            options = replace(
                options,
                layout="columns" if rows else "shots",
                header=None if rows else 0,
                delimiter="\t",
                encoding=None,
            )
            table = read_text(turned, origin, options, "field")
            table.notes[:0] = text.notes
            return table
        return (
            text.shots()
            if layout == "shots" and (options.text or not text.holds_bit_strings())
            else text.columns()
        )


class _Text:
    def __init__(self, opener: Opener, origin: str, options: Options, unit: str) -> None:
        self.opener, self.origin, self.options, self.unit = opener, origin, options, unit
        self.notes: list[str] = []
        self.lines: list[Any] = []  # for each block, the line numbers of the rows kept
        top = next(blocks(opener, origin, options.encoding, self.notes), (1, "\n"))[1]
        self.dialect = sniff(top, origin, options, self.notes)
        header, sample = self.dialect.header, self.dialect.sample
        while len(sample) > 1 and totals.is_label(next(filter(None, sample[-1]))):
            sample.pop()  # a row of totals would hide that a column numbers or times the rows
        self.names = names.distinct(header) if header else [str(n + 1) for n in range(self.dialect.width)]

    def columns(self) -> Table:
        named = self.dialect.header is not None
        if not named:
            self.notes.append("No header was found; --header gives its line if there is one.")
        titles = self.dialect.header or [""] * len(self.names)
        used = [name for column, name in enumerate(self.names) if titles[column] or self._sample(column)]
        table = Table(self.origin, used, self._peek, self._load, self.notes, self._place, named=named)
        table.aside = {name for name in used if names.key(name) in _SETTINGS and not len(self._peek(name))}
        return table

    def holds_bit_strings(self) -> bool:
        """Whether the output has several bits in each cell, so that a row's shot is within its cells."""
        if len(self.names) == 1:
            return are_shots(self._sample(0))
        wanted = self.options.names_of("y")
        outputs = [n for n in self.names[:_WIDEST] if names.kind(n) == "y" or names.is_among(n, wanted)]
        return len(outputs) == 1 and are_shots(self._sample(self.names.index(outputs[0])))

    def shots(self) -> Table:
        import pandas as pd

        header = self.dialect.header
        skip = int(header is not None and (not header[0] or names.kind(header[0]) in ("sequence", "time")))
        end = None
        if header is not None and totals.is_label(header[-1]):
            end = len(header) - 1
            self.notes.append(f"The column {header[-1]!r} is left out as totals.")
        pieces, batch, lengths, lines = [], [], [], []
        for line, row in self.rows():
            if skip and totals.is_label(row[0]):
                self.notes.append(f"The row labelled {row[0].strip()!r} is left out as totals.")
                continue
            shot = row[skip:end]
            batch += shot
            lengths.append(len(shot))
            lines.append(line)
            if len(batch) > 1 << 20:
                pieces.append(pd.Categorical(batch))
                batch = []
        decimal = self._decimal([cell for row in self.dialect.sample[:100] for cell in row[:100]])
        cells = Cells([*pieces, pd.Categorical(batch)], decimal, lengths=np.array(lengths))
        ends = np.cumsum(lengths)

        def place(index: int) -> str:
            return f"{self.origin}, {self.unit} {lines[np.searchsorted(ends, index, side='right')]}"

        return Table(
            self.origin, ["1"], lambda _: np.empty(0), lambda _: [cells], self.notes, place, named=False
        )

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """The line number and cells of each row of data that is not empty."""
        for numbers, block in self._blocks():
            for index, cells in split(block.split("\n")[:-1], self.dialect.delimiter, 0):
                if any(map(str.strip, cells)):
                    yield numbers[index], cells

    def _blocks(self) -> Iterator[tuple[Any, str]]:
        """Blocks of data without comments, with the number of each line."""
        for first, block in blocks(self.opener, self.origin, self.options.encoding, self.notes):
            if first < self.dialect.start:
                block, first = block.split("\n", self.dialect.start - first)[-1], self.dialect.start
            numbers: Any = range(first, first + block.count("\n"))
            if any(mark in block for mark in "#%/`") and COMMENT.search(block):
                kept = [
                    (n, line)
                    for n, line in zip(numbers, block.split("\n"), strict=False)
                    if not COMMENT.match(line)
                ]
                numbers, block = np.array([n for n, _ in kept]), "".join(line + "\n" for _, line in kept)
            if block:
                yield numbers, block

    def _sample(self, column: int) -> list[str]:
        return [row[column] for row in self.dialect.sample if column < len(row) and row[column]]

    def _peek(self, name: str) -> np.ndarray:
        cells = self._sample(self.names.index(name))
        decimal = decimal_mark(cells)
        values = [number(cell, decimal) for cell in cells]
        return np.array(cells) if None in values else np.array(values, float)

    def _place(self, row: int) -> str:
        for numbers in self.lines:
            if row < len(numbers):
                break
            row -= len(numbers)
        return f"{self.origin}, {self.unit} {numbers[row]}"

    def _decimal(self, cells: list[str]) -> str:
        if self.options.decimal or decimal_mark(cells) == ".":
            return self.options.decimal or "."
        commas = [cell for cell in cells if "," in cell]
        if self.dialect.delimiter != ";" and all(
            re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", cell) for cell in commas
        ):
            raise InputError(
                f"{self.origin}: the comma in {commas[0]!r} may mark decimals or thousands. "
                "Pass --decimal ',' or save the file without thousands separators."
            )
        self.notes.append("Commas in numbers are taken as decimal marks.")
        return ","

    def _load(self, wanted: list[str]) -> list[Cells]:
        columns = [self.names.index(name) for name in wanted]
        decimal = self._decimal([cell for column in columns for cell in self._sample(column)])
        # Few distinct cells are cheap to keep as text, which tells 01 from 1; the others parse as numbers.
        as_text = [c for c in range(len(self.names) + 1) if not self._measured(c, decimal)]
        loaded, empty = [Cells([], decimal) for _ in columns], 0
        labelled = self._label_columns(columns)
        labels: dict[int, str] = {}
        rows = 0
        with readable(self.origin, "text"):
            for numbers, block in self._blocks():
                numbers, pieces = self._parse(numbers, block, as_text, decimal)
                keep = self._filled(numbers, pieces)
                if not keep.all():
                    numbers, empty = np.asarray(numbers)[keep], empty + int((~keep).sum())
                self.lines.append(numbers)
                for cells, column in zip(loaded, columns, strict=True):
                    cells.pieces.append(_compact(pieces[column][keep]))
                for column in labelled:
                    labels |= totals.labelled_rows(pieces[column][keep], rows)
                rows += len(numbers)
        missing = {word.casefold() for word in self.options.missing}
        labels = {row: label for row, label in labels.items() if label.casefold() not in missing}
        end = totals.rows_above_label(labels, rows, self._place, self.notes)
        for cells in loaded:
            _drop_last(cells.pieces, rows - end)
        if empty:
            self.notes.append(f"Empty rows skipped: {empty:,}. They do not separate shots.")
        return loaded

    def _label_columns(self, wanted: list[int]) -> list[int]:
        """Where `Total` may stand: in or left of the columns that are read, but not in one of --text."""
        verbatim = list(self.options.text)
        return [
            column
            for column, name in enumerate(self.names[: max(wanted) + 1])
            if not (
                names.is_among(name, verbatim) or names.kind(name) in verbatim or str(column + 1) in verbatim
            )
        ]

    def _measured(self, column: int, decimal: str) -> bool:
        cells = set(self._sample(column))
        values = [value for cell in cells if (value := number(cell, decimal)) is not None]
        if len(values) <= FEW or 2 * len(values) < len(cells) or bit_strings(cells) or self.options.text:
            return False
        return all(isinstance(value, float) or abs(value) < 10**15 for value in values)

    def _parse(self, numbers: Any, block: str, as_text: list[int], decimal: str) -> tuple[Any, list[Any]]:
        """The columns of a block, and one more that catches a delimiter at the end of a row."""
        import pandas as pd

        delimiter, fields = self.dialect.delimiter, len(self.names) + 1
        fields = max(fields, *map(len, self.dialect.sample))
        Budget(self.origin).spend(_BYTES_PER_CELL * fields * len(numbers))  # short rows are filled up
        # Before 3.1, pandas' default parser may be off in the last bit.
        old = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
        exact = {"float_precision": "round_trip"} if old else {}
        try:
            # The empty first row fixes the width: pandas would take a longer one to hold an index.
            frame = pd.read_csv(
                io.BytesIO((delimiter.join(['""'] * fields) + "\n" + block).encode()),
                sep=r"\s+" if delimiter == " " else delimiter,
                header=None,
                dtype=dict.fromkeys([*as_text, *range(len(self.names), fields)], object),
                decimal=decimal,
                keep_default_na=False,
                na_values=[""],
                skip_blank_lines=False,
                skipinitialspace=True,
                low_memory=False,
                **exact,
            ).iloc[1:]
        except pd.errors.ParserError as error:
            rows = list(split(block.split("\n")[:-1], delimiter, 0))
            if long := [index for index, cells in rows if len(cells) > fields]:
                raise self._misfit(numbers[long[0]], "more") from error
            raise InputError(
                f"{self.origin}, {self.unit} {numbers[rows[-1][0]]}: close or remove the quotation mark."
            ) from error
        if len(frame) != len(numbers):
            numbers = np.asarray(numbers)[[index for index, _ in split(block.split("\n")[:-1], delimiter, 0)]]
        return numbers, [_piece(frame[column]) for column in frame]

    def _filled(self, numbers: Any, pieces: list[Any]) -> np.ndarray:
        """Which rows are data. In a lone column an empty line is a missing value, so that no use is lost."""
        width = len(self.names)
        filled = np.array([_present(piece) for piece in pieces])
        if (long := filled[width:].any(axis=0)).any():
            raise self._misfit(numbers[long.argmax()], "more")
        keep = np.logical_or.reduce(filled)
        if self.dialect.delimiter == " " and (short := keep & ~filled[width - 1]).any():
            raise self._misfit(numbers[short.argmax()], "fewer")
        if width > 1 or self.dialect.double_spaced or keep.all():
            return keep
        note = "An empty line in a lone column is a missing value. To separate shots, add a sequence column."
        if note not in self.notes:
            self.notes.append(note)
        return np.ones_like(keep)

    def _misfit(self, line: int, how: str) -> InputError:
        return InputError(
            f"{self.origin}, {self.unit} {line}: the row has {how} fields than {len(self.names)}. "
            "Correct it (write NaN for a missing output), or pass --delimiter, --header or --layout shots."
        )


def _piece(column: Any) -> Any:
    import pandas as pd

    if column.dtype.kind in "iuf":
        return column.to_numpy()
    # Not dtype="category" in read_csv: some versions of pandas turn its text into numbers.
    codes, found = pd.factorize(column.to_numpy())
    return pd.Categorical.from_codes(codes, pd.Index(map(str, found), dtype=object), validate=False)


def _present(piece: Any) -> np.ndarray:
    if isinstance(piece, np.ndarray):
        return ~np.isnan(piece)
    return np.array([*(bool(text.strip()) for text in piece.categories), False])[piece.codes]


def _drop_last(pieces: list[Any], rows: int) -> None:
    while rows:
        piece = pieces.pop()
        kept = piece[:-rows]
        rows -= len(piece) - len(kept)
        if len(kept):
            pieces.append(kept if isinstance(kept, np.ndarray) else kept.remove_unused_categories())


def _compact(piece: Any) -> Any:
    if isinstance(piece, np.ndarray) and len(piece) and np.abs(piece).max() < 2**31:
        small = piece.astype(np.int16 if np.abs(piece).max() < 2**15 else np.int32)
        return small if (small == piece).all() else piece
    return piece
