"""HDF5 files, netCDF-4 and MATLAB's version 7.3 among them. Nothing outside the file is ever read."""

import math
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from qsclearn.errors import InputError
from qsclearn.io.reading.guards import Budget, readable
from qsclearn.io.reading.matlab import cell_array, read_objects
from qsclearn.io.reading.names import is_among, kind
from qsclearn.io.reading.netcdf import ATTRIBUTES, gathered, unpack, unpacked_size, with_axes
from qsclearn.io.reading.signatures import OCTAVE
from qsclearn.io.reading.table import PREVIEW, Options, Table
from qsclearn.io.reading.variables import Loaders, Stored, from_variables, given, noting, spell

_BYTES_PER_OBJECT = 64
_TABLES = ("table", "timetable")


def read_hdf5(path: Path, options: Options) -> Table:
    import h5py

    wanted = options.names_of()
    loaders: Loaders = {}
    others: dict[str, Any] = {}  # what MATLAB keeps in other forms than arrays of numbers
    objects: dict[str, str | None] = {}
    sizes: list[int] = []
    axes: list[str] = []
    notes: list[str] = []
    strings = Budget(str(path))  # they are loaded at once

    def load(name: str, field: str | None, whole: bool) -> Any:
        with readable(str(path), "HDF5"), h5py.File(path, "r") as file:
            if not isinstance(file.get(name, getlink=True), h5py.HardLink):
                raise _outside(path, name)
            if not whole:
                return _head(file[name], field, path)
            notes.extend(_unwritten(file[name], path))
            return _values(file[name], field, path)

    def coordinate(name: str) -> Any:
        return load(name, None, True) if name in axes or name in loaders else None

    def stored(name: str, field: str | None, size: float) -> Stored:
        return Stored(partial(load, name, field, True), partial(load, name, field, False), size)

    with h5py.File(path, "r") as file:
        # Visiting goes through hard links only. External links are listed, so that using one is refused.
        links: list[str] = []
        file.visit_links(links.append)
        for name in links:
            link = file.get(name, getlink=True)
            if isinstance(link, h5py.ExternalLink):
                loaders[name] = stored(name, None, 0)
            if not isinstance(link, h5py.HardLink) or name.startswith("#"):
                continue
            node = file[name]
            if "OCTAVE_NEW_FORMAT" in node.attrs:
                raise InputError(f"{path} seems to be in Octave's own HDF5 format. {OCTAVE}")
            if "MATLAB_object_decode" in node.attrs or "MATLAB_sparse" in node.attrs or _holds_structs(node):
                objects[name] = _matlab_class(node)
            elif not _is_array(node) or _is_placeholder(node):
                continue
            elif _is_axis(node) and not is_among(name, wanted):
                axes.append(name)
            elif _matlab_class(node) == "char" and node.shape[1:] == (1,):
                strings.spend(_size(node))
                others[name] = _values(node, None, path)
            else:
                sizes.append(node.size)
                for field in _fields(node) or [None]:
                    loaders[f"{name}/{field}" if field else name] = stored(name, field, _size(node, field))
        setpoints: dict[str, np.ndarray] = {}
        for name in axes:
            if "compress" in file[name].attrs:
                setpoints |= gathered(load(name, None, True), file[name].attrs["compress"], coordinate)
        needed = [
            name
            for name, matlab in objects.items()
            if not loaders or matlab in _TABLES or kind(name) in ("x", "y") or is_among(name, wanted)
        ]
        if needed:
            _check_all(file, links, path)
    if needed:
        others = read_objects(path, sorted({name.split("/")[0] for name in needed})) | others
    spelled, skipped = spell(others, options, sizes)
    table = from_variables(given(others | spelled) | loaders | given(setpoints), str(path), options)
    notes += table.notes
    table.notes = notes  # the same list, since loading adds to it
    table.ordered = not table.named or table.noun == "column"  # HDF5 lists its datasets by name
    return noting(
        with_axes(table, axes, setpoints), skipped + [name for name in objects if name not in needed]
    )


