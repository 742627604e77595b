"""From the bytes of a text file to blocks of whole lines, and from lines to cells."""

import codecs
import csv
import gzip
import io
import re
from collections.abc import Callable, Iterable, Iterator
from typing import IO

from qsclearn.errors import InputError

Opener = Callable[[], IO[bytes] | gzip.GzipFile]

BLOCK = 1 << 22
LONGEST_LINE = 1 << 29
# Below the header a space must follow the mark, since #N/A and #1 are cells.
COMMENT = re.compile(r"^ *((#+|%|//)( |$)|```)", re.MULTILINE)
# Bytes that are not UTF-8 arrive as lone surrogates.
_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "backslashreplace") for byte in range(128, 256)}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 10 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def blocks(opener: Opener, origin: str, encoding: str | None, notes: list[str]) -> Iterator[tuple[int, str]]:
    """Yield each block's first line number and its text, with \\n line ends and no blank lines at the end."""
    with opener() as raw:
        marked = marked_encoding(raw.read(4096))
    errors = "strict" if marked or encoding else "surrogateescape"
    line, held = 1, ""
    with io.TextIOWrapper(opener(), marked or encoding or "utf-8", errors, newline="") as stream:
        try:
            while block := _whole_lines(stream, origin):
                block = _plain(held + _decoded(block, notes))
                if "\0" in block:
                    line += block.count("\n", 0, block.index("\0"))
                    raise InputError(
                        f"{origin}, line {line}: binary data. The file is damaged, or is in no format "
                        "that is known. For text, pass --encoding."
                    )
                # Blank lines wait for the next block, in case they are the file's last.
                last = len(block.rstrip())
                end = last and (block.find("\n", last) + 1 or len(block))
                block, held = block[:end], block[end:]
                if len(held) > BLOCK:
                    raise InputError(f"{origin}, line {line}: millions of empty lines follow. Remove them.")
                if block:
                    yield line, block.removesuffix("\n") + "\n"
                    line += block.count("\n")
        except UnicodeError as error:
            raise InputError(
                f"{origin} is not valid {marked or encoding} text: it is damaged, or --encoding is wrong."
            ) from error


def _whole_lines(stream: IO[str], origin: str) -> str:
    block, rest = stream.read(BLOCK), stream.readline(LONGEST_LINE)
    if len(rest) == LONGEST_LINE:
        raise InputError(f"{origin} has a line of over {LONGEST_LINE:,} characters. Save one use a line.")
    parts, quotes = [block, rest], block.count('"') + rest.count('"')
    while quotes % 2 and len(parts) < 100:  # a quoted cell may hold line ends
        parts.append(stream.readline(LONGEST_LINE))
        quotes += parts[-1].count('"')
    return "".join(parts)


def _decoded(block: str, notes: list[str]) -> str:
    if block.isascii() or not re.search("[\udc80-\udcff]", block):
        return block
    note = "The text is not UTF-8, so it is read as Windows-1252; --encoding names another code page."
    if note not in notes:
        notes.append(note)
    return block.translate(_WINDOWS)


def _plain(block: str) -> str:
    block = block.replace("\ufeff", "").removesuffix("\x1a")
    if "\r" not in block:
        return block
    if "\"'" in block:  # a label that is marked as text keeps its carriage returns
        return re.sub(r"""("'(?:[^"]|"")*")|\r\n?""", lambda match: match[1] or "\n", block)
    return block.replace("\r\n", "\n").replace("\r", "\n")


def split(lines: Iterable[str], delimiter: str, first: int = 1) -> Iterator[tuple[int, list[str]]]:
    """Yield each row's line number and cells. The delimiter " " stands for any run of blanks."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    number = first
    for cells in reader:
        yield number, cells
        number = first + reader.line_num


def joined(rows: Iterable[Iterable[str]]) -> Opener:
    """Rows of cells as tab-separated text in memory, one line each."""
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(
        [" ".join(cell.splitlines()) for cell in row] for row in rows
    )
    data = text.getvalue().encode()
    return lambda: io.BytesIO(data)
