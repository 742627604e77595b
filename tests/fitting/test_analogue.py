"""Whole fits of analogue records, where the kind of model is part of the answer."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from fit_support import Steps

import qsclearn
from qsclearn import InputError, Record, example, simulate
from qsclearn.cli import main


def fit(record, **settings):
    return qsclearn.fit(record, progress=False, **settings)


def exact(truth, record):
    """The true channel's figure on the same test part."""
    first = round(0.8 * len(record))
    return qsclearn.score(
        truth, Record(record.x[first:], record.y[first:]), input_law="uniform"
    ).lower_bound.value


def blobs(rng, x, centres, noise):
    return np.asarray(centres)[x] + noise * (rng.normal(size=x.shape) + 1j * rng.normal(size=x.shape))


QUBIT = example("qubit-iq-readout", alpha=0.4, noise=0.8)
READOUT = simulate(QUBIT, 20_000, seed=0)


@pytest.fixture(scope="module")
def qubit_fit():
    return fit(READOUT, model="quantum", size=2, starts=4, callbacks=(steps := Steps())), steps.stages


def test_a_qubit_behind_a_readout_is_learned_and_ends_in_the_layer(qubit_fit):
    result, stages = qubit_fit
    assert result.lower_bound.value == pytest.approx(exact(QUBIT, READOUT), abs=0.004)
    assert result.channel.outcomes == 2 and stages[-1] == "quantum-2/cvxpylayers"
    assert abs(result.memoryless_bound.value) < 0.005 < result.lower_bound.value - 0.1


def test_scale_offset_rotation_and_outliers_leave_a_readouts_bound(qubit_fit, rng):
    y = 3e-7 * np.exp(2j) * READOUT.y + 1e-3
    y[rng.choice(len(y), 10)] *= 1e6
    result = fit(Record(READOUT.x, y), model="quantum", size=2, starts=4)
    assert result.lower_bound.value == pytest.approx(qubit_fit[0].lower_bound.value, abs=0.002)


def test_with_no_settings_bursts_get_a_readout(rng):
    sent = simulate(example("gilbert-elliott", p_bad=0.45, good_to_bad=0.02), 8000, seed=0)
    result = fit(Record(sent.x, np.roll(blobs(rng, sent.y, [0, 1j], 0.2), 7)), starts=3)
    assert (result.model, result.size, result.delay) == ("classical", 2, -7)
    assert result.lower_bound.value > result.memoryless_bound.value + 0.03


@pytest.mark.slow
def test_a_qubit_that_swaps_the_blobs_is_not_taken_for_a_carrier_phase():
    result = fit(READOUT, size="auto", starts=3, max_steps=40)
    assert result.model != "trellis" and result.lower_bound.value > exact(QUBIT, READOUT) - 0.02


def test_with_no_settings_interference_gets_a_trellis_and_no_slow_search():
    record = simulate(truth := example("epr4", snr_db=6), 20_000, seed=0)
    result = fit(record, callbacks=(steps := Steps()))
    assert result.model == "trellis" and not any("search" in stage for stage in steps.stages)
    assert result.lower_bound.value == pytest.approx(exact(truth, record), abs=0.005)
    assert result.memoryless_bound.value + 0.1 < result.linear_equaliser_bound.value < result.gmi.value + 0.2
    assert result.linear_equaliser_bound.value < result.lower_bound.value - 0.1
    decoded = qsclearn.decode(result.channel, Record(record.x[16_000:], record.y[16_000:]))
    assert result.symbol_error_rate == result.bit_error_rate == pytest.approx(decoded.error_rate, abs=0.002)


def test_the_number_of_outcomes_follows_the_data(rng):
    x = rng.integers(2, size=6000)
    leaked = np.where(rng.random(6000) < 0.2, 2, x)
    result = fit(Record(x, blobs(rng, leaked, [-1, 1, 2j], 0.2)), model="classical", size=1)
    assert result.channel.outcomes in (3, 4) and result.lower_bound.value == pytest.approx(
        (leaked[4800:] < 2).mean(), abs=0.01
    )


def test_iq_shots_with_no_input_learn_their_relaxation(rng):
    excited = (np.cumsum(rng.random((600, 10)) < 0.1, 1) == 0).astype(int)
    y = blobs(rng, excited, [0, 1 + 1j], 0.35)
    y[rng.random(y.shape) < 0.05] = np.nan
    result = fit(Record(None, y), model="classical", size=2, starts=3)
    assert (
        result.lower_bound is None
        and result.log_likelihood.value > result.memoryless_log_likelihood.value + 0.3
    )
    assert np.diag(result.channel.law().detach().sum((0, 1))).min() == pytest.approx(0.9, abs=0.02)


