"""The test of fit. Most cases give it a known model, so that its answer has a closed form."""

import json
import re

import numpy as np
import pytest
from scipy import special, stats

from qsclearn import FiniteStateChannel, QuantumStateChannel, Record, example, fit, load_run, simulate
from qsclearn.fitting import goodness
from qsclearn.fitting.misfit.uses import Stretch
from qsclearn.rates.misfit import Misfit

FLIPS = example("binary-symmetric", p=0.1)
QUBIT = QuantumStateChannel(2, 2, 2, rank=1, seed=3)
LINK = example("gaussian-interference", taps=(1,), noise=0.5)
MEMORYLESS = {"model": "classical", "size": 1, "delay": 0, "objective": "likelihood", "progress": False}


def judged(channel, training, held_out):
    first, second = (
        Stretch(channel.distribution(), channel.metadata.coding.encode(part)) for part in (training, held_out)
    )
    return goodness.judged(channel, first, [second], ("sent", "got"))


def as_counts(record, length):
    shots = np.hstack([record.x.reshape(-1, length), record.y.reshape(-1, length)])
    distinct, counts = np.unique(shots, axis=0, return_counts=True)
    return Record(distinct[:, :length], distinct[:, length:], counts=counts)


def single_uses(table):
    """Counts of shots of one use, from [x, y]."""
    x, y = np.indices(np.shape(table)).reshape(2, -1, 1)
    return Record(x, y, counts=np.ravel(table))


def flipped(x, chances, rng):
    return Record(x, x ^ (rng.random(len(x)) < chances))


def bits_lost(true, assumed):
    return (special.rel_entr(true, assumed) + special.rel_entr(1 - true, 1 - assumed)) / np.log(2)


