"""MATLAB files up to version 7. Those of version 7.3 are HDF5."""

import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from qsclearn.errors import InputError
from qsclearn.records.reading.guards import Budget, check_deflated
from qsclearn.records.reading.variables import Loaders, given

_COMPRESSED = 15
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
        content = loadmat(stream, simplify_cells=True)
    if any(isinstance(value, MatlabOpaque) for value in content.values()):
        raise InputError(f"{path}: {OBJECTS}")
    return given(dict(_flat({name: value for name, value in content.items() if not name.startswith("__")})))


_BYTES = {"logical": 1, "int8": 1, "uint8": 1, "int16": 2, "uint16": 2, "int32": 4, "uint32": 4, "single": 4}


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
            yield prefix + name, value


def _inflated(stream: IO[bytes]) -> Iterator[bytes]:
    """The content of the compressed variables: cells and structs do not declare how large they are."""
    order = "<" if stream.read(128).endswith(b"IM") else ">"
    while len(tag := stream.read(8)) == 8:
        kind, size = struct.unpack(order + "II", tag)
        end, inflater = stream.tell() + size, zlib.decompressobj()
        while kind == _COMPRESSED and (data := stream.read(min(1 << 14, end - stream.tell()))):
            yield inflater.decompress(data)
        stream.seek(end)
