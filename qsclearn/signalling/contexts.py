"""The states of a Markov source: the words of its last inputs that the constraints allow."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from qsclearn.channels.sources import Source
from qsclearn.errors import InputError

Word = tuple[int, ...]

MAX_ORDER = 16
MAX_CONTEXTS = 256
_MOST_WORDS = 1 << 14  # that are listed before those without a future are dropped


def too_high(order: int) -> InputError:
    return InputError(
        f"A source of order {order} is past the limit, which is order {MAX_ORDER} and {MAX_CONTEXTS} "
        "contexts (allowed words of the last inputs). Use a lower order, or shorter forbidden words."
    )


@dataclass(frozen=True)
class Contexts:
    """A strongly connected graph of contexts. A *table* is a law Q(x | context) on it, as [..., context, x].

    Attributes:
        words: [context, order], oldest input first.
        allowed: [context, x], whether x may follow.
        following: [context, x], the context after an allowed x.
    """

    words: np.ndarray
    allowed: np.ndarray
    following: np.ndarray

    def __len__(self) -> int:
        return len(self.words)

    @property
    def order(self) -> int:
        return int(self.words.shape[1])

    @property
    def inputs(self) -> int:
        return int(self.allowed.shape[1])

    @property
    def can_grow(self) -> bool:
        return self.order < MAX_ORDER and self.allowed.sum() <= MAX_CONTEXTS

    def longer(self) -> tuple["Contexts", np.ndarray]:
        """The contexts of the next order, and for each the one of this order that it ends with."""
        context, x = np.nonzero(self.allowed)
        ends, numbers = self.following[context, x], np.zeros_like(self.following)
        numbers[context, x] = np.arange(len(x))
        return Contexts(np.column_stack([self.words[context], x]), self.allowed[ends], numbers[ends]), ends

    def most_random(self) -> tuple[np.ndarray, float]:
        """The table of the highest entropy rate, and that rate: Shannon's capacity of the constraint."""
        values, vectors = np.linalg.eig(self.law(torch.from_numpy(self.allowed).double()).sum(0).T.numpy())
        largest = values.real.argmax()
        weights = np.abs(vectors[:, largest])[self.following] * self.allowed
        return weights / weights.sum(1, keepdims=True), float(np.log2(values[largest].real))

    def law(self, table: Tensor) -> Tensor:
        """Q(x, next context | context), as [..., x, next context, context]."""
        moves = torch.from_numpy(self.following.T[:, None, :] == np.arange(len(self))[:, None])
        return table.mT[..., None, :] * moves

    def stationary(self, table: Tensor) -> Tensor:
        """The long-run frequency of each context, as [..., context]."""
        if len(self) == 1:
            return torch.ones_like(table[..., 0])
        balance = torch.eye(len(self), dtype=table.dtype) - self.law(table).sum(-3) + 1
        return torch.linalg.solve_ex(balance, torch.ones_like(balance[..., :1])).result[..., 0]

    def source(self, table: np.ndarray) -> Source:
        return Source(self.law(torch.from_numpy(table))).requires_grad_(False)

    def along(self, x: np.ndarray) -> np.ndarray:
        """The context of each input of an allowed sequence, from input number `order` on."""
        # Prefix by prefix, so that no number outgrows the contexts times the inputs.
        own, found = np.zeros(len(self), np.intp), np.zeros(len(x) - self.order, np.intp)
        for age in range(self.order):
            own = own * self.inputs + self.words[:, age]
            ranks = np.cumsum(np.bincount(own) > 0) - 1
            own, found = ranks[own], ranks[found * self.inputs + x[age : age + len(found)]]
        return np.argsort(own)[found]


def components(inputs: int, forbidden: Sequence[Word]) -> list[Contexts]:
    """The graphs of the lowest order whose endless paths avoid these words. The most random is first."""
    order, banned = max(map(len, forbidden), default=1) - 1, set(forbidden)
    if order > MAX_ORDER:
        raise too_high(order)

    def extended(words: list[Word]) -> list[Word]:
        longer = ((*word, x) for word in words for x in range(inputs))
        return [word for word in longer if not any(word[start:] in banned for start in range(len(word)))]

    words: list[Word] = [()]
    for _ in range(order):
        if len(words := extended(words)) > _MOST_WORDS:
            raise too_high(order)
    number = {word: index for index, word in enumerate(words)}
    edges = [(number[word[:-1]], word[-1], number[word[1:]]) for word in extended(words)]
    origin, x, target = np.array(edges, np.intp).reshape(-1, 3).T
    graph = coo_array((np.ones(len(x)), (origin, target)), shape=(max(len(words), 1),) * 2)
    groups, found = connected_components(graph, connection="strong")[1], []
    inner = groups[origin] == groups[target]
    if not inner.any():
        raise InputError("No long sequence of inputs avoids all the forbidden words. Forbid fewer.")
    for group in np.unique(groups[origin[inner]]):
        members, own = np.flatnonzero(groups == group), inner & (groups[origin] == group)
        if own.sum() == len(members):  # one cycle
            continue
        if len(members) > MAX_CONTEXTS:
            raise too_high(order)
        allowed, following = (np.zeros((len(members), inputs), kind) for kind in (bool, np.intp))
        cells = np.searchsorted(members, origin[own]), x[own]
        allowed[cells], following[cells] = True, np.searchsorted(members, target[own])
        found.append(Contexts(np.array([words[index] for index in members], np.intp), allowed, following))
    if not found:
        raise InputError(
            "Only constant or periodic inputs avoid all the forbidden words, and those carry no information. "
            "Forbid fewer."
        )
    return sorted(found, key=lambda contexts: -contexts.most_random()[1])
