"""Memory for the kernels, which allocate none: aligned arrays, and a workspace for each thread."""

import math
import threading
import weakref
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

Arrays = tuple[np.ndarray, ...]
Layout = tuple[tuple[tuple[int, ...], Any], ...]  # the shape and the type of each array

_KEPT_BYTES = 1 << 27  # a larger workspace is freed after its call
_KEPT_LAYOUTS = 16  # a fit alternates between a few plans, and views cost microseconds to make
_CACHE_LINE = 64  # bytes. A vector that straddles two lines loads slowly

# glibc gives freed memory back to the system beyond twice the largest block, up to 32 MB, that it has freed.
# This block, which is never touched, spares each gradient the fresh pages for its densities.
np.empty(31 << 20, np.uint8)


def aligned_empty(*shape: int, dtype: Any = np.float64) -> np.ndarray:
    """An array with cache lines of its own, which therefore no other thread writes to."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + 2 * _CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % _CACHE_LINE)


def aligned_zeros(*shape: int) -> np.ndarray:
    array = aligned_empty(*shape)
    array.fill(0)
    return array


class _Workspace(threading.local):
    """Memory that a thread keeps between calls. Fresh pages would cost more than the recursion."""

    def __init__(self) -> None:
        self.memory = np.empty(0, np.uint8)
        self.layouts: dict[Layout, Arrays] = {}

    def arrays(self, layout: Layout) -> Arrays:
        """Arrays with arbitrary contents. They share their memory with those of this thread's other calls."""
        known = self.layouts.get(layout)
        if known is not None:
            return known
        sizes = [
            -(-math.prod(shape) * np.dtype(kind).itemsize // _CACHE_LINE) * _CACHE_LINE
            for shape, kind in layout
        ]
        memory, keep = self.memory, sum(sizes) <= _KEPT_BYTES
        if len(memory) < sum(sizes):
            memory = aligned_empty(sum(sizes), dtype=np.uint8)
        arrays: Arrays = tuple(np.ndarray(*kind, memory, sum(sizes[:i])) for i, kind in enumerate(layout))
        if keep:
            if memory is not self.memory or len(self.layouts) > _KEPT_LAYOUTS:
                self.memory, self.layouts = memory, {}
            self.layouts[layout] = arrays
        return arrays


workspace = _Workspace()  # for all that an evaluation holds
_scratch = _Workspace()


def with_scratch(kernel: Callable[..., Any], layout: Layout, *arguments: Any) -> Any:
    """Call a kernel with further arrays that only this thread uses, and only during the call."""
    return kernel(*arguments, *_scratch.arrays(layout))


_idle: deque[_Workspace] = deque(maxlen=2)  # a training step often holds two results at once


def lent(owner: object, layout: Layout) -> Arrays:
    """Arrays with arbitrary contents, which are the owner's for as long as it lives."""
    try:
        space = _idle.pop()
    except IndexError:
        space = _Workspace()
    weakref.finalize(owner, _idle.append, space)
    return space.arrays(layout)
