"""LabVIEW's measurement files (.lvm): a table in segments, each of which may have a header."""

import io
import re
from collections.abc import Iterator
from dataclasses import replace

from qsclearn.errors import InputError
from qsclearn.io.reading.lines import Opener, blocks
from qsclearn.io.reading.table import PREVIEW, Options, Table
from qsclearn.io.reading.text import read_text

MARK = re.compile(r'^"?LabVIEW Measurement', re.MULTILINE)
_AXIS = "X_Value"
_TAG = re.compile(r"(?!nan$|inf$)[a-z*]", re.IGNORECASE)
_LEFT_OUT = "#"  # a comment in place of a line keeps the numbers of the others


def read_labview(opener: Opener, origin: str, options: Options) -> Table:
    """The lines of the headers are left out, and the rest is read as any table, with a `segment` column."""
    file, text = _File(origin), io.BytesIO()
    for first, block in blocks(opener, origin, options.encoding, file.notes):
        text.write("\n".join([*file.rewritten(first, block), ""]).encode())
    if not file.names:
        raise InputError(f"{origin} is a LabVIEW file with no row of names that starts with {_AXIS}.")
    data = text.getvalue()
    options = replace(
        options, delimiter="\t", header=file.heading, encoding=None, decimal=options.decimal or file.decimal
    )
    table = read_text(lambda: io.BytesIO(data), origin, options)
    table.notes += file.notes
    table.aside = {name for name in table.names if name.startswith(_AXIS) or not len(table.peek(name))}
    table.aside.add(table.names[-1])
    if file.segments > 1 and "sequence" not in options.roles:
        table.notes.append(f"The {file.segments:,} segments are joined; --sequence segment makes them shots.")
    return table


class _File:
    def __init__(self, origin: str) -> None:
        self.origin, self.separator, self.special = origin, "\t", False
        self.decimal: str | None = None
        self.names: list[str] = []
        self.notes: list[str] = []
        self.heading = self.segments = 0
        self.one_header = False
        self.samples = 0  # that the header declares for a segment
        self.rows = 0  # of this segment so far

    def rewritten(self, first: int, block: str) -> Iterator[str]:
        if first == 1 and (declared := re.search(r"^Separator([\t,;])", block, re.MULTILINE)):
            self.separator = declared[1]
        for number, line in enumerate(block.split("\n")[:-1], first):
            cells = line.split(self.separator)
            tag = cells[0].strip(' "')
            if tag in ("***Start_Special***", "***End_Special***"):
                self.special = "Start" in tag
            if tag == "Decimal_Separator":
                self.decimal = "," if "," in line[len(tag) + 1 :].rstrip(self.separator) else None
            if tag == "Multi_Headings":
                self.one_header = "No" in line
            if tag == "Samples":
                self.samples = max(map(int, re.findall(r"\d{1,18}", line)), default=0)
            if tag == _AXIS and not self.special:
                yield self._begin(cells, number)
            elif self.special or not self.names or _TAG.match(tag) or not line.strip(self.separator + " "):
                yield _LEFT_OUT
            else:
                yield self._row(cells)

    def _row(self, cells: list[str]) -> str:
        # A logger writes one sample at a time, and those are no segments.
        if self.one_header and self.samples > 1 and self.rows == self.samples:
            self.segments += 1
            self.rows = 0
        self.rows += 1
        padded = cells + [""] * len(self.names)  # beyond the channels is the row's comment
        return "\t".join([*padded[: len(self.names)], str(self.segments)])

    def _begin(self, cells: list[str], number: int) -> str:
        names = [cell.strip(' "') for cell in cells]
        while names[-1] in ("", "Comment"):
            names.pop()
        self.segments += 1
        self.rows = 0
        if not self.names:
            if len(names) > PREVIEW:
                raise InputError(f"{self.origin} has {len(names):,} channels, and the limit is {PREVIEW:,}.")
            self.names, self.heading = names, number
            return "\t".join([*names, "segment"])
        if names != self.names:
            raise InputError(
                f"{self.origin}, line {number}: this segment's channels differ from the first's. Save all "
                "channels in each segment, or each in a file of its own."
            )
        return _LEFT_OUT
