"""From a record's own values to symbol indices and back: alphabets, quantisers and the delay."""

import weakref
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from qsclearn.errors import InputError
from qsclearn.records.alignment import align
from qsclearn.records.record import Record
from qsclearn.records.symbols import CHUNK, Symbols, compact

Label = bool | int | float | str


def distinct(values: np.ndarray, missing: np.ndarray | None = None, limit: int | None = None) -> np.ndarray:
    """The sorted distinct values that are present. Gives up early once it has more than `limit`."""
    found = values[:0]
    for start in range(0, len(values), CHUNK):
        piece = values[start : start + CHUNK]
        found = np.union1d(found, piece if missing is None else piece[~missing[start : start + CHUNK]])
        if limit is not None and len(found) > limit:
            break
    return found


def _plain(value: Any) -> Any:
    """A Python value. A float32 becomes the decimal that it prints as, which is what its owner means."""
    if isinstance(value, np.floating):
        return float(str(value))
    return value.item() if isinstance(value, np.generic) else value


def _listed(labels: Iterable[Any]) -> str:
    names = [repr(label) for label in labels]
    return ", ".join(names if len(names) <= 12 else [*names[:12], "..."])


def _key(label: Label) -> float | str:
    """The value of a label that was stored as text: files don't keep 1, True and '1' apart."""
    if not isinstance(label, str):
        return label
    text = label.strip()
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    try:
        return float(text) if text in (str(float(text)), f"{float(text):.0f}") else text
    except ValueError:
        return text


@dataclass(frozen=True)
class Alphabet:
    """The symbols of one column. With `cuts`, symbol k stands for cuts[k - 1] < value <= cuts[k]."""

    labels: tuple[Label, ...]
    cuts: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        if not self.labels or not all(isinstance(label, Label) for label in self.labels):
            raise InputError(f"An alphabet needs numbers or strings as labels; got {self.labels!r}.")
        if len(set(self.labels)) != len(self.labels):
            raise InputError(f"An alphabet repeats a label: {_listed(self.labels)}.")
        if self.cuts is not None and not (
            len(self.cuts) == len(self.labels) - 1 and (np.diff([-np.inf, *self.cuts, np.inf]) > 0).all()
        ):
            raise InputError(f"{len(self.labels)} levels need {len(self.labels) - 1} increasing cuts.")

    def __len__(self) -> int:
        return len(self.labels)

    @classmethod
    def of(cls, labels: Iterable[Any]) -> "Alphabet":
        """The alphabet of these labels, in their order."""
        return cls(tuple(map(_plain, labels)))

    def encode(self, values: np.ndarray, name: str, missing: np.ndarray | None = None) -> np.ndarray:
        """The index of each value; a missing one gets `len(self)`."""
        if self.cuts is not None and values.dtype.kind == "U":
            raise InputError(f"Column {name!r} holds text, but the model quantises numbers there.")
        indices = np.empty(len(values), compact(len(self) + 1))
        known = {
            key(label): index for key in (_key, lambda own: own) for index, label in enumerate(self.labels)
        }
        for start in range(0, len(values), CHUNK):
            piece = slice(start, start + CHUNK)
            if self.cuts is None:
                found = np.unique(values[piece])
                table = np.array(
                    [known.get(label, known.get(_key(label), -1)) for label in map(_plain, found)]
                )
                index = table[np.searchsorted(found, values[piece])]
            else:
                index = np.searchsorted(self.cuts, values[piece])
            if missing is not None:
                index[missing[piece]] = len(self)
            if index.min() < 0:
                place = start + int(index.argmin())
                raise InputError(
                    f"Column {name!r} holds {values[place].item()!r} at use {place + 1}, a symbol that the "
                    f"model has never seen. Its symbols are {_listed(self.labels)}. To allow more, declare "
                    "them when fitting (--x-alphabet, --y-alphabet)."
                )
            indices[piece] = index
        return indices

    def decode(self, indices: np.ndarray) -> np.ndarray:
        """A value for each index that `encode` maps back to it: the label, or a point of the level."""
        if not self.cuts:
            labels = np.array(self.labels)
            if labels.dtype.kind == "i":
                labels = labels.astype(np.min_scalar_type(-int(np.abs(labels).max()) - 1))
            return labels[indices]
        cuts = np.array(self.cuts)
        step = float(np.diff(cuts).mean()) if len(cuts) > 1 else 1.0
        edges = np.concatenate([[cuts[0] - step], cuts, [cuts[-1] + step]])
        return ((edges[:-1] + edges[1:]) / 2)[indices]


def positional(size: int, values: np.ndarray, missing: np.ndarray | None, name: str) -> Alphabet:
    """The alphabet of a channel with no labels: 0 to size - 1, or else the column's `size` values, sorted."""
    found = distinct(values, missing, limit=size)
    indices = Alphabet.of(range(size))
    if all(label in indices.labels for label in found.tolist()):
        return indices
    if len(found) != size:
        raise InputError(
            f"Column {name!r} holds {_listed(found.tolist())}, but the channel has {size} symbols there, "
            f"0 to {size - 1}: it has never seen the others. Give the channel the labels, or quantise."
        )
    return Alphabet.of(found)


@dataclass(frozen=True)
class Coding:
    """How a model reads a record. An alphabet given as a size has no labels of its own."""

    inputs: Alphabet | int
    outputs: Alphabet | int
    delay: int = 0

    @property
    def sizes(self) -> tuple[int, int]:
        x, y = (side if isinstance(side, int) else len(side) for side in (self.inputs, self.outputs))
        return x, y

    def alphabets(self, record: Record | None = None) -> tuple[Alphabet, Alphabet]:
        """The two alphabets, as they apply to `record`."""

        def resolve(side: Alphabet | int, column: int) -> Alphabet:
            if isinstance(side, Alphabet):
                return side
            if record is None or (values := (record.x, record.y)[column]) is None:
                return Alphabet.of(range(side))
            return positional(side, values, record.missing if column else None, record.names[column])

        return resolve(self.inputs, 0), resolve(self.outputs, 1)

    def encode(self, record: Record) -> Symbols:
        """The record as aligned symbols. The result is kept for as long as the record lives."""
        if not isinstance(record, Record):
            raise InputError(f"Expected a qsclearn.Record; got {type(record).__name__}. Use Record(x, y).")
        cache = _ENCODED.setdefault(record, {})
        if self not in cache:
            if len(cache) >= 4:
                cache.pop(next(iter(cache)))
            cache[self] = align(self._symbols(record), self.delay)
        return cache[self]

    def _symbols(self, record: Record) -> Symbols:
        inputs, outputs = self.alphabets(record)
        if record.x is not None:
            x = inputs.encode(record.x, record.names[0])
        elif len(inputs) == 1:
            x = np.zeros(len(record), np.uint8)
        else:
            raise InputError(f"The record has no input, but the channel has {len(inputs)} input symbols.")
        y = outputs.encode(record.y, record.names[1], record.missing)
        weights = None if record.counts is None else record.counts.astype(float)
        return Symbols(x, y, record.lengths, weights, len(inputs), len(outputs))


_ENCODED: "weakref.WeakKeyDictionary[Record, dict[Coding, Symbols]]" = weakref.WeakKeyDictionary()
