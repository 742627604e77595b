"""The messages of a long chain of matrices in plain torch: its pieces run the plain recursion side by side.

Each piece needs the messages at its two ends, and there are two ways to find them.

- Products. Each piece is multiplied out, and a `Tree` gives the messages between the products. That takes few
  operations and reads nothing on the host, but its arithmetic goes with D**3.
- Sweeps, from `LARGE` rows on. Every piece starts from a guess, and in the next sweep from where its
  neighbour ended. A model forgets the guess, so soon all neighbours agree to round-off, and then the pieces
  are one recursion. The arithmetic goes with D**2. The host reads whether they agree, and a
  model that forgets too slowly gets the products after all.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from qsclearn.engine.groups import Groups, grouped
from qsclearn.engine.tree import Scaled, Tree

TENSOR_BYTES = 1 << 29  # about the largest tensor. The peak is several times this
LARGE = 64  # from this D on, the products' arithmetic costs more than the sweeps' operations
IDENTITY = 0  # the token that fills the last piece

# In a piece. Each takes a dozen operations; with D, the products are as large as the messages.
_STEPS = 16, 128
_INDEX_NUMBERS = 8  # a token's indices and scalars take about the memory of this many numbers
_AGREEMENT = 1e-12  # of the magnitudes that the last step added up, in each entry of a message
_CHECKED_SWEEPS = 2, 4, 8, 16  # so few that a training model keeps to one number, which a CUDA graph needs
_ROWS_PER_SWEEP = 8  # after D / 8 sweeps, the products would have taken no more arithmetic


def piece_length(size: int, tokens: int) -> int:
    """The tokens in a piece, for matrices of `size` rows: a power of two."""
    wanted = min(_STEPS[1] if size >= LARGE else max(size, _STEPS[0]), max(tokens, 2))
    return 1 << (wanted - 1).bit_length()


def chain_length(size: int, vectors: int) -> int:
    """The most tokens in a chain, if each holds so many vectors: one for each model or outcome."""
    numbers = vectors * size * max(1, size // _STEPS[1]) + _INDEX_NUMBERS
    return max(TENSOR_BYTES // (8 * numbers), 2)


def multiplied_at_once(size: int, models: int, steps: int) -> int:
    """How many pieces of `steps` matrices are multiplied out together."""
    return max(TENSOR_BYTES // (8 * models * steps * size**2), 1)


class Pieces(NamedTuple):
    """A chain's tokens as `[step, piece]`, and the groups of each step."""

    tokens: Tensor
    groups: list[Groups]

    @classmethod
    def of(cls, tokens: Tensor, alphabet: int, size: int) -> "Pieces":
        laid = side_by_side(tokens.int(), piece_length(size, len(tokens)), IDENTITY)
        return cls(laid, grouped(laid, alphabet))


def side_by_side(rows: Tensor, steps: int, filler: float) -> Tensor:
    """`[token, ...]` as `[step, piece, ...]`."""
    filled = pad(rows, (0, 0) * (rows.ndim - 1) + (0, -len(rows) % steps), value=filler)
    return filled.unflatten(0, (-1, steps)).transpose(0, 1).contiguous()


