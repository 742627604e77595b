"""A record: what was sent and what came out, as raw labels or numbers, in one or many sequences."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qsclearn.errors import InputError

_CHUNK = 1 << 20
_LARGEST_WHOLE = 2**53  # past it, every float64 is whole


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Record:
    """Inputs `x` and outputs `y` of a channel; `Record(None, y)` has no input.

    Each is one sequence, a shots x time array or a list of sequences. `counts` says how often each
    sequence occurred. NaN, None or a masked entry in `y` is a missing output.

    The sequences are stored end to end in the read-only arrays `x` and `y`, and `lengths` cuts them apart.
    `missing` marks where `y` holds only a filler. `notes` says what was assumed.

    >>> Record([[0, 1, 1], [1]], [["dark", None, "bright"], ["bright"]])
    <Record of 4 uses in 2 sequences: x (int8) -> y (text), 1 missing>
    """

    x: np.ndarray | None
    y: np.ndarray
    missing: np.ndarray | None
    lengths: np.ndarray
    counts: np.ndarray | None
    names: tuple[str, str]
    notes: tuple[str, ...]

    def __init__(self, x: Any, y: Any, *, counts: Any = None) -> None:
        self.__setstate__(vars(assemble(x, y, counts=counts)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        for value in state.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        vars(self).update(state)

    def __len__(self) -> int:
        return len(self.y)

    def __repr__(self) -> str:
        text = f"<Record of {len(self):,} uses"
        if len(self.lengths) > 1:
            text += f" in {len(self.lengths):,} sequences"
        if self.counts is not None:
            text += f" counted {int(self.counts.sum()):,} times"
        x, y = (
            "no input" if a is None else f"{name} ({'text' if a.dtype.kind == 'U' else a.dtype})"
            for name, a in zip(self.names, (self.x, self.y), strict=True)
        )
        return f"{text}: {x} -> {y}" + (">" if self.missing is None else f", {self.missing.sum():,} missing>")


class _Column(NamedTuple):
    values: np.ndarray
    gaps: np.ndarray | None
    lengths: np.ndarray
    rectangular: bool


def assemble(
    x: Any,
    y: Any,
    *,
    lengths: np.ndarray | None = None,
    counts: Any = None,
    names: tuple[str, str] = ("x", "y"),
    notes: Sequence[str] = (),
    place: Callable[[int], str] | None = None,
) -> Record:
    """Build a Record with names and notes. `lengths` cuts flat columns; `place` says where a use is from."""
    outputs = _column(y, names[1], place)
    inputs = None if x is None else _column(x, names[0], place)
    if inputs is not None:
        _check_lengths(inputs.lengths, outputs.lengths, names)
    lengths = np.array(outputs.lengths if lengths is None else lengths, dtype=np.int64)
    if lengths.sum() != len(outputs.values):
        raise InputError(f"The sequences add up to {lengths.sum():,} uses, not to {len(outputs.values):,}.")
    said = list(notes)
    if counts is not None:
        counts = _counts(counts)
        if len(lengths) == 1 < len(counts) == lengths[0]:
            lengths = np.ones(len(counts), np.int64)
            said.append("Each use has its own count, so each is a sequence of length 1 and shows no memory.")
        if len(counts) != len(lengths):
            raise InputError(f"There are {len(counts)} counts for {len(lengths)} sequences. Give one each.")

    keep = _unpadded(inputs, outputs)
    if inputs is not None and inputs.gaps is not None:
        holes = inputs.gaps if keep is None else inputs.gaps & keep
        if holes.any():
            where = _locate(int(holes.argmax()), lengths, place)
            raise InputError(
                f"{where}: the input {names[0]!r} is missing (empty or NaN). Only outputs may be missing: "
                "fill it in, or end the sequence there."
            )
    if keep is not None:
        said.append("Empty entries at the end of a shot were taken as padding, so the shots are shorter.")
    stored = lengths if keep is None else keep.reshape(len(lengths), -1).sum(axis=1)
    if counts is not None and not counts.all():
        seen = np.repeat(counts > 0, lengths)
        keep, stored = seen if keep is None else keep & seen, stored * (counts > 0)
    if not stored.any():
        raise InputError("The record is empty" + (": every count is 0." if lengths.any() else "."))

    values, gaps = _select(outputs, keep)
    if gaps is not None:
        if gaps.all():
            raise InputError(
                f"Every output in {names[1]!r} is missing (empty or NaN): nothing to learn from."
            )
        said.append(f"Missing outputs, which are summed over: {gaps.sum():,} of {len(gaps):,}.")
    record = object.__new__(Record)
    record.__setstate__(
        {
            "x": None if inputs is None else _select(inputs, keep)[0],
            "y": values,
            "missing": gaps,
            "lengths": stored[stored > 0],
            "counts": None if counts is None else counts[stored > 0],
            "names": names,
            "notes": tuple(said),
        }
    )
    return record


def _locate(index: int, lengths: np.ndarray, place: Callable[[int], str] | None) -> str:
    if place is not None:
        return place(index)
    shot = int(np.searchsorted(np.cumsum(lengths), index, side="right"))
    return f"Index {index}" if len(lengths) == 1 else f"Sequence {shot}, index {index - lengths[:shot].sum()}"


def _check_lengths(x: np.ndarray, y: np.ndarray, names: tuple[str, str]) -> None:
    if len(x) != len(y):
        sizes = f"{len(x):,} sequences and {names[1]!r} has {len(y):,}"
    elif (x != y).any():
        shot = int((x != y).argmax())
        sizes = f"{x[shot]:,} values and {names[1]!r} has {y[shot]:,}" + f" in sequence {shot}" * (len(x) > 1)
    else:
        return
    raise InputError(f"Unequal lengths: {names[0]!r} has {sizes}. Each input needs its output.")


def _counts(counts: Any) -> np.ndarray:
    values, gaps, _, _ = _column(counts, "counts", None)
    if gaps is not None or values.dtype.kind not in "iu" or (values < 0).any():
        raise InputError("Counts must be whole numbers, 0 or more: how often each sequence occurred.")
    if values.sum(dtype=float) > _LARGEST_WHOLE:
        raise InputError("The counts add up to more than 2**53, which cannot be held exactly.")
    return values.astype(np.int64)


def _unpadded(x: _Column | None, y: _Column) -> np.ndarray | None:
    """Which entries of shots x time arrays are not padding; None if there is no padding."""
    if y.gaps is None or not y.rectangular or (x is not None and x.gaps is None):
        return None
    empty = (y.gaps if x is None or x.gaps is None else y.gaps & x.gaps).reshape(len(y.lengths), -1)
    padding = np.logical_and.accumulate(empty[:, ::-1], axis=1)[:, ::-1]
    # With no input, a gap inside any shot shows that gaps mean missing outputs.
    if not padding.any() or (x is None and (padding != empty).any()):
        return None
    return ~padding.reshape(-1)


def _select(column: _Column, keep: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
    if keep is None:
        return column.values, column.gaps
    # Packed again, so that no filler is left from a sequence that was dropped.
    kept = np.ma.array(column.values[keep], mask=False if column.gaps is None else column.gaps[keep])
    return _pack([kept], str)


def _column(data: Any, name: str, place: Callable[[int], str] | None) -> _Column:
    if isinstance(data, Sequence) and not isinstance(data, str | bytes) and len(data) and _nested(data[0]):
        rows: Any = data
    else:
        array = _array(data, name)
        rows = array if array.dtype == object and array.ndim == 1 and len(array) and _nested(array[0]) else ()
    if len(rows):
        parts = [_array(row, name) for row in rows]
        if any(part.size not in part.shape for part in parts):
            raise InputError(f"Each sequence in {name!r} must be one-dimensional.")
        lengths = np.array([part.size for part in parts])
        parts = [part.reshape(-1) for part in parts if part.size]
        if any(part.dtype.kind not in "biuf" for part in parts):
            parts = [part.astype(object) for part in parts]
        if len(parts) > 1 and (parts[0].dtype == object or lengths.mean() < 1000):
            masked = any(np.ma.isMaskedArray(part) for part in parts)
            parts = [np.ma.concatenate(parts) if masked else np.concatenate(parts)]
    else:
        shape = [size for size in array.shape if size != 1]
        if len(shape) > 2:
            raise InputError(f"{name!r} has shape {array.shape}. Give one sequence, or shots x time.")
        parts, lengths = [array], np.full(*shape) if len(shape) == 2 else np.array([array.size])
    if not lengths.any():
        raise InputError(f"The record is empty: {name!r} holds no values.")
    parts = [part if part.dtype.kind in "biufU" else _labels(part, name) for part in parts]
    values, gaps = _pack(parts, lambda index: f"{_locate(index, lengths, place)}: {name!r}")
    return _Column(values, gaps, lengths, len(lengths) > 1 and bool((lengths == lengths[0]).all()))


def _nested(item: Any) -> bool:
    return isinstance(item, list | tuple | range) or getattr(item, "ndim", 0) > 0


def _array(data: Any, name: str) -> np.ndarray:
    if hasattr(data, "detach"):
        data = data.detach().cpu().resolve_conj()
        data = (data.float() if data.is_floating_point() and data.element_size() < 4 else data).numpy()
    try:
        if isinstance(data, list | tuple):
            plain = all(issubclass(kind, int | float | np.number) for kind in set(map(type, data)))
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

    if array.dtype.kind == "c":
        raise InputError(f"{name!r} is complex. Take a real quantity, or give each point a label.")
    if array.dtype.kind not in "OST":
        raise InputError(f"{name!r} holds {array.dtype} values. Give real numbers, booleans or text.")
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
        if not isinstance(label, str | int | float):
            raise InputError(f"{name!r} holds {label!r}. Give real numbers, booleans or text.")
    if words := [label for label in labels if isinstance(label, str) and label]:
        if any(isinstance(label, float) and not label.is_integer() for label in labels):
            raise InputError(f"{name!r} holds {words[0]!r} among numbers. Put None for a missing output.")
        table = np.array([str(int(v) if isinstance(v, float) else v) for v in labels])
    else:
        table = np.array([np.nan if label == "" else label for label in labels] or [0])
    return np.ma.array((table.astype(float) if table.dtype == object else table)[codes], mask=codes < 0)


def _chunks(parts: list[np.ndarray]) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """The parts, end to end, in pieces: where each lies, its values and its gaps."""
    offset = 0
    for part in parts:
        data, mask = (
            a.reshape(-1) if a.ndim < 2 or a.flags.c_contiguous else a.flat
            for a in (np.asarray(part), np.asarray(np.ma.getmask(part)))
        )
        for start in range(0, part.size, _CHUNK):
            values = data[start : start + _CHUNK]
            gaps = values == "" if values.dtype.kind == "U" else np.isnan(values)
            if np.ma.getmask(part) is not np.ma.nomask:
                gaps |= mask[start : start + _CHUNK]
            yield slice(offset, offset + len(values)), values, gaps
            offset += len(values)


def _pack(parts: list[np.ndarray], locate: Callable[[int], str]) -> tuple[np.ndarray, np.ndarray | None]:
    """A flat compact copy, with its gaps filled, and where the gaps were."""
    dtype = np.result_type(*{part.dtype for part in parts}).newbyteorder("=")
    whole, gapped, low, high, filler = dtype.kind in "iuf", False, 0, 0, None
    for span, values, gaps in _chunks(parts):
        if dtype.kind == "f" and (infinite := np.isinf(values) & ~gaps).any():
            where = locate(span.start + int(infinite.argmax()))
            raise InputError(f"{where} is infinite. Remove the value, or mark an output as missing with NaN.")
        if gaps.any():
            gapped, values = True, values[~gaps]
        if len(values):
            filler = values[0]
            if whole:
                low, high = min(low, int(values.min())), max(high, int(values.max()))
            if whole and dtype.kind == "f":
                whole = max(-low, high) <= _LARGEST_WHOLE and bool((values == np.rint(values)).all())
    if dtype.kind == "f" and not whole:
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
