"""Compilation with Numba, cached on disk where a folder allows it."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

# Numba checks only a function's own file for changes, but the kernels inline code from this one.
_STAMP = zlib.crc32(Path(__file__).with_name("simd.py").read_bytes())

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel to call from Python. It runs without the interpreter's lock."""
    function.__qualname__ += f"_{_STAMP:08x}"
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no folder is writable
        return numba.njit(**_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of a kernel, which only compiled code in the same file may call."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)
