"""Rolling scoring: no model sees the block that it scores, and the saved one has seen them all."""

import json
from itertools import pairwise

import numpy as np
import pytest
import torch

import qsclearn
from qsclearn import InputError, Record
from qsclearn.cli import main
from qsclearn.fitting import rolling

QUICK = {"model": "classical", "size": 1, "starts": 2, "progress": False}


def test_each_block_is_scored_by_the_frequencies_of_all_before_it(rng):
    """A memoryless fit has a closed form. The channel changes, so that any other data would show."""
    x = rng.integers(2, size=20_000)
    y = x ^ (rng.random(20_000) < np.linspace(0.02, 0.3, 20_000))
    result = qsclearn.fit(
        Record(x, y), scoring="rolling", objective="likelihood", input_law="uniform", delay=0, **QUICK
    )

    def law(stop):
        flips = (x != y)[:stop].mean()
        return np.array([[1 - flips, flips], [flips, 1 - flips]])

    edges = np.round(np.geomspace(6000, 20_000, 5)).astype(int)
    terms = [np.log2(law(a)[x[a:b], y[a:b]]) for a, b in pairwise(edges)]
    assert result.n_test == 14_000
    assert result.log_likelihood.value == pytest.approx(np.concatenate(terms).mean(), abs=3e-4)
    assert result.lower_bound.value == pytest.approx(1 + np.concatenate(terms).mean(), abs=3e-4)
    np.testing.assert_allclose(result.channel.law().detach()[..., 0, 0], law(20_000), atol=0.006)


def test_the_last_block_reaches_only_the_saved_model(monkeypatch):
    record = qsclearn.simulate(qsclearn.example("dicode", snr_db=3), 4000, seed=0)
    changed, rolled, roll = Record(record.x, np.r_[record.y[:3000], record.y[3000:][::-1]]), [], rolling.roll
    monkeypatch.setattr(rolling, "roll", lambda *given: rolled.append(roll(*given)) or rolled[-1])
    for each in record, changed:
        result = qsclearn.fit(each, model="trellis", scoring="rolling", progress=False)
    same = [
        torch.equal(a.values.means, b.values.means)
        for a, b in zip(*(each.scorer.models for each in rolled), strict=True)
    ]
    assert same == [True] * 4 + [False] and result.gmi is not None


def test_the_interval_is_narrower_and_the_saved_model_has_no_figure_of_its_own(here, capsys):
    record = qsclearn.simulate(qsclearn.example("gilbert-elliott"), 30_000, seed=0)
    np.savez("record.npz", x=record.x, y=record.y)
    command = [
        "fit",
        "record.npz",
        "--model",
        "classical",
        "--size",
        "2",
        "--starts",
        "2",
        "--json",
        "--out",
        "run",
    ]
    assert main([*command, "--scoring", "rolling"]) == 0
    found = json.loads(capsys.readouterr().out)
    held_out = qsclearn.fit(record, **QUICK | {"size": 2}).lower_bound
    assert found["lower_bound_stderr"] < held_out.stderr / 1.4 and found["scoring"] == "rolling"
    assert any("The saved model was then trained on the whole record" in note for note in found["notes"])
    assert (
        "trained on all of this record" in qsclearn.score(qsclearn.load("run/model.npz"), record).warnings[1]
    )

    (here / "run" / "checkpoints" / "steps" / "classical-2" / "rolling-3-likelihood.ckpt").unlink()
    assert main(["fit", "--out", "run", "--resume", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["lower_bound"] == found["lower_bound"]


@pytest.mark.parametrize("counted", [False, True])
def test_shots_and_counts_roll(counted):
    record = qsclearn.simulate(qsclearn.example("binary-symmetric", p=0.11), 3, shots=5000, seed=0)
    rows, counts = np.unique(
        np.c_[record.x.reshape(-1, 3), record.y.reshape(-1, 3)], axis=0, return_counts=True
    )
    record = Record(rows[:, :3], rows[:, 3:], counts=counts) if counted else record
    result = qsclearn.fit(record, scoring="rolling", **QUICK)
    assert result.n_test == pytest.approx(10_500, rel=0.03) and result.n_test % 3 == 0
    assert abs(result.lower_bound.value - 0.5) < 3 * result.lower_bound.stderr < 0.04


def test_a_test_share_has_no_meaning():
    with pytest.raises(InputError, match="leave test out"):
        qsclearn.fit(Record([0, 1] * 50, [0, 1] * 50), scoring="rolling", test=0.3)
