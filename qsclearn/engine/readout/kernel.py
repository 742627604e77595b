"""The CPU back end.

For a gradient, the two messages meet in the middle of a chunk. Each is stored on its way there, and then
crosses the other half, where it finds the opposite message waiting. So two threads have equal work, only one
message is stored for each use, and no sum depends on whether there is a second thread.
"""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from qsclearn.engine import pool
from qsclearn.engine.checks import on_host
from qsclearn.engine.readout import loops
from qsclearn.engine.readout.chunks import CHUNK_DENSITIES, Chunk, Chunks
from qsclearn.engine.readout.loops import GRADIENT, REACHABLE, STORE
from qsclearn.engine.readout.model import Gradients, Model
from qsclearn.engine.sequences import Sequences
from qsclearn.engine.simd import padded
from qsclearn.engine.words import BITS_PER_NAT

# In multiplications, roughly: the work above which waking a second thread pays, and an outcome's fixed cost.
_WORTH_A_THREAD, _OUTCOME_OVERHEAD = 2_000_000, 60
_ALIGNMENT = 8  # numbers in a cache line. A vector that straddles two lines loads slowly
_NO_MESSAGES, _NO_TERMS, _NO_GRADIENTS = np.empty((0, 0)), np.empty(0), np.empty((0, 0, 0, 0))


