"""A stretch of a record, and several records as one."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qsclearn.errors import InputError
from qsclearn.records.columns import Column

EACH_A_SEQUENCE = "Each record of the list is a sequence of its own."


def stretch(record: Any, rows: Any) -> dict[str, Any]:
    """The arguments of `assemble` for a slice of the record's uses."""
    if not isinstance(rows, slice) or rows.step not in (None, 1):
        raise InputError(
            f"A record takes a slice of consecutive uses, such as record[:1000]; got {rows!r}. Its values "
            "are record.x and record.y."
        )
    if record.counts is not None:
        raise InputError("Counted sequences have no order, so their record can't be sliced.")
    try:
        start, stop, _ = rows.indices(len(record))
    except TypeError:
        raise InputError(f"A slice of a record needs whole numbers; got {rows!r}.") from None
    if start >= stop:
        raise InputError(f"{rows!r} selects none of the record's {len(record):,} uses.")
    offsets = np.append(0, np.cumsum(record.lengths))
    lengths = np.diff(offsets.clip(start, stop))
    notes = []
    if len(record.lengths) > 1 and start not in offsets:
        notes.append("The first sequence lacks its beginning, which was sliced off.")
    missing = None if record.missing is None else record.missing[start:stop]
    return {
        "x": None if record.x is None else record.x[start:stop],
        "y": Column(record.y[start:stop], missing, lengths).masked(),
        "lengths": lengths[lengths > 0],
        "names": record.names,
        "notes": notes,
    }


def _form(values: np.ndarray | None) -> str:
    if values is None:
        return "nothing"
    kind = {"U": "text", "c": "complex numbers"}.get(values.dtype.kind, "real numbers")
    return kind if values.ndim == 1 else f"{values.shape[1]} columns of {kind}"


def end_to_end(records: Sequence[Any]) -> dict[str, Any]:
    """The arguments of `assemble` for all their sequences, in order."""
    first = records[0]
    for number, record in enumerate(records, 1):
        for side, name in ("x", "inputs"), ("y", "outputs"):
            own, wanted = _form(getattr(record, side)), _form(getattr(first, side))
            if own != wanted:
                raise InputError(f"Record {number} has {own} as its {name}, but the first has {wanted}.")
        if (record.counts is None) != (first.counts is None):
            raise InputError(f"Of records 1 and {number}, only one has counts. Give all as counts, or none.")
    outputs = [Column(record.y, record.missing, record.lengths).masked() for record in records]
    has_gaps = any(record.missing is not None for record in records)
    return {
        "x": None if first.x is None else np.concatenate([record.x for record in records]),
        "y": np.ma.concatenate(outputs) if has_gaps else np.concatenate(outputs),
        "lengths": np.concatenate([record.lengths for record in records]),
        "counts": None if first.counts is None else np.concatenate([record.counts for record in records]),
        "names": first.names,
        "notes": [EACH_A_SEQUENCE] if all(len(record.lengths) == 1 for record in records) else [],
    }
