"""What TensorBoard gets from a fit and from `capacity`, read back by TensorBoard's own code."""

import json

import lightning.pytorch as pl
import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

import qsclearn
from qsclearn import example, simulate
from qsclearn.report import page
from qsclearn.training import runner

RECORD = simulate(example("intersymbol-interference", taps=[1, 0.8, 0.5]), 3000, seed=0)
SETTINGS = {"model": "classical", "starts": 2, "progress": False}


@pytest.fixture(autouse=True)
def no_plots_in_the_report(monkeypatch):
    monkeypatch.setattr(page, "sections", lambda result: [])


def runs_in(folder):
    names = {path.parent.relative_to(folder).as_posix() for path in folder.rglob("events.*")}
    return {name: EventAccumulator(str(folder / name), {"images": 0}).Reload() for name in sorted(names)}


def curves(run):
    return {tag: [(event.step, event.value) for event in run.Scalars(tag)] for tag in run.Tags()["scalars"]}


def row_of(run):
    if "hparams" not in {data.plugin_data.plugin_name for data in run.summary_metadata.values()}:
        return None
    (content,) = run.PluginTagToContent("hparams").values()
    cells = metadata.parse_session_start_info_plugin_data(content).hparams
    return {key: getattr(cell, cell.WhichOneof("kind")) for key, cell in cells.items()}


def text_of(run, name):
    return run.Tensors(f"{name}/text_summary")[-1].tensor_proto.string_val[0].decode()


def test_each_candidate_has_a_run_and_the_fit_has_the_result(here):
    result = qsclearn.fit(RECORD, **SETTINGS, out="run")
    runs = runs_in(here / "run" / "tensorboard")
    own = runs.pop("fit")
    tried = {f"{each.model}-{each.size}" + "-chosen" * each.chosen: each for each in result.candidates}
    assert runs.keys() == tried.keys() and len(tried) > 2 and len(result.delays) > 1
    highest = -np.inf
    for name, run in runs.items():
        steps, values = zip(*curves(run)["validation/lower_bound"], strict=True)
        assert steps[0] == 0 and (np.diff(steps) > 0).all() and row_of(run) is None
        assert values[-1] == pytest.approx(tried[name].validation.value, abs=1e-6)
        assert run.Tags()["images"] == ["weights/transition_law"]
        highest = max(highest, *values)

    logged = curves(own)
    steps, best = zip(*logged["validation/lower_bound"], strict=True)
    assert (np.diff(steps) > 0).all() and (np.diff(best) >= 0).all() and best[-1] == highest
    for name in "lower_bound", "lower_bound_stderr", "log_likelihood", "memoryless_bound":
        ((_, value),) = logged[f"test/{name}"]
        assert value == pytest.approx(result.to_dict()[name], abs=1e-6)
    assert set(own.Tags()["images"]) == {"weights/transition_law", "result/models_tried"}
    assert f"{result.lower_bound}" in text_of(own, "summary")
    wanted = {"chosen_model": f"classical-{result.size}", "size": "auto", "starts": 2, "warnings": 0}
    assert wanted.items() <= row_of(own).items()


def test_a_resumed_fit_has_the_board_of_one_that_ran_through(here, monkeypatch):
    class Stop(pl.Callback):
        def __init__(self, steps):
            self.left = steps

        def on_train_batch_end(self, *_):
            self.left -= 1
            if not self.left:
                raise KeyboardInterrupt

    monkeypatch.setattr(runner, "_SAVE_EVERY", -1)
    settings = SETTINGS | {"size": 2, "delay": 0}
    qsclearn.fit(RECORD, **settings, out="whole", callbacks=Stop(0))
    for steps in 3, 4:
        with pytest.raises(KeyboardInterrupt):
            qsclearn.fit(RECORD, **settings, out="cut", resume=True, callbacks=Stop(steps))
        assert curves(runs_in(here / "cut" / "tensorboard")["fit"]).keys() == {"validation/lower_bound"}
    mine = here / "cut" / "tensorboard" / "fit" / "events.out.tfevents.1.lab"
    mine.write_bytes(b"")
    expected = runs_in(here / "whole" / "tensorboard")
    for _ in "interrupted", "finished":
        qsclearn.fit(RECORD, **settings, out="cut", resume=True, callbacks=Stop(0))
        found = runs_in(here / "cut" / "tensorboard")
        assert {name: curves(run) for name, run in found.items()} == {
            name: curves(run) for name, run in expected.items()
        }
        assert row_of(found["fit"]) == row_of(expected["fit"]) and mine.exists()


