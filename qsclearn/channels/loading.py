"""Channels from files and checkpoints, whatever their kind."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from qsclearn.channels.base import LIKELIHOOD, Channel
from qsclearn.channels.descriptions import read_description
from qsclearn.channels.discrete import DiscreteChannel
from qsclearn.channels.physical import MemoryChannel
from qsclearn.channels.quantum import QuantumStateChannel
from qsclearn.channels.readout import ReadoutChannel
from qsclearn.channels.readout.gaussians import Gaussians
from qsclearn.channels.registry import class_of
from qsclearn.channels.sources import Source
from qsclearn.errors import InputError
from qsclearn.io import modelfile
from qsclearn.records.coding import Alphabet, Label
from qsclearn.records.quantising import in_fit_order

_RARE = 1e-3  # an input of this frequency may well be absent from a record


def build(plan: dict[str, Any]) -> Channel:
    """The channel of a `blueprint`, with its metadata under the key "meta", and random parameters."""
    others = "kind", "meta", "readout_columns", "readout_outcomes"
    options = {key: value for key, value in plan.items() if key not in others}
    channel = class_of(plan["kind"]).from_blueprint(**options)
    if "readout_columns" in plan:
        outcomes = plan.get("readout_outcomes", channel.outputs)
        channel = ReadoutChannel(channel, Gaussians(outcomes, plan["readout_columns"]))
    channel.metadata = channel.metadata.updated(plan["meta"])
    return channel


def _alone(entries: modelfile.Entries) -> Channel:
    own = class_of(entries.scalar("kind"))
    if "readout_means" in entries and issubclass(own, DiscreteChannel):
        return ReadoutChannel.from_entries(entries, own)
    is_physical = own is QuantumStateChannel and "operators" in entries
    return (MemoryChannel if is_physical else own).from_entries(entries)


def _from_entries(entries: modelfile.Entries) -> Channel:
    """The channel, with the likelihood fit that travels with it. That may be of another kind."""
    channel, inner = _alone(entries), entries.nested(LIKELIHOOD)
    if inner is not None:
        channel.metadata = replace(channel.metadata, likelihood=_alone(inner))
    return channel


def load(path: str | os.PathLike[str]) -> Channel:
    """Read a channel.

    Args:
        path: a model file, as `channel.save` and `fit` write it, or a YAML description (.yaml, .yml).

    Returns:
        The channel on the CPU, with its labels, quantiser, delay and input law.
    """
    if Path(path).suffix.lower() in (".yaml", ".yml"):
        return read_description(path)
    return _with_neighbour(modelfile.read(path, _from_entries), Path(path))


def _with_neighbour(channel: Channel, path: Path) -> Channel:
    """A model.npz with no layout may not say that it was tuned. The likelihood.npz of its run shows that."""
    meta = channel.metadata
    if path.name != "model.npz" or meta.provenance is None or meta.layout or meta.likelihood:
        return channel
    try:
        other = modelfile.read(path.with_name("likelihood.npz"), _alone)
    except InputError:
        return channel
    own, its = channel.arrays(), other.arrays()
    same = own.keys() == its.keys() and all(np.array_equal(own[key], its[key]) for key in own)
    if other.metadata.provenance == meta.provenance and not same:
        channel.metadata = replace(meta, tuned=True, likelihood=other)
    return channel


def saved_source(
    path: str | os.PathLike[str], wanted: Sequence[Label] | None = None
) -> tuple[Source, tuple[Label, ...] | None]:
    """The source of the channel in a file, with its inputs in the order of the labels `wanted`.

    By default, that is the order of `in_fit_order`. Also gives those labels, if a record might lack some of
    them or list them otherwise.
    """
    if (source := (channel := load(path)).source) is None:
        raise InputError(f"{path} holds no source, so it can't be an input law. `capacity --out` writes one.")
    own, labels = channel.metadata.coding.inputs, channel.input_labels
    if wanted is not None and len(wanted) != len(labels):
        raise InputError(f"The source in {path} has {len(labels)} inputs, but there are {len(wanted)} here.")
    if isinstance(own, Alphabet) and own.cuts is not None:
        return source, None
    if not isinstance(own, Alphabet) and (wanted is None or set(wanted) != set(labels)):
        return source, labels if source.frequencies().min() < _RARE else None
    ordered = in_fit_order(labels) if wanted is None else tuple(wanted)
    try:
        places = Alphabet(labels).encode(Alphabet(ordered).decode(np.arange(len(ordered))), "x")
    except InputError:
        raise InputError(f"The source in {path} is for the inputs {labels}, not for {ordered}.") from None
    return Source(source.law[places], source.initial_state), ordered
