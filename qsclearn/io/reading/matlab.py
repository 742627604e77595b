"""MATLAB files up to version 7, and the tables and strings of any version. Version 7.3 is HDF5."""

import enum
import math
import struct
import subprocess
import sys
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from qsclearn.errors import InputError
from qsclearn.io.reading.guards import BEST_DEFLATE_RATIO, Budget, check_deflated, library

_COMPRESSED = 15
_BYTES = {"logical": 1, "int8": 1, "uint8": 1, "int16": 2, "uint16": 2, "int32": 4, "uint32": 4, "single": 4}
_OBJECT = "a MATLAB object"  # stands for what is not read; like any sentence, it is skipped with a note
_VERSION_4_BYTES = (8, 4, 4, 2, 2, 1)


def is_version_5(start: bytes) -> bool:
    return start[126:128] in (b"IM", b"MI") and b"\0" in start[124:126]


def is_version_4(start: bytes) -> bool:
    """It has no mark. Five numbers give the first variable's type and size, and its name follows."""
    for order, machine in ("<", 0), (">", 1):
        code, rows, columns, imaginary, length = struct.unpack(order + "5i", start[:20].ljust(20))
        known = code // 100 == 10 * machine and code // 10 % 10 < len(_VERSION_4_BYTES) and code % 10 < 3
        name, end, _ = start[20 : 20 + max(length, 0)].partition(b"\0")
        if (
            known
            and min(rows, columns) >= 0
            and imaginary in (0, 1)
            and end
            and name.decode("latin-1").isidentifier()
        ):
            return True
    return False


def read_matlab(path: Path, version_4: bool = False) -> dict[str, Any]:
    from scipy.io import loadmat, whosmat
    from scipy.io.matlab import MatlabOpaque

    with open(path, "rb") as stream, warnings.catch_warnings():
        warnings.simplefilter("error")  # SciPy only warns of a variable that it cannot read
        if not version_4:
            check_deflated(path, _inflated(stream), stream.tell)
        try:
            listed = whosmat(stream)
        except TypeError:
            stream.seek(116)
            if version_4 or not stream.read(8).strip(b"\0 "):  # where the content of any objects is
                raise
            _check_survivable(path, stream)
            return read_objects(path)
        _check_declared(path, listed)
        if not version_4:
            _check_survivable(path, stream)
        try:
            content = loadmat(stream, simplify_cells=True)
        except TypeError:
            # MATLAB counts a character beyond 16 bits as two, and SciPy then finds its text too short.
            if version_4 or not any(kind in ("char", "cell", "struct") for _, _, kind in listed):
                raise
            return read_objects(path)
    found = dict(flatten({name: value for name, value in content.items() if not name.startswith("__")}))
    cells = (cell for value in found.values() for cell in (value[:1] if isinstance(value, list) else [value]))
    return read_objects(path) if any(isinstance(cell, MatlabOpaque) for cell in cells) else found


def _check_declared(path: Path, listed: list[tuple[str, tuple[int, ...], str]]) -> None:
    """Refuse variables by the shapes in their headers, which SciPy allocates before it reads."""
    Budget(str(path)).spend(sum(math.prod(shape) * _BYTES.get(kind, 8) for _, shape, kind in listed))
    for name, shape, kind in listed:
        # Each value takes a byte at least. A sparse matrix may be listed as logical.
        if kind not in ("sparse", "logical") and math.prod(shape) > BEST_DEFLATE_RATIO * path.stat().st_size:
            raise InputError(
                f"{path} is damaged or cut short: {name!r} declares the shape {shape}, which is more than "
                "the file can hold. Save or copy it again."
            )


def read_objects(path: Path, names: list[str] | None = None) -> dict[str, Any]:
    """The variables of a file with tables or strings, which SciPy cannot read."""
    import pandas as pd

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about times, and objects that are left as they are
        # The library changes this option of pandas when it is imported.
        with pd.option_context("future.infer_string", pd.get_option("future.infer_string")):
            matio = library("matio", "mat-io", f"{path}: MATLAB's tables, strings, objects and emoji")
        content = matio.load_from_mat(path, variable_names=names)
    return dict(flatten({name: _simplified(v) for name, v in content.items() if not name.startswith("__")}))


def _simplified(value: Any) -> Any:
    """As SciPy's simplify_cells has it. A table is a struct of its columns, and an enumeration its names."""
    import pandas as pd

    if isinstance(value, pd.DataFrame):
        return {str(name): _simplified(np.asarray(column)) for name, column in value.items()}
    if isinstance(value, pd.Categorical):
        value = np.asarray(value)
    if isinstance(value, enum.Enum):
        return value.name
    if hasattr(value, "toarray") or np.isscalar(value) or value is None:
        return value
    if not isinstance(value, np.ndarray):
        return _OBJECT
    value = np.asarray(value.astype(object) if value.dtype.kind == "T" else value).squeeze()
    if fields := value.dtype.names:
        structs = [{field: _simplified(item[field]) for field in fields} for item in value.flat]
        return structs if len(structs) > 1 else structs[0] if structs else {}
    if value.dtype == object:
        value = np.fromiter(map(_simplified, value.flat), object).reshape(value.shape)
        if any(cell is _OBJECT for cell in value.flat):
            return _OBJECT
    return value[()]


def _check_survivable(path: Path, stream: IO[bytes]) -> None:
    """Try a file that has no checksums in a child process first: damage to one can crash SciPy's reader."""
    stream.seek(128)
    if _COMPRESSED in stream.read(4):
        return
    trial = "import sys, scipy.io; scipy.io.loadmat(sys.argv[1], appendmat=False)"
    status = subprocess.run([sys.executable, "-P", "-c", trial, path], capture_output=True).returncode
    if status not in (0, 1):
        raise InputError(f"{path} cannot be read as a MATLAB file: it is damaged. Save or copy it again.")


def flatten(variables: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each array or string with its name; the field of a struct is named struct/field."""
    for name, value in variables.items():
        cells = getattr(value, "dtype", None) == np.dtype(object)
        items = list(value.flat) if cells else value
        if isinstance(items, list) and items and all(isinstance(item, dict) for item in items):
            value = {field: [item.get(field) for item in items] for field in items[0]}
        if isinstance(value, dict):
            yield from flatten(value, f"{prefix}{name}/")
        elif hasattr(value, "toarray"):
            Budget(repr(name)).spend(math.prod(value.shape) * value.dtype.itemsize)
            yield prefix + name, value.toarray()
        elif isinstance(value, list) or np.size(value):
            yield prefix + name, cell_array(value) if cells else value


def cell_array(cells: np.ndarray) -> Any:
    """Single values as they are. Beside longer ones, each is a shot of length 1, which MATLAB cannot mark."""
    if any(np.size(cell) > 1 for cell in cells.flat):
        return [np.atleast_1d(cell) for cell in cells.flat]
    return np.fromiter((cell if np.size(cell) else None for cell in cells.flat), object).reshape(cells.shape)


def _inflated(stream: IO[bytes]) -> Iterator[bytes]:
    """The content of the compressed variables: cells and structs do not declare how large they are."""
    order = "<" if stream.read(128).endswith(b"IM") else ">"
    while len(tag := stream.read(8)) == 8:
        kind, size = struct.unpack(order + "II", tag)
        end, inflater = stream.tell() + size, zlib.decompressobj()
        while kind == _COMPRESSED and (data := stream.read(min(1 << 14, end - stream.tell()))):
            yield inflater.decompress(data)
        stream.seek(end)
