"""What a transmitter may have made its symbols of: amplitudes, the levels of I and Q, or bits."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qsclearn.records.alphabets import Label
from qsclearn.records.labelling import bit_labels, ranks_of

MAGNITUDES = "the symbols' magnitudes"
_FILLED = 0.6  # of the grid of its levels, for a constellation to count as QAM
_SAME = 1e-3  # of the largest value: points saved with four digits still line up
_MOST_BITS = 12  # of a symbol; longer bit strings are mere names
_SMALLEST_GRID = 4  # levels a side, for whole numbers to be read as a square constellation too


class Rail(NamedTuple):
    """A stream of values that is read off the inputs.

    Attributes:
        name: of the values, for messages.
        classes: [x, slot], the value that each input gives. With two slots, I and Q take turns.
        scores: [class], a number whose sum is steady if this rail is shaped, and not just a coarser one.
        axis: "I" or "Q" if it reads only that, so that the other can have a rail of its own.
    """

    name: str
    classes: np.ndarray
    scores: np.ndarray
    axis: str | None = None


def _classes(values: np.ndarray) -> np.ndarray:
    """The rank of each value among the distinct ones, as [x, slot]."""
    return ranks_of(values.ravel(), _SAME * np.abs(values).max()).reshape(len(values), -1)


def _rail(name: str, values: np.ndarray, scores: np.ndarray, axis: str | None = None) -> Rail:
    classes = _classes(values)
    by_class = np.zeros(classes.max() + 1)
    by_class[classes] = scores.reshape(classes.shape)
    return Rail(name, classes, by_class, axis)


def _centred(levels: np.ndarray) -> np.ndarray:
    """Levels of both signs keep their 0, since a rare outer one may be absent."""
    lowest, highest = levels.min(), levels.max()
    return levels if lowest < 0 < highest else levels - (lowest + highest) / 2


def _of_plane(real: np.ndarray, imaginary: np.ndarray, used: np.ndarray) -> list[Rail]:
    both = np.stack([real, imaginary], 1)
    powers = both**2
    rails = [_rail(MAGNITUDES, np.hypot(real, imaginary), powers.sum(1))]
    if used.sum() < _FILLED * np.prod([_classes(levels[used]).max() + 1 for levels in both.T]):
        return rails  # as in PSK, I and Q were not chosen apart
    pairs = np.unique(_classes(np.abs(both)), axis=0, return_inverse=True)[1].ravel()
    rails += [
        _rail("the amplitudes of I and Q together", np.abs(both), powers),
        _rail("the levels of I and Q together", both, both),
        _rail("the pairs of amplitudes", pairs, (powers - np.median(powers)).prod(1)),
    ]
    for axis, levels in ("I", real), ("Q", imaginary):
        rails.append(_rail(f"the amplitudes of {axis}", np.abs(levels), levels**2, axis))
        rails.append(_rail(f"the levels of {axis}", levels, levels, axis))
    return rails


def rails_of(labels: Sequence[Label], used: np.ndarray) -> tuple[Rail, ...]:
    """The rails of an alphabet, of which the payload has the `used` [x] symbols."""
    indices = np.arange(len(labels))
    scores, rails = indices.astype(float), []
    if not any(isinstance(label, str) for label in labels):
        points = np.array(labels, complex)
        real, imaginary = _centred(points.real), _centred(points.imag)
        side = math.isqrt(len(labels))
        if points.imag.any():
            rails = _of_plane(real, imaginary, used)
            if np.ptp(real * imaginary) > _SAME * np.abs(points).max() ** 2:
                scores = real * imaginary
        else:
            rails = [_rail("the amplitudes", np.abs(real), real**2)]
        if side >= _SMALLEST_GRID and np.array_equal(points, np.arange(side**2)):
            rails += _of_plane(_centred(indices // side), _centred(indices % side), used)
    whole = Rail("the symbols", indices[:, None], scores)
    return whole, *(rail for rail in rails if np.ptp(rail.scores) > 0)


def bits_of(labels: Sequence[Label], used: np.ndarray, declared: Sequence[str] | None) -> np.ndarray:
    """[x, bit], the bits of the `used` symbols: their usual ones, or else those of their ranks."""
    kept = np.flatnonzero(used).tolist()
    own = bit_labels([labels[x] for x in kept], declared and [declared[x] for x in kept])
    if own is None or own.shape[1] > _MOST_BITS:
        own = np.arange(len(kept))[:, None] >> np.arange(max(len(kept) - 1, 1).bit_length()) & 1
    bits = np.zeros((len(labels), own.shape[1]), np.uint8)
    bits[kept] = own
    return bits
