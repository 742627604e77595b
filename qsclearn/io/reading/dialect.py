"""Find the delimiter, the header and the first row of data from the top of a text file."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise
from statistics import multimode

from qsclearn.errors import InputError
from qsclearn.io.reading import names
from qsclearn.io.reading.cells import GAPS, SHEET_ERROR, number, numeric, unmark
from qsclearn.io.reading.lines import COMMENT, split
from qsclearn.io.reading.table import PREVIEW, Options

_Row = tuple[int, list[str]]
_DELIMITERS = "\t;,| "
_UNIT = re.compile(r"[(\[].*[)\]]|-?|[kmunpµμ]?(s|v|a|w|hz)|db[mc]?|bits?|volts?|counts|a\.?u\.?|%|lsb", re.I)
_INSPECTED = 32  # columns


@dataclass
class Dialect:
    """How a table is written. `start` is the line of the first data; `sample` holds the first rows."""

    delimiter: str
    header: list[str] | None
    start: int
    width: int
    sample: list[list[str]]
    double_spaced: bool


def sniff(top: str, origin: str, options: Options, notes: list[str]) -> Dialect:
    lines = [line[:65536] for line in top.split("\n", 2 * PREVIEW)[:-1]]
    delimiter, comments = options.delimiter, {}
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE):
        delimiter, lines[0] = delimiter or declared[1], ""
    leading = True
    for index, line in enumerate(lines):
        marked = line.lstrip().startswith(("#", "%", "//")) and not re.match(r"#N/A|#[A-Z/0]+[!?]", line)
        if (leading and marked) or COMMENT.match(line):
            comments[index + 1], lines[index] = line.lstrip("#%/ "), ""
        leading = leading and not lines[index].strip()
    delimiter = delimiter or _delimiter([line for line in lines if line.strip()], options.decimal)
    rows = [(line, [cell.strip() for cell in cells]) for line, cells in split(lines, delimiter)]
    rows = [row for row in rows if any(row[1])]
    if not rows:
        raise InputError(f"{origin} is empty: it holds no rows of data.")

    shape = _Shape(rows, options)
    if options.header:
        given = comments.get(options.header) or "".join(lines[options.header - 1 : options.header])
        header = (options.header, [cell.strip() for cell in next(split([given], delimiter))[1]])
        if not any(header[1]):
            raise InputError(f"{origin} has no header in line {options.header}. Correct --header.")
    found = header if options.header else None if options.header == 0 else shape.header(delimiter)
    if found:
        start = shape.below(found, notes)
    else:
        start = shape.first_full_row()
        if options.header is None:
            _check_title([row for row in rows if row[0] < start], shape, origin, delimiter)
            found = shape.commented_header({n: text for n, text in comments.items() if n < start}, delimiter)
    if skipped := sum(line < (found[0] if found else start) for line, _ in rows):
        notes.append(f"Lines skipped above the table: {skipped}.")
    data = [row for row in rows if row[0] >= start]
    if not data:
        raise InputError(f"{origin} is empty: it holds no rows of data below its header.")
    titles = None if found is None else [unmark(cell) for cell in _trimmed(found[1])]
    if titles is not None and len(titles) == shape.width - 1 and shape.numbered:
        titles.insert(0, "")  # R and pandas leave the row numbers without a name
    width = max(len(titles or ()), shape.width)
    if titles is None:
        usual = [len(_trimmed(row)) for _, row in data if len(row) == shape.fields]
        width = max([width, *usual])
    spaced = len(data) > 3 and all(b[0] - a[0] > 1 for a, b in pairwise(data))
    return Dialect(
        delimiter,
        titles and titles + [""] * (width - len(titles)),
        start,
        width,
        [row for _, row in data],
        spaced,
    )


def _trimmed(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def _delimiter(lines: list[str], decimal: str | None) -> str:
    """The delimiter that splits most lines and leaves the fewest cells that look unsplit."""
    bare = re.sub('"[^"]{0,200}"', "0", "\n".join(lines)).split("\n")
    tail = [line[:1000] for line in bare[len(bare) // 2 :][-100:]]
    best, least = "\t" if decimal == "," else ",", 2.0
    for delimiter in _DELIMITERS:
        rows = [cells for _, cells in split(tail, delimiter)]
        if sum(len(row) > 1 for row in rows) * 2 < max(len(rows), 1) or delimiter == decimal:
            continue
        cells = [cell.strip() for row in rows for cell in row]
        if delimiter == " " and not all(map(numeric, cells)) and not _aligned(lines):
            continue
        if delimiter == " " and all(re.search(r" [+-] ", line) and numeric(line.strip()) for line in tail):
            continue  # one complex number, as in 1 + 2i
        unsplit = sum(
            not numeric(cell)
            and bool(re.search("[\t;,|]", cell) or (" " in cell and all(map(numeric, cell.split()))))
            for cell in cells
        )
        if unsplit / len(cells) < least:
            best, least = delimiter, unsplit / len(cells)
    return best


def _aligned(lines: list[str]) -> bool:
    """Whether blanks separate columns, and not the words of one label such as `no click`."""
    rows = [cells for _, cells in split((line[:1000] for line in lines), " ")]
    tail = rows[len(rows) // 2 :]
    width, share = Counter(map(len, tail)).most_common(1)[0]
    numbers = any(all(map(numeric, column)) for column in zip(*tail, strict=False))
    return numbers or (share > 0.9 * len(tail) and len(rows[0]) >= width)


class _Shape:
    """What rows of data look like, learned from the lower half of the sample."""

    def __init__(self, rows: list[_Row], options: Options) -> None:
        self.rows, self.gaps = rows, GAPS | {word.casefold() for word in options.missing}
        self.wanted = {names.key(name) for name in options.names_of() if not name.isdigit()}
        self.tail = [cells for _, cells in rows[len(rows) // 2 :]]
        # The widest that is common: an output that is often missing still has its column.
        self.fields = max(multimode(map(len, self.tail)))
        widths = Counter(len(_trimmed(cells)) for cells in self.tail if len(cells) == self.fields)
        self.width = max(width for width, n in widths.items() if 5 * n >= max(widths.values()))
        columns = range(min(self.width, _INSPECTED))
        self.seen = [Counter(row[c].casefold() for _, row in rows if c < len(row)) for c in columns]
        self.numeric = []
        for c in columns:
            cells = [row[c] for row in self.tail if c < len(row) and row[c].casefold() not in self.gaps]
            self.numeric.append(2 * sum(map(numeric, cells)) >= max(len(cells), 1))
        first = [number(cells[0]) for cells in self.tail]
        self.numbered = len(first) > 1 and all(a is not None and b == a + 1 for a, b in pairwise(first))
        self.above = rows[: next((i for i, row in enumerate(rows) if self._is_data(row[1])), len(rows))]

    def _fits(self, cells: list[str]) -> list[bool]:
        """For each cell that is not empty, whether it is like the rest of its column."""
        return [
            cell.casefold() in self.gaps
            or numeric(cell)
            or bool(SHEET_ERROR.match(cell))
            or (not numbers and (seen[cell.casefold()] > 1 or cell[0].isdigit()))
            for cell, numbers, seen in zip(cells, self.numeric, self.seen, strict=False)
            if cell
        ]

    def _is_data(self, cells: list[str]) -> bool:
        return len(cells) >= min(self.width, _INSPECTED) and all(self._fits(cells)) and self.known(cells) < 2

    def known(self, cells: list[str]) -> int:
        """How many different usual or requested names a row holds."""
        return len({c for c in cells[:_INSPECTED] if names.kind(c) or names.key(c) in self.wanted})

    def header(self, delimiter: str) -> _Row | None:
        if self.numbered and (top := self.rows[0])[1] == ["", *map(str, range(self.width - 1))]:
            return top  # pandas' default names
        candidates = []
        for line, cells in self.above:
            if delimiter == " ":
                cells = [cell for cell in cells if not re.fullmatch(r"[(\[].*[)\]]", cell)]
            unnamed = self.numbered and self.width > 2 and len(cells) == self.width - 1
            full = (
                len(_trimmed(cells)) >= self.width
                or unnamed
                or self.known(cells) > 1 + (len(cells) < self.width)
            )
            if full and (
                not any(self._fits(cells)) or (self.known(cells) > 1 and not any(map(numeric, cells)))
            ):
                candidates.append((line, cells))
        if not any(self.numeric):
            # Among words only, a rare label looks like a name, so the topmost row of the table wins.
            start = self.first_full_row()
            return max(candidates, key=lambda row: (self.known(row[1]), row[0] == start), default=None)
        lines = {line for line, _ in candidates}
        named = [row for row in candidates if not (row[0] - 1 in lines and _units(row[1]))]
        named = [row for row in named if not _is_rigols(row[1])] or named
        return max(named, key=lambda row: (self.known(row[1]), row[0]), default=None)

    def below(self, header: _Row, notes: list[str]) -> int:
        """The line where data start: below the header and any row of units."""
        line, cells = next((row for row in self.rows if row[0] > header[0]), (header[0] + 1, []))
        words = any(self.numeric) and cells and not any(self._fits(cells))
        rigols = _is_rigols(cells) and "increment" in map(str.casefold, header[1])
        if rigols or (words and (self.width > 1 or _units(cells))):
            notes.append(f"Line {line} is taken as units, not as data.")
            return line + 1
        return header[0] + 1 if self.width == 1 and line > header[0] + 1 else line

    def first_full_row(self) -> int:
        """Where a table with no header starts: a doubtful row counts as data unless a gap sets it apart."""
        index = min(len(self.above), len(self.rows) - 1)
        while index and self.rows[index - 1][0] + 1 == self.rows[index][0]:
            cells = self.rows[index - 1][1]
            if len(_trimmed(cells)) < self.width and not all(self._fits(cells)):
                break
            index -= 1
        return self.rows[index][0]

    def commented_header(self, comments: dict[int, str], delimiter: str) -> _Row | None:
        """The names in a comment above the data, as NumPy's savetxt writes them."""
        for line in sorted(comments, reverse=True):
            for mark in (delimiter, ",", " "):
                cells = [cell.strip() for cell in next(split([comments[line]], mark))[1]]
                plain = mark != " " and line == max(comments) and not any(" " in cell for cell in cells)
                sure = self.known(cells) >= min(2, self.width) or (plain and self.width > 1)
                if len(cells) == self.width and sure and not any(map(numeric, cells)):
                    return line, cells
        return None


def _units(cells: list[str]) -> bool:
    return all(_UNIT.fullmatch(cell) for cell in cells)


def _is_rigols(cells: list[str]) -> bool:
    """Whether a row holds the units of a Rigol oscilloscope, and its first time and time step."""
    return "sequence" in map(str.casefold, cells) and sum(map(numeric, cells)) == 2


def _check_title(above: list[_Row], shape: _Shape, origin: str, delimiter: str) -> None:
    """Refuse a header that has too few names, which would otherwise pass for a title."""
    if not above or delimiter != "," or above[-1][0] + 1 != shape.rows[len(above)][0]:
        return
    line, cells = above[-1]
    fractions = all(row[-1].isdigit() for row in shape.tail) and any(len(row[-1]) > 1 for row in shape.tail)
    if len(cells) < shape.width and (shape.known(cells) > 1 or (fractions and " " not in cells[0])):
        raise InputError(
            f"{origin}, line {line}: the header has {len(cells)} field(s), but the rows have {shape.width}. "
            "If the commas are decimal marks, pass --decimal ',' (several columns then need another "
            "delimiter). If the line is a title, pass --header none."
        )
