"""The back end in plain torch, for any device. No value is ever read on the host.

Each use's matrix is formed, and a `Tree` gives the messages between them. With `v u'` before the first use of
each sequence, all the sequences are one chain.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qsclearn.engine.readout.chunks import Chunk, Chunks
from qsclearn.engine.readout.model import BITS_PER_NAT, LARGEST_LOG_RATIO, Gradients, Model
from qsclearn.engine.readout.tree import Tree
from qsclearn.engine.sequences import Sequences

CHUNK_BYTES = 1 << 29  # of one matrix for each use. The peak is several times this
_VECTOR_ROWS = 2  # a use's messages and exponents take about the memory of this many more rows and columns
_LARGEST_BLOCK = 256  # by now, copying a block's matrices costs little beside their product


class _Indices(NamedTuple):
    """A chunk on the device. Its uses are grouped in blocks that share a symbol, and so K matrices."""

    symbols: Tensor  # [m]
    opens: Tensor  # [m, 1]: whether a use is the first of its sequence
    closes: Tensor  # [m, 1]: or the last
    weights: Tensor  # [m]
    block_symbols: Tensor  # [blocks]
    picks: Tensor  # [blocks, slots]: the use in each slot. Spare slots have m, which stands for zeros
    slots: Tensor  # [m]: the slot of each use, counted through all blocks


class _Forward(NamedTuple):
    """The forward pass over a chunk."""

    value: Tensor
    mixture: Tensor  # [m, K]
    matrices: Tensor  # [m, D, D]
    tree: Tree
    before: Tensor  # [m, D]: a_(t-1), with largest magnitude 1 unless it is v
    after: Tensor  # [m, D]: the matrix times that
    leaving: Tensor  # [D]


class Scan:
    """A model's value and gradients on one chunk at a time."""

    def __init__(self, model: Model, sequences: Sequences) -> None:
        longest = CHUNK_BYTES // (8 * (len(model.start) + _VECTOR_ROWS) ** 2)
        self.model, self.chunks = model, Chunks(sequences, longest, weighted=True)

    def value(self, index: int, log_densities: Tensor, entering: Tensor | None) -> tuple[Tensor, Tensor]:
        """A chunk's part of the value, and the forward message after it."""
        forward = self._forward(self._indices(index), log_densities, entering)
        return forward.value, forward.leaving

    def value_and_gradients(
        self, index: int, log_densities: Tensor, entering: Tensor | None, returning: Tensor | None
    ) -> tuple[Tensor, Tensor, Gradients]:
        """A chunk's part of the value, the backward message before it, and its finite gradients."""
        model, uses = self.model, self._indices(index)
        value, mixture, matrices, tree, before, after, _ = self._forward(uses, log_densities, entering)
        backward, leaving = tree.backward(model.readout if returning is None else returning)
        del tree
        backward = torch.where(uses.closes, model.readout, backward)
        coefficients = (uses.weights * BITS_PER_NAT / (backward * after).sum(-1))[:, None]
        counted = uses.weights[:, None] != 0
        backward = torch.where(counted, backward * coefficients, 0.0)
        start = torch.where(uses.opens, (backward[:, None] @ matrices)[:, 0], 0.0).sum(0)
        readout = torch.where(uses.closes & counted, after * coefficients, 0.0).sum(0)

        outers = (_blocks(backward, uses)[..., None] * _blocks(before, uses)[..., None, :]).flatten(2)
        flat = model.matrices.flatten(2)
        # Unlike index_add_, this adds in a fixed order on CUDA.
        sums = torch.zeros_like(flat).index_put_(
            (uses.block_symbols,), _blocks(mixture, uses).mT @ outers, accumulate=True
        )
        transfer = (sums / model.norms[..., None]).view(model.matrices.shape)
        densities = mixture * (outers @ flat[uses.block_symbols].mT).flatten(0, 1)[uses.slots]
        return value, leaving, Gradients(*(g.nan_to_num_() for g in (transfer, start, readout, densities)))

    def _indices(self, index: int) -> _Indices:
        device = self.model.matrices.device
        # Tensors made in inference mode could not serve a later call outside it.
        with torch.inference_mode(False):
            return self.chunks.cached(device, index, lambda: _moved(self.chunks[index], device))

    def _forward(self, uses: _Indices, log_densities: Tensor, entering: Tensor | None) -> _Forward:
        model, size = self.model, len(self.model.start)
        log_norms, counted = model.log_norms[uses.symbols], uses.weights != 0
        offsets = (log_densities + log_norms).amax(1, keepdim=True)
        exponents = log_densities + log_norms.nan_to_num(neginf=0.0) - offsets
        mixture = torch.where(offsets.isfinite(), exponents.clamp_(max=LARGEST_LOG_RATIO).exp_(), 0.0)
        blocks = _blocks(mixture, uses) @ model.matrices.flatten(2)[uses.block_symbols]
        matrices = blocks.view(-1, size, size)[uses.slots]
        del blocks

        # A sequence of weight 0 may be impossible, so the messages pass it by.
        links = torch.where(
            uses.opens[..., None], (matrices @ model.start)[..., None] * model.readout, matrices
        )
        identity = torch.eye(size, dtype=links.dtype, device=links.device)
        links = torch.where(counted[:, None, None], links, identity)
        tree = Tree(links, model.readout if entering is None else entering)
        directions = _normalised(tree.before)
        leaving = _normalised(links[-1] @ directions[-1])
        before = torch.where(uses.opens, model.start, directions)
        after = (matrices @ before[..., None])[..., 0]

        largest, totals, closes = after.abs().amax(1), after @ model.readout, uses.closes[:, 0]
        possible = largest > model.threshold * before.abs().amax(1)
        possible &= ~closes | (totals > model.threshold * largest * model.readout.abs().max())
        terms = torch.where(closes, totals, largest).log2() + offsets[:, 0] * BITS_PER_NAT
        value = torch.where(counted, terms * uses.weights, 0.0).sum()
        value = torch.where((possible | ~counted).all(), value, -math.inf)
        return _Forward(value, mixture, matrices, tree, before, after, leaving)


def _normalised(messages: Tensor) -> Tensor:
    return (messages / messages.abs().amax(-1, keepdim=True)).nan_to_num_(0.0)


def _blocks(rows: Tensor, uses: _Indices) -> Tensor:
    """`[m, width]` as `[blocks, slots, width]`."""
    return torch.cat([rows, torch.zeros_like(rows[:1])])[uses.picks]


def _moved(chunk: Chunk, device: torch.device) -> _Indices:
    counts, length = np.bincount(chunk.symbols), len(chunk.symbols)
    # At this size, the spare slots are at most an eighth as many as the uses.
    size = int(np.clip(length // (8 * np.count_nonzero(counts)), 1, _LARGEST_BLOCK))
    blocks = -(-counts // size)
    spares = blocks * size - counts
    slots = np.empty(length, np.int64)
    slots[np.argsort(chunk.symbols, kind="stable")] = np.arange(length) + np.repeat(
        spares.cumsum() - spares, counts
    )
    picks = np.full(blocks.sum() * size, length)
    picks[slots] = np.arange(length)
    sequences = chunk.edges[:-1, None], chunk.edges[1:, None], chunk.weights
    groups = np.repeat(np.arange(len(counts)), blocks), picks.reshape(-1, size), slots
    return _Indices(*(torch.from_numpy(array).to(device) for array in (chunk.symbols, *sequences, *groups)))
