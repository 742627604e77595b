"""The CPU back end.

For a gradient, the two messages meet in the middle of a chunk. Each is stored on its way there, and then
crosses the other half, where it finds the opposite message waiting. So two threads have equal work, only one
message is stored for each use, and no sum depends on whether there is a second thread.
"""

import math
from functools import partial
from typing import Self

import numpy as np
import torch
from torch import Tensor

from qsclearn.engine import pool
from qsclearn.engine.checks import on_host
from qsclearn.engine.onepass import LOOKAHEAD_PARTS
from qsclearn.engine.readout import loops
from qsclearn.engine.readout.chunks import CHUNK_DENSITIES, Chunk, Chunks
from qsclearn.engine.readout.loops import GRADIENT, REACHABLE, STORE
from qsclearn.engine.readout.model import Gradients, Model
from qsclearn.engine.sequences import Sequences
from qsclearn.engine.simd import padded
from qsclearn.engine.vectors import WIDE
from qsclearn.engine.words import BITS_PER_NAT
from qsclearn.engine.workspace import aligned_zeros, with_scratch, workspace

# In multiplications, roughly: the work above which waking a second thread pays, and an outcome's fixed cost.
_WORTH_A_THREAD, _OUTCOME_OVERHEAD = 2_000_000, 60
_NO_MESSAGES, _NO_TERMS, _NO_GRADIENTS = np.empty((0, 0)), np.empty(0), np.empty((0, 0, 0, 0))


class Recursion:
    """The recursion in one direction over one chunk: its message, and what it has added up so far."""

    def __init__(self, kernel: "Kernel", chunk: Chunk, message: np.ndarray | None, *, forward: bool) -> None:
        self.chunk = chunk.symbols, chunk.edges.view(np.uint8), chunk.weights
        self.size, self.forward = kernel.size, forward
        self.matrices = kernel.columns if forward else kernel.rows
        self.ends = (kernel.ends if forward else kernel.ends[::-1]).copy()
        self.threshold = kernel.threshold if forward else 0.0  # the forward message decides what is possible
        self.message, self.end_gradient = aligned_zeros(kernel.width), aligned_zeros(kernel.width)
        if message is not None:
            self.message[:] = message
        self.value, self.gradients = 0.0, _NO_GRADIENTS

    def cross(
        self,
        uses: slice,
        mixture: np.ndarray,
        tasks: int = 0,
        own: np.ndarray = _NO_MESSAGES,
        other: np.ndarray = _NO_MESSAGES,
        terms: np.ndarray = _NO_TERMS,
    ) -> None:
        """Pass some of the chunk's uses. The other arguments are those of `loops.pass_uses`."""
        begin, end, _ = uses.indices(len(mixture))
        order = (begin, end, 1) if self.forward else (end - 1, begin - 1, -1)
        if tasks & GRADIENT:
            self.gradients = aligned_zeros(*self.matrices.shape)
        model = mixture.T, self.size, self.matrices, self.ends, self.threshold
        outputs = own, other, terms, self.gradients, self.end_gradient
        arguments = order, tasks, self.chunk, *model, self.message, self.value, *outputs
        scratch = loops.scratch_for(self.matrices, tasks)
        self.value = with_scratch(loops.pass_uses, scratch, *arguments)


