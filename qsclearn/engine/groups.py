"""Positions in blocks that share a symbol, so that no matrix is copied for each position.

The indices are found on the device, and their shapes depend on no value, so nothing is read on the host.
"""

from typing import NamedTuple

import torch
from torch import Tensor

_LARGEST_BLOCK = 256  # by now, copying a block's matrix costs little beside its product


class Groups(NamedTuple):
    """Vectors are `[model, position, D]`, and matrices `[model, symbol, row, column]`."""

    symbols: Tensor  # of each block
    picks: Tensor  # the position in each slot of each block, or 0 in a spare slot
    spare: Tensor  # whether each slot is spare
    slots: Tensor  # of each position

    def times(self, vectors: Tensor, matrices: Tensor) -> Tensor:
        """Each row vector times the matrix of its symbol."""
        products = self._blocks(vectors) @ matrices.index_select(1, self.symbols)
        return products.flatten(1, 2).index_select(1, self.slots)

    def add_outers(self, sums: Tensor, left: Tensor, right: Tensor) -> Tensor:
        """Add `outer(left, right)` at each position to the matrix of its symbol, in place."""
        left = self._blocks(left).masked_fill_(self.spare.view(len(self.symbols), -1, 1), 0.0)
        outers = left.mT @ self._blocks(right)
        # Unlike index_add_, this adds in a fixed order on CUDA.
        sums.transpose(0, 1).index_put_((self.symbols,), outers.transpose(0, 1), accumulate=True)
        return sums

    def _blocks(self, vectors: Tensor) -> Tensor:
        return vectors.index_select(1, self.picks).unflatten(1, (len(self.symbols), -1))


def block_shape(positions: int, alphabet: int) -> tuple[int, int]:
    """Enough blocks for any symbols, and their size. At most a third of the slots are spare."""
    size = min(max(positions // (2 * alphabet), 1), _LARGEST_BLOCK)
    return (positions + alphabet * (size - 1)) // size, size


def grouped(symbols: Tensor, alphabet: int) -> list[Groups]:
    """The groups of each row of `symbols[row, position]`, all found at once."""
    rows, positions = symbols.shape
    count, size = block_shape(positions, alphabet)

    def numbers(stop: int) -> Tensor:
        return torch.arange(stop, device=symbols.device).repeat(rows, 1)

    ordered, order = symbols.long().contiguous().sort(stable=True)
    edges = torch.searchsorted(ordered, numbers(alphabet + 1))
    blocks = (edges.diff() + size - 1) // size
    ends = blocks.cumsum(1)
    places = numbers(positions) + ((ends - blocks) * size - edges[:, :-1]).gather(1, ordered)
    slots = torch.empty_like(order).scatter_(1, order, places)
    picks = order.new_full((rows, count * size), -1).scatter_(1, places, order)
    owners = torch.searchsorted(ends, numbers(count), right=True).clamp_(max=alphabet - 1)
    parts = owners.int(), picks.clamp(min=0).int(), picks < 0, slots.int()
    return [Groups(*row) for row in zip(*parts, strict=True)]
