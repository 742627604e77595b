"""Fits that begin from a given model."""

import json
from pathlib import Path

import lightning.pytorch as pl
import numpy as np
import pytest
import torch
import yaml
from fit_support import Steps

import qsclearn
from qsclearn import FiniteStateChannel, InputError, QuantumStateChannel, Record, example, simulate
from qsclearn.cli import main
from qsclearn.report import page

FORMAT_1 = Path(__file__).parents[1] / "fixtures" / "format1"
TRUTH = example("gilbert-elliott")
OLD, NEW = (simulate(TRUTH, 5000, seed=seed) for seed in (0, 1))


def fit(record, **settings):
    return qsclearn.fit(record, progress=False, **settings)


def shortfall(truth, model):
    rates = qsclearn.rate(truth, auxiliary=model, length=50_000)
    return rates.rate.value - rates.lower_bound.value


def says(result, words):
    return any(words in text for text in (*result.warnings, *result.notes))


@pytest.fixture(scope="module")
def first():
    return fit(OLD, model="classical", size=2, starts=2, delay=0)


@pytest.mark.parametrize("change", [0.01, 0.1])
def test_a_short_record_of_a_changed_channel_needs_no_search(change):
    old, other = (QuantumStateChannel(2, 2, 4, rank=1, seed=seed) for seed in (20, 21))
    new = QuantumStateChannel.from_choi(((1 - change) * old.choi() + change * other.choi()).detach())
    before = old.factor.detach().clone()
    result = fit(simulate(new, 5000, seed=0), start=old, callbacks=(steps := Steps()))
    assert (result.model, result.size, result.delay, len(result.candidates)) == ("quantum", 4, 0, 1)
    assert not any("search" in stage for stage in steps.stages) and old.factor.equal(before)
    assert shortfall(new, result.channel) < 0.005


@pytest.mark.parametrize("quantum", [False, True])
def test_training_leaves_a_starts_zeros(quantum):
    start = FiniteStateChannel.from_law([[1, 0], [0.5, 0.5]])
    truth = FiniteStateChannel.from_law([[0.8, 0.2], [0.02, 0.98]])
    result = fit(simulate(truth, 20_000, seed=0), start=start.to_quantum() if quantum else start)
    assert shortfall(truth, result.channel) < 0.001 and not says(result, "could not improve")


def test_a_start_that_stays_says_so_and_gathers_no_noise():
    result = first = fit(OLD[:2000], start=TRUTH)
    for seed in range(3):
        result = fit(simulate(TRUTH, 2000, seed=10 + seed), start=result)
    assert says(result, "could not improve")
    torch.testing.assert_close(result.channel.law(), first.channel.law(), atol=2e-6, rtol=0)


def test_the_start_gives_the_delay_labels_and_cuts():
    def record(seed):
        drawn = simulate(example("gaussian-interference", taps=[1], snr_db=6), 4000, seed=seed)
        return Record(np.where(drawn.x > 0, "on", "off")[3:], drawn.y.real[:-3])

    old = fit(record(0), model="classical", size=2, starts=1, levels=3)
    new = fit(record(1), start=old.channel)
    assert new.delay == old.delay == -3 and new.channel.metadata.coding == old.channel.metadata.coding
    assert new.lower_bound.value > 0.3


def test_starts_ask_for_a_search_and_a_useless_start_is_warned_of():
    record = simulate(example("quantum-gilbert-elliott", alpha=0.3), 4000, seed=0)
    poor = FiniteStateChannel(2, 2, 2, seed=0)
    searched = fit(record, start=poor, starts=2, max_steps=30, callbacks=(steps := Steps()))
    assert len(searched.candidates) == 2 and any("search" in stage for stage in steps.stages)
    wrong = example("binary-symmetric", p=0.99)
    stuck = fit(OLD, start=wrong, optimizer="adam", max_steps=1)
    assert says(stuck, "does not suit this record")


@pytest.mark.parametrize(("name", "parameters"), [("qubit-iq-readout", {"alpha": 0.3}), ("dicode", {})])
def test_analogue_models_are_starts_too(name, parameters):
    truth = example(name, **parameters)
    result = fit(simulate(truth, 3000, seed=0), start=truth, max_steps=30)
    assert (result.model, result.size) == (truth.kind, truth.size) and shortfall(truth, result.channel) < 0.02


def test_a_tuned_start_keeps_both_of_its_models():
    old = fit(OLD, model="classical", size=1, delay=0)
    tuned = old.channel.copy()
    tuned.metadata = type(tuned.metadata)(tuned.metadata.coding, likelihood=TRUTH, tuned=True)
    result = fit(NEW, start=tuned)
    assert (result.channel.size, result.likelihood_channel.size) == (1, 2)


def test_a_quantum_start_takes_the_fits_rank_and_constraints():
    start = example("quantum-gilbert-elliott", alpha=0.3)
    record = simulate(start, 2000, seed=0)
    assert fit(record, start=start, rank=2).candidates[0].parameters == 40
    choi = fit(record, start=start, subject_to="unital", max_steps=10).channel.choi().detach()
    torch.testing.assert_close(
        torch.einsum("xyiaib->xab", choi.view(2, 2, 2, 2, 2, 2)).real,
        torch.eye(2).double().expand(2, 2, 2),
        atol=1e-6,
        rtol=0,
    )


def windows(x, y):
    """Every stretch of 60 uses: too long to occur twice by chance."""
    return {bytes(row) for row in np.lib.stride_tricks.sliding_window_view((2 * x + y).astype(np.uint8), 60)}


