"""A record in chunks of bounded size: where they end, and what each holds."""

import math
from bisect import bisect_left
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from qsclearn.engine.backends import takes_kernel
from qsclearn.engine.sequences import Sequences
from qsclearn.engine.trellis.graph import Graph
from qsclearn.engine.trellis.model import check_tensor

Signal = Callable[[int, int], tuple[Any, ...]]
"""`signal(begin, end)` gives z `[n, r]`, the natural log of g `[n]`, and a boolean `present[n]` or None.

Where outputs can be lost, it also gives w `[n]`. It may be called more than once for a range, also in the
backward pass, and must give the same each time. Where an output is missing, z and log g may hold anything.
"""

# The signal's autograd graph lives for one chunk. At 2 kB a use, as for a filter of 250 taps, that is 270 MB.
LONGEST_CHUNK = 1 << 17


class Chunk(NamedTuple):
    """What the inputs say about n consecutive uses.

    Args:
        positions: `[n + 1]`, each use's place in its sequence, then the next use's, or 0 if there is none.
        known: `[n]`, the number whose digits are the last m + 1 inputs of the sequence. 0 in the output law.
        weights: `[n]`, the weight of each use's sequence.
        pilots: `[n]`, in the output law the only input that a use may have, or -1 if it may have any.
    """

    positions: np.ndarray
    known: np.ndarray
    weights: np.ndarray
    pilots: np.ndarray


class Samples(NamedTuple):
    """What the signal says about them: z `[n, r]`, log(floor g) `[n]`, whether each is present, and w."""

    z: Tensor
    log_floors: Tensor
    present: Tensor
    watched: Tensor

    def cleaned(self) -> tuple["Samples", Tensor]:
        """Finite samples without a graph, and a mask of those that were neither finite nor missing."""
        z, log_floors = self.z.detach(), self.log_floors.detach()
        # A sum is finite only if each of its terms is.
        all_present = takes_kernel(z) and self.present.numpy().all()
        if all_present and z.sum().isfinite() and (log_floors.sum() < math.inf):
            return self._replace(z=z, log_floors=log_floors), self.present.new_zeros(len(z))
        finite = z.isfinite().all(1) & (log_floors < math.inf)
        usable = self.present & finite
        z, log_floors = torch.where(usable[:, None], z, 0.0), torch.where(usable, log_floors, 0.0)
        return Samples(z, log_floors, usable, self.watched), self.present & ~finite


def with_broken(terms: Tensor, broken: Tensor) -> Tensor:
    """The terms, with -inf where the mask of `Samples.cleaned` is set."""
    if takes_kernel(broken) and not broken.numpy().any():
        return terms
    return terms.masked_fill(broken, -math.inf)


def read_samples(signal: Signal, begin: int, end: int, log_floor: Tensor, dimensions: int) -> Samples:
    """Call the signal, and check what it gives."""
    z, log_g, present, *more = signal(begin, end)
    count, device = end - begin, log_floor.device
    if present is None:
        present = torch.ones(count, dtype=torch.bool, device=device)
    check_tensor("the signal's z", z, [(count, dimensions)], device)
    check_tensor("the signal's log_g", log_g, [(count,)], device)
    check_tensor("the signal's present", present, [(count,)], device, torch.bool)
    watched = more[0] if more else log_floor.new_zeros(count)
    check_tensor("the signal's w", watched, [(count,)], device)
    return Samples(z, log_g + log_floor, present, watched)


def chunk_ranges(sequences: Sequences, per_use: float, per_sequence: float) -> list[tuple[int, int]]:
    """Consecutive ranges, given the fraction of a chunk's memory that a use and a sequence's start take.

    The last chunk is the one that a gradient does not recompute, so the short one comes first.
    """
    bounds = _bounds(sequences)

    def cost(use: int) -> float:
        return per_use * use + per_sequence * int(np.searchsorted(bounds, use))

    ranges, end = [], len(sequences.symbols)
    while end > 0:
        begin = bisect_left(range(end), cost(end) - 1, max(end - LONGEST_CHUNK, 0), end - 1, key=cost)
        ranges.append((begin, end))
        end = begin
    return ranges[::-1]


def chunk_at(sequences: Sequences, graph: Graph, begin: int, end: int) -> Chunk:
    """The chunk for a range. It is kept for the next call if it is the whole record."""
    if end - begin < len(sequences.symbols):
        return _chunk(sequences, graph, begin, end)
    key = "trellis chunk", (graph.inputs, graph.memory) if graph.given_inputs else None
    return sequences.cached(key, lambda: _chunk(sequences, graph, begin, end))


def _bounds(sequences: Sequences) -> np.ndarray:
    """Where each sequence begins, and where the last one ends."""
    return sequences.cached("trellis bounds", lambda: np.concatenate([[0], np.cumsum(sequences.lengths)]))


def _chunk(sequences: Sequences, graph: Graph, begin: int, end: int) -> Chunk:
    bounds = _bounds(sequences)
    first, last = np.searchsorted(bounds, [begin, end], side="right") - 1
    counts = np.diff(bounds[first + 1 : last + 1], prepend=begin, append=end + 1)  # of the uses up to `end`
    positions = np.arange(begin, end + 1) - np.repeat(bounds[first : last + 1], counts)
    known = np.zeros(end - begin, dtype=np.int64)
    if graph.given_inputs:
        low, memory = max(begin - graph.memory, 0), graph.memory
        digits = np.pad(sequences.symbols[low:end].astype(np.int64), (memory - begin + low, 0))
        for lag in range(memory, -1, -1):
            known *= graph.inputs
            known += digits[memory - lag : len(digits) - lag]
        early = np.flatnonzero(positions[:-1] < memory)
        known[early] %= graph.inputs ** (positions[early] + 1)
    if sequences.weights is None:
        weights = np.ones(end - begin)
    else:
        weights = np.repeat(np.append(sequences.weights[first : last + 1], 0.0)[: len(counts)], counts)[:-1]
    return Chunk(positions, known, weights, np.full(end - begin, -1))
