"""All the messages of a chain of matrices, in a number of torch operations that grows with its logarithm.

Neighbours are multiplied up a binary tree, and the messages come down it. Only their directions are kept.
The first axis runs along the chain, and any further leading axes hold independent chains.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from qsclearn.engine.words import LARGEST_SHIFT

_ZERO = -(2.0**50)  # the exponent of 0: under any true one, yet sums with it stay exact
_OVERFLOW = 900  # a larger exponent leaves too little of float64's range for the products that follow


class Scaled(NamedTuple):
    """Matrices with a power of two for each column: a long product's columns can be 1e308 apart."""

    values: Tensor  # [..., D, D]
    exponents: Tensor  # [..., D]

    @classmethod
    def of(cls, matrices: Tensor, exponents: Tensor | int = 0) -> "Scaled":
        """Move the magnitude of each column into its exponent."""
        largest = torch.linalg.vector_norm(matrices, torch.inf, -2)
        powers = torch.frexp(largest).exponent.clamp(-LARGEST_SHIFT, LARGEST_SHIFT).to(matrices.dtype)
        values = matrices / torch.exp2(powers).unsqueeze(-2)
        return cls(values, (exponents + powers).masked_fill_(largest == 0, _ZERO))

    @classmethod
    def joined(cls, parts: list["Scaled"]) -> "Scaled":
        return parts[0] if len(parts) == 1 else cls(*map(torch.cat, zip(*parts, strict=True)))

    def at(self, index: Any) -> "Scaled":
        return Scaled(self.values[index], self.exponents[index])

    def then(self, later: "Scaled") -> "Scaled":
        """The products `later @ self`."""
        aligned, taken = _aligned(self.values, later.exponents.unsqueeze(-1))
        return Scaled.of(later.values @ aligned, self.exponents + taken)


class Tree:
    """The forward messages of `matrices[m, ..., D, D]` from `first[..., D]`, and on request the backward.

    Attributes:
        before: `[m, ..., D]`, the forward message that enters each matrix.
    """

    def __init__(self, matrices: Scaled, first: Tensor) -> None:
        self.levels = [matrices]
        while (count := len((level := self.levels[-1]).values)) > 1:
            products = level.at(slice(0, count - 1, 2)).then(level.at(slice(1, None, 2)))
            # A last node without a partner moves up as it is.
            self.levels.append(Scaled.joined([products, *[level.at(slice(-1, None))] * (count % 2)]))

        self.before = first[None]
        self.middles: list[Tensor] = []  # the forward message inside each pair, level by level from the top
        for values, exponents in self.levels[-2::-1]:
            pairs = len(values) // 2
            entering = _aligned(self.before[:pairs, ..., None], exponents[: 2 * pairs : 2, ..., None])[0]
            self.middles.append((values[: 2 * pairs : 2] @ entering)[..., 0])
            self.before = _interleaved(self.before[:pairs], self.middles[-1], self.before[pairs:])

    def backward(self, last: Tensor) -> Tensor:
        """Given the last backward message, that after each matrix, as `[m, ..., D]`."""
        after = last[None]
        for level, middles in zip(self.levels[-2::-1], self.middles, strict=True):
            pairs = len(middles)
            inside = _step_back(after[:pairs], level.at(slice(1, None, 2)), middles)
            after = _interleaved(inside, after[:pairs], after[pairs:])
        return after


def _split(values: Tensor, exponents: Tensor) -> tuple[Tensor, Tensor]:
    """`values * 2**exponents`, exactly, as mantissas and exponents."""
    mantissas, powers = torch.frexp(values)
    return mantissas, (exponents + powers).masked_fill_(values == 0, _ZERO)


def _aligned(values: Tensor, exponents: Tensor) -> tuple[Tensor, Tensor]:
    """`values * 2**exponents` as columns of magnitude near 1, and the power of two taken out of each."""
    mantissas, powers = _split(values, exponents)
    taken = powers.amax(-2, keepdim=True)
    return mantissas.mul_(powers.sub_(taken).exp2_()), taken.squeeze(-2)


def _step_back(messages: Tensor, matrices: Scaled, forward: Tensor) -> Tensor:
    """The backward messages before some matrices, scaled by the states that the forward messages reach.

    Another state can be more than 1e308 times as likely. Its gradient would overflow, and is dropped.
    """
    mantissas, powers = _split((messages.unsqueeze(-2) @ matrices.values).squeeze(-2), matrices.exponents)
    powers -= powers.masked_fill(forward == 0, _ZERO).amax(-1, keepdim=True)
    return mantissas * powers.masked_fill_(powers > _OVERFLOW, _ZERO).exp2_()


def _interleaved(earlier: Tensor, later: Tensor, rest: Tensor) -> Tensor:
    pairs = torch.stack([earlier, later], dim=1).flatten(0, 1)
    return torch.cat([pairs, rest]) if len(rest) else pairs
