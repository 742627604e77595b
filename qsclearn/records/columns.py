"""One side of a record, from an array, a tensor or lists: its values, its gaps and its sequences."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from qsclearn.errors import InputError
from qsclearn.records.packing import pack

Place = Callable[[int], str]  # where the use of this index came from
_NUMBERS = "biufc"
_SHORT = 1000  # sequences shorter than this on average are joined first: packing each in turn is slower


class Column(NamedTuple):
    """`values` is [uses] or [uses, k], with the sequences end to end. `gaps` [uses] marks missing uses."""

    values: np.ndarray
    gaps: np.ndarray | None
    lengths: np.ndarray

    @property
    def rectangular(self) -> bool:
        return len(self.lengths) > 1 and bool((self.lengths == self.lengths[0]).all())

    def masked(self) -> np.ndarray:
        """The values, with every sample of a missing use masked."""
        if self.gaps is None:
            return self.values
        mask = self.gaps if self.values.ndim == 1 else np.repeat(self.gaps[:, None], self.values.shape[1], 1)
        return np.ma.array(self.values, mask=mask)

    def nested(self) -> Any:
        """The masked values as one sequence, as shots x time, or as a list of shots."""
        if self.rectangular:
            return self.masked().reshape(len(self.lengths), -1, *self.values.shape[1:])
        return (
            self.masked() if len(self.lengths) == 1 else np.split(self.masked(), np.cumsum(self.lengths)[:-1])
        )

    def select(self, keep: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The values and gaps of some uses, packed again so that no filler is left from a dropped one."""
        width = self.values.size // len(self.values)
        return _by_use(*pack([self.masked()[keep]], str), width)


def locate(index: int, lengths: np.ndarray, place: Place | None) -> str:
    if place is not None:
        return place(index)
    shot = int(np.searchsorted(np.cumsum(lengths), index, side="right"))
    return f"Index {index}" if len(lengths) == 1 else f"Sequence {shot}, index {index - lengths[:shot].sum()}"


def read_column(data: Any, name: str, place: Place | None = None, uses: np.ndarray | None = None) -> Column:
    """`uses` is the expected length of each sequence. It tells [n, k] from shots x time."""
    rows = data if isinstance(data, Sequence) and not isinstance(data, str | bytes) else _array(data, name)
    if getattr(rows, "size", None) == 0:  # at once: a file may declare any number of empty rows
        raise InputError(f"The record is empty: {name!r} holds no values.")
    if len(rows) and getattr(rows, "dtype", object) == np.dtype(object) and _holds_sequences(rows):
        parts, lengths, width, last_axis = _from_rows(rows, name)
    else:
        parts, lengths, width, last_axis = _from_array(_array(rows, name), name)
    if not lengths.any():
        raise InputError(f"The record is empty: {name!r} holds no values.")
    if (
        uses is not None
        and width == 1 < last_axis
        and np.array_equal(lengths, np.full(uses.sum(), last_axis))
    ):
        single = len(uses) == 1 or ((uses == 1).all() and np.ndim(rows[0]) == 2)
        lengths, width = (uses, last_axis) if single else (lengths, 1)
    parts = [part if part.dtype.kind in _NUMBERS + "U" else _labels(part, name) for part in parts]
    if width > 1 and parts[0].dtype.kind == "U":
        raise InputError(f"{name!r} has {width} values for each use, so they must be numbers, not text.")
    packed = pack(parts, lambda index: f"{locate(index // width, lengths, place)}: {name!r}")
    return Column(*_by_use(*packed, width), lengths)


def _by_use(values: np.ndarray, gaps: np.ndarray | None, width: int) -> tuple[np.ndarray, np.ndarray | None]:
    if width == 1:
        return values, gaps
    return values.reshape(-1, width), None if gaps is None else np.logical_or.reduce(
        gaps.reshape(-1, width), 1
    )


class _Layout(NamedTuple):
    parts: list[np.ndarray]
    lengths: np.ndarray
    width: int  # the values of one use
    last_axis: int  # the size of the last of several axes, which may be the width; else 1


def _from_array(array: np.ndarray, name: str) -> _Layout:
    shape = [size for size in array.shape if size != 1]
    if len(shape) > 3:
        raise InputError(
            f"{name!r} has shape {array.shape}. Give one sequence, shots x time, or shots x time x samples."
        )
    lengths = np.full(shape[0], shape[1]) if len(shape) > 1 else np.array([array.size])
    last_axis = array.shape[-1] if array.ndim > 1 else 1
    return _Layout([array], lengths, shape[2] if len(shape) == 3 else 1, last_axis)


