"""Excel workbooks. A sheet is read as text, so that titles, headers and labels follow the same rules."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any

from qsclearn.errors import InputError
from qsclearn.io.reading.guards import Budget
from qsclearn.io.reading.lines import BLOCK, joined
from qsclearn.io.reading.names import key
from qsclearn.io.reading.table import Options, Table
from qsclearn.io.reading.text import read_text

_Rows = dict[int, tuple[Any, ...]]  # by their numbers, from 1
_BYTES_PER_CELL = 64
_LAST_ROW = 1 << 20
_BARE_FORMULA = re.compile(rb"<(/(\w+:)?f|(\w+:)?f( [^>]*)?/)>(?!\s*<(\w+:)?v>[^<])")


def read_workbook(path: Path, options: Options) -> Table:
    from openpyxl import load_workbook

    with open(path, "rb") as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
        with closing(load_workbook(stream, read_only=True, data_only=True, keep_links=False)) as book:
            sheet = _choose(book.worksheets, path, options.sheet)
            origin = f"{path}, sheet {sheet.title!r}" if len(book.worksheets) > 1 else str(path)
            rows = _rows(sheet, origin)
        if _may_lack_values(path):
            with closing(load_workbook(stream, read_only=True, keep_links=False)) as book:
                _check_calculated(rows, _rows(book[sheet.title], origin), origin)
    cells = _rectangle(rows, origin)
    table = read_text(joined(cells), origin, replace(options, delimiter="\t", encoding=None), "row")
    if origin != str(path) and options.sheet is None:
        table.notes.append(f"The sheet {sheet.title!r} is read; --sheet names another.")
    return table


def _rows(sheet: Any, origin: str) -> _Rows:
    """The rows that hold values, each up to its last. A cell that is only formatted counts for nothing."""
    sheet.reset_dimensions()  # some programs declare the wrong ones
    budget, rows = Budget(origin), {}
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        if number > _LAST_ROW:
            raise InputError(f"{origin} has a cell below row {_LAST_ROW:,}, which is the last of a sheet.")
        filled = len(row) - row.count(None)
        if not filled:
            continue
        columns = (column for column, value in enumerate(row, 1) if value is not None)
        *_, width = islice(columns, filled)
        rows[number] = row[:width]
        # Many cells may share one long string.
        budget.spend(8 * width + sum(len(value) for value in rows[number] if isinstance(value, str)))
    return rows


def _rectangle(rows: _Rows, origin: str) -> Iterator[list[str]]:
    """The text of every cell from A1 to the last row and column with a value."""
    from openpyxl.utils import get_column_letter

    widest = max(rows, key=lambda number: len(rows[number]), default=1)
    width, height = len(rows.get(widest, ())), max(rows, default=0)
    letter = get_column_letter(max(width, 1))
    reach = f"{origin}, with values as far as cell {letter}{widest} and row {height:,},"
    Budget(reach).spend(_BYTES_PER_CELL * width * height)
    for number in range(1, height + 1):
        row = rows.get(number, ())
        yield ["" if value is None else str(value) for value in row] + [""] * (width - len(row))


def _choose(sheets: list[Any], path: Path, wanted: str | None) -> Any:
    if wanted is not None:
        found = [sheet for sheet in sheets if key(sheet.title) == key(wanted)]
        found = found or [sheet for number, sheet in enumerate(sheets, 1) if str(number) == wanted]
    elif len(sheets) == 1:
        found = sheets
    else:
        found = [sheet for sheet in sheets if sheet.sheet_state == "visible" and _holds_numbers(sheet)]
    if len(found) != 1:
        problem = "has several sheets" if wanted is None else f"has no sheet {wanted!r}"
        titles = ", ".join(repr(sheet.title) for sheet in sheets)
        raise InputError(f"{path} {problem}. Pass --sheet with one of {titles}.")
    return found[0]


def _holds_numbers(sheet: Any) -> bool:
    """Whether a sheet may hold a record, unlike an empty one or a few lines of notes."""
    sheet.reset_dimensions()
    rows = [row for row in sheet.iter_rows(max_row=100, values_only=True) if any(v is not None for v in row)]
    return len(rows) >= 10 or sum(any(isinstance(v, int | float) for v in row) for row in rows) > 1


def _may_lack_values(path: Path) -> bool:
    """Whether the XML has a formula that no value follows. That is far quicker than a second reading."""
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            with archive.open(name) as stream:
                before = b""
                for piece in iter(partial(stream.read, BLOCK), b""):
                    if _BARE_FORMULA.search(before + piece):
                        return True
                    before = piece[-256:]  # a tag may lie across two pieces
    return False


def _check_calculated(values: _Rows, written: _Rows, origin: str) -> None:
    """Refuse formulas with no saved value, which would otherwise pass for missing outputs."""
    formulas = [
        (number, value)
        for number, cells in written.items()
        for value, cell in zip_longest(values.get(number, ()), cells)
        if cell != value
    ]
    # A calculated formula may give an empty cell, so only a sheet with no result at all is refused.
    if formulas and all(value is None for _, value in formulas):
        raise InputError(
            f"{origin}, row {formulas[0][0]}: a formula has no saved value. "
            "Open the workbook in a spreadsheet program and save it, or paste the values."
        )