@pytest.mark.parametrize("model", ["classical", "quantum", "trellis"])
def test_outputs_that_ignore_the_inputs_give_no_significant_rate(model, rng):
    y = np.convolve(rng.standard_t(3, size=3004), np.ones(5), "valid")
    result = fit(Record(rng.integers(2, size=3000), y), model=model, size=2, starts=2)
    assert result.lower_bound.interval()[0] < 0


@pytest.mark.parametrize("model", ["classical", "trellis"])
def test_no_test_sample_reaches_the_model(model, rng):
    record = simulate(example("dicode", snr_db=5), 3000, seed=0)
    other = np.concatenate([record.y[:2400], 50 * rng.normal(size=600)])
    first, second = (fit(Record(record.x, y), model=model, size=2, starts=2) for y in (record.y, other))
    for name in "channel", "likelihood_channel":
        own, others = (getattr(each, name).arrays() for each in (first, second))
        assert all(np.array_equal(own[key], others[key]) for key in own)
    assert first.lower_bound.value > 0.6 > 0.1 > second.lower_bound.value


def test_64_levels_of_input_stay_apart(rng):
    x = rng.integers(64, size=6000)
    result = fit(Record(0.1 * x, x + 0.1 * rng.normal(size=6000)))
    assert result.channel.inputs == 64 and result.lower_bound.value > 5.9 and result.size == 1


def test_programs_that_simulate_and_score_the_bounds_model_keep_working(rng, tmp_path):
    """With a precursor and coloured noise, that model is a filter, which is no law of the outputs."""
    x, noise = (
        2 * rng.integers(2, size=8000) - 1,
        np.convolve(rng.normal(size=8009), 0.8 ** np.arange(10), "valid"),
    )
    record = Record(x, np.convolve(x, [0.2, -0.3, 0.4, 1, 0.5, 0.3, 0.2], "same") + 0.3 * noise)
    result = fit(record, model="trellis", size=2)
    result.channel.save(tmp_path / "model.npz")
    metric, law = qsclearn.load(tmp_path / "model.npz"), result.likelihood_channel
    assert not metric.is_law and torch.allclose(metric.log_likelihood(record), law.log_likelihood(record))
    assert np.allclose(simulate(metric, 99, seed=0).y, simulate(law, 99, seed=0).y)
    assert qsclearn.score(metric, record).lower_bound.value == pytest.approx(result.lower_bound.value)
    rates = qsclearn.rate(law, auxiliary=metric, length=20_000)
    assert rates.upper_bound is None and rates.lower_bound.value < rates.rate.value


def test_a_quantised_model_bounds_an_analogue_channel_from_below_only():
    truth = example("dicode", snr_db=5)
    coarse = fit(simulate(truth, 5000, seed=0), model="classical", size=2, levels=4, starts=2).channel
    rates = qsclearn.rate(truth, auxiliary=coarse, length=50_000)
    assert coarse.entries()["format_version"] == 1 and rates.upper_bound is rates.difference is None
    assert rates.rate.value - 0.2 < rates.lower_bound.value < rates.rate.value - 0.02