class Kernel:
    """A model's tables on the host, and its value and gradients on one chunk at a time."""

    def __init__(
        self, model: Model, sequences: Sequences, device: torch.device, weighted: bool = True
    ) -> None:
        self.chunks = Chunks(sequences, CHUNK_DENSITIES // model.matrices.shape[1], weighted=weighted)
        self.device, (self.matrices, self.norms, self.log_norms) = device, model[:3]
        self.size, self.threshold = len(model.start), float(model.threshold)
        size, self.width = self.size, padded(self.size)
        self.rows, self.columns = (aligned_zeros(*self.norms.shape, self.width, self.width) for _ in range(2))
        self.rows[..., :size, :size], self.columns[..., :size, :size] = self.matrices, self.matrices.mT
        self.ends = np.zeros((2, self.width))
        self.ends[:, :size] = model.start, model.readout
        work = min(self.chunks.uses, self.chunks.length) * self.norms.shape[1] * (_OUTCOME_OVERHEAD + size**2)
        self.threads = min(pool.thread_count(), 2) if work > _WORTH_A_THREAD else 1

    def mixture(
        self, chunk: Chunk, log_densities: Tensor, log_norms: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mixture `[m, K]` and the offsets `[m]` that `Model` defines, by default for its own norms."""
        found = _Mixture(chunk, log_densities, self.log_norms if log_norms is None else log_norms)
        found.fill_all(self.threads)
        return found.values, found.offsets

    def value(
        self, index: int, log_densities: Tensor, entering: np.ndarray | None
    ) -> tuple[Tensor, np.ndarray]:
        """A chunk's part of the value, and the forward message after it."""
        chunk = self.chunks[index]
        mixture = _Mixture(chunk, log_densities, self.log_norms).fill_all(self.threads)
        forward = Recursion(self, chunk, entering, forward=True)
        forward.cross(slice(None), mixture.values)
        return self._with_offsets(forward.value, mixture), forward.message

    def value_and_gradients(
        self, index: int, log_densities: Tensor, entering: np.ndarray | None, returning: np.ndarray | None
    ) -> tuple[Tensor, np.ndarray, Gradients]:
        """A chunk's part of the value, the backward message before it, and its finite gradients."""
        value, _, leaving, gradients = self.both_ways(index, log_densities, entering, returning)
        return value, leaving, gradients

    def both_ways(
        self, index: int, log_densities: Tensor, entering: np.ndarray | None, returning: np.ndarray | None
    ) -> tuple[Tensor, np.ndarray, np.ndarray, Gradients]:
        """As `value_and_gradients`, with the forward message after the chunk in second place."""
        chunk = self.chunks[index]
        for reachable in False, True:
            mixture = _Mixture(chunk, log_densities, self.log_norms)
            with np.errstate(over="ignore", invalid="ignore"):
                value, after, before, gradients = self._meet(chunk, mixture, entering, returning, reachable)
                finite = all(np.isfinite(gradient).all() for gradient in gradients)
                gradients[0] = gradients[0] / self.norms[..., None, None]
            if finite or value == -math.inf:
                break
        gradients.append(mixture.values)
        if not (finite and np.isfinite(gradients[0]).all()):
            gradients = [np.nan_to_num(array) for array in gradients]
        tensors = (torch.as_tensor(array, device=self.device) for array in gradients)
        return self._with_offsets(value, mixture), after, before, Gradients(*tensors)

    def guess(self, index: int, log_densities: Tensor) -> np.ndarray:
        """The backward message before a chunk, were its sequence to end after the chunk's first uses."""
        count, (symbols, edges, weights) = max(self.chunks.length // LOOKAHEAD_PARTS, 1), self.chunks[index]
        head = Chunk(symbols[:count], np.append(edges[:-1][:count], True), weights[:count])
        backward = Recursion(self, head, None, forward=False)
        backward.cross(slice(None), _Mixture(head, log_densities[:count], self.log_norms).fill_all(1).values)
        return backward.message

    def _meet(
        self,
        chunk: Chunk,
        mixture: "_Mixture",
        entering: np.ndarray | None,
        returning: np.ndarray | None,
        reachable_only: bool,
    ) -> tuple[float, np.ndarray, np.ndarray, list[np.ndarray]]:
        """The value, both messages and the gradients in the scaled model. Fills and overwrites `mixture`.

        A state that is never reached can be over 1e308 times as likely as the others, and push them out of
        the backward message. `reachable_only` drops such states, for which the forward pass must go first.
        """
        forward = Recursion(self, chunk, entering, forward=True)
        backward = Recursion(self, chunk, returning, forward=False)
        early, late = (slice(None), slice(0)) if reachable_only else _halves(chunk)
        (stored,), size = workspace.arrays((((len(chunk.symbols), self.width), np.float64),)), self.size

        def outward(way: Recursion, uses: slice, halves: tuple[int, ...]) -> None:
            for half in halves:
                mixture.fill(half)
            way.cross(uses, mixture.values, STORE, stored, stored)

        owned = ((0, 1), ()) if reachable_only else ((0,), (1,))
        pool.run(
            [partial(outward, forward, early, owned[0]), partial(outward, backward, late, owned[1])],
            self.threads,
        )
        returning_tasks = GRADIENT | REACHABLE if reachable_only else GRADIENT
        onward = (forward, late, GRADIENT), (backward, early, returning_tasks)
        pool.run(
            [partial(way.cross, uses, mixture.values, tasks, stored, stored) for way, uses, tasks in onward],
            self.threads,
        )
        transfer = (forward.gradients + backward.gradients.mT)[..., :size, :size]
        ends = backward.end_gradient[:size], forward.end_gradient[:size]
        return forward.value, forward.message, backward.message, [transfer, *ends]

    def _with_offsets(self, value: float, mixture: "_Mixture") -> Tensor:
        return torch.tensor(value + sum(mixture.sums) * BITS_PER_NAT, dtype=torch.float64, device=self.device)


class _Mixture:
    """A chunk's mixture and offsets, found half by half. In memory, each outcome's `values` are adjacent."""

    def __init__(self, chunk: Chunk, log_densities: Tensor, log_norms: np.ndarray) -> None:
        given, self._halves = on_host(log_densities.T), _halves(chunk)
        self.values, self.offsets, self.sums = np.empty(given.shape).T, np.empty(given.shape[1]), [0.0, 0.0]
        self._arguments = chunk.symbols, chunk.weights, given, log_norms, self.values.T, self.offsets

    def fill(self, half: int) -> None:
        uses, norms = self._halves[half], ((len(self.values.T), WIDE), np.float64)
        self.sums[half] = with_scratch(loops.find_mixture, (norms,), uses.start, uses.stop, *self._arguments)

    def fill_all(self, threads: int) -> Self:
        pool.run([partial(self.fill, half) for half in (0, 1)], threads)
        return self


def _halves(chunk: Chunk) -> tuple[slice, slice]:
    middle = len(chunk.symbols) // 2
    return slice(0, middle), slice(middle, len(chunk.symbols))
