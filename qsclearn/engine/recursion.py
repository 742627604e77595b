"""One model's forward and backward recursion on the CPU, tile by tile in bounded memory."""

import math
import threading
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from qsclearn.engine import messages, pool, words
from qsclearn.engine.messages import BACKWARD, FORWARD, IN_PLACE
from qsclearn.engine.plan import BREAK, Plan, Tile
from qsclearn.engine.simd import padded

Arrays = tuple[np.ndarray, ...]

_KEPT_BYTES = 1 << 27


class _Scratch(threading.local):
    """Working memory that a thread keeps between calls. Fresh pages would cost more than the recursion."""

    def __init__(self) -> None:
        self.memory = np.empty(0, np.uint8)
        self.layouts: dict[tuple[int, int, int], Arrays] = {}

    def arrays(self, plan: Plan, size: int) -> Arrays:
        """The tables and messages for a plan, in the order in which `Recursion` names them."""
        count, width, length = plan.words, padded(size), min(plan.tile_length, len(plan.stream)) + 1
        if (count, width, length) in self.layouts:
            return self.layouts[count, width, length]
        kinds: list[tuple[tuple[int, ...], Any]] = [
            *[((count, width, width), np.float64)] * 3,
            *[((length, width), np.float64)] * 2,
            *[((n,), np.float64) for n in (length, count + 2, count)],
            ((count,), np.int64),
            ((2, length), np.int16),
        ]
        sizes = [-(-math.prod(shape) * np.dtype(kind).itemsize // 64) * 64 for shape, kind in kinds]
        memory, keep = self.memory, sum(sizes) <= _KEPT_BYTES
        if len(memory) < sum(sizes):
            memory = np.empty(sum(sizes) + 64, np.uint8)
            memory = memory[-memory.ctypes.data % 64 :]  # on a cache line
        arrays: Arrays = tuple(np.ndarray(*kind, memory, sum(sizes[:i])) for i, kind in enumerate(kinds))
        if keep:
            if memory is not self.memory or len(self.layouts) > 16:
                self.memory, self.layouts = memory, {}
            self.layouts[count, width, length] = arrays
        return arrays


_scratch = _Scratch()


class Recursion:
    """The tables and messages of one model. A thread can use only its newest instance."""

    def __init__(self, plan: Plan, size: int, threads: int) -> None:
        self.plan, self.size, self.threads = plan, size, threads
        arrays = _scratch.arrays(plan, size)
        self.rows, self.columns, self.slopes, self.forward, self.backward = arrays[:5]
        self.factors, self.lifts, self.floors, self.exponents, self.shifts = arrays[5:]

    def load(self, transfer: np.ndarray, start: np.ndarray, readout: np.ndarray) -> bool:
        """Multiply out the words of a model. False if the model is not finite."""
        tables = self.rows, self.columns, self.lifts, self.exponents, self.floors
        return words.multiply(transfer, start, readout, self.plan.symbols, self.plan.factors, *tables)

    def _sweep(self, tokens: np.ndarray, directions: int) -> None:
        tables = self.rows, self.columns, self.floors
        messages.sweep(directions, self.size, tokens, *tables, self.forward, self.backward, self.shifts)

    def ascending(self) -> Iterator[Tile]:
        """Each tile from first to last, with its forward messages in place."""
        self.forward[0] = 0
        for index in range(len(self.plan.cuts)):
            tile = self.plan.tile(index)
            self._sweep(tile.tokens, FORWARD)
            yield tile
            self.forward[0] = self.forward[len(tile.tokens)]

    def descending(self, *, reached_only: bool) -> Iterator[Tile]:
        """Each tile from last to first, with its forward and backward messages in place."""
        plan = self.plan
        entering: list[np.ndarray | int] = [0]
        for index in range(len(plan.cuts) - 1):
            tokens = plan.tile(index).tokens
            if tokens[-1] == BREAK:  # nothing before a break reaches the next tile
                tokens = tokens[-1:]
            self.forward[0] = entering[-1]
            self._sweep(tokens, FORWARD)
            entering.append(self.forward[len(tokens)].copy())
        self.backward[0] = 0
        for index in reversed(range(len(plan.cuts))):
            tile = plan.tile(index)
            tokens = tile.tokens
            self.forward[0] = entering[index]
            self.backward[len(tokens)] = self.backward[0]
            if reached_only:
                self._sweep(tokens, FORWARD)
                messages.sweep_reached(self.size, tokens, self.rows, self.forward, self.backward, self.shifts)
            elif self.size <= IN_PLACE:  # each step waits on the last, so a second chain is nearly free
                self._sweep(tokens, FORWARD | BACKWARD)
            else:
                pool.run([partial(self._sweep, tokens, way) for way in (FORWARD, BACKWARD)], self.threads)
            yield tile

    def total(self, tile: Tile) -> float:
        tables = self.rows, self.exponents, self.floors
        return messages.total(tile.tokens, tile.weights, *tables, self.forward, self.shifts)

    def value(self) -> float:
        """The weighted log-likelihood, or -inf if a message was lost."""
        return math.fsum(self.total(tile) for tile in self.ascending())

    def value_and_gradient(self, transfer: np.ndarray, start: np.ndarray, readout: np.ndarray) -> float:
        """As `value`. Unless that is -inf, write the gradients to the three arrays."""
        plan = self.plan
        for reached_only in False, True:
            totals = []
            self.slopes.fill(0)
            for tile in self.descending(reached_only=reached_only):
                totals.append(self.total(tile))
                if totals[-1] == -math.inf:
                    return -math.inf
                self._add_slopes(tile)
            tables = self.rows, self.columns, self.lifts, self.slopes
            if words.unwind(plan.symbols, plan.factors, *tables, transfer, start, readout):
                break
        else:
            for gradient in transfer, start, readout:
                np.nan_to_num(gradient, copy=False)
        return math.fsum(totals)

    def _add_slopes(self, tile: Tile) -> None:
        both = self.forward, self.backward
        messages.weigh(tile.tokens, tile.weights, *both, self.shifts, self.factors, self.slopes)
        if self.forward.shape[1] == IN_PLACE:
            return
        # A word is never split between threads, so their number does not change the order of any sum.
        cuts = tile.shared_out(1 if self.threads == 1 else 2 * self.threads)
        work = self.size, *tile.by_word, *both, self.factors, self.slopes
        pool.run([partial(messages.gather, *pair, *work) for pair in pairwise(cuts)], self.threads)