class Chain:
    """The forward messages of several models on the same tokens, and on request the backward ones.

    Args:
        matrices: `[model, token, outcome, D, D]`, of magnitude near 1.
        pieces: the tokens.
        first: `[model, D]`, the message that enters the chain.
        guess: `[model, D]`, a message that could enter any piece.
        mixture: `[step, piece, outcome]`, the weights with which a single model's matrices are summed at
            each position. Without it there is one outcome.

    Attributes:
        messages: `[model, step + 1, piece, D]`, before each step and after the last. The largest magnitude
            in each is 1. After an impossible step they may be NaN.
        scales: `[model, step, piece, 1]`, by which the message after each step was divided.
    """

    def __init__(
        self, matrices: Tensor, pieces: Pieces, first: Tensor, guess: Tensor, mixture: Tensor | None = None
    ) -> None:
        self.matrices, self.pieces, self.mixture = matrices, pieces, mixture
        (steps, count), (models, size) = pieces.tokens.shape, first.shape
        self.messages, self.scales = first.new_empty(models, steps + 1, count, size), first.new_empty(0)
        self._first = _unit(first)
        self._tree: Tree | None = None
        operands = matrices.permute(0, 1, 4, 2, 3).flatten(3).contiguous()

        def sweep(entering: Tensor) -> tuple[Tensor, Tensor]:
            self._forward(operands, entering)
            added = self._step(operands.abs(), -1, self.messages[:, -2].abs()) / self.scales[:, -1]
            return torch.cat([entering[:, :1], self.messages[:, -1, :-1]], 1), added.roll(1, 1)

        entering = _unit(guess)[:, None].repeat(1, count, 1)
        entering[:, 0] = self._first
        if count == 1:
            self._forward(operands, entering)
        elif not _settles(sweep, entering):
            self._forward(operands, _unit(self._products().before.transpose(0, 1)))

    @property
    def leaving(self) -> Tensor:
        """The forward message after the chain."""
        return self.messages[:, -1, -1].clone()

    def backward(self, last: Tensor, guess: Tensor) -> tuple[Tensor, Tensor]:
        """The backward message after each step, as `[model, step, piece, D]`, and that before the chain.

        Each has the product 1 with the step's matrix and forward message. An entry that overflows belongs to
        a state that the forward messages don't reach, and is dropped.
        """
        operands = self.matrices.transpose(2, 3).flatten(3).contiguous()
        found, ends = torch.empty_like(self.messages[:, 1:]), self.messages[:, -1]
        leaving = torch.empty_like(ends)

        def matched(messages: Tensor) -> Tensor:
            return messages / (messages * ends).sum(-1, keepdim=True)

        def run(message: Tensor) -> None:
            for step in reversed(range(found.shape[1])):
                torch.div(message, self.scales[:, step], out=found[:, step]).nan_to_num_(0.0, 0.0, 0.0)
                message = self._step(operands, step, found[:, step])
            leaving.copy_(message.nan_to_num_(0.0, 0.0, 0.0))

        def sweep(entering: Tensor) -> tuple[Tensor, Tensor]:
            run(entering)
            added = self._step(operands.abs(), 0, found[:, 0].abs())
            return torch.cat([matched(leaving.roll(-1, 1))[:, :-1], entering[:, -1:]], 1), added.roll(-1, 1)

        entering = guess[:, None].repeat(1, ends.shape[1], 1)
        entering[:, -1] = last
        if ends.shape[1] == 1:
            run(matched(entering))
        elif self._tree is not None or not _settles(sweep, matched(entering)):
            after = self._products().backward(_unit_where(last, ends[:, -1] != 0))
            self._tree = None  # its memory is free again before the messages are found
            run(matched(after.transpose(0, 1)))
        return found, leaving[:, 0]

    def _step(self, operands: Tensor, step: int, messages: Tensor) -> Tensor:
        products = self.pieces.groups[step].times(messages, operands)
        if self.mixture is None:
            return products
        parts = products.unflatten(-1, (-1, messages.shape[-1]))
        return (self.mixture[step, :, None] @ parts).squeeze(-2)

    def _forward(self, operands: Tensor, entering: Tensor) -> None:
        self.messages[:, 0], scales = entering, []
        for step in range(len(self.pieces.groups)):
            after = self._step(operands, step, self.messages[:, step])
            scales.append(torch.linalg.vector_norm(after, torch.inf, -1, keepdim=True))
            torch.div(after, scales[-1], out=self.messages[:, step + 1])
        self.scales = torch.stack(scales, 1)

    def _products(self) -> Tree:
        if self._tree is None:
            self._tree = Tree(_multiplied(self.matrices, self.pieces.tokens, self.mixture), self._first)
        return self._tree


def _unit(messages: Tensor) -> Tensor:
    return messages / torch.linalg.vector_norm(messages, torch.inf, -1, keepdim=True)


def _unit_where(message: Tensor, reached: Tensor) -> Tensor:
    """A backward message whose largest magnitude among the states that are reached is 1."""
    largest = torch.linalg.vector_norm(message * reached, torch.inf, -1, keepdim=True)
    return (message / largest).nan_to_num_(0.0, 0.0, 0.0)


def _settles(sweep: Callable[[Tensor], tuple[Tensor, Tensor]], entering: Tensor) -> bool:
    """Whether a large model's pieces came to agree. If so, the last sweep was the true recursion.

    A sweep gives the messages that the neighbours pass on, and the magnitudes that were added up in each
    entry. Entries are compared one by one, since a state that is all but ruled out may matter later.
    """
    size = entering.shape[-1]
    most = max(size // _ROWS_PER_SWEEP, 2) if size >= LARGE else 0
    for count in range(1, most + 1):
        passed, added = sweep(entering)
        if count == most or count in _CHECKED_SWEEPS:
            # A meta tensor has no values. It stands for a model that forgets within a piece.
            if passed.is_meta or ((passed - entering).abs() <= _AGREEMENT * added).all():
                return True
            if not passed.isfinite().all():
                return False
        entering = passed
    return False


def _multiplied(matrices: Tensor, tokens: Tensor, mixture: Tensor | None) -> Scaled:
    """The product of each piece, as `[piece, model, D, D]`."""
    models, alphabet, outcomes, size, _ = matrices.shape
    if mixture is None:
        table = Scaled.of(matrices[:, :, 0].transpose(0, 1))
        # While the record has more pairs than the alphabet has, each possible pair is multiplied once.
        while len(tokens) > 1 and 2 * alphabet**2 <= tokens.numel():
            pairs = torch.arange(alphabet**2, device=tokens.device)
            table = table.at(pairs // alphabet).then(table.at(pairs % alphabet))
            tokens, alphabet = tokens[::2] * alphabet + tokens[1::2], alphabet**2

    def leaves(some: slice) -> Scaled:
        if mixture is None:
            return table.at(tokens[:, some])
        rows = tokens[:, some, None] * outcomes + torch.arange(outcomes, device=tokens.device)
        weights, flat = mixture[:, some].flatten(0, 1), matrices.reshape(-1, size * size)
        mixed = embedding_bag(rows.flatten(0, 1), flat, mode="sum", per_sample_weights=weights)
        return Scaled.of(mixed.view(len(tokens), -1, 1, size, size))

    products, count = [], multiplied_at_once(size, models, len(tokens))
    for begin in range(0, tokens.shape[1], count):
        level = leaves(slice(begin, begin + count))
        while len(level.values) > 1:
            level = level.at(slice(0, None, 2)).then(level.at(slice(1, None, 2)))
        products.append(level.at(0))
    return Scaled.joined(products)
