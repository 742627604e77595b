"""All the messages of a chain of matrices, in a number of torch operations that grows with its logarithm.

Neighbours are multiplied up a binary tree, and the messages come down it. Only their directions are kept.
"""

from typing import NamedTuple

import torch
from torch import Tensor

_ZERO = -(2.0**50)  # the exponent of 0: under any true one, yet sums with it stay exact
_OVERFLOW = 500  # a larger exponent leaves too little of float64's range for the products that follow


class _Level(NamedTuple):
    """Matrices with a power of two for each column: a long product's columns can be 1e308 apart."""

    values: Tensor  # [nodes, D, D]
    exponents: Tensor  # [nodes, D]


class Tree:
    """The forward messages of `matrices[m, D, D]` from `first[D]`, and on request the backward ones.

    Attributes:
        before: `[m, D]`, the forward message that enters each matrix, with a largest magnitude near 1.
    """

    def __init__(self, matrices: Tensor, first: Tensor) -> None:
        self.levels = [_Level(*_scaled(matrices, 0.0))]
        while len(self.levels[-1].values) > 1:
            values, exponents = self.levels[-1]
            paired = len(values) // 2 * 2
            right, taken = _scaled(values[:paired:2], exponents[1::2, :, None])
            products = _Level(*_scaled(values[1::2] @ right, (exponents[:paired:2] + taken)[:, None, :]))
            if paired < len(values):  # the last node has no partner, and moves up as it is
                products = _Level(
                    *(torch.cat([a, b[paired:]]) for a, b in zip(products, self.levels[-1], strict=True))
                )
            self.levels.append(products)

        self.before = first[None]
        self.middles: list[Tensor] = []  # the forward message inside each pair, level by level from the top
        for values, exponents in self.levels[-2::-1]:
            pairs = len(values) // 2
            entering = _scaled(self.before[:pairs, :, None], exponents[: 2 * pairs : 2, :, None])[0]
            self.middles.append((values[: 2 * pairs : 2] @ entering)[..., 0])
            self.before = _interleaved(self.before[:pairs], self.middles[-1], self.before[pairs:])

    def backward(self, last: Tensor) -> tuple[Tensor, Tensor]:
        """Given the last backward message: that after each matrix, `[m, D]`, and that before the first."""
        after, root = last[None], self.levels[-1]
        leaving = _step_back(after, root.values, root.exponents, self.before[:1])[0]
        for (values, exponents), middles in zip(self.levels[-2::-1], self.middles, strict=True):
            pairs = len(middles)
            inside = _step_back(after[:pairs], values[1::2], exponents[1::2], middles)
            after = _interleaved(inside, after[:pairs], after[pairs:])
        return after, leaving


def _split(values: Tensor, exponents: Tensor | float) -> tuple[Tensor, Tensor]:
    """`values * 2**exponents`, exactly, as mantissas and exponents."""
    mantissas, powers = torch.frexp(values)
    return mantissas, (powers.double() + exponents).clamp_(min=_ZERO).masked_fill_(values == 0, _ZERO)


def _scaled(values: Tensor, exponents: Tensor | float) -> tuple[Tensor, Tensor]:
    """`values * 2**exponents` as columns of magnitude near 1, and the power of two taken out of each."""
    mantissas, powers = _split(values, exponents)
    taken = powers.amax(-2, keepdim=True)
    return mantissas.mul_(powers.sub_(taken).exp2_()), taken.squeeze(-2)


def _step_back(messages: Tensor, values: Tensor, exponents: Tensor, forward: Tensor) -> Tensor:
    """The backward messages before some matrices, scaled by the states that the forward messages reach.

    Another state can be more than 1e308 times as likely. Its gradient would overflow, and is dropped.
    """
    mantissas, powers = _split((messages[:, None] @ values)[:, 0], exponents)
    powers -= powers.masked_fill(forward == 0, _ZERO).amax(-1, keepdim=True)
    return mantissas * powers.masked_fill_(powers > _OVERFLOW, _ZERO).exp2_()


def _interleaved(earlier: Tensor, later: Tensor, rest: Tensor) -> Tensor:
    pairs = torch.stack([earlier, later], dim=1).flatten(0, 1)
    return torch.cat([pairs, rest]) if len(rest) else pairs