@pytest.mark.parametrize(
    ("records", "settings", "leaves_out"),
    [
        ([OLD], {}, False),
        ([OLD, NEW], {}, False),
        ([OLD], {"test": 0.4}, True),
        ([NEW, OLD], {}, True),
        ([NEW, OLD[1000:3500]], {}, True),
    ],
)
def test_no_row_that_the_start_has_seen_is_tested(first, records, settings, leaves_out):
    result = fit(records, start=first, **settings)
    assert not windows(result.test_part.x, result.test_part.y) & windows(OLD.x[:4000], OLD.y[:4000])
    assert result.lower_bound is not None and says(result, "rows were left out") == leaves_out
    whole = Record(*([getattr(each, side) for each in records] for side in "xy"))
    assert qsclearn.score(result.channel, whole).lower_bound.value == pytest.approx(result.lower_bound.value)


@pytest.mark.parametrize("rows", [slice(4000), slice(500, 3000)])
def test_with_no_fresh_rows_there_is_no_bound(first, rows):
    result = fit(OLD[rows], start=first)
    assert result.lower_bound is None and "none is fresh" in result.warnings[0]
    assert qsclearn.score(result.channel, OLD[rows]).lower_bound is None


@pytest.mark.parametrize(
    "edited", [Record(*(np.delete(side[:4000], np.s_[::90]) for side in (OLD.x, OLD.y))), OLD[1010:1260]]
)
def test_rows_are_recognised_after_edits_and_in_short_pieces(first, edited):
    assert fit(edited, start=first).lower_bound is None


def test_only_the_part_of_a_starts_record_that_is_there_counts_as_seen(first):
    result = fit([OLD[:1000], NEW[:2000]], start=first)
    assert result.n_test == 600 and result.lower_bound is not None


def test_a_start_that_cannot_recognise_its_rows_is_warned_of():
    old = qsclearn.load(FORMAT_1 / "classical.npz")
    assert says(fit(qsclearn.read_record(FORMAT_1 / "record.csv")[5:], start=old), "only by its beginning")


def test_training_in_ones_own_loop_keeps_the_chain(first):
    def trained(record):
        channel = first.channel.copy()
        trainer = pl.Trainer(max_epochs=1, accelerator="cpu", logger=False, enable_checkpointing=False)
        trainer.fit(qsclearn.ChannelModule(channel), datamodule=qsclearn.RecordDataModule(record, channel))
        return channel

    assert fit(OLD[:3000], start=trained(NEW)).lower_bound is None
    with pytest.warns(UserWarning, match="gives no bound"):
        channel = trained(OLD[:3000])
    assert qsclearn.score(channel, OLD[:3000]).lower_bound is None


def test_a_chain_of_starts_remembers_every_record(first, here):
    fit(NEW, start=first).channel.save("second.npz")
    assert fit(OLD[:3000], start="second.npz").lower_bound is None
    assert any("fresh" in text for text in qsclearn.score(qsclearn.load("second.npz"), OLD).warnings)


def test_counts_are_fresh_only_under_the_same_split():
    record = Record([[0], [0], [1], [1]], [[0], [1], [0], [1]], counts=[900, 100, 150, 850])
    old = fit(record, size=1)
    assert fit(record, start=old).lower_bound is not None
    assert fit(record, start=old, seed=1).lower_bound is None
    with pytest.raises(InputError, match="counts of record 2"):
        fit([Record([0, 1], [0, 1], counts=[500, 400]), record], start=old)


@pytest.mark.parametrize(
    ("record", "start", "settings", "cause"),
    [
        (Record(OLD.x, OLD.y + OLD.x), TRUTH, {}, "other alphabets"),
        (OLD, FiniteStateChannel(3, 2, 2, seed=0), {}, "lacks its input 2"),
        (OLD, FiniteStateChannel(2, 3, 2, seed=0), {}, "lacks its output 2"),
        (OLD, FiniteStateChannel(["a", "b"], 2, 2, seed=0), {}, "other alphabets"),
        (Record(OLD.x, np.where(OLD.x, OLD.y, np.nan)), TRUTH, {}, "no outcome for them"),
        (OLD, TRUTH, {"size": 3}, "keeps its start's size"),
        (OLD, TRUTH, {"model": "quantum"}, "keeps its start's model"),
        (OLD, TRUTH, {"levels": 4}, "keeps its start's symbols"),
        (OLD, TRUTH, {"rank": 1}, "rank belongs to quantum"),
        (OLD, 3, {}, "start must be a channel"),
        (OLD, "absent.npz", {}, "no such file"),
    ],
)
def test_a_start_that_does_not_suit_is_refused_before_anything_is_written(
    here, record, start, settings, cause
):
    with pytest.raises(InputError, match=cause):
        fit(record, start=start, out="run", **settings)
    assert not list(here.iterdir())


def test_a_runs_config_repeats_it_and_only_the_same_start_resumes_it(first, here, capsys, monkeypatch):
    monkeypatch.setattr(page, "sections", lambda result: [])
    np.savez("new.npz", x=NEW.x, y=NEW.y)
    result = fit("new.npz", start=first, out="run")
    assert yaml.safe_load((here / "run" / "config.yaml").read_text())["start"] == "start.npz"
    for words in "--out run --resume", "--config run/config.yaml", "new.npz --start run/start.npz":
        assert main(["fit", *words.split(), "--json", "--quiet"]) == 0
        assert json.loads(capsys.readouterr().out)["lower_bound"] == pytest.approx(result.lower_bound.value)
    for other in None, TRUTH:
        with pytest.raises(InputError, match="start was"):
            fit("new.npz", start=other, out="run", resume=True)
    with pytest.raises(InputError, match="would be lost"):
        fit("new.npz", start="run/model.npz", out="run", overwrite=True)
