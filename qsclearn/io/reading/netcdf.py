"""netCDF's conventions for packed and missing values, and its classic format. Version 4 is HDF5."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from qsclearn.io.reading.names import is_among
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

    with open(path, "rb") as stream, netcdf_file(stream, mmap=False) as file:
        variables = {
            name: unpack(found.data, {key: getattr(found, key) for key in ATTRIBUTES if hasattr(found, key)})
            for name, found in file.variables.items()
            if found.dimensions != (name,) or is_among(name, options.names_of())  # the others are axes
        }
    table = from_variables(given(variables), str(path), options)
    table.ordered = not table.named
    return table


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

    unwritten = _UNWRITTEN.get(values.dtype.str[1:], ()) if netcdf else ()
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
