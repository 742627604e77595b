"""SigMF recordings of radio signals, through the format's own library."""

import json
import tarfile
import warnings
from pathlib import Path

import numpy as np

from qsclearn.errors import InputError
from qsclearn.io.reading.guards import library, readable
from qsclearn.io.reading.table import Options, Table
from qsclearn.io.reading.variables import from_variables, given

META, DATA, ARCHIVE = SUFFIXES = (".sigmf-meta", ".sigmf-data", ".sigmf")


def read_sigmf(path: Path, options: Options) -> Table:
    sigmf = library("sigmf", "sigmf", "SigMF recordings")
    with readable(str(path), "SigMF"), warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)  # the library only warns of samples that are cut short
        if path.suffix == ARCHIVE:
            _check_single(path)
            recording = sigmf.fromarchive(path)
        else:
            metadata = json.loads(_beside(path, path.with_suffix(META).name).read_bytes())
            name = metadata["global"].get("core:dataset") or path.with_suffix(DATA).name
            recording = sigmf.SigMFFile(metadata=metadata, data_file=_beside(path, name))
        samples, captures = recording[:], recording.get_captures()
        datatype, first = (
            recording.get_global_field("core:datatype"),
            recording.get_global_field("core:offset", 0),
        )
        starts = np.array([capture["core:sample_start"] for capture in captures] or [0])
        starts -= first if starts[0] >= first else 0
    if any(capture.get("core:header_bytes") for capture in captures[recording.data_offset > 0 :]):
        raise InputError(f"{path} has headers among its samples. Save it as a conforming SigMF dataset.")
    channels = {f"channel {n}": channel for n, channel in enumerate(samples.T, 1)} if samples.ndim > 1 else {}
    variables = channels or {"samples": samples}
    notes = [f"The SigMF samples are {datatype}{'' if 'f' in datatype else ', scaled to between -1 and 1'}."]
    if len(starts) > 1:
        variables["sequence"] = np.searchsorted(starts[1:], np.arange(len(samples)), side="right")
        notes.append(
            f"Each of the {len(starts):,} captures is a sequence, unless --sequence none joins them."
        )
    table = from_variables(given(variables), str(path), options)
    table.notes += notes
    table.ordered = False
    return table


def _beside(path: Path, name: str) -> Path:
    if Path(name).name != name:
        raise InputError(
            f"{path} names samples in another folder, which is never opened. Copy them beside it."
        )
    if not path.with_name(name).is_file():
        raise InputError(f"{path} is half of a SigMF recording, and {name} is not beside it.")
    return path.with_name(name)


def _check_single(path: Path) -> None:
    with tarfile.open(path, "r:") as archive:
        if sum(name.endswith(META) for name in archive.getnames()) > 1:
            raise InputError(f"{path} holds several SigMF recordings. Unpack it with tar, and name one.")
