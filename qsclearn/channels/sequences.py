"""A coded record as the engine's sequences of symbols."""

import weakref
from collections.abc import Callable

import numpy as np

from qsclearn import engine
from qsclearn.records.symbols import Symbols, compact
from qsclearn.records.symmetry import noise_of

_Cache = weakref.WeakKeyDictionary[Symbols, engine.Sequences]


def _cached(build: Callable[[Symbols], np.ndarray]) -> Callable[[Symbols], engine.Sequences]:
    """The engine plans each `Sequences` once, so the same symbols must give the same object."""
    cache: _Cache = weakref.WeakKeyDictionary()

    def sequences(symbols: Symbols) -> engine.Sequences:
        if symbols not in cache:
            cache[symbols] = engine.Sequences(build(symbols), symbols.lengths, symbols.weights)
        return cache[symbols]

    return sequences


def _pair_codes(symbols: Symbols) -> np.ndarray:
    width = symbols.outputs + symbols.has_missing
    codes = symbols.x.astype(compact(symbols.inputs * width + 1))
    codes *= width
    return np.add(codes, symbols.y, out=codes, casting="unsafe")


pair_sequences = _cached(_pair_codes)
input_sequences = _cached(lambda symbols: symbols.x)
output_sequences = _cached(lambda symbols: symbols.y)
noise_sequences = _cached(lambda symbols: noise_of(symbols).y)
constant_sequences = _cached(lambda symbols: np.zeros(len(symbols), np.uint8))
