"""The compiled back end: blocks that fit the cache, and two threads that meet in the middle of a chunk.

One thread takes the forward message through the first half of the blocks, while the other takes the backward
message through the second half. Each then goes on with the other's message, and runs every block both ways
from the messages noted at its bounds. So a gradient evaluates each metric twice, and stores few messages.
The halves are the same with one thread, and so is every bit of the result.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from qsclearn.engine import onepass, pool
from qsclearn.engine.bands import Band
from qsclearn.engine.trellis.chunks import Chunk, Samples
from qsclearn.engine.trellis.graph import Graph
from qsclearn.engine.trellis.layout import (
    BEFORE,
    SLOT,
    Model,
    Sums,
    Uses,
    buffers_for,
    from_rows,
    model_for,
    sums_for,
    to_rows,
)
from qsclearn.engine.trellis.sweeps import sweep
from qsclearn.engine.trellis.tables import Tables

# The numbers in each buffer of a block: three such buffers fit a second-level cache.
BLOCK_SIZE = 1 << 13
# But a block has room for this many uses at least, so that few messages are noted.
BLOCK_USES = 32
# The numbers in the forward messages that a chunk notes, and in the backward ones: 128 MB each.
_MOST_NOTED = 1 << 24
# Waking a second thread pays above this many cells, roughly.
_WORTH_A_THREAD = 100_000


class Kernel:
    """A `Backend` for the CPU. Its messages are flat NumPy arrays."""

    def __init__(self, graph: Graph, tables: Tables) -> None:
        self._band = Band.of(tables.moves.cpu().numpy())
        self._graph, self._tables, self._model = graph, tables, model_for(graph, tables, self._band)

    def costs(self) -> tuple[float, float]:
        sizes = self._model.layers[:, BEFORE] * self._model.message_width / (BLOCK_USES * _MOST_NOTED)
        return float(sizes[-1]), float(sizes[:-1].sum())

    def forward(self, chunk: Chunk, samples: Samples, alpha: np.ndarray | None) -> tuple[Tensor, np.ndarray]:
        blocks = _Blocks(self._model, chunk, samples, alpha, None)
        blocks.forward()
        return self._tensor(blocks.terms()), blocks.alphas[-1].copy()

    def gradients(
        self, chunk: Chunk, samples: Samples, alpha: np.ndarray | None, beta: np.ndarray | None
    ) -> tuple[Tensor, list[Tensor], np.ndarray]:
        terms, gradients, _, beta = self.both_ways(chunk, samples, alpha, beta)
        return terms, gradients, beta

    def guess(self, chunk: Chunk, samples: Samples) -> np.ndarray:
        """The backward message before a chunk, were its sequence to end after the chunk's first uses."""
        count = max(len(chunk.known) // onepass.LOOKAHEAD_PARTS, 1)
        head = Chunk(np.append(chunk.positions[:count], 0), *(array[:count] for array in chunk[1:]))
        return _Blocks(
            self._model, head, Samples(*(tensor[:count] for tensor in samples)), None, None
        ).backward()

    def agree(self, chunk: Chunk, guess: np.ndarray, found: np.ndarray) -> bool:
        """Whether two backward messages before a chunk are the same in all that is read of them."""
        model, position = self._model, chunk.positions[0]
        size = model.layers[min(position, model.last_layer), BEFORE] * model.message_width
        return position == 0 or onepass.agree(guess[:size], found[:size], signed=False)

    def both_ways(
        self, chunk: Chunk, samples: Samples, alpha: np.ndarray | None, beta: np.ndarray | None
    ) -> tuple[Tensor, list[Tensor], np.ndarray, np.ndarray]:
        """As `gradients`, with the forward message after the chunk before the backward one."""
        blocks = _Blocks(self._model, chunk, samples, alpha, beta)
        sums, graph, tables = blocks.smooth(), self._graph, self._tables
        branches = len(tables.means)
        gradients = [
            blocks.uses.z_gradient,
            blocks.uses.floor_gradient,
            from_rows(graph, sums.means, branches).transpose(1, 2, 0),
            from_rows(graph, sums.curvatures, branches),
            from_rows(graph, sums.heights, branches),
            sums.priors[: len(tables.priors)],
            from_rows(graph, sums.start, len(tables.start)),
            self._band.as_matrix(from_rows(graph, sums.leaving, self._model.band)),
            np.zeros(branches),
        ]
        messages = blocks.alphas[-1].copy(), blocks.betas[0].copy()
        return self._tensor(blocks.terms()), list(map(self._tensor, gradients)), *messages

    def marginals(
        self,
        chunk: Chunk,
        samples: Samples,
        alpha: np.ndarray | None,
        beta: np.ndarray | None,
        of_hidden: bool,
    ) -> tuple[Tensor, np.ndarray]:
        branch, hidden = np.indices(self._tables.means.shape[:2])
        labels = to_rows(self._graph, hidden if of_hidden else branch % self._graph.inputs).astype(np.int64)
        blocks = _Blocks(
            self._model, chunk, samples, alpha, beta, labels, not (of_hidden or self._model.register)
        )
        blocks.smooth()
        return self._tensor(blocks.uses.marginals), blocks.betas[0].copy()

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.from_numpy(array).to(self._tables.means.device)


class _Blocks:
    """A chunk cut into blocks, with the messages at their bounds. `labels` asks for marginals."""

    def __init__(
        self,
        model: Model,
        chunk: Chunk,
        samples: Samples,
        alpha: np.ndarray | None,
        beta: np.ndarray | None,
        labels: np.ndarray | None = None,
        by_row: bool = False,
    ) -> None:
        self._model, self.uses = model, _uses(chunk, samples, labels, by_row)
        count, slots = len(chunk.known), model.layers[:, SLOT]
        if model.last_layer:
            ends = np.cumsum(slots.take(chunk.positions[:-1], mode="clip"))
        else:
            ends = np.arange(slots[0], slots[0] * (count + 1), slots[0])
        size = max(BLOCK_SIZE, BLOCK_USES * int(slots.max()))
        # The forward pass alone can be split only where a sequence starts.
        starts = np.flatnonzero(chunk.positions[:-1] == 0)
        split = int(starts[np.abs(starts - count // 2).argmin()]) if len(starts) else 0
        cuts = np.searchsorted(ends, np.arange(0, ends[-1], size), side="right")
        self._bounds = np.union1d(cuts, [split, count]).astype(np.int64)
        self._split = int(np.searchsorted(self._bounds, split))
        self._capacity = min(size + int(slots.max()), int(ends[-1]))
        self._threads = pool.thread_count() if ends[-1] > _WORTH_A_THREAD else 1
        self.alphas, self.betas = (np.zeros((len(self._bounds), len(model.start))) for _ in range(2))
        if alpha is not None:
            self.alphas[0] = alpha
        if beta is not None:
            self.betas[-1] = beta

    def forward(self) -> None:
        parts = [(0, self._split), (self._split, len(self._bounds) - 1)]
        self._run([(first, last, True) for first, last in parts], smooth=False)

    def backward(self) -> np.ndarray:
        self._run([(0, len(self._bounds) - 1, False)], smooth=False)
        return self.betas[0].copy()

    def smooth(self) -> Sums:
        count = len(self._bounds) - 1
        self._run([(0, count // 2, True), (count // 2, count, False)], smooth=False)
        halves = self._run([(count // 2, count, True), (0, count // 2, False)], smooth=True)
        return Sums(*(sum(parts) for parts in zip(*halves, strict=True)))

    def terms(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            terms = np.log(self.uses.totals)
        return np.add(terms, self.uses.references, out=terms)

    def _run(self, parts: list[tuple[int, int, bool]], smooth: bool) -> list[Sums]:
        """Sweep each part, given as its first block, its last and whether to ascend."""
        model, shared = self._model, (self._bounds, self.alphas, self.betas)
        parts = [part for part in parts if part[0] < part[1]]
        sums, capacity = [sums_for(model) for _ in parts], self._capacity if smooth else 0
        jobs = [
            partial(sweep, model, self.uses, buffers_for(model, capacity), own, *shared, *part, smooth)
            for own, part in zip(sums, parts, strict=True)
        ]
        pool.run(jobs, self._threads)
        return sums


def _uses(chunk: Chunk, samples: Samples, labels: np.ndarray | None, by_row: bool) -> Uses:
    z, log_floors, present, watched = (np.ascontiguousarray(tensor.cpu().numpy()) for tensor in samples)
    count, columns = len(z), 0 if labels is None else int(labels.max()) + 1
    return Uses(
        *chunk,
        z=z,
        log_floors=log_floors,
        present=present.view(np.uint8),
        watched=watched,
        references=np.empty(count),
        floors=np.empty(count),
        totals=np.empty(count),
        z_gradient=np.zeros(z.shape),
        floor_gradient=np.zeros(count),
        marginals=np.zeros((count, columns)),
        labels=np.zeros(0, dtype=np.int64) if labels is None else labels,
        labels_by_row=by_row,
        columns=columns,
    )
