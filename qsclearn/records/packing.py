"""Store values end to end in the smallest type that holds them, and find the missing ones."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from qsclearn.errors import InputError
from qsclearn.records.symbols import CHUNK

LARGEST_WHOLE = 2**53  # past it, every float64 is whole


class UseError(InputError):
    """Bad input at one use. The message opens with the place of that use."""


def _chunks(parts: list[np.ndarray]) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """The parts, end to end, in pieces: where each lies, its values and its gaps."""
    offset = 0
    for part in parts:
        data, mask = (
            a.reshape(-1) if a.ndim < 2 or a.flags.c_contiguous else a.flat
            for a in (np.asarray(part), np.asarray(np.ma.getmask(part)))
        )
        for start in range(0, part.size, CHUNK):
            values = data[start : start + CHUNK]
            gaps = values == "" if values.dtype.kind == "U" else np.isnan(values)
            if np.ma.getmask(part) is not np.ma.nomask:
                gaps |= mask[start : start + CHUNK]
            yield slice(offset, offset + len(values)), values, gaps
            offset += len(values)


def pack(parts: list[np.ndarray], locate: Callable[[int], str]) -> tuple[np.ndarray, np.ndarray | None]:
    """A flat compact copy, with its gaps filled, and where the gaps were."""
    dtype = np.result_type(*{part.dtype for part in parts}).newbyteorder("=")
    whole, gapped, low, high, filler = dtype.kind in "iuf", False, 0, 0, None
    for span, values, gaps in _chunks(parts):
        if dtype.kind in "fc" and (infinite := np.isinf(values) & ~gaps).any():
            where = locate(span.start + int(infinite.argmax()))
            raise UseError(f"{where} is infinite. Remove the value, or mark an output as missing with NaN.")
        if gaps.any():
            gapped, values = True, values[~gaps]
        if len(values):
            filler = values[0]
            if whole:
                low, high = min(low, int(values.min())), max(high, int(values.max()))
            if whole and dtype.kind == "f":
                whole = max(-low, high) <= LARGEST_WHOLE and bool((values == np.rint(values)).all())
    if dtype.kind == "c":
        dtype = np.dtype(np.complex64 if dtype.itemsize <= 8 else np.complex128)
    elif dtype.kind == "f" and not whole:
        dtype = np.dtype(np.float32 if dtype.itemsize <= 4 else np.float64)
    elif dtype.kind == "f" or (whole and not _mapped(parts[0])):
        # Signed, so that differences of small labels do not wrap around as uint8 would.
        dtype = np.min_scalar_type(min(low, -high - 1)) if high < 2**63 else np.dtype(np.uint64)
    first = parts[0]
    if len(parts) == 1 and not gapped and dtype == first.dtype and _mapped(first):
        return np.asarray(first).reshape(-1), None
    size = sum(part.size for part in parts)
    packed, missing = np.zeros(size, dtype), np.zeros(size, bool) if gapped else None
    for span, values, gaps in _chunks(parts):
        np.copyto(packed[span], values, casting="unsafe", where=~gaps if gapped else True)
        if missing is not None:
            missing[span] = gaps
            packed[span][gaps] = 0 if filler is None else filler
    return packed, missing


def _mapped(array: Any) -> bool:
    """Whether the array, once flat, is still a view of a read-only memory map."""
    if not (array.flags.c_contiguous or array.size in array.shape):
        return False
    while isinstance(array, np.ndarray) and not isinstance(array, np.memmap):
        array = array.base
    return isinstance(array, np.memmap) and array.mode == "r"
