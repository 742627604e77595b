"""What a user's callbacks and loggers see of a fit, and its checkpoints."""

import signal
import warnings
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import lightning.pytorch as pl
import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from fit_support import Steps

import qsclearn
from qsclearn import ChannelModule, example, simulate
from qsclearn.report import page
from qsclearn.training import lbfgs, runner

RECORD = simulate(example("intersymbol-interference", taps=[1, 0.8, 0.5]), 6000, seed=0)


def fit(record=RECORD, **settings):
    return qsclearn.fit(
        record, **{"model": "classical", "size": 2, "starts": 3, "progress": False, **settings}
    )


class Finals(pl.Callback):
    def __init__(self):
        self.channels, self.trainers = {}, set()

    def on_train_end(self, trainer, module):
        self.channels[module.name] = module.channel.as_saved()
        self.trainers.add(trainer)


@pytest.mark.parametrize(
    ("record", "settings", "stage"),
    [
        (simulate(example("gilbert-elliott"), 6000, seed=0), {}, "classical-2/additive-search"),
        (RECORD, {"objective": "likelihood", "delay": 0}, "classical-2/search"),
        (RECORD, {"model": "quantum"}, "quantum-2/cvxpylayers"),
    ],
)
def test_a_callback_sees_the_returned_model_being_trained_by_one_trainer(record, settings, stage):
    result = fit(record, callbacks=[finals := Finals()], **settings)
    assert torch.equal(finals.channels[stage].factor, result.channel.factor) and len(finals.trainers) == 1


def test_no_optimiser_step_happens_outside_lightning(monkeypatch):
    advances, advance = [], lbfgs.advance
    monkeypatch.setattr(lbfgs, "advance", lambda *arguments: advances.append(1) or advance(*arguments))
    fit(callbacks=(steps := Steps()), size="auto")
    assert len(advances) == 10 * len(steps.rows) and "delay+0/likelihood" in steps.stages


def test_a_logger_gets_every_step_on_one_axis(here):
    result = fit(callbacks=(steps := Steps()), logger=pl.loggers.CSVLogger("logs"), out="run")
    table = pd.read_csv("logs/lightning_logs/version_0/metrics.csv")
    trained = table["train/log_likelihood"].fillna(table["train/lower_bound"]).dropna()
    assert trained.tolist() == pytest.approx([-loss for _, loss in steps.rows], abs=1e-6)
    assert table.step[trained.index].tolist() == list(range(len(trained)))
    assert table["test/lower_bound"].dropna().tolist() == pytest.approx([result.lower_bound.value])


def test_lightnings_own_callbacks_work_and_their_checkpoints_hold_channels(here):
    keep = pl.callbacks.ModelCheckpoint("kept", monitor="validation/lower_bound", mode="max", save_top_k=-1)
    others = [pl.callbacks.LearningRateMonitor(), pl.callbacks.TQDMProgressBar(), pl.callbacks.Timer()]
    fit(callbacks=[keep, *others], logger=pl.loggers.CSVLogger("logs"), delay=0)
    held_out = qsclearn.Record(RECORD.x[4200:4800], RECORD.y[4200:4800])
    assert len(keep.best_k_models) > 5
    for path, logged in keep.best_k_models.items():
        channel = ChannelModule.load_from_checkpoint(path).channel
        channel.metadata = replace(channel.metadata, provenance=None)  # or it would know these rows
        found = qsclearn.score(channel, held_out, input_law=channel.source)
        assert found.lower_bound.value == pytest.approx(float(logged), abs=1e-6)


def test_early_stopping_ends_each_stage_on_its_own_figures():
    stop = pl.callbacks.EarlyStopping("validation/log_likelihood", mode="max", min_delta=10, patience=2)
    result = fit(callbacks=[stop, steps := Steps()], delay=0, size=4, starts=12)
    names = [name for name, _ in steps.rows]
    assert names.count("classical-4/search") == 3 and names.count("classical-4/lower-bound") == 3
    assert result.lower_bound.value > result.memoryless_bound.value + 0.1


def test_a_search_that_is_stopped_at_once_gives_its_best_start():
    class Impatient(pl.Callback):
        def on_train_batch_end(self, trainer, *_):
            trainer.should_stop = True

    result = fit(callbacks=[Impatient(), steps := Steps()], delay=0)
    assert len(steps.rows) == len(steps.stages) and not result.converged and result.lower_bound.value > 0.2


