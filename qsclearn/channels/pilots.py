"""Pilots in the output law: uses whose inputs are not summed over."""

import weakref
from dataclasses import replace

import numpy as np

from qsclearn.records.symbols import Symbols, compact

_CODED: "weakref.WeakKeyDictionary[Symbols, tuple[list[int], Symbols]]" = weakref.WeakKeyDictionary()


def coded_pilots(symbols: Symbols) -> tuple[list[int], Symbols]:
    """The inputs that serve as pilots, and the record with x = 0 where unknown and i + 1 for the i-th."""
    if symbols not in _CODED:  # the engine plans each record once
        assert symbols.pilots is not None
        values = np.unique(symbols.x[symbols.pilots])
        codes = np.zeros(symbols.inputs, compact(len(values) + 1))
        codes[values] = np.arange(1, len(values) + 1)
        coded = replace(symbols, x=codes[symbols.x] * symbols.pilots, inputs=len(values) + 1, pilots=None)
        _CODED[symbols] = values.tolist(), coded
    return _CODED[symbols]


def certain_at_pilots(posteriors: np.ndarray, symbols: Symbols) -> np.ndarray:
    if symbols.pilots is not None:
        posteriors[symbols.pilots] = np.eye(symbols.inputs)[symbols.x[symbols.pilots]]
    return posteriors
