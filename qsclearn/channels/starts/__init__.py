"""Where a search for a channel's best parameters begins. Starts are made from the training part alone."""

from typing import NamedTuple, Protocol

import numpy as np
from torch import Tensor


class Parent(NamedTuple):
    """An earlier fit from which starts are made: its size, and its Choi matrices or its law."""

    size: int
    operators: np.ndarray


class Starts(Protocol):
    """Draws factors for one model, which need not be triangular.

    Attributes:
        patience: how many rounds in a row may find nothing better before the search is likely complete.
        parent_size: the size of a smaller model that should be fitted first, to serve as a parent.
    """

    patience: int
    parent_size: int | None

    def fresh(self, rng: np.random.Generator, index: int) -> Tensor:
        """The `index`th start that owes nothing to earlier fits."""

    def near(self, rng: np.random.Generator, parent: Parent) -> Tensor:
        """A changed copy of a fit of this size, or an enlarged copy of a smaller one."""
