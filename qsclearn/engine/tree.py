"""Index plans for the scan: a binary tree of products over each stretch of the stream.

They are built once on the host and kept on the device, so that an evaluation has only fixed shapes.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qsclearn.engine.plan import BREAK, plan_for
from qsclearn.engine.sequences import Sequences

IDENTITY = 0  # the first matrix of every level, which pads an odd count; a word's number is one higher
_LARGEST_BLOCK = 256  # by now, copying a block's matrix costs little beside its product


class Groups(NamedTuple):
    """Positions in blocks that share a matrix, so that no matrix is copied for each position."""

    nodes: Tensor  # the matrix of each position
    matrices: Tensor  # the matrix of each block
    picks: Tensor  # the position in each slot of each block; spare slots repeat position 0
    slots: Tensor  # the slot of each position


class Level(NamedTuple):
    """Adjacent nodes in pairs. Equal pairs are multiplied once."""

    earlier: Groups
    later: Groups
    operands: Tensor  # [2, distinct pairs]: the earlier and the later matrix of each product


class Tree(NamedTuple):
    """A stretch of the stream."""

    leaves: Groups
    levels: list[Level]  # from the leaves up. The root is the last matrix that the last level makes
    weights: Tensor  # of each token's sequence; a break belongs to the one that it ends
    breaks: Tensor
    opening: Tensor  # the weight of the sequence that each break begins


def trees_for(
    sequences: Sequences, size: int, length: int, device: torch.device
) -> tuple[Tensor, list[Tree]]:
    """The symbols that occur, and a tree for every `length` tokens."""

    def build() -> tuple[Tensor, list[Tree]]:
        plan = plan_for(sequences, size, merge=False)
        trees, before = [], 0
        for start in range(0, len(plan.stream), length):
            tokens = plan.stream[start : start + length].astype(np.int64)
            trees.append(_tree(tokens, plan.weights[before:], device))
            before += len(trees[-1].breaks)
        return _moved(plan.symbols, device), trees

    # Tensors made in inference mode could not serve a later call outside it.
    with torch.inference_mode(False):
        return sequences.cached(("trees", length, device), build)


def _moved(array: np.ndarray, device: torch.device) -> Tensor:
    return torch.from_numpy(array.astype(np.int32) if array.dtype.kind == "i" else array).to(device)


def _tree(tokens: np.ndarray, weights: np.ndarray, device: torch.device) -> Tree:
    nodes = tokens + 1
    levels: list[Level] = []
    while len(nodes) > 1 or not levels:
        earlier, later = np.append(nodes, [IDENTITY] * (len(nodes) % 2)).astype(np.int64).reshape(-1, 2).T
        base = nodes.max() + 1
        pairs, inverse = np.unique(np.append(IDENTITY, earlier * base + later), return_inverse=True)
        operands = _moved(np.stack(np.divmod(pairs, base)), device)
        levels.append(Level(_groups(earlier, device), _groups(later, device), operands))
        nodes = inverse[1:]
    breaks = tokens == BREAK
    sequence = np.cumsum(breaks)
    arrays = weights[sequence - breaks], np.flatnonzero(breaks), weights[sequence[breaks]]
    return Tree(_groups(tokens + 1, device), levels, *(_moved(array, device) for array in arrays))


def _groups(nodes: np.ndarray, device: torch.device) -> Groups:
    counts = np.bincount(nodes)
    # At this size, the spare slots are at most half as many as the positions.
    block = int(np.clip(len(nodes) // (2 * np.count_nonzero(counts)), 1, _LARGEST_BLOCK))
    blocks = -(-counts // block)
    spares = blocks * block - counts
    order = np.argsort(nodes, kind="stable")
    slots = np.empty_like(order)
    slots[order] = np.arange(len(nodes)) + np.repeat(np.cumsum(spares) - spares, counts)
    picks = np.zeros(blocks.sum() * block, np.int64)
    picks[slots] = np.arange(len(nodes))
    matrices = np.repeat(np.arange(len(counts)), blocks)
    return Groups(*(_moved(array, device) for array in (nodes, matrices, picks, slots)))
