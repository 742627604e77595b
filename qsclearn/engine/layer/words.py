"""Sequences cut into words of one length, with the matrix of every possible word."""

import numpy as np

from qsclearn.engine.jit import compiled
from qsclearn.engine.layer.mixed_kernel import round_off
from qsclearn.engine.simd import at
from qsclearn.engine.words import CANCELLED, UNDERFLOWED

_LONGEST = 12
_MOST_ENTRIES = 1 << 20  # in all the words' matrices
_WORD_COST, _ROW_COST = 4.0, 2.0  # of a word's matrix and its gradient, in steps: fixed, and for each row


def _best_length(alphabet: int, size: int, batch: int, uses: int) -> int:
    def cost(length: int) -> float:
        steps = batch * -(-uses // length)
        return steps + alphabet**length * (_WORD_COST + _ROW_COST * size)

    lengths = range(2, min(uses, _LONGEST) + 1)
    return min([1, *(length for length in lengths if alphabet**length * size**2 <= _MOST_ENTRIES)], key=cost)


class Words:
    """From the matrices [X, Y, D, D] of single uses, and x and y [batch, n]. A use's symbol is x Y + y.

    A word's number has its symbols as digits, to the base X Y. If the length doesn't divide n,
    each sequence ends in a shorter word. Those are numbered after the others.

    Attributes:
        length: of a word; by default, the one that takes the least time.
        matrices: [word, D, D].
        codes: [batch, steps], the sequences as words.
        noise: [word, 1]. A word that shrinks a message this much is not to be trusted.
    """

    def __init__(self, tensor: np.ndarray, x: np.ndarray, y: np.ndarray, length: int | None = None) -> None:
        (inputs, outputs, size, _), (batch, uses) = tensor.shape, x.shape
        singles = tensor.reshape(-1, size, size)
        self.length = length or _best_length(len(singles), size, batch, uses)
        # The words of each length, with their rows stacked: one product puts a symbol before them all.
        self._singles, self._levels = singles, [singles.reshape(-1, size)]
        for _ in range(self.length - 1):
            self._levels.append((self._levels[-1] @ singles).reshape(-1, size))
        self._rest, stacked = uses % self.length, self._levels[-1]
        if self._rest:
            stacked = np.concatenate([stacked, self._levels[self._rest - 1]])
        self.matrices = stacked.reshape(-1, size, size)
        self.codes = np.empty((batch, -(-uses // self.length)), np.int64)
        _number(x, y, inputs, outputs, self.length, self.codes)
        if self.length == 1:
            self.noise = round_off(singles[:, None])
        else:  # a word's own matrix may be mere round-off, so its size is no guide. A channel's are at most 1
            self.noise = np.full((len(self.matrices), 1), CANCELLED if singles.min() < 0 else UNDERFLOWED)

    def gradient(self, in_words: np.ndarray) -> np.ndarray:
        """The gradient in the matrices of the single symbols, from that in `matrices`."""
        singles, rows = self._singles, len(self._levels[-1])
        stacked, total = in_words.reshape(-1, singles.shape[1]), np.zeros(singles.shape)
        outer = stacked[:rows]
        for length in range(self.length - 1, 0, -1):
            by_first = outer.reshape(len(singles), -1, singles.shape[1])
            total += self._levels[length - 1].T @ by_first
            outer = (by_first @ singles.mT).sum(0)
            if length == self._rest:
                outer += stacked[rows:]
        return total + outer.reshape(singles.shape)


@compiled
def _number(x: np.ndarray, y: np.ndarray, inputs: int, outputs: int, length: int, codes: np.ndarray) -> None:
    (batch, uses), alphabet, words = x.shape, inputs * outputs, (inputs * outputs) ** length
    for sequence in range(batch):
        sent, received = at(x, sequence), at(y, sequence)
        for step in range(codes.shape[1]):
            code, stop = 0, (step + 1) * length
            for t in range(step * length, min(stop, uses)):
                code = code * alphabet + (sent[t] * outputs + received[t])
            at(codes, sequence)[step] = code if stop <= uses else code + words
