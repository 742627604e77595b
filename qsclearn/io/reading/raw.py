"""Binary files with no header: one sample after another, of a type that the user names."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from qsclearn.errors import InputError
from qsclearn.io.reading.lines import marked_encoding
from qsclearn.io.reading.table import Table

BLOCK_NOTE = "The file is an instrument's IEEE 488.2 block, whose header is skipped."
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1b-\x1f]")
_BINARY_SHARE = 0.02  # of control characters; uniform bytes have 0.1, and damaged text has a few
_BINARY_KINDS = 3  # different control characters; text may use one or two as separators
_ASCII_SHARE = 0.5  # a table's digits, delimiters and line ends; samples decoded as UTF-16 have next to none


def sample_type(dtype: Any) -> np.dtype | None:
    """The `dtype` option, checked."""
    if dtype is None:
        return None
    try:
        found = np.dtype(dtype)
    except (TypeError, ValueError, SyntaxError):
        found = np.dtype(object)
    if found.kind not in "iufc":
        raise InputError(
            f"--dtype must name a type of number, such as int8, uint8, int16, '>i2' (big-endian), float32 or "
            f"complex64, not {dtype!r}."
        )
    return found


def _decoded(start: bytes) -> str:
    return start.decode(marked_encoding(start) or "latin-1", "ignore")


def is_text(start: bytes) -> bool:
    """Whether a file's first bytes are lines of text, or one line of numbers."""
    text = _decoded(start)
    if _CONTROL.search(text) or (
        marked_encoding(start) and sum(map(str.isascii, text)) < _ASCII_SHARE * len(text)
    ):
        return False
    return "\n" in text or "\r" in text or re.fullmatch(r"[-+.,;\deE \t]+", text) is not None


def is_binary(start: bytes) -> bool:
    """Whether a file's first bytes can't be text. Many files are neither clearly text nor clearly binary."""
    text = _decoded(start)
    controls = _CONTROL.findall(text)
    return len(set(controls)) >= _BINARY_KINDS and len(controls) > _BINARY_SHARE * len(text)


def block_of(path: Path, start: bytes) -> range | None:
    """The bytes of the data, if the file is one IEEE 488.2 block, as an instrument replies.

    That is `#`, a digit d, d digits of length, that many bytes, and perhaps a line end.
    """
    if not re.match(rb"#[1-9]", start):
        return None
    first = 2 + int(start[1:2])
    if not start[2:first].isdigit():
        return None
    block = range(first, first + int(start[2:first]))
    with open(path, "rb") as stream:
        stream.seek(block.stop)
        whole = block.stop <= path.stat().st_size and stream.read(3) in (b"", b"\n", b"\r\n", b"\r")
    return block if whole and len(block) else None


def read_raw(path: Path, dtype: np.dtype, block: range | None) -> Table:
    """The whole file, or the bytes in `block`."""
    span = block or range(path.stat().st_size)
    size, name = len(span), dtype.name if dtype.isnative else dtype.str
    if size % dtype.itemsize:
        raise InputError(
            f"{path} has {size:,} bytes, which is not a whole number of {name} samples of {dtype.itemsize} "
            "bytes. Correct --dtype, or remove the file's header."
        )
    values = np.memmap(path, dtype, "r", span.start, size // dtype.itemsize)
    notes = [f"The bytes are read as {len(values):,} raw samples of {name}."]
    if block:
        notes.append(BLOCK_NOTE)
    return Table(
        str(path), [""], lambda _: np.empty(0), lambda _: [values], notes, None, "variable", False, raw=True
    )
