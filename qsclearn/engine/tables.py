"""One model's tables of words, with the products of each length of word shared out among threads."""

from functools import partial
from itertools import pairwise

import numpy as np

from qsclearn.engine import pool, words
from qsclearn.engine.plan import Plan
from qsclearn.engine.simd import padded
from qsclearn.engine.workspace import Layout, with_scratch, workspace

_WORTH_A_THREAD = 4_000_000  # multiplications in the products of one length of word


def table_layout(plan: Plan, size: int) -> Layout:
    """The tables, in the order in which `Tables` names them."""
    count, width = plan.words, padded(size)
    table = (count, width, width), np.float64
    return table, table, table, ((count + 2,), np.float64), ((count,), np.float64), ((count,), np.int64)


class Tables:
    """The arrays that `words` describes, and `spare` ones of the given layout, in the thread's workspace."""

    def __init__(self, plan: Plan, size: int, threads: int, spare: Layout) -> None:
        self.plan, self.size, self.threads = plan, size, threads
        arrays = workspace.arrays(table_layout(plan, size) + spare)
        self.rows, self.columns, self.gradients, self.rescalings, self.thresholds, self.exponents = arrays[:6]
        self.spare = arrays[6:]
        self._words = plan.extensions, self.rows, self.columns, self.rescalings

    def load(self, transfer: np.ndarray, start: np.ndarray, readout: np.ndarray) -> bool:
        """Multiply out the words of a model. False if the model is not finite."""
        tables = *self._words, self.exponents, self.thresholds
        if not words.load_symbols(transfer, start, readout, self.plan.symbols, *tables[1:]):
            return False
        for first, stop, parts in self._levels():
            edges = pairwise(first + (stop - first) * i // parts for i in range(parts + 1))
            pool.run([partial(words.multiply_words, *edge, self.size, *tables) for edge in edges], parts)
        return True

    def backpropagate(self, transfer: np.ndarray, start: np.ndarray, readout: np.ndarray) -> bool:
        """From the words' gradients, write the model's to the three arrays. False if they are not finite."""
        chain_rule = partial(with_scratch, words.backpropagate, ((self.rows.shape[1:], np.float64),))
        for first, stop, parts in reversed(self._levels()):
            # Many words add to one gradient, so the threads share out its rows, in blocks of 4.
            edges = pairwise(4 * (-(-self.size // 4) * i // parts) for i in range(parts + 1))
            tables = self.size, *self._words, self.gradients
            pool.run([partial(chain_rule, first, stop, *edge, *tables) for edge in edges], parts)
        return words.unload_gradients(
            self.plan.symbols, self.rescalings, self.gradients, transfer, start, readout
        )

    def _levels(self) -> list[tuple[int, int, int]]:
        """Ranges of longer words, each with the number of threads for it."""
        edges, least = self.plan.levels, _WORTH_A_THREAD / self.size**3
        if len(edges) == 1:  # then nothing needs compiling
            return []
        if self.threads == 1 or edges[-1] - edges[0] < least:
            return [(edges[0], edges[-1], 1)]
        return [
            (first, stop, self.threads if stop - first >= least else 1) for first, stop in pairwise(edges)
        ]
