"""What users stored in format 1 must open, whole, in every release. Never regenerate these fixtures."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qsclearn
from qsclearn.cli import main

FOLDER = Path(__file__).parents[1] / "fixtures" / "format1"


def plain_log_likelihood(kind):
    """The record's figure from the file's arrays, as the reference describes them."""
    stored, table = np.load(FOLDER / f"{kind}.npz"), pd.read_csv(FOLDER / "record.csv")
    meta, state, total = json.loads(stored["meta"].item()), stored["initial_state"], 0.0
    maps = stored["choi"].reshape(2, 3, 2, 2, 2, 2) if kind == "quantum" else stored["law"]
    x = table.sent.map(meta["input_labels"].index).to_numpy()[: meta["delay"]]
    y = np.searchsorted(meta["output_cuts"], table.volts)[-meta["delay"] :]
    for pair in zip(x, y, strict=True):
        state = np.einsum("iajb,ij->ab", maps[pair], state) if kind == "quantum" else maps[pair] @ state
        chance = state.trace().real if kind == "quantum" else state.sum()
        state, total = state / chance, total + np.log2(chance)
    return total / len(x)


@pytest.mark.parametrize("kind", ["quantum", "classical"])
@pytest.mark.parametrize("suffix", ["npz", "ckpt"])
def test_models_and_checkpoints(kind, suffix):
    path = FOLDER / f"{kind}.{suffix}"
    channel = (
        qsclearn.load(path) if suffix == "npz" else qsclearn.ChannelModule.load_from_checkpoint(path).channel
    )
    assert (channel.kind, channel.delay, channel.input_labels, channel.source.states) == (
        kind,
        -2,
        ("high", "low"),
        2,
    )
    found = qsclearn.score(channel, qsclearn.read_record(FOLDER / "record.csv"))
    assert found.log_likelihood.value == pytest.approx(plain_log_likelihood(kind), abs=1e-7)
    assert any("was fitted to this record" in warning for warning in found.warnings)


def test_the_config(here):
    assert main(["fit", "--config", str(FOLDER / "config.yaml"), "--out", "run", "--quiet"]) == 0
    channel = qsclearn.load("run/model.npz")
    assert (channel.kind, channel.size, channel.outputs, channel.delay) == ("classical", 2, 3, -2)
