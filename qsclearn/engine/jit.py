"""Compilation with Numba, cached on disk where a folder allows it."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

# Numba checks only a function's own file for changes, but the kernels take in code from these files.
# Their checksum goes into every kernel's name, and so into the name of its cache.
_SHARED = "simd.py", "words.py", "messages.py"
_STAMP = zlib.crc32(b"".join(Path(__file__).with_name(name).read_bytes() for name in _SHARED))

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel to call from Python. It runs without the interpreter's lock."""
    function.__qualname__ += f"_{_STAMP:08x}"
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no folder is writable
        return numba.njit(**_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of a kernel, which only compiled code may call."""
    options: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True}
    return numba.njit(forceinline=True, **options)(function)
