"""The likelihood and its gradient in plain torch, for any device.

Matrices are multiplied up a binary tree, and the forward and backward messages come down it, so the number
of operations grows with the logarithm of the length. No value is ever read on the host. Every tensor has
one leading axis of models. The messages are those of eqs. (89)-(92), and the gradient that of (93)-(94).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from qsclearn.engine.plan import BREAK
from qsclearn.engine.sequences import Sequences
from qsclearn.engine.tree import Groups, Tree, trees_for
from qsclearn.engine.words import LARGEST_SHIFT, ROUND_OFF

TREE_BYTES = 1 << 29  # of matrices in one tree, if no two pairs are equal

_ZERO = -(2.0**50)  # the exponent of 0: under any true one, yet sums with it stay exact
_OVERFLOW = 900  # a larger exponent leaves too little of float64's range for the products that follow
_VECTOR_ROWS = 4  # a token's messages and exponents take about the memory of this many more rows and columns


class _Table(NamedTuple):
    """Matrices with a power of two for each column: a long product's columns can be 1e308 apart."""

    values: Tensor
    exponents: Tensor


def scan(
    transfer: Tensor, start: Tensor, readout: Tensor, sequences: Sequences, gradient: bool
) -> list[Tensor]:
    """The value for each model and, if asked, its gradients in the three tensors."""
    models, _, size, _ = transfer.shape
    length = 1 << max(TREE_BYTES // (8 * models * (size + _VECTOR_ROWS) ** 2), 2).bit_length() - 1
    symbols, trees = trees_for(sequences, size, length, transfer.device)
    readout = readout.expand_as(start)
    entries = torch.cat([transfer.flatten(1), start, readout], dim=1)
    threshold = torch.where((entries < 0).any(1, keepdim=True), math.log2(ROUND_OFF), _ZERO / 2)
    possible = entries.isfinite().all(1)

    # With `v u'` at each break, all the sequences are one chain.
    identity = torch.eye(size, dtype=start.dtype, device=start.device).expand(models, 1, size, size)
    restart = start[:, None, :, None] * readout[:, None, None, :]
    matrices = torch.cat([identity, restart, transfer.index_select(1, symbols)], dim=1)
    leaves, norms = _normalised(matrices, 0), matrices.abs().amax((-2, -1)).log2()
    entering = [readout[:, None]]
    for tree in trees[:-1]:
        root = _products(leaves, tree)[-1]
        entering.append(_aligned(entering[-1], root.exponents[:, -1:])[0] @ root.values[:, -1].mT)

    value, leaving = start.new_zeros(models), start[:, None]
    gradients, ends = torch.zeros_like(matrices), start.new_zeros(2, models, size)
    for tree, first in zip(trees[::-1], entering[::-1], strict=True):
        tables = _products(leaves, tree)
        before, middles = _forward(tables, tree, first)
        after, shifts = _step_forward(leaves, tree.leaves, before)
        terms = shifts + after.abs().amax(-1).log2()
        closing = before.index_select(1, tree.breaks)
        probabilities = closing @ readout[..., None]
        possible &= (terms - norms.index_select(1, tree.leaves.nodes) > threshold).all(1)
        possible &= (probabilities > 0).all((1, 2))
        value += (terms * tree.weights).sum(1)
        if gradient:
            backward = _backward(tables, tree, leaving, middles)
            leaving = _rescaled_backward(
                leaving @ tables[-1].values[:, -1], tables[-1].exponents[:, -1:], first
            )
            coefficients = tree.weights * torch.exp2(-shifts) / (backward * after).sum(-1)
            _add_outers(gradients, tree.leaves, backward * coefficients[..., None], before)
            opening = backward.index_select(1, tree.breaks)
            ends[0] += tree.opening @ (opening / (opening @ start[..., None]))
            ends[1] += tree.weights.index_select(0, tree.breaks) @ (closing / probabilities)
        del tables  # before the next tree's are made
    results = [torch.where(possible, value, -math.inf)]
    if gradient:
        full = torch.zeros_like(transfer).index_copy_(1, symbols.long(), gradients[:, BREAK + 2 :])
        for part in full, *ends:
            mask = possible.view(-1, *[1] * (part.ndim - 1))
            results.append(torch.where(mask, (part / math.log(2)).nan_to_num(), 0.0))
    return results


def _aligned(values: Tensor, exponents: Tensor, dim: int = -1) -> tuple[Tensor, Tensor]:
    """`values * 2**exponents`, exactly, as numbers of at most 1 along `dim` and their power of two."""
    mantissas, powers = torch.frexp(values)
    powers = (exponents + powers).masked_fill_(values == 0, _ZERO)
    top = powers.amax(dim, keepdim=True)
    return mantissas.mul_(powers.sub_(top).exp2_()), top.squeeze(dim)


def _normalised(matrices: Tensor, exponents: Tensor | int) -> _Table:
    """Move the magnitude of each column into its exponent."""
    largest = matrices.abs().amax(-2)
    powers = torch.frexp(largest).exponent.clamp(min=-LARGEST_SHIFT).to(matrices.dtype)
    return _Table(
        matrices * torch.exp2(-powers).unsqueeze(-2), (exponents + powers).masked_fill_(largest == 0, _ZERO)
    )


def _products(leaves: _Table, tree: Tree) -> list[_Table]:
    """The distinct products at each level, from the leaves to the root."""
    tables = [leaves]
    for level in tree.levels:
        earlier, later = (
            _Table(*(part.index_select(1, nodes) for part in tables[-1])) for nodes in level.operands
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


def _add_outers(gradients: Tensor, groups: Groups, left: Tensor, right: Tensor) -> None:
    """Add `outer(left, right)` at each position to the gradient of that position's matrix."""
    spaced = left.new_zeros(len(left), len(groups.picks), left.shape[-1])
    spaced.index_copy_(1, groups.slots.long(), left)
    sums = spaced.unflatten(1, (len(groups.matrices), -1)).mT @ _blocks(right, groups)
    # Unlike index_add_, this adds in a fixed order on CUDA.
    gradients.transpose(0, 1).index_put_((groups.matrices,), sums.transpose(0, 1), accumulate=True)


def _step_forward(table: _Table, groups: Groups, messages: Tensor) -> tuple[Tensor, Tensor]:
    """Each forward message after its position's matrix, and the power of two taken out of it."""
    aligned, top = _aligned(messages, table.exponents.index_select(1, groups.nodes))
    return _times(aligned, table.values.mT, groups), top


def _rescaled_backward(products: Tensor, exponents: Tensor, forward: Tensor) -> Tensor:
    """A backward message, scaled by the states that the forward message reaches.

    Another state can be more than 1e308 times as likely. Its gradient would overflow, and is dropped.
    """
    mantissas, powers = torch.frexp(products)
    powers = (exponents + powers).masked_fill_(products == 0, _ZERO)
    powers -= powers.masked_fill(forward == 0, _ZERO).amax(-1, keepdim=True)
    return mantissas * powers.masked_fill_(powers > _OVERFLOW, _ZERO).exp2_()


def _interleaved(earlier: Tensor, later: Tensor) -> Tensor:
    return torch.stack([earlier, later], dim=2).flatten(1, 2)


def _forward(tables: list[_Table], tree: Tree, messages: Tensor) -> tuple[Tensor, list[Tensor]]:
    """The message before each token, scaled to 1, and those inside each level's pairs, from the top."""
    middles = []
    for table, level in zip(tables[-2::-1], tree.levels[::-1], strict=True):
        messages = messages[:, : len(level.earlier.nodes)]
        middles.append(_step_forward(table, level.earlier, messages)[0])
        messages = _interleaved(messages, middles[-1])
    messages = messages[:, : len(tree.weights)]
    return messages / messages.abs().amax(-1, keepdim=True), middles


def _backward(tables: list[_Table], tree: Tree, messages: Tensor, middles: list[Tensor]) -> Tensor:
    """The message after each token."""
    for table, level, middle in zip(tables[-2::-1], tree.levels[::-1], middles, strict=True):
        messages = messages[:, : len(level.later.nodes)]
        exponents = table.exponents.index_select(1, level.later.nodes)
        inside = _rescaled_backward(_times(messages, table.values, level.later), exponents, middle)
        messages = _interleaved(inside, messages)
    return messages[:, : len(tree.weights)]
