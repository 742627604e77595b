"""What users stored must open, whole, in every release. Never regenerate these fixtures."""

import json
import shutil
from pathlib import Path

import lightning.pytorch as pl
import numpy as np
import pandas as pd
import pytest
import torch
from fit_support import Steps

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
@pytest.mark.parametrize("suffix", ["npz", "ckpt", "pt"])
def test_models_and_checkpoints(kind, suffix):
    path = FOLDER / f"{kind}.{suffix}"
    channel = {
        "npz": qsclearn.load,
        "ckpt": lambda path: qsclearn.ChannelModule.load_from_checkpoint(path).channel,
        "pt": lambda path: torch.load(path, weights_only=False),  # torch.save(channel)
    }[suffix](path)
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


def test_a_trainer_goes_on_from_a_checkpoint_with_the_optimisers_memory():
    module = qsclearn.ChannelModule.load_from_checkpoint(FOLDER / "training.ckpt")
    before, data = (
        module.loss.item(),
        qsclearn.RecordDataModule(qsclearn.read_record(FOLDER / "record.csv"), module.channel),
    )
    trainer = pl.Trainer(max_epochs=3, accelerator="cpu", logger=False, enable_checkpointing=False)
    trainer.fit(module, datamodule=data, ckpt_path=FOLDER / "training.ckpt")
    assert trainer.optimizers[0].memory["count"] == 30 and module.epochs_done == 3 and module.loss < before


def test_an_interrupted_run_resumes_with_its_own_settings_only(here, capsys):
    (here / "run" / "checkpoints").mkdir(parents=True)
    shutil.copy(FOLDER / "run.json", here / "run" / "checkpoints")
    (here / "run" / "result.json").write_text("{}")
    words = ["fit", "--config", str(FOLDER / "config.yaml"), "--out", "run", "--quiet", "--resume"]
    assert main([*words, "--seed", "5"]) == 2 and "other settings" in capsys.readouterr().err
    assert main(words) == 0 and qsclearn.load("run/model.npz").delay == -2
    assert (here / "run" / "checkpoints" / "results-0.1.0" / "result.json").read_text() == "{}"


def test_a_run_that_quantised_by_default_does_so_again_when_it_resumes(here):
    manifest = json.loads((FOLDER / "run.json").read_text())
    manifest["run"]["levels"] = "auto"
    (here / "run" / "checkpoints").mkdir(parents=True)
    (here / "run" / "checkpoints" / "run.json").write_text(json.dumps(manifest))
    assert (
        main(
            [
                "fit",
                "--config",
                str(FOLDER / "config.yaml"),
                "--levels",
                "auto",
                "--out",
                "run",
                "--quiet",
                "--resume",
            ]
        )
        == 0
    )
    assert np.load("run/model.npz")["format_version"] == 1


@pytest.mark.parametrize("name", ["trellis", "readout"])
def test_format_2_gives_the_figures_that_it_gave_when_it_was_written(name):
    folder = FOLDER.with_name("format2")
    record, written = (
        qsclearn.read_record(folder / "record.csv"),
        json.loads((folder / "figures.json").read_text()),
    )
    saved = qsclearn.load(folder / f"{name}.npz")
    assert qsclearn.score(saved, record).log_likelihood.value == pytest.approx(
        written[name]["log_likelihood"]
    )
    for channel in saved, qsclearn.ChannelModule.load_from_checkpoint(folder / f"{name}.ckpt").channel:
        assert qsclearn.score(channel, record).lower_bound.value == pytest.approx(
            written[name]["lower_bound"]
        )
        assert channel.input_labels == (-1 - 1j, -1 + 1j, 1 - 1j, 1 + 1j)


def test_a_run_that_format_2_left_in_the_middle_of_a_stage_goes_on_from_there(here):
    shutil.copytree(FOLDER.with_name("format2") / "interrupted", here, dirs_exist_ok=True)
    settings = {"model": "classical", "size": 2, "starts": 2, "delay": 0, "progress": False}
    steps, all_steps = Steps(), Steps()
    result = qsclearn.fit("link.csv", out="run", resume=True, callbacks=steps, **settings)
    qsclearn.fit("link.csv", callbacks=all_steps, **settings)
    assert result.lower_bound.value == pytest.approx(0.815799, abs=1e-4)  # that release's, uninterrupted
    assert "classical-2/search" not in steps.stages and not Path("run/best-so-far.npz").exists()
    tuning = [[name for name, _ in each.rows].count("classical-2/lower-bound") for each in (steps, all_steps)]
    assert tuning[0] == tuning[1] - 2
    assert main(["fit", "--out", "run", "--resume", "--quiet"]) == 0
