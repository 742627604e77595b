"""One model's forward and backward recursion on the CPU, tile by tile in bounded memory."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import pairwise

import numpy as np

from qsclearn.engine import messages, onepass, pool
from qsclearn.engine.messages import BACKWARD, FORWARD, NARROW
from qsclearn.engine.onepass import Message
from qsclearn.engine.plan import BREAK, Plan, Tile
from qsclearn.engine.simd import padded
from qsclearn.engine.steps import PAIRED
from qsclearn.engine.tables import Tables
from qsclearn.engine.workspace import Layout, with_scratch

_JOBS_PER_THREAD = 2  # so that a thread that is held up delays the others less


def message_layout(plan: Plan, size: int) -> Layout:
    """The messages of a tile, in the order in which `Recursion` names them."""
    length = min(plan.tile_length, len(plan.stream)) + 1
    stored = (length, padded(size)), np.float64
    return stored, stored, ((length,), np.float64), ((2, length), np.int16)


class Recursion(Tables):
    """The tables and messages of one model. A thread can use only its newest instance."""

    def __init__(self, plan: Plan, size: int, threads: int) -> None:
        super().__init__(plan, size, threads, message_layout(plan, size))
        self.forward, self.backward, self.coefficients, self.shifts = self.spare

    def _pass(self, tokens: np.ndarray, directions: int) -> None:
        tables = self.rows, self.columns, self.thresholds
        messages.pass_messages(
            directions, self.size, tokens, *tables, self.forward, self.backward, self.shifts
        )

    def forward_tiles(self) -> Iterator[Tile]:
        """Each tile from first to last, with its forward messages in place."""
        self.forward[0] = 0
        for index in range(len(self.plan.tile_bounds)):
            tile = self.plan.tile(index)
            self._pass(tile.tokens, FORWARD)
            yield tile
            self.forward[0] = self.forward[len(tile.tokens)]

    def backward_tiles(self, *, reachable_only: bool) -> Iterator[Tile]:
        """Each tile from last to first, with its forward and backward messages in place.

        With `reachable_only`, the backward messages leave out the states that the forward ones do not reach.
        That is slower, and needed only if the gradient overflows without it.
        """
        plan = self.plan
        entering: list[np.ndarray | int] = [0]
        for index in range(len(plan.tile_bounds) - 1):
            tokens = plan.tile(index).tokens
            if tokens[-1] == BREAK:  # nothing before a break reaches the next tile
                tokens = tokens[-1:]
            self.forward[0] = entering[-1]
            self._pass(tokens, FORWARD)
            entering.append(self.forward[len(tokens)].copy())
        self.backward[0] = 0
        for index in reversed(range(len(plan.tile_bounds))):
            tile = plan.tile(index)
            tokens = tile.tokens
            self.forward[0] = entering[index]
            self.backward[len(tokens)] = self.backward[0]
            if reachable_only:
                self._pass(tokens, FORWARD)
                messages.pass_backward_reachable(
                    self.size, tokens, self.rows, self.forward, self.backward, self.shifts
                )
            else:
                self._both_ways(tile)
            yield tile

    def guessed_tiles(self) -> Iterator[Tile | None]:
        """As `backward_tiles`, but from first to last and in one pass, with None after a wrong guess."""

        def guess_between(tile: Tile, following: Tile) -> np.ndarray | None:
            if tile.tokens[-1] == BREAK:
                return None
            head = following.tokens[: max(self.plan.tile_length // onepass.LOOKAHEAD_PARTS, 1)]
            self._pass(np.append(head, np.int32(BREAK)), BACKWARD)
            return self.backward[0].copy()

        def both_ways(tile: Tile, forward: Message, backward: Message) -> tuple[Tile, Message, Message]:
            self.forward[0] = 0 if forward is None else forward
            self.backward[len(tile.tokens)] = 0 if backward is None else backward
            self._both_ways(tile)
            return tile, self.forward[len(tile.tokens)].copy(), self.backward[0]

        def is_right(tile: Tile, guess: np.ndarray, found: np.ndarray) -> bool:
            return onepass.agree(guess, found, signed=self.thresholds[BREAK] > 0)

        return onepass.guessed(len(self.plan.tile_bounds), self.plan.tile, guess_between, both_ways, is_right)

    def _both_ways(self, tile: Tile) -> None:
        if self.size <= PAIRED:
            self._pass(tile.tokens, FORWARD | BACKWARD)
        else:
            pool.run([partial(self._pass, tile.tokens, way) for way in (FORWARD, BACKWARD)], self.threads)

    def tile_value(self, tile: Tile) -> float:
        tables = self.rows, self.exponents, self.thresholds
        return messages.tile_log_likelihood(tile.tokens, tile.weights, *tables, self.forward, self.shifts)

    def value(self) -> float:
        """The weighted log-likelihood, or -inf if a forward message vanished."""
        return math.fsum(self.tile_value(tile) for tile in self.forward_tiles())

    def value_and_gradient(self, transfer: np.ndarray, start: np.ndarray, readout: np.ndarray) -> float:
        """As `value`. Unless that is -inf, write the gradients to the three arrays."""
        attempts: list[Iterator[Tile | None]] = []
        if len(self.plan.tile_bounds) > 1:
            attempts.append(self.guessed_tiles())
        attempts += [self.backward_tiles(reachable_only=only) for only in (False, True)]
        for tiles in attempts:
            values, tile = [], None
            self.gradients.fill(0)
            for tile in tiles:
                if tile is None:
                    break
                values.append(self.tile_value(tile))
                if values[-1] == -math.inf:
                    return -math.inf
                self._add_gradients(tile)
            if tile is not None and self.backpropagate(transfer, start, readout):
                break
        else:
            for gradient in transfer, start, readout:
                np.nan_to_num(gradient, copy=False)
        return math.fsum(values)

    def _add_gradients(self, tile: Tile) -> None:
        both = self.forward, self.backward
        messages.find_coefficients(
            tile.tokens, tile.weights, *both, self.shifts, self.coefficients, self.gradients
        )
        if self.forward.shape[1] == NARROW:
            return
        # A word is never split between threads, so their number does not change the order of any sum.
        edges = tile.word_ranges(1 if self.threads == 1 else _JOBS_PER_THREAD * self.threads)
        work = self.size, *tile.by_word, *both, self.coefficients, self.gradients
        add = partial(with_scratch, messages.add_word_gradients, messages.gradient_scratch(padded(self.size)))
        pool.run([partial(add, *pair, *work) for pair in pairwise(edges)], self.threads)