def _check_all(file: Any, links: list[str], path: Path) -> None:
    """Check the whole file before a library reads it, which may follow any reference."""
    import h5py

    for name in links:
        if not isinstance(file.get(name, getlink=True), h5py.HardLink):
            raise _outside(path, name)
    _check((file[name] for name in links if isinstance(file[name], h5py.Dataset)), path)


def _check(datasets: Iterable[Any], path: Path, field: str | None = None) -> None:
    budget = Budget(str(path))
    for node in datasets:
        if node.external or node.is_virtual:
            raise _outside(path, node.name)
        budget.spend(_size(node, field))


def _size(node: Any, field: str | None = None) -> int:
    """The bytes that a dataset takes once loaded. A chunk is expanded whole, and may be the larger."""
    dtype = node.dtype[field] if field else node.dtype
    each = _BYTES_PER_OBJECT if dtype.hasobject else unpacked_size(dtype, node.attrs)
    return max(each * math.prod(node.shape or ()), node.dtype.itemsize * math.prod(node.chunks or ()))


def _unwritten(node: Any, path: Path) -> list[str]:
    """Refuse a dataset that is only declared, and note one that is written in part: HDF5 fills it up."""
    if node.external or node.is_virtual:
        return []
    name = node.name[1:]
    if not node.id.get_storage_size():
        raise InputError(f"{path}: {name!r} declares the shape {node.shape}, but no value was ever written.")
    if node.chunks is None or _is_netcdf(node) or "_FillValue" in node.attrs:
        return []
    chunks = math.prod(math.ceil(size / chunk) for size, chunk in zip(node.shape, node.chunks, strict=True))
    if node.id.get_num_chunks() == chunks:
        return []
    return [
        f"Part of {name!r} was never written, and is read as {node.fillvalue}. Cut it to what was measured."
    ]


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


def _is_placeholder(node: Any) -> bool:
    """Whether a dataset is the zeros that netCDF keeps for a dimension with no coordinate."""
    return "not a netCDF variable" in str(node.attrs.get("NAME"))


def _is_netcdf(node: Any) -> bool:
    return "_NCProperties" in node.file.attrs or "_Netcdf4Coordinates" in node.attrs


def _head(node: Any, field: str | None, path: Path) -> Any:
    """The first values of a vector, or of a list of strings."""
    if _matlab_class(node) == "char" or (_is_netcdf(node) and node.dtype == "S1"):
        return _values(node, field, path)[:PREVIEW]
    if node.size not in node.shape:
        return np.empty(0)
    return _values(node, field, path, (slice(PREVIEW),) * node.ndim)


def _values(node: Any, field: str | None, path: Path, part: tuple[slice, ...] = ()) -> Any:
    import h5py

    _check([node], path, field)
    values, matlab = (node.fields(field) if field else node)[part], _matlab_class(node)
    if matlab is None and h5py.check_ref_dtype(node.dtype) is None:
        attributes = {key: node.attrs[key] for key in ATTRIBUTES if key in node.attrs}
        return unpack(values, attributes, netcdf=_is_netcdf(node))
    values = values.T  # MATLAB stores its axes in reverse
    if h5py.check_ref_dtype(node.dtype):
        cells = [node.file[reference] for reference in values.flat]
        if any(not hasattr(cell, "dtype") or h5py.check_ref_dtype(cell.dtype) for cell in cells):
            raise InputError(
                f"{path}: {node.name!r} has cells or structs in cells. Save one sequence in each."
            )
        _check(cells, path)
        items = np.fromiter((_values(cell, None, path) for cell in cells), object)
        return cell_array(items.reshape(values.shape))
    if "MATLAB_empty" in node.attrs:
        return "" if matlab == "char" else np.empty(0)
    if matlab == "char":
        values = np.array(["".join(map(chr, row)) for row in values])
    if values.dtype.names:
        values = values["real"] + 1j * values["imag"]
    return values.item() if values.size == 1 else values
