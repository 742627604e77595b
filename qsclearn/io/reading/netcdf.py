"""netCDF's conventions for packed and missing values, and its classic format. Version 4 is HDF5."""

from collections.abc import Callable, Collection, Container, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from qsclearn.io.reading.guards import Budget
from qsclearn.io.reading.names import is_among, kind, quoted
from qsclearn.io.reading.table import Options, Table
from qsclearn.io.reading.variables import from_variables, given

MARKS = (b"CDF\x01", b"CDF\x02")
ATTRIBUTES = (
    *("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max"),
    *("_Unsigned", "scale_factor", "add_offset"),
)
# What stands in an entry that was never written, unless _FillValue is set. Bytes have none.
_UNWRITTEN = {
    "i2": -(2**15) + 1,
    "u2": 2**16 - 1,
    "i4": -(2**31) + 1,
    "u4": 2**32 - 1,
    "i8": -(2**63) + 2,
    "u8": 2**64 - 2,
    "f4": 15 * 2.0**119,
    "f8": 15 * 2.0**119,
}


def read_classic(path: Path, options: Options) -> Table:
    from scipy.io import netcdf_file

    # Mapped, so that a size that the header only declares fails before anything is allocated.
    with open(path, "rb") as stream, netcdf_file(stream, mmap=True) as file:
        Budget(str(path)).spend(sum(map(_size, file.variables.values())))
        variables = {name: _values(file.variables[name]) for name in file.variables}
        axes = {
            name: getattr(file.variables[name], "compress", None)
            for name in file.variables
            if file.variables[name].dimensions == (name,) and not is_among(name, options.names_of())
        }
    setpoints: dict[str, np.ndarray] = {}
    for name, listed in axes.items():
        if listed is not None:
            setpoints |= gathered(variables[name], listed, variables.get)
    arrays = {name: values for name, values in variables.items() if name not in axes}
    table = from_variables(given(arrays | setpoints), str(path), options)
    table.ordered = not table.named
    return with_axes(table, list(axes), setpoints)


def _attributes(variable: Any) -> dict[str, Any]:
    return {key: getattr(variable, key) for key in ATTRIBUTES if hasattr(variable, key)}


def _size(variable: Any) -> int:
    return variable.data.size * unpacked_size(variable.data.dtype, _attributes(variable))


def _values(variable: Any) -> np.ndarray:
    return unpack(variable.data.copy(), _attributes(variable))


def gathered(index: np.ndarray, listed: Any, axis: Callable[[str], Any]) -> dict[str, np.ndarray]:
    """The coordinates of points off a grid, as QCoDeS and CF's "compression by gathering" save them.

    `index` holds flat indices, in C order, into the axes that its attribute `compress` has `listed`.
    """
    names = (listed.decode() if isinstance(listed, bytes) else listed).split()
    axes = {name: axis(name) for name in names}
    if any(values is None for values in axes.values()):
        return {}
    positions = np.unravel_index(np.asarray(index, np.int64), [len(values) for values in axes.values()])
    return {name: axes[name][position] for name, position in zip(names, positions, strict=True)}


def with_axes(table: Table, axes: list[str], setpoints: Collection[str]) -> Table:
    """Name the coordinates that were not read. Gathered ones get a role only from their name or an option."""
    table.aside |= {name for name in setpoints if kind(name) != "x"}
    unread = [name for name in axes if name not in setpoints]
    if unread:
        table.notes.append(f"Coordinates, which are read only if --x or --y names them: {quoted(unread)}.")
    return table


def unpacked_size(dtype: np.dtype, attributes: Container[str]) -> int:
    """The bytes of one value after `unpack`."""
    scaled = "scale_factor" in attributes or "add_offset" in attributes
    return 8 if scaled else dtype.itemsize


def unpack(values: np.ndarray, attributes: Mapping[str, Any], *, netcdf: bool = True) -> np.ndarray:
    """The values that the stored ones stand for, masked where they are missing.

    Other HDF5 files than `netcdf` ones may use the attributes too, but have no defaults.
    """
    if netcdf and values.dtype == "S1" and values.ndim > 1:  # the last axis spells a string
        return np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0]
    if values.dtype.kind not in "iuf":
        return values
    stored = values.dtype
    if stored.kind == "i" and attributes.get("_Unsigned") in ("true", b"true"):
        values = values.view(stored.str.replace("i", "u"))

    def listed(key: str, default: Any = ()) -> np.ndarray:
        found = np.ravel(attributes.get(key, default))
        if found.dtype.kind not in "iuf":
            return np.empty(0)
        return found.astype(stored).view(values.dtype) if found.dtype.kind == stored.kind else found

    # With _Unsigned, netCDF4 and xarray apply no default: 65535 is then a converter's full scale.
    unwritten = _UNWRITTEN.get(stored.str[1:], ()) if netcdf and values.dtype == stored else ()
    gaps = np.zeros(values.shape, bool)
    for code in (*listed("_FillValue", unwritten), *listed("missing_value")):
        gaps |= values == code
    for low in (*listed("valid_range")[:1], *listed("valid_min")):
        gaps |= values < low
    for high in (*listed("valid_range")[1:], *listed("valid_max")):
        gaps |= values > high
    if "scale_factor" in attributes:
        values = values * np.asarray(attributes["scale_factor"], float).item()
    if "add_offset" in attributes:
        values = values + np.asarray(attributes["add_offset"], float).item()
    return np.ma.array(values, mask=gaps) if gaps.any() else values
