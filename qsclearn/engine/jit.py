"""Compilation with Numba, cached on disk where a folder and its space allow it."""

import pickle
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache

# Numba checks only a function's own file for changes, but the kernels take in code from these files.
# Their checksum goes into every kernel's name, and so into the name of its cache.
_SHARED = "emitter.py", "simd.py", "steps.py", "rows.py", "vectors.py", "words.py", "messages.py"
_STAMP = zlib.crc32(b"".join(Path(__file__).with_name(name).read_bytes() for name in _SHARED))

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_FILE_ERRORS = OSError, EOFError, pickle.UnpicklingError


class _OptionalCache(FunctionCache):
    """A cache that only saves time: on a full disk, or with a damaged file, the kernel is compiled afresh."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._indexes = f"*.{function.__name__}_{_STAMP:08x}-*.nbi"

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except _FILE_ERRORS:
            self._forget()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            super().save_overload(signature, result)
        except _FILE_ERRORS:
            # Numba writes the index first, which may now name a file with the code of an earlier version.
            self._forget()

    def _forget(self) -> None:
        with suppress(OSError):
            for path in Path(self.cache_path).glob(self._indexes):
                path.unlink()


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel to call from Python. It runs without the interpreter's lock."""
    function.__qualname__ += f"_{_STAMP:08x}"
    kernel: Any = numba.njit(**_OPTIONS)(function)
    # As `cache=True` does. It raises where no folder is writable.
    with suppress(RuntimeError, OSError):
        kernel._cache = _OptionalCache(function)  # noqa: SLF001
    return kernel


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of a kernel, which only compiled code may call."""
    options: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True}
    return numba.njit(forceinline=True, **options)(function)
