"""A record: what was sent and what came out, as raw labels or numbers, in one or many sequences."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qsclearn.errors import InputError
from qsclearn.records import cutting
from qsclearn.records.clock import Clock, Eye
from qsclearn.records.columns import Column, Place, locate, read_column
from qsclearn.records.detaching import warn_if_detached
from qsclearn.records.packing import LARGEST_WHOLE, UseError

_MISSING = "Missing outputs: "  # begins a note


class CountError(InputError):
    """The counts cannot be how often each sequence occurred."""


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Record:
    """The inputs and outputs of a channel, in one sequence or many.

    Args:
        x: the inputs: [n], [shots, time] or a list of sequences; None if there are none. Numbers, booleans
            or text. If they are complex, their distinct points are the constellation. Several complex
            streams, such as two polarisations, are [shots, time, streams] or a list of [time, streams].
        y: the outputs, real, complex, boolean or text, in the shape of `x`. For k samples or columns a use,
            add a last axis: [n, k], [shots, time, k] or a list of [time, k]. With no `x`, two axes are
            [shots, time]. NaN, None or a masked entry makes its use a missing output.
        counts: [sequences], how often each sequence occurred.

    Attributes:
        x, y: the sequences end to end, read-only: `x` is [uses], [uses, streams] or None, and `y` is
            [uses] or [uses, k].
        missing: [uses], true where `y` holds only a filler; None if no output is missing.
        lengths: [sequences], the uses in each. `len(record)` is their sum.
        counts: [sequences] or None.
        names, notes: what x and y are called, and what was assumed in reading them.
        clock: the sampling clock, if the outputs were resampled; else None.

    >>> Record([[0, 1, 1], [1]], [["dark", None, "bright"], ["bright"]])
    <Record of 4 uses in 2 sequences: x (int8) -> y (text), 1 missing>
    >>> Record([1j, -1j, 1j], [[0.1, 0.9j], [0.2, -1.1j], [0.0, 1.2j]])
    <Record of 3 uses: x (complex128) -> y (2 x complex128)>
    """

    x: np.ndarray | None
    y: np.ndarray
    missing: np.ndarray | None
    lengths: np.ndarray
    counts: np.ndarray | None
    names: tuple[str, str]
    notes: tuple[str, ...]
    clock: Clock | None = None
    eye: Eye | None = None

    def __init__(self, x: Any, y: Any, *, counts: Any = None) -> None:
        warn_if_detached("The record", (x, y))
        self.__setstate__(vars(assemble(x, y, counts=counts)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        for value in state.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        vars(self).update(state)

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: slice) -> "Record":
        """`record[a:b]` has the uses from a up to b, counted through all sequences.

        >>> Record([[0, 1, 1], [1, 0]], [[0, 1, 0], [1, 0]])[2:].lengths.tolist()
        [1, 2]
        """
        return _made_from([self], cutting.stretch(self, rows))

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        """NumPy must take it for one object, and would take anything with slices for a sequence."""
        holder = np.empty((), object)
        holder.fill(self)
        return holder

    def __repr__(self) -> str:
        text = f"<Record of {len(self):,} uses"
        if len(self.lengths) > 1:
            text += f" in {len(self.lengths):,} sequences"
        if self.counts is not None:
            text += f" counted {int(self.counts.sum()):,} times"
        x, y = (
            "no input" if a is None else f"{name} ({_type_name(a)})"
            for name, a in zip(self.names, (self.x, self.y), strict=True)
        )
        return f"{text}: {x} -> {y}" + (">" if self.missing is None else f", {self.missing.sum():,} missing>")


def streams_of(record: Record) -> int:
    return 1 if record.x is None or record.x.ndim == 1 else record.x.shape[1]


def joined(records: Sequence[Record]) -> Record:
    """One record with the sequences of all these, in their order."""
    return records[0] if len(records) == 1 else _made_from(records, cutting.end_to_end(records))


def _made_from(records: Sequence[Record], arguments: dict[str, Any]) -> Record:
    """It keeps what was assumed in reading them."""
    notes = dict.fromkeys(note for record in records for note in record.notes)
    kept = [note for note in notes if not note.startswith(_MISSING)]
    arguments["notes"] = [*kept, *arguments["notes"]]
    return assemble(**arguments)


def _type_name(values: np.ndarray) -> str:
    name = "text" if values.dtype.kind == "U" else str(values.dtype)
    return name if values.ndim == 1 else f"{values.shape[1]} x {name}"


def assemble(
    x: Any,
    y: Any,
    *,
    lengths: np.ndarray | None = None,
    counts: Any = None,
    names: tuple[str, str] = ("x", "y"),
    notes: Sequence[str] = (),
    place: Place | None = None,
) -> Record:
    """Build a Record with names and notes. `place` says where a use is from.

    `lengths` cuts flat columns into sequences. With it, y is [n] or [n, k] even where there is no x.
    """
    flat = None if lengths is None else np.array([np.sum(lengths)])
    inputs = None if x is None else read_column(x, names[0], place, flat)
    outputs = read_column(y, names[1], place, flat if inputs is None else inputs.lengths)
    if inputs is not None:
        if inputs.values.ndim > 1 and inputs.values.dtype.kind != "c":
            raise InputError(
                f"{names[0]!r} has {inputs.values.shape[1]} values for each use, but an input is one label "
                "or number, or a complex one for each stream. Give I and Q as one complex number."
            )
        _check_lengths(inputs.lengths, outputs.lengths, names)
    lengths = np.array(outputs.lengths if lengths is None else lengths, dtype=np.int64)
    if lengths.sum() != len(outputs.values):
        raise InputError(f"The sequences add up to {lengths.sum():,} uses, not to {len(outputs.values):,}.")
    said = list(notes)
    if inputs is not None and inputs.values.ndim > 1:
        said = list(dict.fromkeys([*said, f"{names[0]!r} has {inputs.values.shape[1]} streams."]))
    if counts is not None:
        counts = _counts(counts)
        if len(lengths) == 1 < len(counts) == lengths[0]:
            lengths = np.ones(len(counts), np.int64)
            said.append("Each use has its own count, so each is a sequence of length 1 and shows no memory.")
        if len(counts) != len(lengths):
            raise CountError(f"There are {len(counts)} counts for {len(lengths)} sequences. Give one each.")

    keep = _unpadded(inputs, outputs)
    if inputs is not None and inputs.gaps is not None:
        holes = inputs.gaps if keep is None else inputs.gaps & keep
        if holes.any():
            where = locate(int(holes.argmax()), lengths, place)
            raise UseError(
                f"{where}: the input {names[0]!r} is missing (empty or NaN). Only outputs may be missing: "
                "fill it in, or end the sequence there."
                + " Its streams must have the same length."
                * (inputs.values.ndim > 1)
            )
    if keep is not None:
        said.append("Empty entries at the end of a shot were taken as padding, so the shots are shorter.")
    stored = lengths if keep is None else keep.reshape(len(lengths), -1).sum(axis=1)
    if counts is not None and not counts.all():
        seen = np.repeat(counts > 0, lengths)
        keep, stored = seen if keep is None else keep & seen, stored * (counts > 0)
    if not stored.any() and counts is not None:
        raise CountError("The record is empty: every count is 0.")
    if not stored.any():
        raise InputError("The record is empty.")

    values, gaps = _select(outputs, keep)
    if gaps is not None:
        if gaps.all():
            raise InputError(
                f"Every output in {names[1]!r} is missing (empty or NaN): nothing to learn from."
            )
        said.append(f"{_MISSING}{gaps.sum():,} of {len(gaps):,}.")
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


def _check_lengths(x: np.ndarray, y: np.ndarray, names: tuple[str, str]) -> None:
    if len(x) != len(y):
        sizes = f"{len(x):,} sequences and {names[1]!r} has {len(y):,}"
    elif (x != y).any():
        shot = int((x != y).argmax())
        sizes = f"{x[shot]:,} values and {names[1]!r} has {y[shot]:,}" + f" in sequence {shot}" * (len(x) > 1)
    else:
        return
    raise InputError(
        f"Unequal lengths: {names[0]!r} has {sizes}. Each input needs its output.{_remedy(x, y)}"
    )


def _remedy(x: np.ndarray, y: np.ndarray) -> str:
    """What may explain sequences of inputs and of outputs that have these unequal lengths."""
    if len(x) != len(y):
        turned = len(x) == 1 and (y == x[0]).all()
        return " For several samples a use, transpose the outputs: one row for each use." * bool(turned)
    remedy = ""
    if (ratio := y.sum() // x.sum()) > 1 and (y == ratio * x).all():
        remedy += f" If each use has {ratio} samples, read the file with --samples {ratio}."
    if len(x) == 1:
        remedy += " To find the sent pattern in a free-running capture, read the file with --sync."
    return remedy


def _counts(counts: Any) -> np.ndarray:
    try:
        values, gaps, _ = read_column(counts, "counts")
    except InputError as error:
        raise CountError(str(error)) from None
    if gaps is not None or values.ndim > 1 or values.dtype.kind not in "iu" or (values < 0).any():
        raise CountError("Counts must be whole numbers, 0 or more: how often each sequence occurred.")
    if values.sum(dtype=float) > LARGEST_WHOLE:
        raise CountError("The counts add up to more than 2**53, which cannot be held exactly.")
    return values.astype(np.int64)


def _unpadded(x: Column | None, y: Column) -> np.ndarray | None:
    """Which entries of shots x time arrays are not padding; None if there is no padding."""
    if y.gaps is None or not y.rectangular or (x is not None and x.gaps is None):
        return None
    empty = (y.gaps if x is None or x.gaps is None else y.gaps & x.gaps).reshape(len(y.lengths), -1)
    padding = np.logical_and.accumulate(empty[:, ::-1], axis=1)[:, ::-1]
    # With no input, a gap inside any shot shows that gaps mean missing outputs.
    if not padding.any() or (x is None and (padding != empty).any()):
        return None
    return ~padding.reshape(-1)


def _select(column: Column, keep: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
    return (column.values, column.gaps) if keep is None else column.select(keep)
