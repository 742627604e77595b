"""NumPy's files and Parquet."""

import zipfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from qsclearn.errors import InputError
from qsclearn.io.reading.guards import Budget, library, readable
from qsclearn.io.reading.variables import Loaders, given


def read_npy(path: Path) -> Loaders:
    return given({"": _unpickled(str(path), partial(np.load, path, "r", allow_pickle=False))})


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


def read_npz(path: Path, archive: zipfile.ZipFile) -> Loaders:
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
    return library("pyarrow.parquet", "pyarrow", "Parquet files")


def read_parquet(path: Path) -> Any:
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
