"""Choosing a record's alphabets: its labels, its samples, or quantile cuts learned on the training part."""

from collections.abc import Sequence

import numpy as np

from qsclearn.errors import InputError
from qsclearn.limits import MAX_SYMBOLS
from qsclearn.records.alphabets import ROUNDING, Alphabet, Label, constellation, distinct
from qsclearn.records.coding import Coding, Samples
from qsclearn.records.record import Record, streams_of
from qsclearn.records.splitting import Split

_FEW = 32  # a numeric column with more distinct values than this is taken to be continuous
_SYMBOLS = 256  # unless both columns hold whole numbers of one alphabet no larger than this
_COUNTED = 100_000  # counting a column's distinct values stops past this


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
        min(_FEW, uses // 2) if found.dtype.kind in "fc" else _FEW
    )


def fit_order(labels: Sequence[Label]) -> list[int]:
    """The places of the labels as a model lists them: numbers ascending, real part first; text as given."""
    places = list(range(len(labels)))
    if any(isinstance(label, str) for label in labels):
        return places
    return sorted(places, key=lambda place: (np.real(labels[place]), np.imag(labels[place])))


def in_fit_order(labels: Sequence[Label]) -> tuple[Label, ...]:
    return tuple(labels[place] for place in fit_order(labels))


def _declared(labels: Sequence[Label], values: np.ndarray, missing: np.ndarray | None, name: str) -> Alphabet:
    text = any(isinstance(label, str) for label in labels)
    alphabet = Alphabet.of(map(str, labels) if text else in_fit_order(labels))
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
    analogue: bool = False,
) -> tuple[Coding, list[str]]:
    """The record's coding, with no delay, and a notice for each column that is quantised.

    With `analogue`, and neither `levels` nor `y_alphabet`, a continuous output is kept as `Samples`.
    """
    uses = len(record) if record.counts is None else int(record.counts @ record.lengths)
    pooled = None if record.x is None else record.x.reshape(-1)  # of all streams
    sent, received = _found(pooled, None), _found(record.y, record.missing)
    shared = _share_an_alphabet(sent, received)
    continuous_x, continuous_y = (not shared and _is_continuous(found, uses) for found in (sent, received))
    keep_samples = analogue and continuous_y and levels is None and y_alphabet is None
    if keep_samples or not _is_scalar(record.y):
        _check_varies(
            split.training_values(record.y, record.missing)[0] if keep_samples else received, record
        )
    if sent.dtype.kind == "c":  # points that don't recur are no constellation
        continuous_x = len(sent) > min(max(uses // 2, _SYMBOLS), MAX_SYMBOLS)
    elif keep_samples and _are_levels(sent, uses):
        continuous_x = False
    on_a_grid = continuous_x and sent.dtype.kind == "c"
    if on_a_grid and not keep_samples:
        raise InputError(
            f"The complex input {record.names[0]!r} has too many distinct points for a constellation, and "
            "continuous ones need analogue outputs. Give the symbols that were sent."
        )

    usual = 2 if uses < 1000 else 4 if uses < 20_000 else 8
    if x_levels is None and continuous_x:
        x_levels = min(levels or usual, max(usual // 2, 4) if uses >= 1000 else 2)
    if levels is None and continuous_y:
        levels = usual
    notes: list[str] = []

    def alphabet(side: int, found: np.ndarray, count: int | None, labels: Sequence[Label] | None) -> Alphabet:
        values, gaps = (record.y, record.missing) if side else (pooled, None)
        name, flag = record.names[side], ("--x-levels", "--levels")[side]
        if values is None:
            return Alphabet((0,))
        if labels is not None and values.ndim > 1:
            raise InputError(f"{name!r} has {Samples.of(values)}, so --y-alphabet can't list its values.")
        if labels is not None:
            return _declared(labels, values, gaps, name)
        if on_a_grid and not side:
            assert count is not None
            parts, weights = split.training_values(values, gaps)
            grid = quantiser(np.append(parts.real, parts.imag), np.tile(weights, 2), count).on_both_axes()
            notes.append(about_levels(grid, name, flag))
            return grid
        if count is None or len(found) <= count:
            return Alphabet.of(found)
        if values.dtype.kind == "U":
            raise InputError(f"Column {name!r} holds text, which can't be cut into {count} levels.")
        if not _is_scalar(values):
            raise InputError(
                f"{name!r} has {Samples.of(values)}, and only one real number can be cut into levels. "
                f"Fit it as it is, without {flag}, or choose one real column."
            )
        quantised = quantiser(*split.training_values(values, gaps), count)
        notes.append(about_levels(quantised, name, flag))
        return quantised

    inputs = alphabet(0, sent, x_levels, x_alphabet)
    outputs = Samples.of(record.y) if keep_samples else alphabet(1, received, levels, y_alphabet)
    return Coding(inputs, outputs, streams=streams_of(record)), notes


def about_levels(alphabet: Alphabet, name: str, flag: str) -> str:
    return (
        f"Column {name!r} was quantised to {len(alphabet)} levels, at quantiles of the training part ({flag} "
        "changes that)."
    )


def _are_levels(sent: np.ndarray, uses: int) -> bool:
    """Whether inputs beside samples are kept as they are. Many must be a whole ladder, as indices are."""
    if len(sent) > min(MAX_SYMBOLS, uses // 2):
        return False
    if len(sent) <= _SYMBOLS or sent.dtype.kind == "U":
        return True
    steps = np.diff(np.sort(sent).astype(float))
    return bool(np.allclose(steps, steps.mean(), rtol=0.01, atol=0))


def _is_scalar(values: np.ndarray) -> bool:
    return values.ndim == 1 and values.dtype.kind != "c"


def _found(values: np.ndarray | None, missing: np.ndarray | None) -> np.ndarray:
    """A column's distinct values, or enough of them to show that it is continuous."""
    if values is None:
        return np.zeros(1, int)
    found = distinct(values, missing, limit=_COUNTED if values.ndim == 1 else _SYMBOLS)
    return constellation(found, MAX_SYMBOLS) if found.ndim == 1 and found.dtype.kind == "c" else found


def _share_an_alphabet(sent: np.ndarray, received: np.ndarray) -> bool:
    """Whether the outputs are hard decisions: whole numbers or complex points that are inputs too."""
    kinds = {sent.dtype.kind, received.dtype.kind}
    if received.ndim > 1 or max(len(sent), len(received)) > _SYMBOLS:
        return False
    if kinds == {"c"}:
        return bool(np.isclose(received[:, None], sent, rtol=ROUNDING, atol=0).any(axis=1).mean() > 0.9)
    return kinds <= {"i", "u"} and bool(np.isin(received, sent).mean() > 0.9)


def _check_varies(values: np.ndarray, record: Record) -> None:
    if (values == values[:1]).all():
        state = f"is constant, {values[0].tolist()!r}," if len(values) else "is missing"
        raise InputError(
            f"The output {record.names[1]!r} {state} throughout the training part: nothing to learn from. "
            "Check that it is the right column, and that the receiver was neither off nor saturated."
        )
