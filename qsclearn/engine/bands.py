"""A transition matrix by its wrapped diagonals, for kernels. A phase moves by a few cells, so most are 0."""

from typing import NamedTuple

import numpy as np


class Band(NamedTuple):
    """The K diagonals of a matrix `[from, to]` between which all its other entries are 0.

    Args:
        neighbours: `[K, H]`, the value `(h + k - K // 2) % H`.
        leaving: `[K, H]`, the probability of moving from h to that neighbour.
        entering: `[K, H]`, that of moving from the neighbour to h.
    """

    neighbours: np.ndarray
    leaving: np.ndarray
    entering: np.ndarray

    @classmethod
    def of(cls, moves: np.ndarray) -> "Band":
        own = np.arange(len(moves))
        origins, targets = moves.nonzero()
        distances = np.abs(targets - origins)
        reach = int(np.minimum(distances, len(own) - distances).max(initial=0))
        count = min(2 * reach + 1, len(own))
        neighbours = (own + np.arange(count)[:, None] - count // 2) % len(own)
        return cls(neighbours, moves[own, neighbours], moves[neighbours, own])

    def as_matrix(self, diagonals: np.ndarray) -> np.ndarray:
        """`[from, to]`, from numbers in the layout of `leaving`."""
        size = self.neighbours.shape[1]
        matrix = np.zeros((size, size))
        matrix[np.arange(size), self.neighbours] = diagonals
        return matrix
