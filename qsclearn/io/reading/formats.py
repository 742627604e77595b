"""Tell a file's format from its content, and open it as a table."""

import gzip
import io
import zipfile
from dataclasses import replace
from functools import partial
from pathlib import Path

from qsclearn.errors import InputError
from qsclearn.io.reading import documents, labview, netcdf, octave, recordings
from qsclearn.io.reading.archives import read_npy, read_npz, read_parquet
from qsclearn.io.reading.guards import Budget, check_deflated, readable
from qsclearn.io.reading.hdf5 import read_hdf5
from qsclearn.io.reading.lines import Opener, marked_encoding
from qsclearn.io.reading.matlab import is_version_4, is_version_5, read_matlab
from qsclearn.io.reading.raw import BLOCK_NOTE, block_of, is_binary, is_text, read_raw
from qsclearn.io.reading.sheets import read_workbook
from qsclearn.io.reading.signatures import IF_RAW, binary_refusal, text_refusal
from qsclearn.io.reading.table import LEFT_FIRST, Options, Table
from qsclearn.io.reading.text import read_text
from qsclearn.io.reading.variables import from_frame, from_saved, from_variables

_HDF5 = b"\x89HDF\r\n\x1a\n"
_BINARY_SUFFIXES = (".npy", ".npz", ".xlsx", ".parquet", ".h5", ".hdf5", ".nc")
_STIM_SUFFIXES = (".b8", ".r8", ".ptb64", ".hits")
_LONG_MARKS = (
    *(b"\x93NUMPY", b"PK\x03\x04", b"PAR1", b"MATLAB ", b"\x1f\x8b\x08", b"BZh91AY", b"\xfd7zXZ"),
    *netcdf.MARKS,
)
_START = 4096  # bytes


def open_table(path: Path, options: Options) -> Table:
    origin = str(path)
    start = _start(path)
    if path.suffix in _STIM_SUFFIXES and (options.dtype is None or options.dtype.itemsize == 1):
        raise InputError(
            f"{path} seems to be in Stim's {path.suffix[1:]} format, which doesn't say how many bits a shot "
            "has. Write it with --out_format 01. If it is something else, rename it."
        )
    block = block_of(path, start)
    if block and options.dtype is None:
        return _open_block(path, block, start[block.start : block.stop], options)
    if options.dtype is not None and not _is_recognised(path, start, block):
        table = read_raw(path, options.dtype, block)
        seeming = binary_refusal(start[block.start :] if block else start, surely=True)
        if seeming:
            table.notes.append(f"Its header is taken as samples too, though it seems to be {seeming}")
        return table
    if path.suffix in recordings.SUFFIXES:
        return recordings.read_sigmf(path, options)
    if seeming := binary_refusal(start):
        raise InputError(f"{path} seems to be {seeming}")
    if start.startswith(b"\x93NUMPY"):
        with readable(origin, "a NumPy array"):
            loaders = read_npy(path)
        return from_variables(loaders, origin, options)
    if start.startswith(b"PK\x03\x04"):
        with readable(origin, "an xlsx or .npz file"), zipfile.ZipFile(path) as archive:
            if "xl/workbook.xml" in archive.namelist():
                Budget(origin).spend(sum(member.file_size for member in archive.infolist()))
                return read_workbook(path, options)
            return from_variables(read_npz(path, archive), origin, options)
    if start.startswith(b"PAR1"):
        with readable(origin, "Parquet"):
            return from_frame(read_parquet(path), origin, options)
    if _is_hdf5(start):
        with readable(origin, "HDF5"):
            return read_hdf5(path, options)
    if start.startswith(netcdf.MARKS):
        with readable(origin, "netCDF"):
            return netcdf.read_classic(path, options)
    if is_version_5(start) or is_version_4(start):
        with readable(origin, "a MATLAB file"):
            return from_saved(read_matlab(path, not is_version_5(start)), origin, options)
    if start.startswith(b"\x1f\x8b"):
        with readable(origin, "gzip"), open(path, "rb") as raw, gzip.open(raw) as stream:
            check_deflated(path, iter(partial(stream.read, 1 << 22), b""), raw.tell)
        return _open_text(lambda: gzip.GzipFile(path), origin, options)
    if path.suffix.lower() in _BINARY_SUFFIXES or start.startswith(b"MATLAB 5.0"):
        raise InputError(f"{origin} is damaged, or is not a {path.suffix} file. Save or copy it again.")
    if is_binary(start) and options.encoding is None:
        raise InputError(f"{path} holds binary data in no format that is known. {IF_RAW}")
    try:
        return _open_text(lambda: open(path, "rb"), origin, options)
    except InputError as error:
        if is_text(start) or start.startswith((b'{"', b"[{")) or start.decode("latin-1").isprintable():
            raise
        if b"\n" not in start and b"\r" not in start:
            raise InputError(f"{path} has no lines of text, and is in no known format. {IF_RAW}") from error
        raise InputError(f"{error} {IF_RAW}") from error


