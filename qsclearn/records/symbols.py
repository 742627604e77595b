"""A record after coding: compact symbol indices, with the cuts and shifts that training needs."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

CHUNK = 1 << 20  # uses handled at a time, so that long records need no wide temporary copies
MANY = 20  # this many sequences are independent shots; fewer are pieces of one long record


def compact(size: int) -> np.dtype:
    """The smallest unsigned type that holds 0, ..., size - 1."""
    return np.min_scalar_type(max(size - 1, 0))


@dataclass(frozen=True, eq=False)
class Symbols:
    """Sequences of indices, end to end. `y == outputs` marks a missing output; with no input, x is 0."""

    x: np.ndarray
    y: np.ndarray
    lengths: np.ndarray
    weights: np.ndarray | None
    inputs: int
    outputs: int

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
        return self.weights is not None or len(self.lengths) >= MANY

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
        return replace(
            self, x=self.x[start:stop], y=self.y[start:stop], lengths=lengths[kept], weights=weights
        )

    def gather(self, starts: np.ndarray, lengths: np.ndarray, weights: np.ndarray | None) -> "Symbols":
        """New sequences, copied from the given stretches."""
        if len(lengths) and lengths.mean() > 256:
            pieces = [slice(start, start + length) for start, length in zip(starts, lengths, strict=True)]
            x, y = (np.concatenate([column[piece] for piece in pieces]) for column in (self.x, self.y))
        else:
            index = np.arange(lengths.sum()) + np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)
            x, y = self.x[index], self.y[index]
        return replace(self, x=x, y=y, lengths=lengths, weights=weights)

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
        for column in (self.x, self.y, self.lengths, self.weights):
            if column is not None:
                digest.update(np.ascontiguousarray(column).data)
        return digest.hexdigest()

    def opening(self) -> str:
        """The digest of the first uses, which a shortened or extended copy of the record shares."""
        return self.between(0, 256).digest()
