"""Sequences of symbols, with a cache for what the back ends derive from them."""

import os
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import ArrayLike

from qsclearn.errors import InputError

T = TypeVar("T")

# One lock a process: a lock that another thread held during a fork would never open in the child.
_locks: dict[int, threading.RLock] = {}
_KEPT_USES = 1 << 23  # more than a fit takes as one batch, unless it is told to
_KEPT_ON_DEVICES = 4  # a round of the search goes through four numbers of starts


def _lock() -> threading.RLock:
    return _locks.setdefault(os.getpid(), threading.RLock())


class Sequences:
    """Sequences of symbols `s_1 ... s_n`, laid end to end.

    The back ends keep their plans here, so use one object for many evaluations. The arrays are not
    copied, and must not change afterwards.

    Args:
        symbols: `[n]`, integers from 0 up, best as uint8, uint16 or uint32. May be memory-mapped.
        lengths: `[m]`, the length of each sequence. Zero is allowed.
        weights: `[m]`, of either sign, each multiplying one sequence's log-likelihood; 1 by default. A
            sequence of weight 0 is left out of the likelihood, even if it is impossible.
    """

    def __init__(self, symbols: ArrayLike, lengths: ArrayLike, weights: ArrayLike | None = None) -> None:
        self.symbols = _counts("symbols", symbols)
        self.lengths = _counts("lengths", lengths).astype(np.int64, copy=False)
        self.weights = None if weights is None else np.ascontiguousarray(weights, dtype=np.float64)
        if self.lengths.sum() != len(self.symbols):
            raise InputError(
                f"lengths add up to {self.lengths.sum()}, but there are {len(self.symbols)} symbols. "
                "Give the length of every sequence."
            )
        if self.weights is not None and (
            self.weights.shape != self.lengths.shape or not np.isfinite(self.weights).all()
        ):
            raise InputError(f"weights must be {len(self.lengths)} finite numbers, one for each sequence.")
        self._cache: dict[Hashable, Any] = {}

    def __reduce__(self) -> tuple[type["Sequences"], tuple[np.ndarray, np.ndarray, np.ndarray | None]]:
        return Sequences, (self.symbols, self.lengths, self.weights)

    def cached(self, key: Hashable, build: Callable[[], T]) -> T:
        """The result of `build()`, which runs once for each key."""
        if key not in self._cache:
            with _lock():
                if key not in self._cache:
                    self._cache[key] = build()
        return self._cache[key]

    def on_device(self, key: Hashable, build: Callable[[], T]) -> T:
        """As `cached`, for tensors that take a device's memory: only the last few keys are kept."""
        kept: dict[Hashable, Any] = self.cached("on devices", dict)
        with _lock():
            if key not in kept:
                with torch.inference_mode(False):  # or they could not serve a later call outside that mode
                    kept[key] = build()
            kept[key] = found = kept.pop(key)
            if len(kept) > _KEPT_ON_DEVICES:
                del kept[next(iter(kept))]
        return found

    def chunk_on_device(self, key: Hashable, index: int, build: Callable[[], T]) -> T:
        """As `on_device`, for one of the chunks that share a key. A very long record's are not kept."""
        chunks: dict[int, T] = self.on_device(key, dict) if len(self.symbols) <= _KEPT_USES else {}
        if index not in chunks:
            with torch.inference_mode(False):
                chunks[index] = build()
        return chunks[index]

    def require_alphabet(self, size: int) -> None:
        """Refuse symbols that `size` matrices do not cover: the kernels do not check their indices."""
        largest = self.cached("largest", lambda: int(self.symbols.max()) if len(self.symbols) else -1)
        if largest >= size:
            raise InputError(
                f"symbol {largest} occurs, but the transfer tensor covers only 0 to {size - 1}. "
                "Use a model with a larger alphabet."
            )


def _counts(name: str, values: ArrayLike) -> np.ndarray:
    array = np.asarray(values)
    if array.shape == (0,) and array.dtype.kind != "u":
        return array.astype(np.uint8)
    kind = array.dtype.kind
    if array.ndim != 1 or kind not in "iu" or (kind == "i" and array.min() < 0):
        raise InputError(
            f"{name} must be a flat array of integers, none negative; got {array.dtype} {array.shape}."
        )
    return array
