"""SigMF recordings of radio signals, through the format's own library."""

import json
import tarfile
import warnings
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from qsclearn.errors import InputError
from qsclearn.io.reading.guards import Budget, library, readable
from qsclearn.io.reading.table import PREVIEW, Options, Table
from qsclearn.io.reading.variables import from_variables, given

META, DATA, ARCHIVE = SUFFIXES = (".sigmf-meta", ".sigmf-data", ".sigmf")
_START = "core:sample_start"


def read_sigmf(path: Path, options: Options) -> Table:
    sigmf = library("sigmf", "sigmf", "SigMF recordings")
    with readable(str(path), "SigMF"), warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)  # the library only warns of samples that are cut short
        warnings.filterwarnings("ignore", ".*final annotation")  # it leaves core:offset out of that check
        if path.suffix == ARCHIVE:
            _check_single(path)
            recording = sigmf.fromarchive(path)
        else:
            metadata = json.loads(_beside(path, path.with_suffix(META).name).read_bytes())
            name = metadata["global"].get("core:dataset") or path.with_suffix(DATA).name
            recording = sigmf.SigMFFile(metadata=metadata, data_file=_beside(path, name))
        datatype, captures = recording.get_global_field("core:datatype"), recording.get_captures()
        starts = _starts(captures, recording.get_global_field("core:offset", 0))
        _check_sizes(recording, starts, path)
        samples = recording[:]
    if any(capture.get("core:header_bytes") for capture in captures[recording.data_offset > 0 :]):
        raise InputError(f"{path} has headers among its samples. Save it as a conforming SigMF dataset.")
    channels = {f"channel {n}": channel for n, channel in enumerate(samples.T, 1)} if samples.ndim > 1 else {}
    variables = channels or {"samples": samples}
    notes = [f"The SigMF samples are {datatype}{'' if 'f' in datatype else ', scaled to between -1 and 1'}."]
    if len(starts) > 1:
        variables["sequence"] = np.searchsorted(starts[1:], np.arange(len(samples)), side="right")
        notes.append(
            f"The captures differ, and make {len(starts):,} sequences, unless --sequence none joins them."
        )
    table = from_variables(given(variables), str(path), options)
    table.notes += notes
    table.ordered = False
    return table


def _starts(captures: list[dict[str, Any]], offset: int) -> np.ndarray:
    """The first sample of each sequence. Captures that differ only in their start are one, as SigMF says."""
    changes = [new for old, new in pairwise(captures) if new | {_START: 0} != old | {_START: 0}]
    starts = np.array([capture[_START] for capture in captures[:1] + changes] or [0])
    return starts - offset if starts[0] >= offset else starts


def _check_sizes(recording: Any, starts: np.ndarray, path: Path) -> None:
    count, channels = recording.sample_count, recording.num_channels
    if channels > PREVIEW:
        raise InputError(f"{path} declares {channels:,} channels, and the limit is {PREVIEW:,}.")
    offset = recording.get_global_field("core:offset", 0)
    ends = [note[_START] + note.get("core:sample_count", 0) - offset for note in recording.get_annotations()]
    declared = max([*ends, int(starts[-1])])
    if declared > count:
        raise InputError(
            f"{path} is damaged or cut short: its captures or annotations reach sample {declared:,}, but it "
            f"has only {count:,}. Save or copy it again."
        )
    if "f" not in recording.get_global_field("core:datatype"):  # floats stay mapped
        Budget(str(path)).spend(count * channels * (8 if recording.is_complex_data else 4))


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
