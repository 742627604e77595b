"""Write columns or a record to a file that `read_record` reads back."""

import csv
import gzip
import os
import zipfile
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from qsclearn.errors import InputError
from qsclearn.io.files import atomic
from qsclearn.io.reading import read_record
from qsclearn.io.reading.archives import pyarrow_parquet
from qsclearn.io.reading.cells import Cells, Interpreter, number, unmark
from qsclearn.io.reading.pairs import numbered_name
from qsclearn.io.reading.table import PREVIEW
from qsclearn.records.columns import Column
from qsclearn.records.record import Record

_SUFFIXES = (".csv", ".tsv", ".csv.gz", ".tsv.gz", ".npz", ".parquet")
_ROWS = 1 << 18


def table_format(path: str | os.PathLike[str]) -> str:
    """The suffix that decides a table's format. Call it early to refuse a path before long work."""
    suffix = next(filter(Path(path).name.lower().endswith, _SUFFIXES), None)
    if suffix is None:
        raise InputError(f"Cannot write {path}: its name must end in one of {', '.join(_SUFFIXES)}.")
    if suffix == ".parquet":
        pyarrow_parquet()
    return suffix


def write_table(path: str | os.PathLike[str], columns: dict[str, np.ndarray]) -> None:
    """Write equal columns atomically, in the format of the suffix. Masked entries are left empty.

    Except in .npz, a complex column y becomes y_re and y_im.
    """
    suffix = table_format(path)
    columns = {name: np.asanyarray(values) for name, values in columns.items()}
    if suffix != ".npz":
        columns = _real_columns(columns)
    shapes = {values.shape for values in columns.values()}
    if len(shapes) != 1 or len(min(shapes)) != 1:
        raise InputError(
            f"Cannot write {path}: the columns must be flat and of one length, not {sorted(shapes)}."
        )
    try:
        with atomic(path) as stream:
            if suffix == ".npz":
                _write_npz(stream, columns)
            elif suffix == ".parquet":
                _frame(columns).to_parquet(stream, index=False)
            else:
                _write_text(stream, columns, suffix)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error


def write_record(path: str | os.PathLike[str], record: Record) -> None:
    """Write one row for each use, with `sequence` and `count` columns where the record needs them.

    Two samples a use are the columns y_1of2 and y_2of2.
    """
    columns = {}
    if len(record.lengths) > 1 or record.counts is not None:
        shots = len(record.lengths)
        columns["sequence"] = np.repeat(np.arange(shots, dtype=np.min_scalar_type(-shots)), record.lengths)
    if record.x is not None:
        columns["x"] = record.x
    columns["y"] = Column(record.y, record.missing, record.lengths).masked()
    if record.counts is not None:
        columns["count"] = np.repeat(record.counts, record.lengths)
    own = dict(zip("xy", record.names, strict=True))
    renamed = {own.get(role, role): values for role, values in columns.items()}
    # The record's own names are kept only if they lead back to the same roles.
    with suppress(InputError):
        plain = len(renamed) == len(columns) and all(name[:1].isalpha() for name in renamed)
        head = _real_columns(_flat_columns({name: values[: 2 * PREVIEW] for name, values in renamed.items()}))
        if plain and (read := read_record(head)).names == record.names and _form(read) == _form(record):
            columns = renamed
    write_table(path, _flat_columns(columns))


def _form(record: Record) -> tuple[Any, ...]:
    return tuple(None if a is None else (a.dtype.kind == "c", a.shape[1:]) for a in (record.x, record.y))


def _flat_columns(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    flat = {}
    for name, values in columns.items():
        if values.ndim == 1:
            flat[name] = values
        else:
            flat |= {numbered_name(name, n, values.shape[1]): column for n, column in enumerate(values.T, 1)}
    return flat


def _real_columns(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    real: dict[str, np.ndarray] = {}
    for name, values in columns.items():
        real |= (
            {f"{name}_re": values.real, f"{name}_im": values.imag}
            if values.dtype.kind == "c"
            else {name: values}
        )
    return real


def _write_npz(stream: IO[bytes], columns: dict[str, np.ndarray]) -> None:
    # Not np.savez, whose own arguments would clash with a column named `file`.
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, values in columns.items():
            if values.dtype.kind in "OU":
                values = np.ma.filled(values, "").astype(str, copy=False)
            elif np.ma.is_masked(values):
                values = np.ma.filled(values.astype(np.result_type(values.dtype, np.float32)), np.nan)
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(values), allow_pickle=False)


def _frame(columns: dict[str, np.ndarray]) -> Any:
    import pandas as pd

    frame = pd.DataFrame({name: np.ma.getdata(values) for name, values in columns.items()})
    for name, values in columns.items():
        if np.ma.is_masked(values):
            column = frame[name].convert_dtypes() if values.dtype.kind in "biu" else frame[name]
            frame[name] = column.mask(np.ma.getmaskarray(values))
    return frame


def _write_text(stream: IO[bytes], columns: dict[str, np.ndarray], suffix: str) -> None:
    header = [_inert(name) for name in columns]
    cells = {
        name: _cells({str(label) for label in set(np.ma.compressed(values).tolist())}, name)
        for name, values in columns.items()
        if values.dtype.kind in "OU"
    }
    # Quoted where the csv module would not: a carriage return, or what could pass for another delimiter.
    written = "".join(header) + "".join(cell for column in cells.values() for cell in column.values())
    risky = set(written) & set("\r\t;|" + (" ," if len(columns) == 1 or "tsv" in suffix else ""))
    # A row of empty cells would be skipped on reading, unless it is a lone column's.
    hollow = len(columns) > 1 and all(np.ma.is_masked(values) for values in columns.values())
    packer = gzip.GzipFile("", "wb", 6, stream, mtime=0) if suffix.endswith(".gz") else nullcontext(stream)
    with packer as target:
        for start in range(0, max(1, *map(len, columns.values())), _ROWS):
            frame = _frame({name: values[start : start + _ROWS] for name, values in columns.items()})
            for name, column in cells.items():
                frame[name] = frame[name].map(str, na_action="ignore").map(column)
            text = frame.to_csv(
                sep="\t" if suffix.startswith(".tsv") else ",",
                header=start == 0 and header,
                index=False,
                na_rep="NaN" if hollow else "",
                lineterminator="\n",
                quoting=csv.QUOTE_NONNUMERIC if risky else csv.QUOTE_MINIMAL,
            )
            target.write(text.encode())


def _inert(text: str) -> str:
    """With an apostrophe before whatever a spreadsheet would run, or a reader take for a comment."""
    risky = text.lstrip(" ").startswith((*"=+-@\t'#%", "//", "```")) or "\r" in text
    return f"'{text}" if risky and not (text == text.strip() and _plain_number(text)) else text


def _plain_number(text: str) -> bool:
    return text.isascii() and not text[-1:].isalpha() and number(text) is not None


def _cells(labels: set[str], name: str) -> dict[str, str]:
    """The cell for each label. Words that would be read as something else, such as NA, are marked as text."""
    import pandas as pd

    cells = {label: _inert(label) for label in sorted(labels)}
    with suppress(InputError):
        read = Interpreter(Cells([pd.Categorical(list(cells.values()))]), name, "y", str, []).values()
        if read.tolist() == list(cells) and not any("," in label for label in labels):
            return cells
    return {
        label: f"'{label}" if unmark(f"'{label}") == label and not _plain_number(label) else cell
        for label, cell in cells.items()
    }
