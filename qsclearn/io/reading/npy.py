"""One array in NumPy's format, in a stream: its header is checked before anything is allocated."""

import math
from typing import IO, NamedTuple

import numpy as np

from qsclearn.errors import InputError


class Header(NamedTuple):
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype

    @property
    def size(self) -> int:
        """In bytes. An empty string is stored in none, but is loaded as one character."""
        return math.prod(self.shape) * (self.dtype.itemsize or 4)


def read_header(stream: IO[bytes]) -> Header:
    """Leaves the stream at the first value."""
    major, _ = np.lib.format.read_magic(stream)
    read = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    return Header(*read(stream))


def check_header(header: Header, stored: int, origin: str) -> None:
    """Refuse an array that needs unpickling, or that declares more than the `stored` bytes."""
    if header.dtype.hasobject:
        raise InputError(
            f"{origin} holds pickled Python objects, which could run code and are never loaded. Save "
            "numbers or text; for shots of unequal length, add a `sequence` array or pad with NaN."
        )
    if header.size > stored:
        raise InputError(
            f"{origin} is damaged or cut short: an array declares the shape {header.shape}, or "
            f"{header.size:,} bytes, but has only {stored:,}. Save or copy it again."
        )
