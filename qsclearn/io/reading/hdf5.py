"""HDF5 files, MATLAB's version 7.3 among them. Nothing outside the file is ever read."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from qsclearn.errors import InputError
from qsclearn.io.reading.guards import Budget, readable
from qsclearn.io.reading.matlab import OBJECTS, cell_array
from qsclearn.io.reading.variables import Loaders

_BYTES_PER_OBJECT = 64


def read_hdf5(path: Path) -> Loaders:
    import h5py

    budget = Budget(str(path))
    loaders: Loaders = {}

    def load(name: str, field: str | None) -> Any:
        with readable(str(path), "HDF5"), h5py.File(path, "r") as file:
            if not isinstance(file.get(name, getlink=True), h5py.HardLink):
                raise _outside(path, name)
            return _values(file[name], field, path, budget)

    with h5py.File(path, "r") as file:
        # Visiting goes through hard links only. External links are listed, so that using one is refused.
        links: list[str] = []
        file.visit_links(links.append)
        for name in links:
            link = file.get(name, getlink=True)
            if isinstance(link, h5py.ExternalLink):
                loaders[name] = partial(load, name, None)
            elif isinstance(link, h5py.HardLink) and not name.startswith("#") and _is_array(file[name]):
                for field in _fields(file[name]) or [None]:
                    loaders[f"{name}/{field}" if field else name] = partial(load, name, field)
    if not loaders and "#subsystem#" in links:
        raise InputError(f"{path}: {OBJECTS}")
    return loaders


def _outside(path: Path, name: str) -> InputError:
    return InputError(f"{path}: {name!r} is stored in another file, which is never opened. Copy the data in.")


def _matlab_class(node: Any) -> str | None:
    kind = node.attrs.get("MATLAB_class")
    return kind.decode() if isinstance(kind, bytes) else kind


def _fields(node: Any) -> list[Any]:
    return [] if _matlab_class(node) else list(node.dtype.names or ())


def _is_array(node: Any) -> bool:
    if math.prod(getattr(node, "shape", None) or ()) < 2 or "MATLAB_sparse" in node.parent.attrs:
        return False
    title = _matlab_class(node) == "char" and 1 in node.shape
    return not (title or {"MATLAB_empty", "MATLAB_object_decode"} & set(node.attrs))


def _values(node: Any, field: str | None, path: Path, budget: Budget) -> Any:
    import h5py

    if node.external or node.is_virtual:
        raise _outside(path, node.name)
    size = _BYTES_PER_OBJECT if node.dtype == object else node.dtype.itemsize
    budget.spend(size * max(math.prod(node.shape), math.prod(node.chunks or ())))
    values, kind = node[field] if field else node[()], _matlab_class(node)
    if kind is None and h5py.check_ref_dtype(node.dtype) is None:
        return values
    values = values.T  # MATLAB stores its axes in reverse
    if h5py.check_ref_dtype(node.dtype):
        cells = [node.file[reference] for reference in values.flat]
        if any(h5py.check_ref_dtype(cell.dtype) for cell in cells):
            raise InputError(f"{path}: {node.name!r} has cells within cells. Save one sequence in each cell.")
        items = np.fromiter((_values(cell, None, path, budget) for cell in cells), object)
        return cell_array(items.reshape(values.shape))
    if "MATLAB_empty" in node.attrs:
        return "" if kind == "char" else np.empty(0)
    if kind == "char":
        values = np.array(["".join(map(chr, row)) for row in values])
    if values.dtype.names:
        values = values["real"] + 1j * values["imag"]
    return values.item() if values.size == 1 else values