@pytest.mark.parametrize(
    ("channel", "length", "is_counts"),
    [(QUBIT, 3000, False), (QUBIT, 10, False), (QUBIT, 3, True), (example("qubit-iq-readout"), 3000, False)],
    ids=["sequence", "shots", "counts", "readout"],
)
def test_the_true_channel_passes_and_its_p_values_are_not_too_small(channel, length, is_counts):
    records = [simulate(channel, length, shots=3000 // length, seed=seed) for seed in range(40)]
    if is_counts:
        records = [as_counts(record, length) for record in records]
    found = [judged(channel, *pair) for pair in zip(records[::2], records[1::2], strict=True)]
    assert sum(each.matters for each in found) <= 1
    assert stats.kstest([each.p_value for each in found], "uniform", alternative="greater").pvalue > 0.01


@pytest.mark.parametrize("lag", [1, 200])
def test_an_echo_of_the_input_is_placed_and_its_size_is_the_divergence(lag, rng):
    inputs = rng.integers(2, size=(2, 40_000))
    found = judged(FLIPS, *(flipped(x, 0.05 + 0.1 * np.roll(x, lag), rng) for x in inputs))
    assert found.matters and not found.is_late and f"sent[t-{lag}] is" in found.where
    assert found.bits == pytest.approx(bits_lost(np.array([0.05, 0.15]), 0.1).mean(), rel=0.2)


def test_a_change_after_training_is_told_from_too_small_a_model(rng):
    x = rng.integers(2, size=10_000)
    found = judged(FLIPS, flipped(x, 0.1, rng), flipped(x, 0.2, rng))
    assert found.matters and found.is_late
    assert found.bits == pytest.approx(bits_lost(0.2, 0.1), rel=0.25)


def test_the_deviance_of_counts_is_the_g_statistic():
    table = np.array([[8700, 1300], [980, 9020]])
    found = judged(FLIPS, single_uses(4 * table), single_uses(table))
    g = stats.power_divergence(table.ravel(), [9000, 1000, 1000, 9000], lambda_="log-likelihood").statistic
    assert found.deviance == pytest.approx(g) and found.frequencies == 2
    assert found.expected_deviance == pytest.approx(2 * (1 + 1 / 4), rel=0.2)  # with the fit's own error
    assert f"deviance is {g:.0f}" in found.warnings[0] and "where sent is (0)" in found.where


def test_what_is_significant_but_negligible_is_no_warning():
    table = single_uses(np.array([[898, 102], [102, 898]]) * 100_000)
    found = judged(FLIPS, table, table)
    assert found.sigmas > 100 and found.bits == pytest.approx(bits_lost(0.102, 0.1), rel=0.05)
    assert not found.warnings and "misfit" not in str(found.summary())


def test_rare_errors_are_not_negligible_for_holding_few_bits():
    table = single_uses(np.array([[9996, 4], [4, 9996]]) * 1000)
    found = judged(example("binary-symmetric", p=1e-4), table, table)
    assert found.matters and found.bits == pytest.approx(bits_lost(4e-4, 1e-4), rel=0.05)


@pytest.mark.parametrize("is_gaussian", [True, False])
def test_the_shape_of_analogue_noise_is_tested(is_gaussian, rng):
    x, shape = rng.choice(LINK.metadata.coding.alphabets()[0].labels, (2, 5000)), (2, 5000)
    noise = rng.normal(0, 0.5, shape) if is_gaussian else rng.laplace(0, 0.5 / np.sqrt(2), shape)
    found = judged(LINK, *map(Record, x, (x + noise).astype(np.float32)))
    assert found.matters != is_gaussian
    if not is_gaussian:  # Laplace's law is 0.104 bit from the Gaussian of the same variance
        assert 0.04 < found.bits < 0.104 and "the noise in got[t]" in found.where


def test_the_grid_of_a_converter_is_no_misfit(rng):
    x = rng.choice(LINK.metadata.coding.alphabets()[0].labels, (2, 5000))
    step = 0.4
    noise = rng.normal(0, np.sqrt(0.5**2 - step**2 / 12), x.shape)  # rounding adds the rest
    assert judged(LINK, *map(Record, x, step * np.round((x + noise) / step))).bits is None


def test_an_outcome_that_the_training_counts_lacked_is_no_misfit(rng):
    law = rng.dirichlet([0.3, 0.3], 200)
    training, held_out = rng.multinomial(70, law), rng.multinomial(30, law)
    assert held_out[training == 0].any()
    fitted = FiniteStateChannel.from_law((training + 1e-9) / (70 + 2e-9))
    assert abs(judged(fitted, single_uses(training), single_uses(held_out)).sigmas) < 3


def test_losses_do_not_hide_bursts_of_errors(rng):
    record = simulate(example("gilbert-elliott"), 20_000, seed=0)
    lossy = Record(record.x, np.where(rng.random(20_000) < 0.2, np.nan, record.y))
    as_outcomes, as_gaps = (fit(lossy, losses=losses, **MEMORYLESS).misfit for losses in ("outcome", "gaps"))
    assert as_outcomes.matters and as_outcomes.bits == pytest.approx(as_gaps.bits, rel=0.2)


def test_a_model_that_rules_out_what_happened_fails(rng):
    x = rng.integers(2, size=3000)
    found = judged(FiniteStateChannel.from_law(np.eye(2)), flipped(x, 0.1, rng), flipped(x, 0.1, rng))
    assert found.matters and np.isfinite(found.bits)


def test_a_fit_warns_of_bursts_that_it_cannot_hold_and_its_folder_keeps_that(tmp_path):
    result = fit(simulate(example("gilbert-elliott"), 10_000, seed=0), out=tmp_path, **MEMORYLESS)
    (warning,) = (text for text in result.warnings if "misfit" in text)
    assert re.search(r"0\.0\d+ bit per use.*It shows most where.*Try a --size above 1", warning)
    assert Misfit.from_dict(json.loads(json.dumps(result.to_dict()))["misfit"]) == result.misfit
    assert load_run(tmp_path).misfit == result.misfit


def test_a_record_with_no_input_is_tested(rng):
    sticky, independent = np.cumsum(rng.random(3000) < 0.3) % 2, rng.integers(2, size=3000)
    assert "y[t-1]" in fit(Record(None, sticky), **MEMORYLESS).misfit.where
    passed = str(fit(Record(None, independent), **MEMORYLESS))
    assert "the likelihood model passes" in passed and "misfit" not in passed


def test_a_fit_survives_a_test_that_cannot_be_made(monkeypatch):
    assert "fewer than 100" in fit(simulate(FLIPS, 200, seed=0), **MEMORYLESS).misfit.untested
    monkeypatch.setattr(goodness, "uses_of", lambda *_: 1 / 0)
    result = fit(simulate(FLIPS, 2000, seed=0), **MEMORYLESS)
    assert result.lower_bound.value > 0.4 and "ZeroDivisionError" in str(result)


@pytest.mark.slow
def test_the_default_fit_of_the_two_time_qubit_is_warned_of(measured):
    result = fit(measured / "two-time-qubit" / "counts.csv", progress=False)
    assert result.misfit.sigmas > 10 and "deviance" in result.misfit.warnings[0]
