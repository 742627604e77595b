"""Excel workbooks. A sheet is read as text, so that titles, headers and labels follow the same rules."""

import warnings
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from qsclearn.errors import InputError
from qsclearn.io.reading.guards import Budget
from qsclearn.io.reading.lines import joined
from qsclearn.io.reading.names import key
from qsclearn.io.reading.table import Options, Table
from qsclearn.io.reading.text import read_text

_BYTES_PER_CELL = 64


def read_workbook(path: Path, options: Options) -> Table:
    from openpyxl import load_workbook

    with open(path, "rb") as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
        with closing(load_workbook(stream, read_only=True, data_only=True, keep_links=False)) as book:
            sheet = _choose(book.worksheets, path, options.sheet)
            origin = f"{path}, sheet {sheet.title!r}" if len(book.worksheets) > 1 else str(path)
            rows = list(_rows(sheet, origin))
        if not any(rows) or any(None in row for row in rows):
            with closing(load_workbook(stream, read_only=True, keep_links=False)) as book:
                _check_calculated(rows, book[sheet.title], origin)
    width = max(map(len, rows), default=0)
    Budget(origin).spend(_BYTES_PER_CELL * width * len(rows))
    cells = (["" if v is None else str(v) for v in row] + [""] * (width - len(row)) for row in rows)
    table = read_text(joined(cells), origin, replace(options, delimiter="\t", encoding=None), "row")
    if origin != str(path) and options.sheet is None:
        table.notes.append(f"The sheet {sheet.title!r} is read; --sheet names another.")
    return table


def _rows(sheet: Any, origin: str) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some programs declare the wrong ones
    budget = Budget(origin)
    for row in sheet.iter_rows(values_only=True):
        budget.spend(_BYTES_PER_CELL * (1 + len(row)))
        yield tuple(row)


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


def _check_calculated(rows: list[tuple[Any, ...]], sheet: Any, origin: str) -> None:
    """Refuse formulas with no saved value, which would otherwise pass for missing outputs."""
    formulas = [
        (number, value)
        for number, (values, cells) in enumerate(zip(rows, _rows(sheet, origin), strict=True), 1)
        for value, cell in zip(values, cells, strict=True)
        if cell != value
    ]
    # A calculated formula may give an empty cell, so only a sheet with no result at all is refused.
    if formulas and all(value is None for _, value in formulas):
        raise InputError(
            f"{origin}, row {formulas[0][0]}: a formula has no saved value. "
            "Open the workbook in a spreadsheet program and save it, or paste the values."
        )
