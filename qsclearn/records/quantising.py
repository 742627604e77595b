"""Choosing a record's alphabets: its labels, or quantile cuts learned on the training part."""

from collections.abc import Sequence

import numpy as np

from qsclearn.errors import InputError
from qsclearn.records.coding import Alphabet, Coding, Label, distinct
from qsclearn.records.record import Record
from qsclearn.records.splitting import Split

_FEW = 32  # a numeric column with more distinct values than this is taken to be continuous
_SYMBOLS = 256  # unless both columns hold whole numbers of one alphabet no larger than this


def quantiser(values: np.ndarray, weights: np.ndarray, levels: int) -> Alphabet:
    """Cuts at the quantiles, midway between recorded values. Ties can leave fewer levels than asked for."""
    found, which = np.unique(values, return_inverse=True)
    if len(found) < 2:
        return Alphabet((0,), ())
    below = np.cumsum(np.bincount(which, weights))[:-1] / weights.sum()
    nearest = np.unique([np.abs(below - level / levels).argmin() for level in range(1, levels)])
    cuts = found[nearest].astype(float) / 2 + found[nearest + 1].astype(float) / 2
    return Alphabet(tuple(range(len(cuts) + 1)), tuple(cuts.tolist()))


def _is_continuous(found: np.ndarray, uses: int) -> bool:
    return found.dtype.kind != "U" and len(found) > (
        min(_FEW, uses // 2) if found.dtype.kind == "f" else _FEW
    )


def _declared(labels: Sequence[Label], values: np.ndarray, missing: np.ndarray | None, name: str) -> Alphabet:
    """Numbers in ascending order, as the model file has them; text in the order given."""
    text = any(isinstance(label, str) for label in labels)
    alphabet = Alphabet.of(map(str, labels) if text else sorted(labels))
    for value in distinct(values, missing, limit=len(alphabet)):
        try:
            alphabet.encode(np.array([value]), name)
        except InputError:
            raise InputError(
                f"Column {name!r} holds {value.item()!r}, which is not in its declared alphabet "
                f"{list(labels)}."
            ) from None
    return alphabet


def choose_coding(
    record: Record,
    split: Split,
    *,
    levels: int | None = None,
    x_levels: int | None = None,
    x_alphabet: Sequence[Label] | None = None,
    y_alphabet: Sequence[Label] | None = None,
) -> tuple[Coding, list[str]]:
    """The record's coding, with no delay, and a notice for each column that is quantised."""
    uses = len(record) if record.counts is None else int(record.counts @ record.lengths)
    columns = (record.x, None), (record.y, record.missing)
    found = [np.zeros(1, int) if v is None else distinct(v, gaps, limit=100_000) for v, gaps in columns]
    whole = all(values.dtype.kind in "iu" and len(values) <= _SYMBOLS for values in found)
    shared = whole and np.isin(found[1], found[0]).mean() > 0.9
    usual = 2 if uses < 1000 else 4 if uses < 20_000 else 8
    asked, declared = (x_levels, levels), (x_alphabet, y_alphabet)
    automatic = min(levels or usual, max(usual // 2, 4) if uses >= 1000 else 2), usual
    alphabets, notes = [], []
    for side, ((values, gaps), name) in enumerate(zip(columns, record.names, strict=True)):
        count, labels = asked[side], declared[side]
        if count is None and not shared and _is_continuous(found[side], uses):
            count = automatic[side]
        if values is None:
            alphabets.append(Alphabet((0,)))
        elif labels is not None:
            alphabets.append(_declared(labels, values, gaps, name))
        elif count is None or len(found[side]) <= count:
            alphabets.append(Alphabet.of(found[side]))
        elif values.dtype.kind == "U":
            raise InputError(f"Column {name!r} holds text, which can't be cut into {count} levels.")
        else:
            alphabets.append(quantiser(*split.training_values(values, gaps), count))
            notes.append(
                f"Column {name!r} was quantised to {len(alphabets[-1])} levels, at quantiles of the training "
                f"part ({('--x-levels', '--levels')[side]} changes that)."
            )
    return Coding(*alphabets), notes  # type: ignore[arg-type]
