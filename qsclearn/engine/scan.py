"""The likelihood and its gradient in plain torch, for any device.

With `v u'` at each break, all the sequences are one chain, whose messages `pieces` finds. They are those of
eqs. (89)-(92), and the gradient is that of (93)-(94). Every tensor has one leading axis of models.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qsclearn.engine.groups import Groups, grouped
from qsclearn.engine.pieces import IDENTITY, Chain, Pieces, chain_length, piece_length, side_by_side
from qsclearn.engine.plan import BREAK, plan_for
from qsclearn.engine.sequences import Sequences
from qsclearn.engine.words import ROUND_OFF

_RESTART = IDENTITY + 1  # the token of a break. The symbols that occur come after it


class _Stretch(NamedTuple):
    """As many tokens as fit in memory at once. Positions are in the order `[step, piece]`."""

    pieces: Pieces
    groups: Groups
    owners: Tensor  # the sequence at each position; a break belongs to the one that it ends


class _Layout(NamedTuple):
    """Sequences on a device. They are laid out once, so that an evaluation has only fixed shapes."""

    symbols: Tensor  # those that occur
    weights: Tensor  # of each sequence, with a 0 before the first and after the last
    stretches: list[_Stretch]


def scan(
    transfer: Tensor, start: Tensor, readout: Tensor, sequences: Sequences, gradient: bool
) -> list[Tensor]:
    """The value for each model and, if asked, its gradients in the three tensors."""
    models, _, size, _ = transfer.shape
    symbols, weights, stretches = _layout_for(sequences, size, models, transfer.device)
    entries = torch.cat([transfer.flatten(1), start, readout.expand_as(start)], dim=1)
    threshold = (entries < 0).any(1, keepdim=True).double() * ROUND_OFF
    possible = entries.isfinite().all(1)
    # A harmless model stands in for one that is not finite, so that the others' sweeps can end.
    start, readout = (torch.where(possible[:, None], end, 1.0) for end in (start, readout))
    identity = torch.eye(size, dtype=start.dtype, device=start.device).expand(models, 1, size, size)
    restart = start[:, None, :, None] * readout[:, None, None, :]
    occurring = torch.where(possible[:, None, None, None], transfer.index_select(1, symbols), 1.0)
    matrices = torch.cat([identity, restart, occurring], dim=1)
    norms = matrices.abs().amax((-2, -1), keepdim=True)
    matrices /= norms.masked_fill_(norms == 0, 1.0)

    def chain_of(stretch: _Stretch, first: Tensor) -> Chain:
        return Chain(matrices[:, :, None], stretch.pieces, first, start)

    def totals_of(chain: Chain) -> Tensor:
        return (chain.messages.flatten(1, 2) @ readout[..., None])[:, : chain.pieces.tokens.numel(), 0]

    value, entering, chain = start.new_zeros(models), [readout], None
    for stretch in stretches:
        del chain  # before the next one is made
        chain, tokens = chain_of(stretch, entering[-1]), stretch.pieces.tokens.flatten()
        scales = chain.scales.flatten(1)
        possible &= ((scales > threshold) & ((totals_of(chain) > 0) | (tokens != _RESTART))).all(1)
        terms = scales.log2() + norms.flatten(1).log2().index_select(1, tokens)
        value += (terms * weights.index_select(0, stretch.owners)).sum(1)
        entering.append(chain.leaving)
    results = [torch.where(possible, value, -math.inf)]
    if not gradient:
        return results

    sums, ends, last = torch.zeros_like(matrices), start.new_zeros(2, models, 1, size), entering.pop()
    for stretch in reversed(stretches):
        first = entering.pop()
        chain = chain or chain_of(stretch, first)
        backward, last = chain.backward(last, readout)
        before, backward, totals = chain.messages.flatten(1, 2), backward.flatten(1, 2), totals_of(chain)
        breaks, own = stretch.pieces.tokens.flatten() == _RESTART, weights.index_select(0, stretch.owners)
        following = weights.index_select(0, stretch.owners + breaks)
        ends[0] += torch.where(breaks, following * totals / norms[:, _RESTART, 0], 0.0)[:, None] @ backward
        ends[1] += torch.where(breaks, own / totals, 0.0)[:, None] @ before[:, : len(own)]
        stretch.groups.add_outers(sums, backward.mul_(own[:, None]), before)
        chain = None
        del before, backward
    full = torch.zeros_like(transfer).index_copy_(1, symbols, (sums / norms)[:, _RESTART + 1 :])
    for part in full, *ends.squeeze(2):
        mask = possible.view(-1, *[1] * (part.ndim - 1))
        results.append(torch.where(mask, (part / math.log(2)).nan_to_num(), 0.0))
    return results


def _layout_for(sequences: Sequences, size: int, models: int, device: torch.device) -> _Layout:
    plan = plan_for(sequences, 1, merge=False)  # single symbols are the same at every size
    length = min(chain_length(size, models), len(plan.stream))

    def build() -> _Layout:
        stretches, before = [], 0
        for begin in range(0, len(plan.stream), length):
            words = plan.stream[begin : begin + length]
            tokens = torch.from_numpy(words.astype(np.int32)).to(device) + (_RESTART - BREAK)
            stretches.append(_stretch(tokens, len(plan.symbols) + 2, size, before))
            before += int(np.count_nonzero(words == BREAK))
        symbols, weights = (torch.from_numpy(array).to(device) for array in (plan.symbols, plan.weights))
        return _Layout(symbols, weights, stretches)

    return sequences.on_device(("scan", length, piece_length(size, length), device), build)


def _stretch(tokens: Tensor, alphabet: int, size: int, breaks_before: int) -> _Stretch:
    pieces, breaks = Pieces.of(tokens, alphabet, size), (tokens == _RESTART).int()
    owners = side_by_side(breaks.cumsum(0) - breaks + breaks_before, len(pieces.tokens), 0)
    return _Stretch(pieces, grouped(pieces.tokens.view(1, -1), alphabet)[0], owners.flatten().int())