@pytest.mark.slow
def test_a_raw_capture_goes_from_bytes_to_llrs_and_resumes(here, capsys, rng):
    def run(*words):
        assert main([*map(str, words), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    x = rng.integers(4, size=4000)
    wave = np.convolve(np.repeat(np.tile(x, 3) - 1.5, 2), [0.3, 1, 0.6, 0.2], "same")[1501:19_000]
    np.round(-25 * wave + 3 * rng.normal(size=len(wave))).clip(-128, 127).astype(np.int8).tofile(
        "capture.bin"
    )
    pd.DataFrame({"sent": x}).to_csv("sent.csv", index=False)
    files = ["sent.csv", "capture.bin", "--dtype", "int8", "--samples", 2]
    assert main([*map(str, ["fit", *files])]) == 2 and "--sync" in capsys.readouterr().err
    found = run("fit", *files, "--sync", "--bit-labels", "00,01,10,11", "--out", "run", "--quiet")
    assert found["lower_bound"] > 1.98 and found["ngmi"] > 0.99 and found["n_train"] <= 2800
    assert run("fit", "--out", "run", "--resume", "--quiet") == found
    decoded = run("decode", "run/model.npz", *files, "--sync", "--llr", "--out", "llr.csv")
    table = pd.read_csv("llr.csv")
    assert (
        decoded["bit_error_rate"] < 0.002
        and (2 * (table.llr_0 < 0) + (table.llr_1 < 0) == table.decision).mean() > 0.99
    )


def test_complex_symbols_go_through_every_command(here, capsys):
    (here / "link.yaml").write_text(
        "example: gaussian-interference\nconstellation: psk4\ntaps: [1, 0.4j]\nsnr_db: 12\n"
    )
    for command in (
        "simulate link.yaml --length 3000 --seed 0 --out link.csv",
        "fit link.csv --model trellis --out run --quiet",
        "decode run/model.npz link.csv --out decoded.csv",
        "score run/model.npz link.csv",
        "rate link.yaml --auxiliary run/model.npz --length 20000",
    ):
        assert main([*command.split(), "--json"]) == 0
    *_, decoded, _, rates = map(json.loads, capsys.readouterr().out.splitlines())
    assert decoded["error_rate"] < 0.01 and 0 <= rates["rate"] - rates["lower_bound"] < 0.01


@pytest.mark.parametrize(
    ("y", "settings", "message"),
    [
        (np.full(200, 1j), {}, "constant"),
        (np.linspace(0, 1j, 200), {"levels": 4}, "only one real number"),
        (np.linspace(0, 1, 200), {"model": "trellis", "size": 3}, "must be one of 1, 2, 4"),
        (np.linspace(0, 1, 200), {"model": "trellis", "levels": 4}, "leave levels"),
        (np.full(200, "dark"), {"model": "trellis"}, "holds text"),
        (np.linspace(0, 1, 200), {"bit_labels": ["0", "0"]}, "bit"),
    ],
)
def test_bad_input_names_its_cause(y, settings, message, rng):
    with pytest.raises(InputError, match=message):
        fit(Record(rng.integers(2, size=200), y), **settings)


@pytest.mark.slow
def test_a_readout_that_is_tuned_for_the_bound_keeps_a_likelihood_fit_of_its_own(rng):
    x, noise = rng.integers(2, size=20_000), rng.normal(size=20_001)
    record = Record(x, x + 0.7 * np.roll(x, 1) + 0.5 * np.convolve(noise, [0.7, 0.7], "valid"))
    tuned, plain = (
        fit(record, model="classical", size=2, starts=2, objective=aim)
        for aim in ("lower-bound", "likelihood")
    )
    assert tuned.lower_bound.value > plain.lower_bound.value + 0.01
    assert tuned.log_likelihood.value == pytest.approx(plain.log_likelihood.value, abs=0.02)


def test_fitted_inputs_are_not_fresh_when_rounded_or_captured_again(rng):
    record = simulate(example("dicode"), 3000, seed=0)
    result, clean = fit(record), np.diff(record.x, prepend=0) / np.sqrt(2)
    rounded = qsclearn.score(result.channel, Record(record.x, record.y.round(4)))
    assert rounded.lower_bound.value == pytest.approx(result.lower_bound.value, abs=1e-3)
    again = Record(np.roll(record.x, 1000), np.roll(clean, 1000) + 0.56 * rng.normal(size=3000))
    assert "stretch of 600 other uses" in qsclearn.score(result.channel, again).warnings[0]
    assert qsclearn.score(result.channel, Record(record.x[500:2000], record.y[500:2000])).lower_bound is None
    assert not qsclearn.score(result.channel, simulate(example("dicode"), 3000, seed=1)).warnings


def test_a_wandering_phase_is_found_behind_indices_and_two_real_columns(rng):
    x = rng.integers(4, size=3000)
    y = blobs(rng, x, [1, 1j, -1, -1j], 0.15) * np.exp(1j * rng.normal(0.05, 0.05, 3000).cumsum())
    result = fit(Record(x, np.stack([y.real, y.imag], 1)), model="trellis")
    assert result.lower_bound.value > 1.9 and result.symbol_error_rate < 0.01 and result.pilot_spacing == 256


def test_a_quantised_input_has_no_bits(rng):
    x = rng.normal(size=2000)
    result = fit(Record(x, x + 0.3 * rng.normal(size=2000)), size=1)
    assert result.symbol_error_rate > 0 and result.gmi is result.bit_error_rate is None


@pytest.mark.slow
def test_the_units_of_shots_do_not_choose_their_delay(rng):
    x = rng.integers(2, size=(300, 10))
    y = x + 0.6 * np.roll(x, -1, 1) * (np.arange(10) < 9) + 0.3 * rng.normal(size=x.shape)
    small, large = (
        fit(Record(x, unit * y), objective="likelihood", size=2, starts=2) for unit in (1e-3, 1e3)
    )
    assert small.delay == large.delay and small.lower_bound.value == pytest.approx(
        large.lower_bound.value, abs=0.002
    )


def test_counts_with_a_size_that_only_a_trellis_has_are_refused(rng):
    with pytest.raises(InputError, match="too large"):
        fit(Record(rng.integers(2, size=(50, 2)), rng.normal(size=(50, 2)), counts=np.full(50, 9)), size=512)
