"""The back end in plain torch, for any device.

With `v u'` before the first use of each sequence, all the sequences are one chain, whose messages `pieces`
finds.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qsclearn.engine.groups import Groups, grouped
from qsclearn.engine.pieces import IDENTITY, Chain, Pieces, chain_length, side_by_side
from qsclearn.engine.readout.chunks import Chunk, Chunks
from qsclearn.engine.readout.model import LARGEST_LOG_RATIO, Gradients, Model
from qsclearn.engine.sequences import Sequences
from qsclearn.engine.words import BITS_PER_NAT


class _Indices(NamedTuple):
    """A chunk on the device."""

    symbols: Tensor  # [m]
    opens: Tensor  # [m, 1]: whether a use is the first of its sequence
    closes: Tensor  # [m, 1]: or the last
    weights: Tensor  # [m]
    links: Tensor  # those of `Scan.links` that occur
    pieces: Pieces  # its tokens count through `links`
    groups: Groups  # of the symbols


class _Forward(NamedTuple):
    """The forward pass over a chunk."""

    value: Tensor
    mixture: Tensor  # [m, K]
    chain: Chain
    before: Tensor  # [m, D]: a_(t-1), with largest magnitude 1 unless it is v
    parts: Tensor  # [m, K, D]: each outcome's weighted matrix times that
    after: Tensor  # [m, D]: their sum


class Scan:
    """A model's value and gradients on one chunk at a time.

    Attributes:
        links: `[1 + 2 S, K, D, D]`: the identity, each symbol's matrices, and those times `v u'`.
    """

    def __init__(self, model: Model, sequences: Sequences) -> None:
        _, outcomes, size, _ = model.matrices.shape
        self.model, self.chunks = model, Chunks(sequences, chain_length(size, outcomes), weighted=True)
        identity = torch.eye(size, dtype=torch.float64, device=model.start.device)
        opening = (model.matrices @ model.start)[..., None] * model.readout
        self.links = torch.cat([identity.expand(1, outcomes, size, size), model.matrices, opening])

    def value(self, index: int, log_densities: Tensor, entering: Tensor | None) -> tuple[Tensor, Tensor]:
        """A chunk's part of the value, and the forward message after it."""
        forward = self._forward(self._indices(index), log_densities, entering)
        return forward.value, forward.chain.leaving

    def value_and_gradients(
        self, index: int, log_densities: Tensor, entering: Tensor | None, returning: Tensor | None
    ) -> tuple[Tensor, Tensor, Gradients]:
        """A chunk's part of the value, the backward message before it, and its finite gradients."""
        model, uses = self.model, self._indices(index)
        value, mixture, chain, before, parts, after = self._forward(uses, log_densities, entering)
        last = model.readout[None]
        backward, leaving = chain.backward(last if returning is None else returning, last)
        del chain
        backward = torch.where(uses.closes, model.readout, _by_use(backward, len(after)))
        coefficients = (uses.weights * BITS_PER_NAT / (backward * after).sum(-1))[:, None]
        counted = uses.weights[:, None] != 0
        backward = torch.where(counted, backward * coefficients, 0.0).nan_to_num_(0.0, 0.0, 0.0)
        readout = torch.where(uses.closes & counted, after * coefficients, 0.0).sum(0)
        densities = (parts @ backward[..., None])[..., 0]
        del parts

        # The last column sums the backward messages of the uses that open a sequence.
        left, right = (mixture[..., None] * backward[:, None]).flatten(1), torch.cat([before, uses.opens], 1)
        sums = left.new_zeros(1, len(model.matrices), left.shape[1], right.shape[1])
        sums = uses.groups.add_outers(sums, left[None], right[None])[0]
        start = sums[..., -1].flatten().nan_to_num(0.0, 0.0, 0.0) @ model.matrices.flatten(0, 2)
        transfer = sums[..., :-1].unflatten(1, (mixture.shape[1], -1)) / model.norms[..., None, None]
        return value, leaving, Gradients(*(g.nan_to_num_() for g in (transfer, start, readout, densities)))

    def _indices(self, index: int) -> _Indices:
        chunks, matrices = self.chunks, self.model.matrices
        key = "readout", chunks.length, matrices.shape, matrices.device
        return chunks.sequences.chunk_on_device(key, index, lambda: _moved(chunks[index], matrices))

    def _forward(self, uses: _Indices, log_densities: Tensor, entering: Tensor | None) -> _Forward:
        model, (count, outcomes) = self.model, log_densities.shape
        log_norms, counted = model.log_norms[uses.symbols], uses.weights != 0
        offsets = (log_densities + log_norms).amax(1, keepdim=True)
        exponents = log_densities + log_norms.nan_to_num(neginf=0.0) - offsets
        mixture = torch.where(offsets.isfinite(), exponents.clamp_(max=LARGEST_LOG_RATIO).exp_(), 0.0)

        shares = torch.where(counted[:, None], mixture, 1 / outcomes)
        shares = side_by_side(shares, len(uses.pieces.tokens), 1 / outcomes)
        first = model.readout[None] if entering is None else entering
        chain = Chain(self.links[None, uses.links], uses.pieces, first, model.start[None], shares)
        before = torch.where(uses.opens, model.start, _by_use(chain.messages[:, :-1], count))
        parts = uses.groups.times(before[None], model.matrices.flatten(1, 2).mT[None])
        parts = parts.view(count, outcomes, -1).mul_(mixture[..., None])
        after = parts.sum(1)

        largest, totals, closes = after.abs().amax(1), after @ model.readout, uses.closes[:, 0]
        possible = largest > model.threshold * before.abs().amax(1)
        possible &= ~closes | (totals > model.threshold * largest * model.readout.abs().max())
        terms = torch.where(closes, totals, largest).log2() + offsets[:, 0] * BITS_PER_NAT
        value = torch.where(counted, terms * uses.weights, 0.0).sum()
        value = torch.where((possible | ~counted).all(), value, -math.inf)
        return _Forward(value, mixture, chain, before, parts, after)


def _by_use(messages: Tensor, uses: int) -> Tensor:
    """`[1, step, piece, D]` as `[use, D]`."""
    return messages[0].transpose(0, 1).flatten(0, 1)[:uses]


def _moved(chunk: Chunk, matrices: Tensor) -> _Indices:
    alphabet, _, size, _ = matrices.shape
    # A sequence of weight 0 may be impossible, so the messages pass it by.
    links = np.where(chunk.weights != 0, 1 + chunk.symbols + alphabet * chunk.edges[:-1], IDENTITY)
    occurs = np.bincount(links) > 0
    occurs[IDENTITY] = True
    sequences = chunk.edges[:-1, None], chunk.edges[1:, None], chunk.weights
    arrays = chunk.symbols, *sequences, np.flatnonzero(occurs), (np.cumsum(occurs) - 1)[links]
    symbols, opens, closes, weights, occurring, tokens = (
        torch.from_numpy(array).to(matrices.device) for array in arrays
    )
    pieces, (groups,) = Pieces.of(tokens, len(occurring), size), grouped(symbols[None], alphabet)
    return _Indices(symbols, opens, closes, weights, occurring, pieces, groups)
