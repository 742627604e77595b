"""What each release pickled must load with the values that it had. Never regenerate these fixtures."""

import json
import pickle
import sys
from pathlib import Path

import lightning.pytorch as pl
import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from pickle_support import attribute, described, summary

import qsclearn
from qsclearn import pickles, plots

FOLDERS = sorted((Path(__file__).parents[1] / "fixtures").glob("format*/pickles"))
VALUES = {
    f"{folder.parent.name}/{name}": values
    for folder in FOLDERS
    for name, values in json.loads((folder / "values.json").read_text()).items()
}


def path_of(key, suffix):
    release, name = key.split("/")
    return FOLDERS[0].parents[1] / release / "pickles" / f"{name}{suffix}"


def load(key):
    return pickle.loads(path_of(key, ".pkl").read_bytes())


def assert_holds(thing, stored, where=""):
    """`thing` has all that `described` stored. It may have gained attributes and keys since."""
    if isinstance(thing, np.ndarray | torch.Tensor):
        thing = summary(thing)
    if isinstance(stored, dict) and "attributes" in stored:
        for name, value in stored["attributes"].items():
            assert_holds(attribute(thing, name), value, f"{where}.{name}")
    elif isinstance(stored, dict):
        found = {str(key): value for key, value in thing.items()}
        for key, value in stored.items():
            assert_holds(found[key], value, f"{where}[{key}]")
    elif isinstance(stored, list):
        for index, (item, value) in enumerate(zip(thing, stored, strict=True)):
            assert_holds(item, value, f"{where}[{index}]")
    elif isinstance(stored, float):
        assert thing == pytest.approx(stored, abs=1e-6), where
    else:
        assert described(thing) == stored, where


@pytest.mark.parametrize("key", VALUES)
def test_every_public_value_is_as_the_release_had_it(key):
    thing = load(key)["thing"]
    assert_holds(thing, VALUES[key]["thing"])
    assert_holds(pickle.loads(pickle.dumps(thing)), VALUES[key]["thing"])
    assert repr(thing)


@pytest.mark.parametrize("key", [key for key in VALUES if key.endswith("fit-classical")])
def test_a_result_from_torch_save(key):
    result = torch.load(path_of(key, ".pt"), weights_only=False)
    assert_holds(result, VALUES[key]["thing"])
    assert result.channel.metadata.tuned != torch.equal(result.channel.law(), result.likelihood_channel.law())


@pytest.mark.parametrize("key", [key for key in VALUES if "in_use" in VALUES[key]])
def test_channels_score_decode_and_save_as_they_did(key, here):
    stored, expected = load(key), VALUES[key]["in_use"]
    thing, record = stored["thing"], stored["record"]
    channel = getattr(thing, "channel", thing)
    channel.save("model.npz")
    for each in channel, qsclearn.load("model.npz"):
        assert each.log_likelihood(record).item() == pytest.approx(expected["log_likelihood"], abs=1e-6)
    assert_holds(qsclearn.decode(channel, record).posteriors, expected["posteriors"])
    # The allowances in a bound, and the draws of a simulation, are no part of the promise.
    bound = qsclearn.score(channel, record).lower_bound
    assert bound.value == pytest.approx(expected["lower_bound"], abs=0.02)
    rate = qsclearn.rate(getattr(thing, "likelihood_channel", thing), length=5000).rate
    assert rate.value == pytest.approx(expected["rate"]["attributes"]["value"], abs=5 * rate.stderr)


DISCRETE_PLOTS = "autocorrelation burst_lengths calibration matrices time_scales"
PLOTS = {
    "format1/fit-classical": f"{DISCRETE_PLOTS} along_record model_sizes state_diagram training_curves",
    "format2/fit-quantum": f"{DISCRETE_PLOTS} along_record model_sizes training_curves",
    "format2/fit-readout": "readout",
    "format2/fit-carrier": "constellation impulse_response residual_autocorrelation residuals",
    "format2/capacity-states": "bloch_sphere rate_by_order source_table",
}


@pytest.mark.parametrize("key", PLOTS)
def test_results_can_be_plotted(key):
    thing = load(key)["thing"]
    for name in PLOTS[key].split():
        ax = getattr(plots, name)(thing, Figure().subplots())
        assert ax.has_data() or ax.texts or ax.child_axes, name


@pytest.mark.parametrize("key", [key for key in VALUES if key.endswith("module")])
def test_a_module_trains_on(key):
    module = load(key)["thing"]
    record = qsclearn.simulate(qsclearn.example("binary-symmetric", p=0.3), 500, seed=0)
    before = module.channel.log_likelihood(record).item()
    trainer = pl.Trainer(max_epochs=1, accelerator="cpu", logger=False, enable_checkpointing=False)
    trainer.fit(module, datamodule=qsclearn.RecordDataModule(record, module.channel))
    assert module.channel.log_likelihood(record).item() > before


def test_a_module_may_move_with_its_package_and_be_divided(monkeypatch):
    homes = "qsclearn.records.record", "qsclearn.channels.sources"
    monkeypatch.setitem(pickles.MOVED, "qsclearn.gone.module", homes)
    try:
        assert pickle.loads(b"cqsclearn.gone.module\nRecord\n.") is qsclearn.Record
        assert pickle.loads(b"cqsclearn.gone.module\nSource\n.") is qsclearn.Source
        with pytest.raises(AttributeError, match="Absent"):
            pickle.loads(b"cqsclearn.gone.module\nAbsent\n.")
    finally:
        del sys.modules["qsclearn.gone.module"], sys.modules["qsclearn.gone"], qsclearn.gone
