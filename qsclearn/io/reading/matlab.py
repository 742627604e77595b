"""MATLAB files up to version 7. Those of version 7.3 are HDF5."""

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
from qsclearn.io.reading.guards import Budget, check_deflated
from qsclearn.io.reading.variables import Loaders, given

_COMPRESSED = 15
_BYTES = {"logical": 1, "int8": 1, "uint8": 1, "int16": 2, "uint16": 2, "int32": 4, "uint32": 4, "single": 4}
OBJECTS = "MATLAB tables, strings and other objects cannot be read. Save plain arrays, or use writetable."


def read_matlab(path: Path) -> Loaders:
    from scipy.io import loadmat, whosmat
    from scipy.io.matlab import MatlabOpaque

    with open(path, "rb") as stream, warnings.catch_warnings():
        warnings.simplefilter("error")  # SciPy only warns of a variable that it cannot read
        check_deflated(path, _inflated(stream), stream.tell)
        try:
            listed = whosmat(stream)
        except TypeError as error:
            raise InputError(f"{path} is damaged, or holds objects. {OBJECTS}") from error
        Budget(str(path)).spend(sum(math.prod(shape) * _BYTES.get(kind, 8) for _, shape, kind in listed))
        _check_survivable(path, stream)
        content = loadmat(stream, simplify_cells=True)
    if any(isinstance(value, MatlabOpaque) for value in content.values()):
        raise InputError(f"{path}: {OBJECTS}")
    return given(dict(_flat({name: value for name, value in content.items() if not name.startswith("__")})))


def _check_survivable(path: Path, stream: IO[bytes]) -> None:
    """Try a file that has no checksums in a child process first: damage to one can crash SciPy's reader."""
    stream.seek(128)
    if _COMPRESSED in stream.read(4):
        return
    trial = "import sys, scipy.io; scipy.io.loadmat(sys.argv[1], appendmat=False)"
    if subprocess.run([sys.executable, "-P", "-c", trial, path], capture_output=True).returncode not in (
        0,
        1,
    ):
        raise InputError(f"{path} cannot be read as a MATLAB file: it is damaged. Save or copy it again.")


def _flat(variables: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each array with its name; the field of a struct is named struct/field."""
    for name, value in variables.items():
        if isinstance(value, list) and value and isinstance(value[0], dict):
            value = {field: [item[field] for item in value] for field in value[0]}
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{name}/")
        elif hasattr(value, "toarray"):
            Budget(repr(name)).spend(math.prod(value.shape) * value.dtype.itemsize)
            yield prefix + name, value.toarray()
        elif isinstance(value, list) or np.size(value):
            yield (
                prefix + name,
                cell_array(value) if getattr(value, "dtype", None) == np.dtype(object) else value,
            )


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