@pytest.mark.parametrize(
    ("settings", "stage", "after"),
    [
        ({}, "search", 2),
        ({"size": 3}, "search", 5),
        ({"size": 4, "starts": "auto", "max_steps": 10}, "search", 4),
        ({}, "lower-bound", 2),
        ({"batch_size": 1000, "burn_in": 50, "max_steps": 20}, "lower-bound", 2),
    ],
    ids=str,
)
def test_a_stage_resumes_from_its_middle_and_repeats_no_step(here, monkeypatch, settings, stage, after):
    class Interrupt(pl.Callback):
        def on_train_epoch_start(self, trainer, module):
            if module.name == f"classical-{settings.get('size', 2)}/{stage}" and module.epochs_done == after:
                raise KeyboardInterrupt

    monkeypatch.setattr(runner, "_SAVE_EVERY", 0)
    handler, every, steps = signal.getsignal(signal.SIGINT), Steps(), Steps()
    expected = fit(callbacks=every, delay=0, **settings)
    with pytest.raises(KeyboardInterrupt):
        fit(callbacks=[steps, Interrupt()], delay=0, out="run", **settings)
    assert signal.getsignal(signal.SIGINT) is handler
    resumed = fit(callbacks=steps, delay=0, out="run", resume=True, **settings)
    assert steps.rows == every.rows and torch.equal(resumed.channel.law(), expected.channel.law())


def test_a_damaged_checkpoint_costs_only_its_stage(here):
    expected = fit(out="run", delay=0)
    (here / "run" / "checkpoints" / "steps" / "classical-2" / "search.ckpt").write_bytes(b"PK")
    steps = Steps()
    with pytest.warns(UserWarning, match="search.ckpt can't be resumed: it is damaged"):
        assert fit(out="run", delay=0, resume=True, callbacks=steps).to_dict() == expected.to_dict()
    assert steps.stages == ["classical-2/search"]


class Stateful(Steps):
    """Holds `value` as its state, and interrupts the tuning once."""

    def __init__(self, value):
        super().__init__()
        self.value, self.restored, self.has_interrupted = value, None, False

    def state_dict(self):
        return {"value": self.value}

    def load_state_dict(self, state):
        self.restored = state["value"]

    def on_train_epoch_start(self, trainer, module):
        if module.name.endswith("lower-bound") and module.epochs_done == 1 and not self.has_interrupted:
            self.has_interrupted = True
            raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("value", "is_restored"),
    [([np.float64(0.5), np.arange(1), np.str_("a"), Path("a")], True), (Fraction(1, 3), False)],
    ids=["numpy", "an object"],
)
def test_no_state_of_a_callback_costs_a_step(here, monkeypatch, value, is_restored):
    monkeypatch.setattr(runner, "_SAVE_EVERY", 0)
    monkeypatch.setattr(page, "sections", lambda result: [])
    every, callback = Steps(), Stateful(value)
    fit(callbacks=every, delay=0)
    with pytest.raises(KeyboardInterrupt):
        fit(callbacks=callback, delay=0, out="run")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(callbacks=callback, delay=0, out="run", resume=True)
    assert callback.rows == every.rows and callback.restored == (value if is_restored else None)
    assert any("Stateful resumes without its state" in str(each.message) for each in caught) != is_restored


def test_a_users_tensorboard_logger_holds_the_settings(here):
    fit(delay=0, seed=5, logger=pl.loggers.TensorBoardLogger("logs"))
    (path,) = here.rglob("hparams.yaml")
    assert {"seed": 5, "starts": 3, "delay": 0}.items() <= yaml.safe_load(path.read_text()).items()


@pytest.mark.parametrize(
    ("model", "stage"),
    [
        ("trellis", "trellis-2-causal/likelihood"),
        ("quantum", "quantum-2/likelihood"),
        ("quantum", "quantum-2/cvxpylayers"),
    ],
)
def test_an_analogue_fit_resumes_from_the_middle_of_a_stage(here, monkeypatch, model, stage):
    class Interrupt(pl.Callback):
        def on_train_epoch_start(self, trainer, module):
            if module.name == stage and module.epochs_done == 1:
                raise KeyboardInterrupt

    monkeypatch.setattr(runner, "_SAVE_EVERY", 0)
    record, settings = (
        simulate(example("dicode"), 1500, seed=0),
        {"model": model, "starts": 1, "max_steps": 20},
    )
    expected = fit(record, callbacks=(every := Steps()), **settings)
    with pytest.raises(KeyboardInterrupt):
        fit(record, callbacks=[steps := Steps(), Interrupt()], out="run", **settings)
    resumed = fit(record, callbacks=steps, out="run", resume=True, **settings)
    assert steps.rows == every.rows and resumed.lower_bound == expected.lower_bound
