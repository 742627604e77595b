"""The model file: a NumPy .npz that needs no pickle. docs/reference.md gives the format."""

import json
import os
import tokenize
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from qsclearn import limits
from qsclearn.channels.base import Channel
from qsclearn.channels.classical import FiniteStateChannel
from qsclearn.channels.quantum import QuantumStateChannel
from qsclearn.channels.sources import Source, as_source
from qsclearn.errors import InputError
from qsclearn.io.files import atomic
from qsclearn.records.coding import Alphabet, Coding

FORMAT_VERSION = 1
_DAMAGE = (
    *(OSError, EOFError, RuntimeError, MemoryError, zipfile.BadZipFile, zlib.error),  # in the archive
    *(ValueError, TypeError, OverflowError, SyntaxError, tokenize.TokenError),  # in an array's header
)


def describe(channel: Channel) -> str:
    """The `meta` entry: how the channel reads records, as JSON text."""
    coding, meta = channel._coding, dict[str, Any](delay=channel.delay)
    for name, side in (("input", coding.inputs), ("output", coding.outputs)):
        if isinstance(side, Alphabet):
            meta[f"{name}_labels"] = side.labels
            meta[f"{name}_cuts"] = side.cuts
    if channel.source is not None:
        source = as_source(channel.source, channel.inputs)
        meta["input_law"] = (source.law.ravel() if source.states == 1 else source.law).tolist()
        meta["input_initial_state"] = source.initial_state.tolist()
    if channel._fitted_on is not None:
        meta["fitted_on"] = channel._fitted_on
    return json.dumps(meta)


def adopt(channel: Channel, text: str) -> None:
    """Give the channel what `describe` wrote. Absent keys keep their defaults, and others are ignored."""
    try:
        meta = json.loads(text or "{}")
        if not isinstance(meta, dict):
            raise InputError("it must be a JSON object.")
        sides: list[Alphabet | int] = []
        for name, size in (("input", channel.inputs), ("output", channel.outputs)):
            labels, cuts = meta.get(f"{name}_labels"), meta.get(f"{name}_cuts")
            if labels is None and cuts is None:
                sides.append(size)
            elif not isinstance(labels, list | None):
                raise InputError(f"{name}_labels must be a list.")
            else:
                sides.append(Alphabet(tuple(labels or range(size)), None if cuts is None else tuple(cuts)))
        coding = Coding(sides[0], sides[1], meta.get("delay") or 0)
        if coding.sizes != (channel.inputs, channel.outputs):
            raise InputError("the numbers of labels and of symbols differ.")
        if not isinstance(coding.delay, int):
            raise InputError(f"the delay is {coding.delay!r}, not a whole number.")
        if (law := meta.get("input_law")) is not None:
            source = law if law == "uniform" else Source(law, meta.get("input_initial_state"))
            channel.source = as_source(source, channel.inputs)
        # Another writer may well use this key for a date or a file name.
        if isinstance(fitted := meta.get("fitted_on"), dict) and "digest" in fitted:
            validation, test = map(float, fitted["held_out"])
            channel._fitted_on = {
                "digest": str(fitted["digest"]),
                "opening": str(fitted["opening"]),
                "used": int(fitted["used"]),
                "held_out": [validation, test],
                "seed": int(fitted["seed"]),
                "estimated": bool(fitted["estimated"]),
            }
    except (ValueError, TypeError, OverflowError, KeyError) as error:
        raise InputError(f"'meta' is damaged: {error}") from None
    channel._coding = coding


def to_arrays(channel: Channel) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "kind": channel.kind,
        "meta": describe(channel),
        **channel._arrays(),
    }


def from_arrays(arrays: Mapping[str, Any]) -> Channel:
    def entry(key: str) -> np.ndarray:
        if key not in arrays:
            raise InputError(f"it has no {key!r}, so it is not a model file.")
        return np.asarray(arrays[key])

    def scalar(key: str) -> Any:
        if entry(key).size != 1:
            raise InputError(f"{key!r} must be a single value.")
        value = entry(key).item()
        return value.decode(errors="replace") if isinstance(value, bytes) else value

    if (version := scalar("format_version")) != FORMAT_VERSION:
        raise InputError(f"its format_version is {version!r}; this qsclearn reads format {FORMAT_VERSION}.")
    channel: Channel
    if (kind := scalar("kind")) == "quantum":
        channel = QuantumStateChannel.from_choi(entry("choi"), entry("initial_state"))
    elif kind == "classical":
        channel = FiniteStateChannel.from_law(entry("law"), entry("initial_state"))
    else:
        raise InputError(f"its kind is {kind!r}, not 'quantum' or 'classical'.")
    if "meta" in arrays:
        adopt(channel, scalar("meta"))
    return channel


def save(channel: Channel, path: str | os.PathLike[str]) -> None:
    arrays = to_arrays(channel)
    try:
        from_arrays(arrays)
    except InputError as error:
        raise InputError(
            f"The parameters give no valid channel, so {path} was not written: {error}"
        ) from None
    with atomic(path) as stream:
        np.savez(stream, **arrays)


def read(path: str | os.PathLike[str]) -> Channel:
    try:
        with zipfile.ZipFile(path) as archive:
            need = sum(member.file_size for member in archive.infolist())
        limits.check_memory("unpacking it", need, "No model is that large.")
        with np.load(path, allow_pickle=False) as arrays:
            return from_arrays(arrays)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file.") from None
    except InputError as error:
        raise InputError(f"{path} is not a usable model file: {error}") from None
    except _DAMAGE as error:
        raise InputError(f"{path} is damaged, or is not a model file (.npz): {error}.") from None
