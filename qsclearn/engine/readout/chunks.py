"""A record in chunks of uses, each short enough for its densities and messages to be held at once."""

from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from qsclearn.engine.sequences import Sequences
from qsclearn.errors import InputError

T = TypeVar("T")

# Given `begin` and `end`, the natural logarithms of f_k(y_t) for those uses: float64 `[end - begin, K]`.
LogDensities = Callable[[int, int], Tensor]

CHUNK_USES = 1 << 18  # usual records fit in one chunk, whose messages take 134 MB at three qubits
CHUNK_DENSITIES = 1 << 22  # with many outcomes, a chunk is shorter: the caller's graph holds several copies
CACHED_USES = 1 << 20  # a longer record's indices are built afresh each time, so that memory is bounded
# Each chunk is shorter than the last by one part in this many. glibc cannot reuse a freed tensor's memory for
# another of the very same size once autograd's small objects lie around it, and its heap would grow with n.
SHRINKING = 4096


class Chunk(NamedTuple):
    """The symbols and sequences of m consecutive uses."""

    symbols: np.ndarray  # int32 [m]
    edges: np.ndarray  # bool [m + 1]: whether a sequence ends or begins just before each use, and after all
    weights: np.ndarray  # [m], of each use's sequence


class Chunks:
    """The chunks of a record, numbered from 0. Without `weighted`, every sequence has weight 1."""

    def __init__(self, sequences: Sequences, longest: int, *, weighted: bool) -> None:
        self.sequences, self.length = sequences, max(min(longest, CHUNK_USES), 1)
        self.uses = len(sequences.symbols)
        self.weights = sequences.weights if weighted else None
        self.limits, length = [0], self.length
        while self.limits[-1] < self.uses:
            self.limits.append(min(self.limits[-1] + length, self.uses))
            length -= length // SHRINKING

    def __len__(self) -> int:
        return len(self.limits) - 1

    def __getitem__(self, index: int) -> Chunk:
        return self.cached("chunk", index, lambda: self._build(*self.bounds(index)))

    def bounds(self, index: int) -> tuple[int, int]:
        return self.limits[index], self.limits[index + 1]

    def cached(self, name: Hashable, index: int, build: Callable[[], T]) -> T:
        """What `build()` derives from one chunk, kept with the sequences unless they are long."""
        if self.uses > CACHED_USES:
            return build()
        return self.sequences.cached(("readout", name, self.bounds(index), self.weights is None), build)

    def log_densities(self, function: LogDensities, index: int, transfer: Tensor) -> Tensor:
        """The caller's log-densities for one chunk. They are checked, since the kernels trust their shape."""
        begin, end = self.bounds(index)
        result, shape = function(begin, end), (end - begin, transfer.shape[1])
        if not isinstance(result, Tensor):
            found = type(result).__name__
        elif (result.shape, result.dtype, result.device) != (shape, torch.float64, transfer.device):
            found = f"{result.dtype} {list(result.shape)} on {result.device}"
        else:
            return result
        raise InputError(
            f"log_densities({begin}, {end}) must return a float64 tensor {list(shape)} on {transfer.device}; "
            f"got {found}."
        )

    def _build(self, begin: int, end: int) -> Chunk:
        ends = self.sequences.cached("ends", lambda: np.cumsum(self.sequences.lengths))
        first, last = np.searchsorted(ends, [begin, end - 1], side="right")
        edges = np.zeros(end - begin + 1, bool)
        edges[ends[first:last] - begin] = True
        edges[0], edges[-1] = ends[first] - self.sequences.lengths[first] == begin, ends[last] == end
        if self.weights is None:
            weights = np.ones(end - begin)
        else:
            counts = np.diff(ends[first:last], prepend=begin, append=end)
            weights = np.repeat(self.weights[first : last + 1], counts)
        return Chunk(np.array(self.sequences.symbols[begin:end], np.int32), edges, weights)
