"""From a record's own values to what a model reads and back: alphabets, samples and the delay."""

import weakref
from dataclasses import dataclass, replace

import numpy as np

from qsclearn.errors import InputError
from qsclearn.records.alignment import align
from qsclearn.records.alphabets import Alphabet, Label, distinct, positional
from qsclearn.records.record import Record, streams_of
from qsclearn.records.symbols import Symbols

__all__ = ["Alphabet", "Coding", "Label", "Samples", "distinct", "positional"]


@dataclass(frozen=True)
class Samples:
    """Outputs that are kept as they are: `count` real or complex samples a use.

    With `has_loss`, a use that has no samples is an outcome of the model, and not a gap in the record.
    """

    count: int
    is_complex: bool
    has_loss: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.count, int | np.integer) or self.count < 1:
            raise InputError(f"A use needs a whole number of samples, 1 or more; got {self.count!r}.")

    def __str__(self) -> str:
        return f"{self.count} {'complex' if self.is_complex else 'real'} sample{'s' * (self.count > 1)} a use"

    @classmethod
    def of(cls, values: np.ndarray) -> "Samples":
        """The samples of a record's y, which is [n] or [n, k]."""
        return cls(1 if values.ndim == 1 else values.shape[1], values.dtype.kind == "c")

    @property
    def columns(self) -> int:
        """The real numbers of one use."""
        return self.count * (2 if self.is_complex else 1)

    def encode(self, values: np.ndarray, name: str, missing: np.ndarray | None = None) -> np.ndarray:
        """A record's y as real [n, columns] of the same precision: a view, unless outputs are missing."""
        if values.dtype.kind == "U":
            raise InputError(f"Column {name!r} holds text, but the model reads {self}.")
        given = Samples.of(values)
        if (given.count, given.is_complex) != (self.count, self.is_complex):
            raise InputError(
                f"{name!r} has {given}, but the model reads {self}. Read the record with the columns (--y) "
                "and the --samples that the model was made for."
            )
        table = values.reshape(len(values), self.count)
        if missing is not None:
            # The record's filler is one of its samples, and may come from the test part.
            table = np.where(missing[:, None], table.dtype.type(0), table)
        return table.view(np.uint8 if table.dtype == bool else table.real.dtype)

    def decode(self, samples: np.ndarray) -> np.ndarray:
        """Real [n, columns] as a record's y: [n] for one sample a use, else [n, count]."""
        if samples.shape[1:] != (self.columns,):
            raise InputError(f"For {self}, the array must be [n, {self.columns}]; got {samples.shape}.")
        if self.is_complex:
            real = np.result_type(samples.dtype, np.float32)
            samples = np.ascontiguousarray(samples, real).view(np.result_type(real, np.complex64))
        return samples[:, 0] if self.count == 1 else samples


@dataclass(frozen=True)
class Coding:
    """How a model reads a record. An alphabet given as a size has no labels of its own.

    All `streams` have the one alphabet of inputs.
    """

    inputs: Alphabet | int
    outputs: Alphabet | Samples | int
    delay: int = 0
    streams: int = 1

    def __post_init__(self) -> None:
        if isinstance(self.inputs, Alphabet) and self.inputs.has_loss:
            raise InputError("Only outputs can be lost, so None is no label for an input.")

    @property
    def has_loss(self) -> bool:
        """Whether a missing output is read as a loss, which the model gives a probability."""
        return not isinstance(self.outputs, int) and self.outputs.has_loss

    def with_loss(self) -> "Coding":
        """The same coding, but for reading a missing output as a loss."""
        outputs = self.alphabets()[1] if isinstance(self.outputs, int) else self.outputs
        return replace(self, outputs=replace(outputs, has_loss=True))

    @property
    def sizes(self) -> tuple[int, int]:
        """The numbers of input and output symbols. Samples count as one symbol."""
        sides = self.inputs, self.outputs
        x, y = (len(s) if isinstance(s, Alphabet) else 1 if isinstance(s, Samples) else s for s in sides)
        return x, y

    @property
    def analogue(self) -> bool:
        return isinstance(self.outputs, Samples)

    def alphabets(self, record: Record | None = None) -> tuple[Alphabet, Alphabet]:
        """The two alphabets, as they apply to `record`."""

        def resolve(side: Alphabet | Samples | int, column: int) -> Alphabet:
            if isinstance(side, Samples):
                return Alphabet((0,))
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
        if record.x is None and len(inputs) > 1:
            raise InputError(f"The record has no input, but the channel has {len(inputs)} input symbols.")
        if record.x is not None and streams_of(record) != self.streams:
            raise InputError(
                f"{record.names[0]!r} has {streams_of(record)} stream{'s' * (record.x.ndim > 1)} of inputs, "
                f"but the model reads {self.streams}. Read the record with the --layout and --x that the "
                "model was made for."
            )
        sent = np.zeros((len(record), self.streams), np.uint8)
        if record.x is not None:
            columns = record.x.reshape(len(record), -1).T
            sent = np.stack([inputs.encode(column, record.names[0]) for column in columns]).T
        x, others = np.ascontiguousarray(sent[:, 0]), sent[:, 1:] if self.streams > 1 else None
        weights = None if record.counts is None else record.counts.astype(float)
        if not isinstance(self.outputs, Samples):
            y = outputs.encode(record.y, record.names[1], record.missing)
            return Symbols(x, y, record.lengths, weights, len(inputs), len(outputs))
        samples = self.outputs.encode(record.y, record.names[1], record.missing)
        y = np.zeros(len(record), np.uint8) if record.missing is None else record.missing.astype(np.uint8)
        lost = y.astype(bool) if self.has_loss else None
        coded = Symbols(x, y, record.lengths, weights, len(inputs), 1, samples, lost=lost, others=others)
        if record.x is None or inputs.cuts is None:
            return coded
        return replace(coded, values=record.x.reshape(len(record), -1))

    def losses(self, symbols: Symbols) -> np.ndarray:
        """Where symbols in this coding have a lost output, as [use]."""
        if not self.has_loss:
            return np.zeros(len(symbols), bool)
        return symbols.y == symbols.outputs - 1 if symbols.lost is None else symbols.lost

    def decode(self, symbols: Symbols) -> tuple[np.ndarray, np.ndarray]:
        """The outputs as a record holds them, and where they are only fillers for a loss or a gap."""
        absent = self.losses(symbols) | (symbols.y == symbols.outputs)
        if isinstance(self.outputs, Samples) and symbols.samples is not None:
            return self.outputs.decode(symbols.samples), absent
        return self.alphabets()[1].decode(symbols.y), absent


_ENCODED: "weakref.WeakKeyDictionary[Record, dict[Coding, Symbols]]" = weakref.WeakKeyDictionary()
