"""Fits to records with missing outputs."""

import numpy as np
import pytest
from devices import Recording, bursts, interference
from oracles import entropy, memoryless_rate

import qsclearn
from qsclearn import Record
from qsclearn.rates.losses import information_in_losses
from qsclearn.records.coding import Alphabet, Coding

EVEN = [[0.291, 0.009, 0.7], [0.009, 0.291, 0.7]]
TABLES = {
    "even": EVEN,
    "by the input": [[0.19, 0.01, 0.8], [0.02, 0.88, 0.1]],
    "a click or a blank": [[0.0, 0.02, 0.98], [0.0, 0.6, 0.4]],
}


def record_of(table, rng, uses=30_000):
    """The last output of the table [x, y] is a loss."""
    x = rng.integers(0, 2, uses)
    y = (rng.random(uses)[:, None] > np.cumsum(table, 1)[x]).sum(1)
    return Record(x, np.where(y == 2, np.nan, y))


def fit(record, **settings):
    return qsclearn.fit(record, **{"model": "classical", "size": 1, "progress": False} | settings)


def in_losses(table):
    lost = np.array(table)[:, 2]
    return entropy([lost.mean(), 1 - lost.mean()]) - np.mean([entropy([each, 1 - each]) for each in lost])


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_the_bound_and_the_models_rate_count_the_losses(table, rng):
    record, truth = record_of(table, rng), memoryless_rate(np.full(2, 0.5), np.array(table))
    found = fit(record)
    assert found.lower_bound.value == pytest.approx(truth, abs=3.5 * found.lower_bound.stderr)
    assert qsclearn.rate(found.likelihood_channel, length=200_000).rate.value == pytest.approx(
        truth, abs=0.015
    )
    assert found.likelihood_channel.output_labels[-1] is None
    for said in found, qsclearn.score(found.channel, record_of(table, rng)):
        assert any("taken as a loss" in note for note in said.notes)
        if table is EVEN:
            assert said.warnings == ()
            continue
        (warning,) = said.warnings
        assert "only if the receiver itself saw the losses" in warning and "leak the input" in warning
        assert float(warning.split("about ")[1].split()[0]) == pytest.approx(in_losses(table), abs=0.02)


def test_the_capacity_of_a_fit_counts_the_losses(rng):
    best = qsclearn.capacity(fit(record_of(EVEN, rng)), order=0, length=100_000, progress=False)
    assert best.upper_bound == pytest.approx(memoryless_rate(np.full(2, 0.5), np.array(EVEN)), abs=0.015)


def test_gaps_are_summed_over_and_the_rate_warns_of_them(rng):
    found = fit(record_of(EVEN, rng), losses="gaps")
    rate = qsclearn.rate(found.likelihood_channel, length=100_000)
    assert found.channel.output_labels == (0, 1) and found.warnings == ()
    assert any("taken as a gap" in note for note in found.notes)
    assert found.lower_bound.value == pytest.approx(0.3 * (1 - entropy([0.03, 0.97])), abs=0.03)
    assert rate.rate.value == pytest.approx(1 - entropy([0.03, 0.97]), abs=0.03)
    assert "70% of the outputs were taken as gaps" in rate.warnings[0]


def test_gaps_that_depend_on_the_input_get_a_warning(rng):
    (warning,) = fit(record_of(TABLES["by the input"], rng), losses="gaps").warnings
    assert "no mere gaps" in warning and "leak the input" in warning


@pytest.mark.parametrize("model", ["classical", "trellis"])
def test_losses_alone_show_the_latency_of_analogue_outputs(model, rng):
    x = rng.integers(0, 2, 10_000)
    y = np.where(rng.random(10_000) < np.array([0.9, 0.1])[x], np.nan, rng.normal(size=10_000))
    found = fit(Record(x, np.roll(y, 7)), model=model)
    assert found.delay == -7
    assert found.lower_bound.value == pytest.approx(1 - entropy([0.1, 0.9]), abs=0.06)


@pytest.mark.parametrize(("model", "noise"), [("classical", 0), ("classical", 0.4), ("trellis", 0.4)])
def test_lossy_outputs_that_ignore_the_inputs_give_no_rate(model, noise, rng):
    outputs = Recording().record(bursts(noise).losing([[0.1, 0.7]]), 8000, rng)
    found = fit(
        Record(rng.integers(0, 2, 8000), np.ma.array(outputs.y, mask=outputs.missing)), model=model, size=2
    )
    assert found.lower_bound.interval()[0] <= 0
    assert not any("losses depend" in warning for warning in found.warnings)


def test_bursts_of_losses_alone_tell_nothing_of_the_inputs(rng):
    coding = Coding(2, Alphabet((-1.0, 1.0), has_loss=True))
    record = Recording(50).record(bursts().losing([[0.05, 0.6]]), 100_000, rng)
    assert information_in_losses(coding, coding.encode(record)) == 0


def test_a_dead_time_after_an_input_is_learned_by_a_trellis(rng):
    device = interference().losing([[0.05, 0.7]])  # its state is the last input
    found = fit(Recording().record(device, 20_000, rng), model="trellis", size="auto")
    rate = qsclearn.rate(found.likelihood_channel, length=100_000).rate
    assert rate.value == pytest.approx(Recording().rate(device, rng, 100_000), abs=0.025)


def test_an_auxiliary_channel_without_a_loss_sums_over_it():
    truth = qsclearn.FiniteStateChannel.from_law(np.array(EVEN), outputs=[0, 1, None])
    expected = memoryless_rate(np.full(2, 0.5), np.array(EVEN))
    alike = qsclearn.rate(truth, auxiliary=truth, length=100_000)
    blind = qsclearn.rate(truth, auxiliary=qsclearn.example("binary-symmetric", p=0.03), length=100_000)
    assert alike.upper_bound.value == pytest.approx(expected, abs=0.006)
    assert blind.lower_bound.value == pytest.approx(expected, abs=0.006) and blind.upper_bound is None


def test_one_blank_stretch_gets_a_warning_that_names_the_other_reading(rng):
    x = rng.integers(0, 2, 8000)
    found = fit(Record(x, np.where(np.arange(8000) < 800, np.nan, x)))
    warnings = qsclearn.rate(found.likelihood_channel, length=1000).warnings
    assert any("800 of the 800" in warning and "--losses gaps" in warning for warning in warnings)


def test_a_model_of_losses_is_not_compared_with_one_of_gaps(rng):
    first, second = (Recording().record(interference().losing(0.3), 3000, rng) for _ in range(2))
    own, other = (fit(first, model="trellis", losses=losses).channel for losses in ("outcome", "gaps"))
    with pytest.raises(qsclearn.InputError, match="--losses"):
        qsclearn.score(own, second, baseline=other)