def test_training_data_and_decisions_stay_off_the_curves_that_compare(here):
    record = simulate(example("qubit-iq-readout", alpha=0.3), 3000, seed=0)
    result = qsclearn.fit(record, **SETTINGS, size=2, delay=0, scoring="rolling", max_steps=20, out="run")
    runs = runs_in(here / "run" / "tensorboard")
    assert runs.keys() == {"fit", "classical-2-chosen"} and "result/samples" in runs["fit"].Tags()["images"]
    logged = curves(runs["classical-2-chosen"])
    assert logged["validation/lower_bound"][-1][1] == pytest.approx(result.candidates[0].validation.value)
    assert logged["validation/log_likelihood"][-1][0] < logged["rolling/train_log_likelihood"][0][0]
    assert logged["decisions/train_log_likelihood"][-1][0] < logged["train/log_likelihood"][0][0]


def test_without_a_bound_the_likelihood_is_followed_and_the_reason_is_shown(here):
    qsclearn.fit(qsclearn.Record(None, RECORD.y), **SETTINGS, size=1, out="run")
    own = runs_in(here / "run" / "tensorboard")["fit"]
    assert not any("bound" in tag for tag in curves(own)) and "validation/log_likelihood" in curves(own)
    assert "No bound" in text_of(own, "warnings")


def test_a_callback_can_write_to_the_candidates_run(here):
    class Own(pl.Callback):
        def on_train_end(self, trainer, module):
            trainer.logger.experiment.add_scalar("mine", 2.0, 0)

    qsclearn.fit(RECORD, **SETTINGS, size=1, delay=0, callbacks=Own(), out="run")
    assert curves(runs_in(here / "run" / "tensorboard")["classical-1-chosen"])["mine"][0] == (0, 2.0)


def test_capacity_logs_alike_and_leaves_an_earlier_call_alone(here, monkeypatch):
    monkeypatch.setattr("qsclearn.signalling.upper.growth.MOST_ENTRIES", 100)
    options = {"length": 2000, "logs": "logs", "progress": False}
    found = [qsclearn.capacity(example("ising"), order=order, **options) for order in (1, 0)]
    runs = runs_in(here / "logs")
    assert runs.keys() == {"capacity", "order-0", "order-1-chosen", "2/capacity", "2/order-0-chosen"}
    for name, result in zip(("capacity", "2/capacity"), found, strict=True):
        assert curves(runs[name])["test/rate"][0][1] == pytest.approx(result.rate.value, abs=1e-6)
        assert row_of(runs[name])["chosen_order"] == result.order
        assert curves(runs[name])["train/upper_bound"][-1][1] == pytest.approx(result.upper_bound, abs=1e-6)
    assert curves(runs["order-1-chosen"])["train/rate"][0][0] == 0
    assert sum(row_of(run) is not None for run in runs.values()) == 2


def test_track_has_a_point_in_the_middle_of_each_block(here):
    qsclearn.track(RECORD, 3, **SETTINGS, size=1, delay=0, out="run")
    (run,) = runs_in(here / "run" / "tensorboard").values()
    blocks = json.loads((here / "run" / "track.json").read_text())["blocks"][1:]
    steps, values = zip(*curves(run)["test/lower_bound"], strict=True)
    assert steps == (1500, 2500) and values == pytest.approx([block["lower_bound"] for block in blocks])
    assert run.Tags()["images"] == ["result/rate_against_time"] and row_of(run)["blocks"] == 3
