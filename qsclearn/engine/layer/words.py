"""Sequences cut into words of one length, with the matrix of every possible word."""

import numpy as np

from qsclearn.engine.jit import compiled
from qsclearn.engine.layer.mixed_kernel import Model
from qsclearn.engine.simd import at, past
from qsclearn.engine.words import CANCELLED, UNDERFLOWED

_LONGEST = 12
_MOST_ENTRIES = 1 << 20  # in all the words' matrices
_WORD_COST = 2.0  # of each row of a word's matrix and its gradient, in steps


def best_length(tensor: np.ndarray, batch: int, uses: int) -> int:
    """The length of the words that take the least time. A sequence must hold two, unless it is 1."""
    alphabet, size = tensor.shape[0] * tensor.shape[1], tensor.shape[2]

    def cost(length: int) -> float:
        return batch * -(-uses // length) + alphabet**length * size * _WORD_COST

    lengths = range(2, min(uses - 1, _LONGEST) + 1)
    return min([1, *(length for length in lengths if alphabet**length * size**2 <= _MOST_ENTRIES)], key=cost)


class Words:
    """A sequence's first word joins the start, and its last the readout. Each other word is one step.

    A use's symbol is x Y + y, and a word's number has its symbols as digits. The last word may be shorter.

    Args:
        tensor, start, readout: the channel, as [X, Y, D, D], [D] and [D].
        x, y: [batch, n].
        length: of a word, from 2 to n - 1.

    Attributes:
        model, codes, ends: the arguments of `Passes`.
    """

    def __init__(
        self,
        tensor: np.ndarray,
        start: np.ndarray,
        readout: np.ndarray,
        x: np.ndarray,
        y: np.ndarray,
        length: int,
    ) -> None:
        (inputs, outputs, size, _), (batch, uses) = tensor.shape, x.shape
        steps, self._last_level = divmod(uses - 1, length)  # level k holds the words of k + 1 symbols
        self._singles, self._start, self._readout = tensor.reshape(-1, size, size), start, readout
        # The words of each length, with their rows stacked: one product puts a symbol before them all.
        self._levels = [tensor.reshape(-1, size)]
        for _ in range(length - 1):
            self._levels.append((self._levels[-1] @ self._singles).reshape(-1, size))
        matrices = self._levels[-1].reshape(-1, 1, size, size)
        starts = (self._levels[-1] @ start).reshape(-1, size)
        readouts = readout @ self._levels[self._last_level].reshape(-1, size, size)
        # A word's own matrix may be mere round-off, so its size is no guide. A channel's are about 1 at most.
        noise = CANCELLED if tensor.min() < 0 else UNDERFLOWED
        self.model = Model(matrices, np.full((len(matrices), 1), noise), np.vstack([starts, readouts]), noise)
        self.codes, self.ends = np.empty((batch, steps - 1), np.int64), np.empty((batch, 2), np.int64)
        _number(x, y, inputs, outputs, length, self.codes, self.ends)

    def gradients(self, in_words: np.ndarray, in_ends: np.ndarray) -> list[np.ndarray]:
        """Those in the tensor, the start and the readout, from those in the model's matrices and ends."""
        singles, size = self._singles, len(self._start)
        in_starts, in_readouts = in_ends[: len(in_words)].ravel(), in_ends[len(in_words) :]
        last_words = self._levels[self._last_level].reshape(-1, size, size)
        in_readout = np.einsum("wij,wj->i", last_words, in_readouts)
        outer = np.dot(in_starts[:, None], self._start[None])  # the gradient in one level after another
        outer += in_words.reshape(-1, size)
        total = np.zeros(singles.shape)
        for level in reversed(range(len(self._levels))):
            if level == self._last_level:
                outer += np.einsum("i,wj->wij", self._readout, in_readouts).reshape(-1, size)
            if level:
                by_first = outer.reshape(len(singles), -1, size)
                total += self._levels[level - 1].T @ by_first
                outer = (by_first @ singles.mT).sum(0)
        return [total + outer.reshape(singles.shape), in_starts @ self._levels[-1], in_readout]


@compiled
def _number(
    x: np.ndarray, y: np.ndarray, inputs: int, outputs: int, length: int, codes: np.ndarray, ends: np.ndarray
) -> None:
    """One loop takes a whole sequence: one for each word would spend its time in starting up."""
    (batch, uses), alphabet = x.shape, inputs * outputs
    starts = alphabet**length
    for sequence in range(batch):
        sent, received, out = at(x, sequence), at(y, sequence), at(ends, sequence)
        code, stop = 0, length
        for t in range(uses):
            if t == stop:
                out[0] = code
                out = at(codes, sequence) if t == length else past(out, 1)
                code, stop = 0, stop + length
            code = code * alphabet + (sent[t] * outputs + received[t])
        at(ends, sequence)[1] = starts + code