def aligned_empty(*shape: int) -> np.ndarray:
    """An array with cache lines of its own, which therefore no other thread writes to."""
    count = math.prod(shape)
    memory = np.empty(count + 2 * _ALIGNMENT)
    return memory[-memory.ctypes.data // 8 % _ALIGNMENT :][:count].reshape(shape)


def _zeros(*shape: int) -> np.ndarray:
    array = aligned_empty(*shape)
    array.fill(0)
    return array


class Recursion:
    """The recursion in one direction over one chunk: its message, and what it has added up so far."""

    def __init__(self, kernel: "Kernel", chunk: Chunk, message: np.ndarray | None, *, forward: bool) -> None:
        self.chunk, self.size, self.forward = tuple(chunk), kernel.size, forward
        self.matrices = kernel.columns if forward else kernel.rows
        self.ends = (kernel.ends if forward else kernel.ends[::-1]).copy()
        self.threshold = kernel.threshold if forward else 0.0  # the forward message decides what is possible
        self.message, self.end_gradient = _zeros(kernel.width), _zeros(kernel.width)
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
            self.gradients = _zeros(*self.matrices.shape)
        model = mixture, self.size, self.matrices, self.ends, self.threshold
        outputs = own, other, terms, self.gradients, self.end_gradient
        self.value = loops.pass_uses(order, tasks, self.chunk, *model, self.message, self.value, *outputs)


class Kernel:
    """A model's tables on the host, and its value and gradients on one chunk at a time."""

    def __init__(self, model: Model, sequences: Sequences, *, weighted: bool = True) -> None:
        self.chunks = Chunks(sequences, CHUNK_DENSITIES // model.matrices.shape[1], weighted=weighted)
        self.device = model.matrices.device
        self.matrices, self.norms, self.log_norms = map(
            on_host, (model.matrices, model.norms, model.log_norms)
        )
        self.size, self.threshold = len(model.start), float(model.threshold)
        size, self.width = self.size, padded(self.size)
        self.rows, self.columns = (_zeros(*self.norms.shape, self.width, self.width) for _ in range(2))
        self.rows[..., :size, :size], self.columns[..., :size, :size] = self.matrices, self.matrices.mT
        self.ends = np.zeros((2, self.width))
        self.ends[:, :size] = on_host(model.start), on_host(model.readout)
        self.scalar = size == 1 and not self.threshold and self.ends[:, 0].all()
        work = min(self.chunks.uses, self.chunks.length) * self.norms.shape[1] * (_OUTCOME_OVERHEAD + size**2)
        self.threads = min(pool.thread_count(), 2) if work > _WORTH_A_THREAD else 1

    def mixture(
        self, chunk: Chunk, log_densities: Tensor, log_norms: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mixture `[m, K]` and the offsets `[m]` that `Model` defines, by default for its own norms."""
        given, norms = on_host(log_densities), self.log_norms if log_norms is None else log_norms
        mixture, offsets = np.empty(given.shape), np.empty(len(given))
        jobs = [
            partial(loops.find_mixture, chunk.symbols[half], given[half], norms, mixture[half], offsets[half])
            for half in _halves(chunk)
        ]
        pool.run(jobs, self.threads)
        return mixture, offsets

    def value(
        self, index: int, log_densities: Tensor, entering: np.ndarray | None
    ) -> tuple[Tensor, np.ndarray | None]:
        """A chunk's part of the value, and the forward message after it."""
        chunk = self.chunks[index]
        mixture, offsets = self.mixture(chunk, log_densities)
        if self.scalar:
            return self._with_offsets(self._scalars(chunk, mixture, False)[0], chunk, offsets), None
        forward = Recursion(self, chunk, entering, forward=True)
        forward.cross(slice(None), mixture)
        return self._with_offsets(forward.value, chunk, offsets), forward.message

    def value_and_gradients(
        self, index: int, log_densities: Tensor, entering: np.ndarray | None, returning: np.ndarray | None
    ) -> tuple[Tensor, np.ndarray | None, Gradients]:
        """A chunk's part of the value, the backward message before it, and its finite gradients."""
        chunk, leaving = self.chunks[index], None
        for reachable_only in False, True:
            mixture, offsets = self.mixture(chunk, log_densities)
            with np.errstate(over="ignore", invalid="ignore"):
                if self.scalar:
                    value, gradients = self._scalars(chunk, mixture, True)
                else:
                    messages = entering, returning
                    value, leaving, gradients = self._both_ways(chunk, mixture, *messages, reachable_only)
                finite = all(np.isfinite(gradient).all() for gradient in gradients)
                gradients[0] = gradients[0] / self.norms[..., None, None]
            if finite or value == -math.inf:
                break
        arrays = *map(np.nan_to_num, gradients), mixture if finite else np.nan_to_num(mixture)
        tensors = (torch.from_numpy(array).to(self.device) for array in arrays)
        return self._with_offsets(value, chunk, offsets), leaving, Gradients(*tensors)

    def _both_ways(
        self,
        chunk: Chunk,
        mixture: np.ndarray,
        entering: np.ndarray | None,
        returning: np.ndarray | None,
        reachable_only: bool,
    ) -> tuple[float, np.ndarray, list[np.ndarray]]:
        """The value, the backward message and the gradients in the scaled model. Overwrites `mixture`.

        A state that is never reached can be over 1e308 times as likely as the others, and push them out of
        the backward message. `reachable_only` drops such states, for which the forward pass must go first.
        """
        forward = Recursion(self, chunk, entering, forward=True)
        backward = Recursion(self, chunk, returning, forward=False)
        early, late = (slice(None), slice(0)) if reachable_only else _halves(chunk)
        stored, size = aligned_empty(len(mixture), self.width), self.size
        outward = (forward, early, STORE), (backward, late, STORE)
        onward = (forward, late, GRADIENT), (backward, early, GRADIENT | REACHABLE * reachable_only)
        for stage in outward, onward:
            jobs = [partial(way.cross, uses, mixture, tasks, stored, stored) for way, uses, tasks in stage]
            pool.run(jobs, self.threads)
        transfer = (forward.gradients + backward.gradients.mT)[..., :size, :size]
        ends = backward.end_gradient[:size], forward.end_gradient[:size]
        return forward.value, backward.message, [transfer, *ends]

    def _scalars(self, chunk: Chunk, mixture: np.ndarray, gradient: bool) -> tuple[float, list[np.ndarray]]:
        """The value and the gradients of `_both_ways` at D = 1, where the uses are independent."""
        terms, scalars = np.empty(len(mixture)), self.matrices.reshape(self.norms.shape)
        sums = [_zeros(len(scalars) * gradient, self.norms.shape[1]) for _ in range(2)]
        jobs = [
            partial(
                loops.mix_scalars, chunk.symbols[h], chunk.weights[h], mixture[h], scalars, terms[h], total
            )
            for h, total in zip(_halves(chunk), sums, strict=True)
        ]
        pool.run(jobs, self.threads)
        closed, ends = chunk.weights[chunk.edges[1:]].sum(), self.ends[:, :1]
        possible = terms.min() > -math.inf
        value = (chunk.weights * terms).sum() + closed * np.log2(ends).sum() if possible else -math.inf
        return value, [(sums[0] + sums[1])[..., None, None], *(closed * BITS_PER_NAT / ends)]

    def _with_offsets(self, value: float, chunk: Chunk, offsets: np.ndarray) -> Tensor:
        total = value + (chunk.weights * offsets).sum() * BITS_PER_NAT
        return torch.tensor(total, dtype=torch.float64, device=self.device)


def _halves(chunk: Chunk) -> tuple[slice, slice]:
    middle = len(chunk.symbols) // 2
    return slice(middle), slice(middle, None)
