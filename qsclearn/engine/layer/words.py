"""Sequences cut into words of one length, with the matrix of every possible word."""

import numpy as np

from qsclearn.engine.words import CANCELLED, UNDERFLOWED

_LONGEST = 12
_MOST_ENTRIES = 1 << 20  # in all the words' matrices
_WORD_COST, _ROW_COST = 2.0, 0.5  # of a word's matrix and its gradient, in steps: fixed, and for each row


def _best_length(alphabet: int, size: int, batch: int, uses: int) -> int:
    def cost(length: int) -> float:
        steps = batch * -(-uses // length)
        return steps + alphabet**length * (_WORD_COST + _ROW_COST * size)

    lengths = range(2, min(uses, _LONGEST) + 1)
    return min([1, *(length for length in lengths if alphabet**length * size**2 <= _MOST_ENTRIES)], key=cost)


class Words:
    """From the matrices [S, D, D] of single symbols, and the symbols [batch, n].

    A word's number has its first symbol as the last digit, to the base S. If the length doesn't divide n,
    each sequence ends in a shorter word. Those are numbered after the others.

    Attributes:
        length: of a word. If it is 1, words gain nothing, and the other attributes are absent.
        matrices: [word, D, D].
        codes: [batch, steps], the sequences as words.
        noise: [word, 1]. A word that shrinks a message this much is not to be trusted.
    """

    def __init__(self, singles: np.ndarray, symbols: np.ndarray) -> None:
        (alphabet, size, _), (batch, uses) = singles.shape, symbols.shape
        self.length = _best_length(alphabet, size, batch, uses)
        if self.length == 1:
            return
        self._levels = [singles]  # the words of each length
        for _ in range(self.length - 1):
            self._levels.append((singles[:, None] @ self._levels[-1]).reshape(-1, size, size))
        whole, self._rest = divmod(uses, self.length)
        digits = alphabet ** np.arange(self.length)
        self.matrices = self._levels[-1]
        self.codes = symbols[:, : uses - self._rest].reshape(batch, whole, self.length) @ digits
        if self._rest:
            last = len(self.matrices) + symbols[:, -self._rest :] @ digits[: self._rest]
            self.codes = np.column_stack([self.codes, last])
            self.matrices = np.concatenate([self.matrices, self._levels[self._rest - 1]])
        # A word's own matrix may be mere round-off, so its size is no guide. A channel's are about 1 at most.
        self.noise = np.full((len(self.matrices), 1), CANCELLED if (singles < 0).any() else UNDERFLOWED)

    def gradient(self, in_words: np.ndarray) -> np.ndarray:
        """The gradient in the matrices of the single symbols, from that in `matrices`."""
        singles, count = self._levels[0], len(self._levels[-1])
        outer, total = in_words[:count], np.zeros(singles.shape)
        for length in range(self.length - 1, 0, -1):
            by_last = outer.reshape(len(singles), -1, *singles.shape[1:])
            total += (by_last @ self._levels[length - 1].mT).sum(1)
            outer = (singles.mT[:, None] @ by_last).sum(0)
            if length == self._rest:
                outer += in_words[count:]
        return total + outer
