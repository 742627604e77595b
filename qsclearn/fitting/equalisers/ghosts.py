"""Taps that a PRBS could have made up.

In a PRBS, a product of a few inputs is a distant input, so a nonlinear link seems to have an echo. A tap is
suspect if its input follows from those of the strongest taps. It stays only amid like taps that are not.
"""

import numpy as np

from qsclearn.records.ghosts.collisions import is_in_span
from qsclearn.records.inputs.generators import MOST_DEGREE, Generator
from qsclearn.records.symbols import Symbols

_FACTORS = 3  # the fewest strong taps whose products count
_MOST_BITS = 16
_SPARE_BITS = 5  # of the generator's degree, so that few lags are suspect by chance
_AMID = 5  # lags to either side
_ALIKE = 20.0  # times the median energy of those, that a suspect tap may have


def _suspects(stream: Symbols, generator: Generator, levels: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """For `lags` in the order of their strength."""
    longest = int(stream.lengths.argmax())
    x = stream.x[stream.offsets[longest] : stream.offsets[longest + 1]]
    starts = (len(x) - MOST_DEGREE + lags.max() + lags.min()) // 2 - lags
    if stream.pilots is not None or starts.min() < 0 or starts.max() + MOST_DEGREE >= len(x):
        return np.abs(lags - lags[0]) >= generator.span  # no unbroken stretch shows the relations
    bits = generator.bits[x[starts[:, None] + np.arange(MOST_DEGREE + 1)]]
    changes = (bits[:, 1:] ^ bits[:, :-1]).astype(np.uint64)  # the same for a sequence and its inverse
    words = np.bitwise_or.reduce(changes << np.arange(MOST_DEGREE, dtype=np.uint64)[:, None], 1)
    shown = np.bitwise_xor.reduce(words[:, None] * generator.visible(levels).astype(np.uint64), 2)
    most = max(min(_MOST_BITS, generator.degree - _SPARE_BITS) // words.shape[1], _FACTORS)
    suspects, factors = np.zeros(len(lags), bool), list[int]()
    for index in range(len(lags)):
        if not suspects[index] and len(factors) < most:
            factors.append(index)
            suspects[index + 1 :] = is_in_span(shown[index + 1 :], words[factors]).any(1)
    return suspects


def without_ghosts(
    stream: Symbols, generator: Generator, points: np.ndarray, energies: np.ndarray, kept: np.ndarray
) -> np.ndarray:
    """Of one stream's taps that were `kept` [lag], with lag 0 in the middle, those that are surely real."""
    places = np.flatnonzero(kept)[np.argsort(-energies[kept], kind="stable")]
    if not len(places):
        return kept
    levels = np.stack([points.real, points.imag], 1)
    suspects = places[_suspects(stream, generator, levels, places - len(kept) // 2)]
    others = np.ma.array(np.pad(energies * kept, _AMID), mask=False)
    others[suspects + _AMID] = np.ma.masked
    windows = suspects[:, None] + np.arange(2 * _AMID + 1)
    real = kept.copy()
    if len(suspects):
        around = others[windows]
        is_amid = (around > 0).filled(False).sum(1) > _AMID
        real[suspects] = is_amid & (energies[suspects] < _ALIKE * np.ma.median(around, 1).filled(0))
    return real
