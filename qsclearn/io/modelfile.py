"""The model file: a NumPy .npz that needs no pickle. docs/model-file.md gives the format."""

import os
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from qsclearn import limits
from qsclearn.errors import InputError
from qsclearn.io.files import atomic

T = TypeVar("T")

FORMAT_VERSIONS = (1, 2, 3)
_DAMAGE = (
    *(OSError, EOFError, RuntimeError, MemoryError, zipfile.BadZipFile, zlib.error),  # in the archive
    *(ValueError, TypeError, OverflowError, SyntaxError, tokenize.TokenError),  # in an array's header
)


class Entries:
    """A model file's arrays by name, with an error for one that is absent."""

    def __init__(self, arrays: Mapping[str, Any]) -> None:
        self._arrays = arrays
        if (version := self.scalar("format_version")) not in FORMAT_VERSIONS:
            raise InputError(f"its format_version is {version!r}; this qsclearn reads formats 1 to 3.")

    def __contains__(self, key: str) -> bool:
        return key in self._arrays

    def __getitem__(self, key: str) -> np.ndarray:
        if key not in self:
            raise InputError(f"it has no {key!r}, so it is not a model file.")
        return np.asarray(self._arrays[key])

    def nested(self, prefix: str) -> "Entries | None":
        """The entries whose keys begin so, if there are any."""
        inner = {
            key.removeprefix(prefix): self._arrays[key] for key in self._arrays if key.startswith(prefix)
        }
        return Entries(inner) if inner else None

    def scalar(self, key: str) -> Any:
        if self[key].size != 1:
            raise InputError(f"{key!r} must be a single value.")
        value = self[key].item()
        return value.decode(errors="replace") if isinstance(value, bytes) else value


def write(path: str | os.PathLike[str], arrays: Mapping[str, Any]) -> None:
    with atomic(path) as stream:
        np.savez(stream, **arrays)


def read(path: str | os.PathLike[str], build: Callable[[Entries], T]) -> T:
    """What `build` makes of the file's entries. Any error names the file."""
    if os.path.isdir(path):
        raise InputError(
            f"{path} is a folder, not a model file. A fit leaves two in its folder: model.npz, to score and "
            "to decode, and likelihood.npz, to simulate and for capacity."
        )
    try:
        with zipfile.ZipFile(path) as archive:
            need = sum(member.file_size for member in archive.infolist())
        limits.check_memory("unpacking it", need, "No model is that large.")
        with np.load(path, allow_pickle=False) as arrays:
            return build(Entries(arrays))
    except FileNotFoundError:
        raise InputError(f"{path}: no such file.") from None
    except InputError as error:
        raise InputError(f"{path} is not a usable model file: {error}") from None
    except _DAMAGE as error:
        raise InputError(f"{path} is damaged, or is not a model file (.npz): {error}.") from None
