"""Compilation with Numba, cached on disk where a folder and its space allow it."""

import glob
import hashlib
import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from qsclearn.engine.stamps import stamp_of

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_FILE_ERRORS = OSError, EOFError, pickle.UnpicklingError
_COMPILER = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__


class _Files:
    """One kernel's compilations, each in a file named after all that it depends on.

    This takes the place of Numba's index of numbered files. That notices a change only in the kernel's own
    file, and two processes that write at once can leave it pointing at the other's code.
    """

    def __init__(self, folder: str, function: Callable[..., Any]) -> None:
        source = Path(function.__code__.co_filename)
        self.folder, self.kernel = Path(folder), f"{source.stem}.{function.__name__}-"
        self.version = self.kernel + stamp_of(source)

    def _path(self, key: Any) -> Path:
        """Numba's key holds the argument types, the CPU with its features, and the closure's values."""
        digest = hashlib.sha256(repr((key, _COMPILER)).encode()).hexdigest()
        return self.folder / f"{self.version}-{digest[:16]}.nbc"

    def load(self, key: Any) -> Any:
        stored_key, code = pickle.loads(self._path(key).read_bytes())
        return code if stored_key == key else None

    def save(self, key: Any, code: Any) -> None:
        for path in self.folder.glob(f"{glob.escape(self.kernel)}*.nbc"):
            if not path.name.startswith(self.version):
                path.unlink(missing_ok=True)
        partial = self.folder / f"{uuid.uuid4().hex}.partial"  # nodes of a cluster can share a process id
        try:
            partial.write_bytes(dumps((key, code)))
            partial.replace(self._path(key))
        finally:
            partial.unlink(missing_ok=True)


class _OptionalCache(FunctionCache):
    """A cache that only saves time: on a full disk, or with a damaged file, the kernel is compiled afresh."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = _Files(self.cache_path, function)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except _FILE_ERRORS:
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(*_FILE_ERRORS):
            super().save_overload(signature, result)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel to call from Python. It runs without the interpreter's lock."""
    kernel: Any = numba.njit(**_OPTIONS)(function)
    # As `cache=True` does. It raises where no folder is writable.
    with suppress(RuntimeError, OSError):
        kernel._cache = _OptionalCache(function)  # noqa: SLF001
    return kernel


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of a kernel, which only compiled code may call."""
    options: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True}
    return numba.njit(forceinline=True, **options)(function)
