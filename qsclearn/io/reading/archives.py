"""NumPy's files and Parquet."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from qsclearn.errors import InputError
from qsclearn.io.reading.guards import Budget, library, readable
from qsclearn.io.reading.npy import Header, check_header, read_header
from qsclearn.io.reading.table import PREVIEW
from qsclearn.io.reading.variables import Loaders, Stored, given


def read_npy(path: Path) -> Loaders:
    with open(path, "rb") as stream:
        header = read_header(stream)
        check_header(header, path.stat().st_size - stream.tell(), str(path))
    return given({"": np.load(path, "r", allow_pickle=False)})


def read_npz(path: Path, archive: zipfile.ZipFile) -> Loaders:
    @contextmanager
    def opened(member: zipfile.ZipInfo) -> Iterator[IO[bytes]]:
        with (
            readable(str(path), "an .npz file"),
            zipfile.ZipFile(path) as again,
            again.open(member) as stream,
        ):
            yield stream

    def load(member: zipfile.ZipInfo, header: Header, start: int) -> np.ndarray:
        check_header(header, member.file_size - start, str(path))
        with opened(member) as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    def head(member: zipfile.ZipInfo, header: Header, start: int) -> np.ndarray:
        check_header(header, member.file_size - start, str(path))
        if math.prod(header.shape) not in header.shape:
            return np.empty(0)
        with opened(member) as stream:
            stream.seek(start)
            return np.frombuffer(stream.read(PREVIEW * header.dtype.itemsize), header.dtype)

    arrays = [member for member in archive.infolist() if member.filename.endswith(".npy")]
    if not arrays:
        raise InputError(
            f"{path} is a zip archive, but not xlsx or .npz. Unpack it, or save the record as CSV."
        )
    loaders: Loaders = {}
    for member in arrays:
        with archive.open(member) as stream:
            header = read_header(stream)
            where = (member, header, stream.tell())
        if header.shape:  # single values are settings, not data
            name = member.filename.removesuffix(".npy")
            loaders[name] = Stored(partial(load, *where), partial(head, *where), member.file_size)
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
