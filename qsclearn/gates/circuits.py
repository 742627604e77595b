"""Circuits with their counts, as the arrays that the likelihood reads."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple, Self

import numpy as np

from qsclearn.gates.strings import Products

MEASURE, SILENT = "measure", "silent"  # in a saved model: the last input, and the output of every gate


class Program(NamedTuple):
    """How to multiply out a file's strings. The gates are the first nodes, and a product follows its factors.

    Attributes:
        factors: [node, 2], the node that acts first and the one that acts next.
        steps: the nodes of all strings, each string in the order in which it acts.
        products: the products that each string needs, in rising order.
        starts: [string + 1, 2], where each string begins in `steps` and in `products`.
    """

    factors: np.ndarray
    steps: np.ndarray
    products: np.ndarray
    starts: np.ndarray

    @classmethod
    def of(cls, known: Products, gates: list[str], strings: list[list[int]]) -> Self:
        order = [known.gates[name] for name in gates]
        order += [node for node, length in enumerate(known.lengths) if length > 1]
        number = np.zeros(len(known.lengths), np.int64)
        number[order] = np.arange(len(order))
        lists = strings, [known.within(nodes) for nodes in strings]
        steps, products = (number[np.fromiter(chain(*each), np.int64)] for each in lists)
        starts = np.stack([np.cumsum([0, *map(len, each)]) for each in lists], 1)
        return cls(number[np.array(known.factors)[order]], steps, products, starts)


@dataclass(frozen=True, eq=False)
class Circuits:
    """Some of a file's circuits. `circuits[chosen]` takes fewer, by a mask or by indices.

    Attributes:
        gates, outcomes: their names.
        rows: [circuit], its string's number in the program, and in `strings`.
        counts: [circuit, outcome].
        lengths: [circuit], its number of gates.
        strings: all of the file's strings, as written.
        notes: what the reader assumed.
    """

    gates: tuple[str, ...]
    outcomes: tuple[str, ...]
    program: Program
    rows: np.ndarray
    counts: np.ndarray
    lengths: np.ndarray
    strings: tuple[str, ...]
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, chosen: np.ndarray) -> Self:
        return replace(self, rows=self.rows[chosen], counts=self.counts[chosen], lengths=self.lengths[chosen])

    @cached_property
    def shots(self) -> np.ndarray:
        """[circuit, 1]"""
        return self.counts.sum(1, keepdims=True)

    @property
    def frequencies(self) -> np.ndarray:
        return self.counts / self.shots

    @property
    def freedom(self) -> int:
        """The number of independent frequencies."""
        return len(self) * (len(self.outcomes) - 1)

    @cached_property
    def products(self) -> np.ndarray:
        """The products that any of these circuits needs, in rising order."""
        is_taken = np.zeros(len(self.strings), bool)
        is_taken[self.rows] = True
        return np.unique(self.program.products[is_taken.repeat(np.diff(self.program.starts[:, 1]))])

    def digest(self) -> str:
        """It depends on the circuits and the counts, and not on remarks or spacing."""
        digest = hashlib.sha256(repr((self.gates, self.outcomes)).encode())
        for array in (*self.program, self.rows, self.counts):
            digest.update(array.tobytes())
        return digest.hexdigest()
