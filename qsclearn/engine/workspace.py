"""Working memory that a thread keeps between calls. Fresh pages would cost more than the recursion."""

import math
import threading
from typing import Any

import numpy as np

Arrays = tuple[np.ndarray, ...]
Layout = tuple[tuple[tuple[int, ...], Any], ...]  # the shape and the type of each array

_KEPT_BYTES = 1 << 27  # a larger workspace is freed after its call
_KEPT_LAYOUTS = 16  # a fit alternates between a few plans, and views cost microseconds to make
_CACHE_LINE = 64  # bytes. A vector that straddles two lines loads slowly


class _Workspace(threading.local):
    def __init__(self) -> None:
        self.memory = np.empty(0, np.uint8)
        self.layouts: dict[Layout, Arrays] = {}

    def arrays(self, layout: Layout) -> Arrays:
        """Arrays with arbitrary contents. They share their memory with those of this thread's other calls."""
        if (known := self.layouts.get(layout)) is not None:
            return known
        sizes = [
            -(-math.prod(shape) * np.dtype(kind).itemsize // _CACHE_LINE) * _CACHE_LINE
            for shape, kind in layout
        ]
        memory, keep = self.memory, sum(sizes) <= _KEPT_BYTES
        if len(memory) < sum(sizes):
            memory = np.empty(sum(sizes) + _CACHE_LINE, np.uint8)
            memory = memory[-memory.ctypes.data % _CACHE_LINE :]
        arrays: Arrays = tuple(np.ndarray(*kind, memory, sum(sizes[:i])) for i, kind in enumerate(layout))
        if keep:
            if memory is not self.memory or len(self.layouts) > _KEPT_LAYOUTS:
                self.memory, self.layouts = memory, {}
            self.layouts[layout] = arrays
        return arrays


workspace = _Workspace()
