"""What a fit is asked to do, and whether the run in a folder was asked the same."""

import hashlib
import json
import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from qsclearn.channels.base import Channel
from qsclearn.channels.parametric import own_model
from qsclearn.errors import InputError
from qsclearn.fitting.settings import CLASS, Settings
from qsclearn.fitting.start import check_counts, read_start
from qsclearn.io.files import read_yaml
from qsclearn.io.reading import read_record
from qsclearn.limits import MAX_SYMBOLS
from qsclearn.records.alphabets import distinct
from qsclearn.records.record import Record, joined

CONFIG = "config.yaml"
MANIFEST = "checkpoints/run.json"
START = "start.npz"  # in a run's folder, a start that was given as no file
_FILES = "record", "outputs"
# Version 0.1 ran as these values do.
_ADDED_SETTINGS: dict[str, Any] = {
    "subject_to": [],
    "bit_labels": "auto",
    "scoring": "held-out",
    "skip": "auto",
    "start": None,
}


def stored_config(folder: Path) -> dict[str, Any]:
    """The folder's config; empty if there is none that can be read."""
    try:
        return read_yaml(folder / CONFIG)
    except InputError:
        return {}


def stored_identity(folder: Path) -> dict[str, Any]:
    """The `Job.identity` of the folder's run; empty if there is none that can be read."""
    try:
        return dict(json.loads((folder / MANIFEST).read_bytes())["run"])
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def _origin_in(config: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The keys that say how a record is read, with each file under its real name."""
    others = (*Settings.names(), "out", "start")
    origin = {key: value for key, value in config.items() if key not in others and value is not None}
    return origin | {key: os.path.realpath(folder / str(origin[key])) for key in _FILES if key in origin}


def _path_of(source: Any) -> str | None:
    return os.path.abspath(source) if isinstance(source, str | os.PathLike) else None


def _digest_of(channel: Channel) -> str:
    """Of its arrays to six decimals, which saving and loading it don't change."""
    digest = hashlib.sha256(channel.metadata.to_json().encode())
    for _, values in sorted(channel.arrays().items()):
        digest.update((np.round(np.asarray(values, complex), 6) + 0).tobytes())
    return digest.hexdigest()[:16]


def _check_levels(name: str, levels: int | None, column: np.ndarray | None) -> None:
    """A column of few values is kept as it is, however many levels were asked for."""
    if levels is None or levels <= MAX_SYMBOLS or column is None:
        return
    if len(distinct(column, limit=MAX_SYMBOLS)) > MAX_SYMBOLS:
        raise InputError(f"{name} is past the limit of {MAX_SYMBOLS:,} levels; got {levels:,}.")


@dataclass(frozen=True)
class Job:
    """A record and the settings of its fit.

    Attributes:
        origin: the config keys that say how the record was read; none for a record in memory.
        inputs: every file that the job reads.
        is_simulated: whether the record is to be saved in the run's folder, under its name in `origin`.
        start, start_file: the model that the fit begins from, and its file if it has one.
        model: the user's own model, if there is one.
    """

    record: Record
    settings: Settings
    origin: dict[str, Any]
    inputs: tuple[Any, ...] = ()
    is_simulated: bool = False
    start: Channel | None = None
    start_file: str | None = None
    model: Channel | None = None

    def __post_init__(self) -> None:
        _check_levels("levels", self.settings.levels, self.record.y)
        _check_levels("x_levels", self.settings.x_levels, self.record.x)

    @classmethod
    def of(
        cls, record: Any, settings: Settings, start: Any, input_law: Any, model: Channel | None = None
    ) -> "Job":
        """The job for the arguments of `fit`."""
        sources = record if isinstance(record, list | tuple) and record else [record]
        records = [source if isinstance(source, Record) else read_record(source) for source in sources]
        files = [_path_of(source) for source in sources]
        origin = {"record": files[0]} if len(files) == 1 and files[0] else {}
        whole, channel = joined(records), read_start(start)
        if channel is not None:
            check_counts(channel, records)
        inputs = (*files, input_law, start)
        return cls(whole, settings, origin, inputs, start=channel, start_file=_path_of(start), model=model)

    @cached_property
    def identity(self) -> dict[str, Any]:
        """All that the result depends on: a digest of the data, and the settings."""
        digest, record = hashlib.sha256(), self.record
        for column in (record.x, record.y, record.missing, record.lengths, record.counts):
            digest.update(b"-" if column is None else np.ascontiguousarray(column).view(np.uint8).data)
        identity = json.loads(json.dumps({"data": digest.hexdigest(), **self.settings.as_dict()}))
        del identity["accelerator"]
        given = self.start or self.model
        return identity if given is None else identity | self._own | {"start": _digest_of(given)}

    @property
    def _own(self) -> dict[str, str]:
        """A file can only name the user's model."""
        return {} if self.model is None else {"model": f"{CLASS}{type(own_model(self.model)).__name__}"}

    def config(self) -> dict[str, Any]:
        """The content of the run's config.yaml."""
        start = {} if self.start is None else {"start": self.start_file or START}
        return {**self.origin, **start, **self.settings.as_dict(), **self._own}

    def has_data_of(self, folder: Path) -> bool:
        return bool(stored_identity(folder).get("data") == self.identity["data"])

    def has_origin_of(self, folder: Path) -> bool:
        """Whether the folder's run read the same files in the same way, whatever they held then."""
        own = _origin_in(self.origin, folder)
        return bool(own) and own == _origin_in(stored_config(folder), folder)

    def has_record_of(self, folder: Path) -> bool:
        """Whether the folder's run is of this record, which may have moved. A copy is another record."""
        if self.has_origin_of(folder):
            return True
        earlier = _origin_in(stored_config(folder), folder).get("record", "")
        is_copy = os.path.exists(earlier) and earlier != _origin_in(self.origin, folder).get("record")
        return self.has_data_of(folder) and not is_copy

    def has_config_of(self, folder: Path) -> bool:
        """Whether the folder's config describes this job."""
        config = stored_config(folder)
        given = {key: value for key, value in config.items() if key in Settings.names()}
        start = config.get("start") and os.path.abspath(folder / str(config["start"]))
        if start != self.start_file:
            return False
        try:
            return self.has_origin_of(folder) and Settings.of(given) == self.settings
        except InputError:
            return False

    def changes_from(self, folder: Path) -> list[str]:
        """The settings in which this job differs from the folder's run, in words."""
        earlier = _ADDED_SETTINGS | stored_identity(folder)
        return [
            f"{key} was {value!r}, is {self.identity.get(key)!r}"
            for key, value in earlier.items()
            if key != "data" and self.identity.get(key) != value
        ]