def _open_block(path: Path, block: range, start: bytes, options: Options) -> Table:
    """An instrument's reply that holds numbers as text."""
    if not is_text(start) or not start.isascii():
        seeming = binary_refusal(start, surely=True)
        if seeming:
            raise InputError(f"{path} seems to be {seeming}")
        raise InputError(
            f"{path} is an instrument's IEEE 488.2 block of binary samples. Pass their type, as in --dtype "
            "int8, int16 or '>i2'."
        )
    content = path.read_bytes()[block.start : block.stop]
    table = _open_text(lambda: io.BytesIO(content), str(path), options)
    table.notes.append(BLOCK_NOTE)
    return table


def _open_text(opener: Opener, origin: str, options: Options) -> Table:
    """Text is a delimited table unless it shows another format. --delimiter says that it is a table."""
    with readable(origin, "text"), opener() as stream:
        start = stream.read(_START)
    top = start.decode(marked_encoding(start) or options.encoding or "utf-8", "replace")
    top = "\n".join(top.lstrip("\ufeff").lstrip().splitlines())
    suffix = Path(origin.lower().removesuffix(".gz")).suffix
    if options.delimiter is None:
        if labview.MARK.search(top):
            return labview.read_labview(opener, origin, options)
        if octave.MARK.search(top):
            return octave.read_octave(opener, origin, options)
        if seeming := binary_refusal(start, surely=True) or text_refusal(top):
            raise InputError(f"{origin} seems to be {seeming} If it is a table, pass --delimiter.")
        if documents.is_json(top) or suffix in documents.SUFFIXES:
            return documents.read_json(opener, origin, options)
        if suffix == ".01":  # Stim's: a shot in each line, with its first measurement on the left
            lines = replace(options, delimiter="|", header=options.header or 0, layout=None)
            table = read_text(opener, origin, lines)
            return replace(table, bit_order=LEFT_FIRST, notes=[])
    return read_text(opener, origin, options)


def _start(path: Path) -> bytes:
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is a {'folder' if path.is_dir() else 'pipe or device'}. Name a file.")
        with open(path, "rb") as stream:
            start = stream.read(_START)
    except FileNotFoundError as error:
        raise InputError(f"{path} does not exist. Check the name and the folder.") from error
    except OSError as error:
        raise InputError(f"{path} cannot be opened: {error.strerror}.") from error
    if not start:
        raise InputError(f"{path} is empty: it has no content.")
    return start


def _is_hdf5(start: bytes) -> bool:
    return any(start.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048))


def _is_recognised(path: Path, start: bytes, block: range | None) -> bool:
    """Whether a file has a format of its own. Short marks don't count: raw samples may begin with them."""
    if block:
        return start[block.start : block.stop].isascii() and is_text(start[block.start : block.stop])
    marked = start.startswith(_LONG_MARKS) or _is_hdf5(start)
    marked |= path.suffix.lower() == ".mat" and is_version_4(start)
    return marked or path.suffix.lower() in (*_BINARY_SUFFIXES, recordings.ARCHIVE) or is_text(start)
