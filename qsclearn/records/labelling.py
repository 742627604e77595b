"""The bits that each input symbol carries: declared, spelled by the labels, or by Gray's code."""

from collections.abc import Sequence

import numpy as np

from qsclearn.errors import InputError
from qsclearn.records.alphabets import Label

_SAME = 1e-3  # of a constellation's extent: points saved with four digits still line up


def bit_labels(labels: Sequence[Label], declared: Sequence[str] | None = None) -> np.ndarray | None:
    """The bits of each symbol, as uint8 [symbols, bits] in the order of `labels`; None if there is no rule.

    `declared` gives a bit string for each label. Labels that are bit strings of one length are their own.
    Otherwise 2**k labels get the reflected Gray code: real levels in ascending order; a rectangular QAM
    constellation on each axis, the real one first; PSK anticlockwise from the positive real axis. Two words
    are 0 and 1 in their order.

    >>> bit_labels([-3, -1, 1, 3]).tolist()
    [[0, 0], [0, 1], [1, 1], [1, 0]]
    """
    if declared is not None:
        return _from_strings(_checked(declared, labels))
    if len(labels) < 2:
        return None
    words = [label for label in labels if isinstance(label, str)]
    if len(words) == len(labels) and all(map(_is_bits, words)) and len(set(map(len, words))) == 1:
        return _from_strings(words)
    if len(labels).bit_count() != 1:
        return None
    if words:
        return _gray(np.arange(2)) if len(labels) == 2 else None
    points = np.array(labels, complex)
    if not points.imag.any():
        return _gray(np.argsort(np.argsort(points.real)))
    grid = _rectangular(points)
    return _circular(points) if grid is None else grid


def _is_bits(word: object) -> bool:
    return isinstance(word, str) and word != "" and not word.strip("01")


def _checked(declared: Sequence[str], labels: Sequence[Label]) -> list[str]:
    words = [declared] if isinstance(declared, str) else list(declared)
    if len(words) != len(labels):
        raise InputError(
            f"There are {len(words)} bit labels for {len(labels)} input symbols. Give a list with one "
            "for each, in the order of the symbols."
        )
    for word in words:
        if not _is_bits(word):
            raise InputError(
                f"The bit label {word!r} must be text of zeros and ones, such as '01' in quotes."
            )
        if len(word) != len(words[0]):
            raise InputError(
                f"The bit labels {words[0]!r} and {word!r} differ in length. Give all as many bits."
            )
        if words.count(word) > 1:
            raise InputError(f"The bit label {word!r} is given twice. Each symbol needs its own.")
    return words


def _from_strings(words: list[str]) -> np.ndarray:
    return np.array([[bit == "1" for bit in word] for word in words], np.uint8)


def _gray(ranks: np.ndarray) -> np.ndarray:
    """The reflected Gray code of ranks from 0 to 2**k - 1, the most significant bit first."""
    places = np.arange(int(ranks.max()).bit_length())[::-1]
    return ((ranks ^ (ranks >> 1))[:, None] >> places & 1).astype(np.uint8)


def ranks_of(values: np.ndarray, tolerance: float) -> np.ndarray:
    """The rank of each value among the distinct ones."""
    order = np.argsort(values)
    return np.concatenate([[0], np.cumsum(np.diff(values[order]) > tolerance)])[np.argsort(order)]


def _rectangular(points: np.ndarray) -> np.ndarray | None:
    tolerance = _SAME * np.abs(points - points.mean()).max()
    columns, rows = ranks_of(points.real, tolerance), ranks_of(points.imag, tolerance)
    if not (columns.max() + 1) * (rows.max() + 1) == len(set(zip(columns, rows, strict=True))) == len(points):
        return None
    return np.hstack([_gray(columns), _gray(rows)])


def _circular(points: np.ndarray) -> np.ndarray | None:
    radii = np.abs(points)
    if len(points) > 2 and np.ptp(radii) > _SAME * radii.max():
        return None
    # The margin keeps a point on the positive real axis first, if rounding put it just below.
    return _gray(np.argsort(np.argsort((np.angle(points) + _SAME) % (2 * np.pi))))
