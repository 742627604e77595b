"""Additive noise: channels in which y - x, modulo the alphabet's size, does not depend on the inputs."""

from dataclasses import replace

import numpy as np

from qsclearn.records.symbols import Symbols


def noise_of(symbols: Symbols) -> Symbols:
    """The differences, as a record with no input."""
    difference = (symbols.y.astype(np.int32) - symbols.x) % symbols.outputs
    noise = np.where(symbols.y == symbols.outputs, symbols.y, difference).astype(symbols.y.dtype)
    return replace(symbols, x=np.zeros_like(symbols.x), y=noise, inputs=1)


def looks_additive(symbols: Symbols) -> bool:
    """Whether the noise, given its last value, passes for independent of the last few inputs.

    This only says that the smaller model is worth a search. Validation decides whether it is kept.
    """
    from scipy import stats

    size = symbols.inputs
    if size != symbols.outputs or size == 1:
        return False
    noise = noise_of(symbols).y.astype(np.int64)
    before = np.roll(noise, 1) == np.bincount(noise).argmax()
    recent, weights = np.zeros(len(symbols), np.int64), symbols.use_weights()
    for age in range(3 if size <= 4 else 2 if size <= 16 else 1):
        recent, contexts = recent * size + np.roll(symbols.x, age), size ** (age + 1)
        cells = (before * (size + 1) + noise) * contexts + recent
        seen = np.bincount(cells, weights, 2 * (size + 1) * contexts).reshape(2, -1, contexts)
        expected = (
            seen.sum(2, keepdims=True) * seen.sum(1, keepdims=True) / seen.sum((1, 2), keepdims=True).clip(1)
        )
        filled = expected > 0
        freedom = ((filled.any(2).sum(1) - 1).clip(0) * (filled.any(1).sum(1) - 1).clip(0)).sum()
        if stats.chi2.sf(((seen - expected)[filled] ** 2 / expected[filled]).sum(), max(freedom, 1)) < 1e-5:
            return False
    return True
