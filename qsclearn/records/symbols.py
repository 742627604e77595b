"""A record after coding: compact symbol indices, with the cuts and shifts that training needs."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

CHUNK = 1 << 20  # uses handled at a time, so that long records need no wide temporary copies
MANY = 20  # this many sequences are independent shots; fewer are pieces of one long record


def compact(size: int) -> np.dtype:
    """The smallest unsigned type that holds 0, ..., size - 1."""
    return np.min_scalar_type(max(size - 1, 0))


@dataclass(frozen=True, eq=False)
class Symbols:
    """Sequences of indices, end to end. `y == outputs` marks a missing output; with no input, x is 0.

    An analogue record has `samples`: real [uses, columns] in the record's own type, a complex sample as its
    real and imaginary parts, and finite where the output is missing. Its `y` only marks the missing outputs
    (`outputs` is 1), or holds hard decisions. Where the model has a chance of loss, `lost` is true at those
    missing outputs that were lost; the others were never observed. A discrete loss is an ordinary symbol.

    `pilots` is true where the input is known to the receiver. `pieces` says that the sequences were cut from
    a long record, so that they are no shots however many they are.

    Where several streams are sent side by side, `x` is the first, and `others` [uses, streams - 1] the rest.
    `before` has the samples that precede the first sequence in its record, as `observed` gives them.
    Where continuous inputs beside samples were cut into levels, `values` [uses, streams] has them as sent.
    """

    x: np.ndarray
    y: np.ndarray
    lengths: np.ndarray
    weights: np.ndarray | None
    inputs: int
    outputs: int
    samples: np.ndarray | None = None
    pilots: np.ndarray | None = None
    pieces: bool = False
    lost: np.ndarray | None = None
    others: np.ndarray | None = None
    before: np.ndarray | None = None
    values: np.ndarray | None = None

    @classmethod
    def of_samples(
        cls, x: np.ndarray, samples: np.ndarray, lengths: np.ndarray, inputs: int, lost: np.ndarray | None
    ) -> "Symbols":
        """Analogue uses that were all observed, though some may be `lost`. Their samples are set to 0."""
        if lost is None:
            return cls(x, np.zeros(len(x), np.uint8), lengths, None, inputs, 1, samples)
        samples[lost] = 0
        return cls(x, lost.astype(np.uint8), lengths, None, inputs, 1, samples, lost=lost)

    def __len__(self) -> int:
        return len(self.y)

    @cached_property
    def uses(self) -> int:
        """The number of channel uses, each sequence counted by its weight."""
        return len(self) if self.weights is None else round(float(self.weights @ self.lengths))

    @cached_property
    def offsets(self) -> np.ndarray:
        """Where each sequence starts, and where the last one ends."""
        return np.concatenate([[0], np.cumsum(self.lengths)]).astype(np.int64)

    @cached_property
    def has_missing(self) -> bool:
        return len(self) > 0 and int(self.y.max()) == self.outputs

    @property
    def is_shots(self) -> bool:
        return self.weights is not None or (len(self.lengths) >= MANY and not self.pieces)

    @property
    def streams(self) -> int:
        return 1 if self.others is None else 1 + self.others.shape[1]

    def all_inputs(self) -> np.ndarray:
        """[use, stream]."""
        return self.x[:, None] if self.others is None else np.column_stack([self.x, self.others])

    def each_stream(self) -> list["Symbols"]:
        """Each stream's inputs, with all the outputs."""
        if self.others is None:
            return [self]
        streams = [replace(self, x=np.ascontiguousarray(x), others=None) for x in (self.x, *self.others.T)]
        if self.values is None:
            return streams
        return [replace(own, values=self.values[:, index, None]) for index, own in enumerate(streams)]

    def with_inputs_of(self, other: "Symbols") -> "Symbols":
        return replace(self, x=other.x, pilots=other.pilots, others=other.others, values=other.values)

    def observed(self) -> np.ndarray:
        """The samples as float64, with NaN where the output is missing."""
        assert self.samples is not None
        return np.where((self.y < self.outputs)[:, None], self.samples.astype(float), np.nan)

    def positions(self) -> np.ndarray:
        """The place of each use within its sequence."""
        return np.arange(len(self)) - np.repeat(self.offsets[:-1], self.lengths)

    def use_weights(self) -> np.ndarray:
        return np.ones(len(self)) if self.weights is None else np.repeat(self.weights, self.lengths)

    def between(self, start: int, stop: int) -> "Symbols":
        """The uses from `start` to `stop`, without a copy. A sequence that is cut stays a sequence."""
        lengths = np.diff(np.clip(self.offsets, start, stop))
        kept = lengths > 0
        weights = None if self.weights is None else self.weights[kept]
        before = self.before if start == 0 else None
        return self._taken(lambda column: column[start:stop], lengths[kept], weights, before)

    def gather(self, starts: np.ndarray, lengths: np.ndarray, weights: np.ndarray | None) -> "Symbols":
        """New sequences, copied from the given stretches."""
        if len(lengths) and lengths.mean() > 256:
            pieces = [slice(start, start + length) for start, length in zip(starts, lengths, strict=True)]
            return self._taken(lambda column: np.concatenate([column[p] for p in pieces]), lengths, weights)
        index = np.arange(lengths.sum()) + np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)
        return self._taken(lambda column: column[index], lengths, weights)

    def _taken(
        self,
        take: Callable[[np.ndarray], np.ndarray],
        lengths: np.ndarray,
        weights: np.ndarray | None,
        before: np.ndarray | None = None,
    ) -> "Symbols":
        columns: dict[str, Any] = {name: take(values) for name, values in self.columns().items()}
        return replace(self, lengths=lengths, weights=weights, before=before, **columns)

    def columns(self) -> dict[str, Any]:
        """The fields that have an entry for each use."""
        names = "x", "y", "samples", "pilots", "lost", "others", "values"
        named = {name: getattr(self, name) for name in names}
        return {name: values for name, values in named.items() if values is not None}

    def payload(self) -> "Symbols":
        """The uses that are no pilots. Each sequence closes up."""
        if self.pilots is None:
            return self
        free = ~self.pilots
        lengths = np.add.reduceat(free, self.offsets[:-1], dtype=np.int64)
        weights = None if self.weights is None else self.weights[lengths > 0]
        return replace(self._taken(lambda column: column[free], lengths[lengths > 0], weights), pilots=None)

    def reweighted(self, weights: np.ndarray) -> "Symbols":
        """The same sequences with other weights, less those of weight zero."""
        kept = weights != 0
        return self.gather(self.offsets[:-1][kept], self.lengths[kept], weights[kept].astype(float))

    def head(self, limit: int) -> "Symbols":
        """At most `limit` stored uses that stand for all: the first, spaced shots, or thinned counts."""
        if len(self) <= limit:
            return self
        if not self.is_shots or self.lengths.max() * MANY > limit:
            return self.between(0, limit)
        if self.weights is None:
            kept = slice(None, None, -(-len(self) // limit))
            return self.gather(self.offsets[:-1][kept], self.lengths[kept], None)
        # A table of counts is often sorted by outcome, so only a random choice of shots is fair.
        rng, counts = np.random.default_rng([0, 3]), self.weights.astype(np.int64)
        while self.lengths @ (counts > 0) > limit:
            counts = rng.binomial(counts, 0.7)
        return self.reweighted(counts)

    def digest(self) -> str:
        digest = hashlib.sha256()
        for column in (self.x, self.y, self.lengths, self.weights, self.others):
            if column is not None:
                digest.update(np.ascontiguousarray(column).data)
        if self.samples is not None:
            for start in range(0, len(self), CHUNK):
                # In single precision, where float32 samples equal the decimals that they were saved as.
                with np.errstate(over="ignore"):
                    piece = self.samples[start : start + CHUNK].astype("<f4", order="C")
                piece[(piece == 0) | (self.y[start : start + CHUNK, None] == self.outputs)] = 0  # and -0.0
                digest.update(piece.data)
        return digest.hexdigest()

    def opening(self) -> str:
        """The digest of the first uses, which a shortened or extended copy of the record shares."""
        return self.between(0, 256).digest()


def joined(parts: Sequence[Symbols]) -> Symbols:
    """The sequences of these parts of one record, end to end."""
    first = parts[0]
    columns: dict[str, Any] = {
        name: np.concatenate([part.columns()[name] for part in parts]) for name in first.columns()
    }
    weights = [part.weights for part in parts if part.weights is not None]
    lengths = np.concatenate([part.lengths for part in parts])
    return replace(first, lengths=lengths, weights=np.concatenate(weights) if weights else None, **columns)
