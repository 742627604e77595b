"""Tell a file's format from its content, and open it as a table."""

import gzip
import zipfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from qsclearn.errors import InputError
from qsclearn.io.reading.guards import Budget, check_deflated, readable
from qsclearn.io.reading.hdf5 import read_hdf5
from qsclearn.io.reading.matlab import read_matlab
from qsclearn.io.reading.raw import is_binary, is_text, read_raw
from qsclearn.io.reading.sheets import read_workbook
from qsclearn.io.reading.table import Options, Table
from qsclearn.io.reading.text import read_text
from qsclearn.io.reading.variables import Loaders, from_frame, from_variables, given

_HDF5 = b"\x89HDF\r\n\x1a\n"
_BINARY_SUFFIXES = (".npy", ".npz", ".xlsx", ".parquet", ".h5", ".hdf5")
_LONG_MARKS = (b"\x93NUMPY", b"PK\x03\x04", b"PAR1", b"MATLAB ", b"\x1f\x8b\x08", b"BZh91AY", b"\xfd7zXZ")
_IF_RAW = "If it is raw binary samples, pass their type, as in --dtype int8."
_REFUSED = {
    (
        b"\x80\x02",
        b"\x80\x03",
        b"\x80\x04",
        b"\x80\x05",
    ): "is a pickle, which could run code and is never opened",
    (b"\xd0\xcf\x11\xe0",): "is an old or password-protected Excel workbook",
    (b"BZh91AY", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf"): "is compressed, but not with gzip",
}


def open_table(path: Path, options: Options) -> Table:
    origin = str(path)
    start = _start(path)
    if options.dtype is not None and not _is_recognised(path, start):
        return read_raw(path, options.dtype)
    for marks, problem in _REFUSED.items():
        if start.startswith(marks):
            raise InputError(f"{path} {problem}. Save the record as CSV, xlsx or .npz. {_IF_RAW}")
    if start.startswith(b"\x93NUMPY"):
        with readable(origin, "a NumPy array"):
            loaders = given({"": _unpickled(origin, partial(np.load, path, "r", allow_pickle=False))})
    elif start.startswith(b"PK\x03\x04"):
        with readable(origin, "an xlsx or .npz file"), zipfile.ZipFile(path) as archive:
            if "xl/workbook.xml" in archive.namelist():
                Budget(origin).spend(sum(member.file_size for member in archive.infolist()))
                return read_workbook(path, options)
            loaders = _read_npz(path, archive)
    elif start.startswith(b"PAR1"):
        with readable(origin, "Parquet"):
            return from_frame(_read_parquet(path), origin, options)
    elif _is_hdf5(start):
        with readable(origin, "HDF5"):
            table = from_variables(read_hdf5(path), origin, options)
        table.ordered = not table.named or table.noun == "column"  # HDF5 lists its datasets by name
        return table
    elif start[126:128] in (b"IM", b"MI") and b"\0" in start[124:126]:
        with readable(origin, "a MATLAB file"):
            loaders = read_matlab(path)
    elif start.startswith(b"\x1f\x8b"):
        with readable(origin, "gzip"), open(path, "rb") as raw, gzip.open(raw) as stream:
            check_deflated(path, iter(partial(stream.read, 1 << 22), b""), raw.tell)
        return read_text(lambda: gzip.GzipFile(path), origin, options)
    elif path.suffix.lower() in _BINARY_SUFFIXES or start.startswith(b"MATLAB 5.0"):
        raise InputError(f"{origin} is damaged, or is not a {path.suffix} file. Save or copy it again.")
    elif is_binary(start) and options.encoding is None:
        raise InputError(
            f"{path} holds binary data, and is not xlsx, Parquet, .npy, .npz, MATLAB (version 5 or later) or "
            "HDF5. " + _IF_RAW
        )
    else:
        try:
            return read_text(lambda: open(path, "rb"), origin, options)
        except InputError as error:
            if is_text(start):
                raise
            raise InputError(f"{error} {_IF_RAW}") from error
    return from_variables(loaders, origin, options)


def _start(path: Path) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is a {'folder' if path.is_dir() else 'pipe or device'}. Name a file.")
        with open(path, "rb") as stream:
            start = stream.read(4096)
    except FileNotFoundError as error:
        raise InputError(f"{path} does not exist. Check the name and the folder.") from error
    except OSError as error:
        raise InputError(f"{path} cannot be opened: {error.strerror}.") from error
    if not start:
        raise InputError(f"{path} is empty: it has no content.")
    return start


def _is_hdf5(start: bytes) -> bool:
    return any(start.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048))


def _is_recognised(path: Path, start: bytes) -> bool:
    """Whether a file has a format of its own. Short marks don't count: raw samples may begin with them."""
    marked = start.startswith(_LONG_MARKS) or _is_hdf5(start)
    return marked or path.suffix.lower() in _BINARY_SUFFIXES or is_text(start)


def _unpickled(origin: str, load: Any) -> np.ndarray:
    """Load an array, explaining NumPy's refusal of one that needs unpickling."""
    try:
        return load()
    except ValueError as error:
        if "object" not in str(error).lower():
            raise
        raise InputError(
            f"{origin} holds pickled Python objects, which could run code and are never loaded. Save "
            "numbers or text; for shots of unequal length, add a `sequence` array or pad with NaN."
        ) from error


def _read_npz(path: Path, archive: zipfile.ZipFile) -> Loaders:
    budget = Budget(str(path))

    def load(member: zipfile.ZipInfo) -> np.ndarray:
        budget.spend(member.file_size)
        with (
            readable(str(path), "an .npz file"),
            zipfile.ZipFile(path) as again,
            again.open(member) as stream,
        ):
            return _unpickled(str(path), partial(np.lib.format.read_array, stream, allow_pickle=False))

    arrays = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    if not arrays:
        raise InputError(
            f"{path} is a zip archive, but not xlsx or .npz. Unpack it, or save the record as CSV."
        )
    loaders: Loaders = {}
    for member in arrays:
        with archive.open(member) as stream:
            if b"'shape': ()" not in stream.read(4096):  # single values are settings, not data
                loaders[member.filename.removesuffix(".npy")] = partial(load, member)
    return loaders


def pyarrow_parquet() -> Any:
    try:
        import pyarrow.parquet
    except ImportError as error:
        raise InputError("Parquet files need pyarrow, which is not installed: pip install pyarrow") from error
    return pyarrow.parquet


def _read_parquet(path: Path) -> Any:
    parquet = pyarrow_parquet()
    metadata = parquet.read_metadata(path)
    groups = [metadata.row_group(g) for g in range(metadata.num_row_groups)]
    chunks = [group.column(c) for group in groups for c in range(group.num_columns)]
    widths = [metadata.schema.column(c).length for c in range(metadata.num_columns)] * len(groups)
    Budget(str(path)).spend(
        sum(
            max(c.total_uncompressed_size, c.num_values * max(8, w))
            for c, w in zip(chunks, widths, strict=True)
        )
    )
    # Text stays dictionary-coded: a long label in every row would expand far past the sizes above.
    text = {chunk.path_in_schema for chunk in chunks if chunk.physical_type == "BYTE_ARRAY"}
    with parquet.ParquetFile(path, read_dictionary=sorted(text)) as file:
        return file.read(use_pandas_metadata=True).to_pandas()
