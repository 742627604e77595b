"""The likelihood and its gradient in plain torch, for any device.

Matrices are multiplied up a binary tree, and the forward and backward messages come down it, so the number
of operations grows with the logarithm of the length. No value is ever read on the host. Every tensor has
one leading axis of models.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from qsclearn.engine.plan import BREAK
from qsclearn.engine.sequences import Sequences
from qsclearn.engine.tree import Groups, Tree, trees_for
from qsclearn.engine.words import ROUND_OFF

TREE_BYTES = 1 << 29  # of matrices in one tree, if no two pairs are equal

_ZERO = -(2.0**50)  # the exponent of 0


class _Table(NamedTuple):
    """Matrices with a power of two for each column: a long product's columns can be 1e308 apart."""

    values: Tensor
    exponents: Tensor


def scan(
    transfer: Tensor, start: Tensor, readout: Tensor, sequences: Sequences, gradient: bool
) -> list[Tensor]:
    """The value for each model and, if asked, its gradients in the three tensors."""
    members, _, size, _ = transfer.shape
    length = 1 << max(TREE_BYTES // (8 * members * (size + 4) ** 2), 2).bit_length() - 1
    symbols, trees = trees_for(sequences, size, length, transfer.device)
    readout = readout.expand_as(start)
    entries = torch.cat([transfer.flatten(1), start, readout], dim=1)
    floor = torch.where((entries < 0).any(1, keepdim=True), math.log2(ROUND_OFF), _ZERO / 2)
    possible = entries.isfinite().all(1)

    # With `v u'` at each break, all the sequences are one chain.
    identity = torch.eye(size, dtype=start.dtype, device=start.device).expand(members, 1, size, size)
    restart = start[:, None, :, None] * readout[:, None, None, :]
    matrices = torch.cat([identity, restart, transfer.index_select(1, symbols)], dim=1)
    leaves, norms = _normalised(matrices, 0), matrices.abs().amax((-2, -1)).log2()
    entering = [readout[:, None]]
    for tree in trees[:-1]:
        root = _climb(leaves, tree)[-1]
        entering.append(_aligned(entering[-1], root.exponents[:, -1:])[0] @ root.values[:, -1].mT)

    value, leaving = start.new_zeros(members), start[:, None]
    slopes, ends = torch.zeros_like(matrices), start.new_zeros(2, members, size)
    for tree, first in zip(trees[::-1], entering[::-1], strict=True):
        tables = _climb(leaves, tree)
        before, middles = _forward(tables, tree, first)
        after, shifts = _advance(leaves, tree.leaves, before)
        terms = shifts + after.abs().amax(-1).log2()
        closing = before.index_select(1, tree.breaks)
        masses = closing @ readout[..., None]
        possible &= (terms - norms.index_select(1, tree.leaves.nodes) > floor).all(1) & (masses > 0).all(
            (1, 2)
        )
        value += (terms * tree.weights).sum(1)
        if gradient:
            backward = _backward(tables, tree, leaving, middles)
            leaving = _retreated(leaving @ tables[-1].values[:, -1], tables[-1].exponents[:, -1:], first)
            factors = tree.weights * torch.exp2(-shifts) / (backward * after).sum(-1)
            _add_outers(slopes, tree.leaves, backward * factors[..., None], before)
            opening = backward.index_select(1, tree.breaks)
            ends[0] += tree.opening @ (opening / (opening @ start[..., None]))
            ends[1] += tree.weights.index_select(0, tree.breaks) @ (closing / masses)
        del tables  # before the next tree's are made
    results = [torch.where(possible, value, -math.inf)]
    if gradient:
        full = torch.zeros_like(transfer).index_copy_(1, symbols.long(), slopes[:, BREAK + 2 :])
        for slope in full, *ends:
            mask = possible.view(-1, *[1] * (slope.ndim - 1))
            results.append(torch.where(mask, (slope / math.log(2)).nan_to_num(), 0.0))
    return results


def _aligned(values: Tensor, exponents: Tensor, dim: int = -1) -> tuple[Tensor, Tensor]:
    """`values * 2**exponents`, exactly, as numbers that peak near 1 along `dim` and their power of two."""
    mantissas, powers = torch.frexp(values)
    powers = (exponents + powers).masked_fill_(values == 0, _ZERO)
    top = powers.amax(dim, keepdim=True)
    return mantissas.mul_(powers.sub_(top).exp2_()), top.squeeze(dim)


def _normalised(matrices: Tensor, exponents: Tensor | int) -> _Table:
    peaks = matrices.abs().amax(-2)
    powers = torch.frexp(peaks).exponent.clamp(min=-1000).to(matrices.dtype)
    return _Table(
        matrices * torch.exp2(-powers).unsqueeze(-2), (exponents + powers).masked_fill_(peaks == 0, _ZERO)
    )


def _climb(leaves: _Table, tree: Tree) -> list[_Table]:
    """The distinct products at each level, from the leaves to the root."""
    tables = [leaves]
    for level in tree.levels:
        earlier, later = (
            _Table(*(part.index_select(1, nodes) for part in tables[-1])) for nodes in level.factors
        )
        aligned, top = _aligned(earlier.values, later.exponents.unsqueeze(-1), dim=-2)
        tables.append(_normalised(later.values @ aligned, earlier.exponents + top))
    return tables


def _blocks(vectors: Tensor, groups: Groups) -> Tensor:
    return vectors.index_select(1, groups.picks).unflatten(1, (len(groups.matrices), -1))


def _times(vectors: Tensor, matrices: Tensor, groups: Groups) -> Tensor:
    """Each row vector times the matrix of its position."""
    products = _blocks(vectors, groups) @ matrices.index_select(1, groups.matrices)
    return products.flatten(1, 2).index_select(1, groups.slots)


def _add_outers(slopes: Tensor, groups: Groups, left: Tensor, right: Tensor) -> None:
    spaced = left.new_zeros(len(left), len(groups.picks), left.shape[-1])
    spaced.index_copy_(1, groups.slots.long(), left)
    sums = spaced.unflatten(1, (len(groups.matrices), -1)).mT @ _blocks(right, groups)
    # Unlike index_add_, this adds in a fixed order on CUDA.
    slopes.transpose(0, 1).index_put_((groups.matrices,), sums.transpose(0, 1), accumulate=True)


def _advance(table: _Table, groups: Groups, messages: Tensor) -> tuple[Tensor, Tensor]:
    aligned, top = _aligned(messages, table.exponents.index_select(1, groups.nodes))
    return _times(aligned, table.values.mT, groups), top


def _retreated(products: Tensor, exponents: Tensor, forward: Tensor) -> Tensor:
    """A backward message, scaled by the states that the forward message reaches.

    Another state can be more than 1e308 times as likely. Its gradient would overflow, and is dropped.
    """
    mantissas, powers = torch.frexp(products)
    powers = (exponents + powers).masked_fill_(products == 0, _ZERO)
    powers -= powers.masked_fill(forward == 0, _ZERO).amax(-1, keepdim=True)
    return mantissas * powers.masked_fill_(powers > 900, _ZERO).exp2_()


def _interleaved(earlier: Tensor, later: Tensor) -> Tensor:
    return torch.stack([earlier, later], dim=2).flatten(1, 2)


def _forward(tables: list[_Table], tree: Tree, messages: Tensor) -> tuple[Tensor, list[Tensor]]:
    """The message before each token, with peak 1, and those inside each level's pairs, from the top."""
    middles = []
    for table, level in zip(tables[-2::-1], tree.levels[::-1], strict=True):
        messages = messages[:, : len(level.earlier.nodes)]
        middles.append(_advance(table, level.earlier, messages)[0])
        messages = _interleaved(messages, middles[-1])
    messages = messages[:, : len(tree.weights)]
    return messages / messages.abs().amax(-1, keepdim=True), middles


def _backward(tables: list[_Table], tree: Tree, messages: Tensor, middles: list[Tensor]) -> Tensor:
    """The message after each token."""
    for table, level, middle in zip(tables[-2::-1], tree.levels[::-1], middles, strict=True):
        messages = messages[:, : len(level.later.nodes)]
        exponents = table.exponents.index_select(1, level.later.nodes)
        inside = _retreated(_times(messages, table.values, level.later), exponents, middle)
        messages = _interleaved(inside, messages)
    return messages[:, : len(tree.weights)]
