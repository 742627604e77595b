"""The commands of a lab's loop: fit, optimise, send, and fit again."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import qsclearn
from qsclearn import plots
from qsclearn.cli import main
from qsclearn.fitting.settings import Settings
from qsclearn.signalling import exact
from qsclearn.signalling.upper import growth


@pytest.fixture
def run(capfd, here, monkeypatch):
    monkeypatch.setattr(exact, "_WORDS", 4096)  # shorter blocks, for speed
    monkeypatch.setattr(growth, "MOST_ENTRIES", 2000)

    def call(line, status=0):
        assert main(line.split()) == status
        printed = capfd.readouterr()
        return printed.err if status else json.loads(printed.out) if "--json" in line else printed.out

    return call


def test_the_loop_raises_the_bound_on_the_ising_channel(run):
    options = {"model": "classical", "size": 2, "starts": 4, "delay": 0, "objective": "likelihood"}
    record = qsclearn.simulate(qsclearn.example("ising"), 50_000, seed=0)
    first = qsclearn.fit(record, progress=False, **options)
    Path("one").mkdir()
    first.likelihood_channel.save("one/likelihood.npz")
    said = run("capacity one/likelihood.npz --order 3 --length 20000 --out best.npz --quiet")
    assert "the model's prediction" in said and "lower bound on the capacity" not in said
    assert "The model's capacity without feedback" in said
    events = EventAccumulator("runs/capacity-likelihood/order-3-chosen").Reload().Scalars("train/rate")
    assert events[-1].value == pytest.approx(0.537, abs=0.01)
    assert Path("runs/capacity-likelihood/capacity.png").stat().st_size

    assert "--input-law best.npz" in run("inputs best.npz --length 30000 --seed 1 --out send.csv")
    x = pd.read_csv("send.csv")["x"].to_numpy()
    y = np.where(np.random.default_rng(0).random(len(x)) < 0.5, x, np.roll(x, 1))
    pd.DataFrame({"x": x, "y": y}).to_csv("second.csv", index=False)
    scored = run("score one/likelihood.npz second.csv --input-law best.npz --json")
    assert scored["lower_bound"] > first.lower_bound.value + 0.07 and not scored["warnings"]
    second = qsclearn.fit("second.csv", input_law="best.npz", progress=False, **options)
    assert second.lower_bound.value > first.lower_bound.value + 0.07

    tuned = first.likelihood_channel.copy()
    tuned.factor.data += 0.1
    tuned.metadata = replace(tuned.metadata, layout=None)  # as in the files that say nothing of their tuning
    tuned.save("one/model.npz")
    for command in "capacity --order 0 --quiet", "rate", "simulate --out drawn.csv":
        warnings = run(f"{command} one/model.npz --length 1000 --json")["warnings"]
        assert any("was used in its place" in warning for warning in warnings)
    assert "exists" in run("capacity ising --out best.npz", 2)


def test_a_saved_source_keeps_its_labels_and_its_forbidden_words(run):
    """The labels are out of order, and the second is never sent."""
    labels = [5, -1, 2]
    Path("c.yaml").write_text(f"law: {np.eye(3).tolist()}\ninputs: {labels}\noutputs: {labels}")
    best = run(
        "capacity c.yaml --forbid -1 --forbid 5,5 --order 1 --length 9000 --out best.npz --logs logs --json"
    )
    assert best["rate"] == pytest.approx(0.694242, abs=1e-3)
    assert best["upper_bound"] == pytest.approx(0.694242, abs=1e-6)
    run("simulate c.yaml --input-law best.npz --length 3000 --seed 0 --out sent.csv")
    assert set(pd.read_csv("sent.csv")["x"]) == {5, 2}
    result = qsclearn.fit(
        "sent.csv", input_law="best.npz", model="classical", size=1, delay=0, progress=False
    )
    assert result.lower_bound.value == pytest.approx(0.694242, abs=0.01)
    result.channel.save("fitted.npz")
    run("simulate best.npz --length 3000 --seed 1 --out more.csv")
    scored = run("score fitted.npz more.csv --input-law best.npz --json")
    assert scored["lower_bound"] == pytest.approx(0.694242, abs=0.01)
    assert "holds no source" in run("score fitted.npz more.csv --input-law c.yaml", 2)
    assert "has 3 inputs" in run("rate dicode --input-law best.npz", 2)


def test_the_plots_show_the_result(here):
    best = qsclearn.capacity(qsclearn.example("amplitude-damping"), length=1000, progress=False)
    axes = Figure().subplots(3)
    assert plots.rate_by_order(best, axes[0]).lines[0].get_ydata() == pytest.approx([0.399124], abs=1e-5)
    assert [bar.get_height() for bar in plots.source_table(best, axes[1]).patches] == best.table[0].tolist()
    one, other = (dots.get_offsets()[0] for dots in plots.bloch_sphere(best, axes[2]).collections[:2])
    assert np.allclose(one, -other, atol=0.01) and abs(one[1]) < 0.32  # opposite points of the equator
    best.save("best.npz")
    assert (np.load("best.npz")["povm"] == best.povm).all() and qsclearn.load("best.npz").source is not None


def test_a_saved_source_is_matched_to_text_labels(here):
    Path("c.yaml").write_text("{law: [[1], [1], [1]], inputs: [c, a, b], input_law: [0.5, 0.2, 0.3]}")
    own, declared = (Settings.of({"input_law": "c.yaml", "x_alphabet": x}) for x in (None, "a,b,c"))
    assert own.x_alphabet == ["c", "a", "b"]
    assert np.ravel(own.input_law["law"]) == pytest.approx([0.5, 0.2, 0.3])
    assert np.ravel(declared.input_law["law"]) == pytest.approx([0.2, 0.3, 0.5])
    with pytest.raises(qsclearn.InputError, match="is for the inputs"):
        Settings.of({"input_law": "c.yaml", "x_alphabet": "a,b,d"})


def test_a_tuned_model_is_replaced_under_any_name(here, monkeypatch):
    """One state too few: the best metric is then not the likelihood fit."""
    monkeypatch.setattr(growth, "MOST_ENTRIES", 0)
    truth = qsclearn.example("intersymbol-interference", taps=[1, 0.9, 0.8], noise=0.3)
    record = qsclearn.simulate(truth, 20_000, seed=0)
    result = qsclearn.fit(record, model="classical", size=2, starts=2, delay=0, progress=False)
    result.channel.save("renamed.npz")
    for given in (result.channel, "renamed.npz"):
        best = qsclearn.capacity(given, order=0, length=1000, progress=False)
        assert "tuned for the bound" in best.warnings[-1]
        assert np.allclose(best.channel.law().detach(), result.likelihood_channel.law().detach())
    assert not result.likelihood_channel.metadata.tuned
