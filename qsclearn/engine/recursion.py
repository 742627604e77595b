"""One model's forward and backward recursion on the CPU, tile by tile in bounded memory."""

import math
import threading
from collections.abc import Iterator
from functools import partial

import numpy as np

from qsclearn.engine import kernels, pool
from qsclearn.engine.kernels import BACKWARD, FORWARD
from qsclearn.engine.plan import BREAK, Plan, Tile
from qsclearn.engine.simd import padded

_KEPT_BYTES = 1 << 27
_scratch = threading.local()


def _carve(*shapes: tuple[int, ...]) -> list[np.ndarray]:
    """Aligned arrays in this thread's scratch memory. Fresh pages would cost more than the recursion."""
    sizes = [math.prod(shape) for shape in shapes]
    needed = sum(sizes) + 8 * len(sizes)
    memory = getattr(_scratch, "memory", None)
    if memory is None or len(memory) < needed:
        memory = np.empty(needed + 8)
        memory = memory[-memory.ctypes.data % 64 // 8 :]
        if memory.nbytes <= _KEPT_BYTES:
            _scratch.memory = memory
    arrays, start = [], 0
    for shape, size in zip(shapes, sizes, strict=True):
        arrays.append(memory[start : start + size].reshape(shape))
        start += -(-size // 8) * 8
    return arrays


class Recursion:
    """The tables and messages of one model at a time. A thread can use only its newest instance."""

    def __init__(self, plan: Plan, size: int, threads: int) -> None:
        self.plan, self.size, self.threads = plan, size, threads
        width, words = padded(size), plan.words
        length = min(plan.tile_length, len(plan.stream)) + 1
        table, messages = (words, width, width), (length, width)
        arrays = _carve(table, table, table, messages, messages, (length,), (words + 2,), (words,))
        self.rows, self.columns, self.slopes, self.forward, self.backward = arrays[:5]
        self.gains, self.lifts, self.floors = arrays[5:]
        self.exponents = np.empty(words, np.int64)
        self.identity = np.arange(width, dtype=np.int32)

    def load(self, transfer: np.ndarray, start: np.ndarray, readout: np.ndarray) -> bool:
        """Multiply out the words of a model. False if the model is not finite."""
        tables = self.rows, self.columns, self.lifts, self.exponents, self.floors, self.identity
        return kernels.multiply(transfer, start, readout, self.plan.symbols, self.plan.factors, *tables)

    def _sweep(self, tile: Tile, directions: int) -> None:
        messages = self.forward, self.backward, self.gains
        kernels.sweep(directions, self.size, tile.tokens, self.rows, self.columns, self.floors, *messages)

    def ascending(self) -> Iterator[Tile]:
        """Each tile from first to last, with its forward messages in place."""
        self.forward[0] = 0
        for index in range(len(self.plan.cuts)):
            tile = self.plan.tile(index)
            self._sweep(tile, FORWARD)
            yield tile
            self.forward[0] = self.forward[len(tile.tokens)]

    def descending(self) -> Iterator[Tile]:
        """Each tile from last to first, with its forward and backward messages in place."""
        plan = self.plan
        entries = [np.zeros(self.forward.shape[1])]
        for index, (start, stop, _) in enumerate(plan.cuts[:-1]):
            tile = plan.tile(index)
            self.forward[0] = entries[-1]
            if plan.stream[stop - 1] == BREAK:  # nothing before a break reaches the next tile
                tile = tile._replace(tokens=tile.tokens[-1:])
            self._sweep(tile, FORWARD)
            entries.append(self.forward[len(tile.tokens)].copy())
        self.backward[0] = 0
        for index in reversed(range(len(plan.cuts))):
            tile = plan.tile(index)
            self.forward[0] = entries[index]
            self.backward[len(tile.tokens)] = self.backward[0]
            if self.threads == 1 and self.size <= 8:
                self._sweep(tile, FORWARD | BACKWARD)
            else:
                pool.run([partial(self._sweep, tile, way) for way in (FORWARD, BACKWARD)], self.threads)
            yield tile

    def total(self, tile: Tile) -> float:
        tables = self.rows, self.exponents, self.floors
        return kernels.total(tile.tokens, tile.weights, *tables, self.forward, self.gains)

    def value(self) -> float:
        """The weighted log-likelihood, or -inf if a message was lost."""
        return math.fsum(self.total(tile) for tile in self.ascending())

    def value_and_gradient(self, transfer: np.ndarray, ends: np.ndarray) -> float:
        """As `value`. If that is finite, fill in the gradients: `ends` takes the start's and the readout's."""
        plan, totals = self.plan, []
        messages = self.forward, self.backward
        self.slopes.fill(0)
        for tile in self.descending():
            totals.append(self.total(tile))
            if totals[-1] == -math.inf:
                return -math.inf
            kernels.weigh(tile.tokens, tile.weights, *messages, self.gains, self.rows, self.slopes[BREAK])
            cuts = [1, plan.words]
            if self.threads > 1:
                cuts[1:1] = (
                    np.searchsorted(
                        tile.offsets[:-1], np.linspace(tile.offsets[1], len(tile.tokens), 5)[1:-1]
                    )
                    .clip(1)
                    .tolist()
                )
            work = self.size, tile.order, tile.offsets, *messages, self.slopes
            pool.run(
                [partial(kernels.gather, *cuts[i : i + 2], *work) for i in range(len(cuts) - 1)], self.threads
            )
        tables = self.rows, self.columns, self.lifts, self.identity, self.slopes
        kernels.unwind(plan.symbols, plan.factors, *tables, transfer)
        ends[:] = self.slopes[BREAK, :2, : self.size] * (self.lifts[-2:, None] / math.log(2))
        return math.fsum(totals)
