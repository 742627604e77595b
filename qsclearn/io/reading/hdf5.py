"""HDF5 files, netCDF-4 and MATLAB's version 7.3 among them. Nothing outside the file is ever read."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from qsclearn.errors import InputError
from qsclearn.io.reading.guards import Budget, readable
from qsclearn.io.reading.matlab import cell_array, read_objects
from qsclearn.io.reading.names import is_among, kind
from qsclearn.io.reading.netcdf import ATTRIBUTES, unpack
from qsclearn.io.reading.signatures import OCTAVE
from qsclearn.io.reading.table import Options, Table
from qsclearn.io.reading.variables import Loaders, from_variables, given, noting, spell

_BYTES_PER_OBJECT = 64
_TABLES = ("table", "timetable")


def read_hdf5(path: Path, options: Options) -> Table:
    import h5py

    budget, wanted = Budget(str(path)), options.names_of()
    loaders: Loaders = {}
    others: dict[str, Any] = {}  # what MATLAB keeps in other forms than arrays of numbers
    objects: dict[str, str | None] = {}
    sizes = []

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
            if not isinstance(link, h5py.HardLink) or name.startswith("#"):
                continue
            node = file[name]
            if "OCTAVE_NEW_FORMAT" in node.attrs:
                raise InputError(f"{path} seems to be in Octave's own HDF5 format. {OCTAVE}")
            if "MATLAB_object_decode" in node.attrs or "MATLAB_sparse" in node.attrs or _holds_structs(node):
                objects[name] = _matlab_class(node)
            elif not _is_array(node) or (_is_axis(node) and not _is_wanted_axis(node, wanted)):
                continue
            elif _matlab_class(node) == "char" and node.shape[1:] == (1,):
                others[name] = _values(node, None, path, budget)
            else:
                sizes.append(node.size)
                for field in _fields(node) or [None]:
                    loaders[f"{name}/{field}" if field else name] = partial(load, name, field)
        needed = [
            name
            for name, matlab in objects.items()
            if not loaders or matlab in _TABLES or kind(name) in ("x", "y") or is_among(name, wanted)
        ]
        if needed:
            _check_all(file, links, path, budget)
    if needed:
        others = read_objects(path, sorted({name.split("/")[0] for name in needed})) | others
    spelled, skipped = spell(others, options, sizes)
    table = from_variables(given(others | spelled) | loaders, str(path), options)
    table.ordered = not table.named or table.noun == "column"  # HDF5 lists its datasets by name
    return noting(table, skipped + [name for name in objects if name not in needed])


def _check_all(file: Any, links: list[str], path: Path, budget: Budget) -> None:
    """Check the whole file before a library reads it, which may follow any reference."""
    import h5py

    for name in links:
        if not isinstance(file.get(name, getlink=True), h5py.HardLink):
            raise _outside(path, name)
        if isinstance(file[name], h5py.Dataset):
            _check(file[name], path, budget)


def _check(node: Any, path: Path, budget: Budget) -> None:
    if node.external or node.is_virtual:
        raise _outside(path, node.name)
    size = _BYTES_PER_OBJECT if node.dtype == object else node.dtype.itemsize
    budget.spend(size * max(math.prod(node.shape), math.prod(node.chunks or ())))


def _outside(path: Path, name: str) -> InputError:
    return InputError(f"{path}: {name!r} is stored in another file, which is never opened. Copy the data in.")


def _matlab_class(node: Any) -> str | None:
    name = node.attrs.get("MATLAB_class")
    return name.decode() if isinstance(name, bytes) else name


def _fields(node: Any) -> list[Any]:
    return [] if _matlab_class(node) else list(node.dtype.names or ())


def _is_array(node: Any) -> bool:
    if math.prod(getattr(node, "shape", None) or ()) < 2 or "MATLAB_sparse" in node.parent.attrs:
        return False
    return "MATLAB_empty" not in node.attrs and "MATLAB_object_decode" not in node.parent.attrs


def _holds_structs(node: Any) -> bool:
    """Whether a cell array starts with a struct or an object."""
    if _matlab_class(node) != "cell" or node.dtype != object or not node.size:
        return False
    first = node.file[node[(0,) * node.ndim]]
    return not hasattr(first, "dtype") or "MATLAB_object_decode" in first.attrs


def _is_axis(node: Any) -> bool:
    return node.attrs.get("CLASS") in (b"DIMENSION_SCALE", "DIMENSION_SCALE")


def _is_wanted_axis(node: Any, wanted: list[str]) -> bool:
    """An axis is read only if an option names it, and never if it is netCDF's placeholder of zeros."""
    return is_among(node.name[1:], wanted) and "not a netCDF variable" not in str(node.attrs.get("NAME"))


def _values(node: Any, field: str | None, path: Path, budget: Budget) -> Any:
    import h5py

    _check(node, path, budget)
    values, matlab = node[field] if field else node[()], _matlab_class(node)
    if matlab is None and h5py.check_ref_dtype(node.dtype) is None:
        netcdf = "_NCProperties" in node.file.attrs or "_Netcdf4Coordinates" in node.attrs
        return unpack(
            values, {key: node.attrs[key] for key in ATTRIBUTES if key in node.attrs}, netcdf=netcdf
        )
    values = values.T  # MATLAB stores its axes in reverse
    if h5py.check_ref_dtype(node.dtype):
        cells = [node.file[reference] for reference in values.flat]
        if any(not hasattr(cell, "dtype") or h5py.check_ref_dtype(cell.dtype) for cell in cells):
            raise InputError(
                f"{path}: {node.name!r} has cells or structs in cells. Save one sequence in each."
            )
        items = np.fromiter((_values(cell, None, path, budget) for cell in cells), object)
        return cell_array(items.reshape(values.shape))
    if "MATLAB_empty" in node.attrs:
        return "" if matlab == "char" else np.empty(0)
    if matlab == "char":
        values = np.array(["".join(map(chr, row)) for row in values])
    if values.dtype.names:
        values = values["real"] + 1j * values["imag"]
    return values.item() if values.size == 1 else values