def _from_rows(rows: Any, name: str) -> _Layout:
    parts = [_array(row, name) for row in rows]
    parts = [_stacked(part, name) if _is_table(part) else part for part in parts]
    wide = next((part for part in parts if part.size not in part.shape and part.size), None)
    width = 1 if wide is None else wide.shape[-1]
    if wide is not None and any(part.size and part.shape[1:] != (width,) for part in parts):
        raise InputError(
            f"Each sequence in {name!r} must be one-dimensional, or all must be time x samples, with the "
            "same number of samples."
        )
    lengths, last_axis = np.array([part.size // width for part in parts]), parts[0].shape[-1]
    parts = [part.reshape(-1) for part in parts if part.size]
    if any(part.dtype.kind not in _NUMBERS for part in parts):
        parts = [part.astype(object) for part in parts]
    if len(parts) > 1 and (parts[0].dtype == object or lengths.mean() < _SHORT):
        masked = any(np.ma.isMaskedArray(part) for part in parts)
        parts = [np.ma.concatenate(parts) if masked else np.concatenate(parts)]
    return _Layout(parts, lengths, width, last_axis)


def _is_table(part: np.ndarray) -> bool:
    return part.dtype == object and len(part) > 0 and _holds_sequences(part)


def _stacked(uses: np.ndarray, name: str) -> np.ndarray:
    """A sequence that lists the samples of each use, as [time, k]."""
    rows = [_array(use, name) for use in uses]
    if len({row.shape for row in rows}) > 1:
        raise InputError(f"Each use in {name!r} must have the same number of samples.")
    return np.ma.stack(rows) if any(map(np.ma.isMaskedArray, rows)) else np.stack(rows)


def _holds_sequences(items: Any) -> bool:
    first = items[0] if getattr(items, "ndim", 1) == 1 else None
    return isinstance(first, list | tuple | range) or getattr(first, "ndim", 0) > 0


def _array(data: Any, name: str) -> np.ndarray:
    if hasattr(data, "detach"):
        data = data.detach().cpu().resolve_conj()
        data = (data.float() if data.is_floating_point() and data.element_size() < 4 else data).numpy()
    try:
        if isinstance(data, list | tuple):
            plain = all(issubclass(kind, int | float | complex | np.number) for kind in set(map(type, data)))
            # NumPy would turn a NaN among strings into the label 'nan'.
            data = np.array(data) if plain else np.fromiter(data, object, len(data))
        array = data if np.ma.isMaskedArray(data) else np.asarray(data)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name!r} cannot be made an array: {error}") from error
    if array.ndim == 0:
        raise InputError(f"{name!r} must be an array, a tensor or a list, not {type(data).__name__}.")
    return array


def _labels(array: np.ndarray, name: str) -> np.ndarray:
    """Python objects or bytes as a masked array of numbers or of text."""
    import pandas as pd

    if array.dtype.kind not in "OST":
        raise InputError(f"{name!r} holds {array.dtype} values. Give numbers, booleans or text.")
    items = np.ma.getdata(array).astype(object).reshape(-1)
    items[np.ma.getmaskarray(array).reshape(-1)] = None
    if any(hasattr(kind, "item") for kind in set(map(type, items))):
        scalars = (v.item() if getattr(v, "ndim", 1) == 0 and v is not np.ma.masked else v for v in items)
        items = np.fromiter((None if v is np.ma.masked else v for v in scalars), object, len(items))
    try:
        codes, found = pd.factorize(items)
    except TypeError as error:
        raise InputError(f"{name!r} mixes sequences with single values. Give one or the other.") from error
    labels = [v.decode(errors="backslashreplace") if isinstance(v, bytes) else v for v in found]
    for label in labels:
        if not isinstance(label, str | int | float | complex):
            raise InputError(f"{name!r} holds {label!r}. Give numbers, booleans or text.")
    if words := [label for label in labels if isinstance(label, str) and label]:
        if any(isinstance(v, complex) or (isinstance(v, float) and not v.is_integer()) for v in labels):
            raise InputError(f"{name!r} holds {words[0]!r} among numbers. Put None for a missing output.")
        table = np.array([str(int(v) if isinstance(v, float) else v) for v in labels])
    else:
        table = np.array([np.nan if label == "" else label for label in labels] or [0])
    return np.ma.array((table.astype(float) if table.dtype == object else table)[codes], mask=codes < 0)
