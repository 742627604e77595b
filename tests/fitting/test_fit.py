"""Whole fits, on the records that trouble users."""

import inspect
import re

import numpy as np
import pandas as pd
import pytest
import torch
from cvxpylayers.torch import CvxpyLayer
from oracles import entropy, invalidity

import qsclearn
from qsclearn import InputError, Record, example, simulate
from qsclearn.fitting.settings import Settings
from qsclearn.search import halving, search

BITS = np.random.default_rng(0).integers(2, size=4000)


def fit(record, **settings):
    return qsclearn.fit(record, progress=False, **settings)


def gap(truth, result, **options):
    rates = qsclearn.rate(truth, auxiliary=result.channel, length=400_000, **options)
    return rates.rate.value - rates.lower_bound.value


def said(remarks, text):
    return any(text in remark for remark in remarks)


@pytest.fixture
def layer_outputs(monkeypatch):
    """What each call of a cvxpylayers layer gave, and whether it was being trained."""
    calls, forward = [], CvxpyLayer.forward

    def spy(self, *arguments, **options):
        outputs = forward(self, *arguments, **options)
        calls.append((outputs[0].detach().flatten().sort().values, outputs[0].requires_grad))
        return outputs

    monkeypatch.setattr(CvxpyLayer, "forward", spy)
    return calls


@pytest.mark.parametrize(
    ("constraint", "fewest", "most"), [("auto", 20, 60), ("normalize", 0, 0), ("cvxpylayers", 100, 5000)]
)
def test_one_qubit_comes_within_a_thousandth_of_a_bit(constraint, fewest, most, layer_outputs):
    truth = example("quantum-gilbert-elliott", p_bad=0.7, alpha=0.8, seed=3)
    result = fit(simulate(truth, 100_000, seed=0), model="quantum", size=2, constraint=constraint, starts=3)
    assert -1e-4 < gap(truth, result) < 0.001
    assert result.converged and not result.warnings and result.delay == 0
    assert fewest <= sum(trained for _, trained in layer_outputs) <= most
    assert invalidity(result.channel.choi().detach().numpy()) < 1e-10


@pytest.mark.parametrize("size", [1, 2, 4])
def test_the_saved_model_is_what_training_through_the_layer_gave(size, layer_outputs, here):
    record = simulate(qsclearn.QuantumStateChannel(2, 3, 2, rank=1, seed=1), 8000, seed=0)
    result = fit(record, model="quantum", size=size, starts=2, out="run")
    floor = 1 / (result.n_train + 2)
    choi = qsclearn.load("run/model.npz").choi().detach() - floor * torch.eye(size * size) / (3 * size)
    saved = ((choi.real + choi.imag) / (1 - floor)).flatten().sort().values
    assert min((saved - output).abs().max() for output, trained in layer_outputs if trained) < 1e-9
    again = qsclearn.ChannelModule.load_from_checkpoint("run/checkpoints/model.ckpt").channel
    assert again.constraint == "cvxpylayers" and torch.allclose(
        again.choi(), result.channel.choi(), atol=1e-9
    )


@pytest.mark.parametrize(
    "parameters",
    [{"p_bad": 0.2}, {"alpha": 0.15}],
    ids=["weak", "slow"],
)
@pytest.mark.slow
def test_the_search_finds_a_two_qubit_memory_on_which_plain_starts_stick(parameters):
    truth = example("quantum-gilbert-elliott", qubits=2, **parameters)
    assert gap(truth, fit(simulate(truth, 100_000, seed=0), model="quantum", size=4, starts=48)) < 0.0015


def test_an_asymmetric_quantum_channel_is_learned():
    truth = qsclearn.QuantumStateChannel(2, 3, 2, rank=1, seed=1)
    assert gap(truth, fit(simulate(truth, 50_000, seed=0), model="quantum", size=2)) < 0.002


@pytest.mark.slow
def test_size_model_and_latency_are_chosen_with_no_settings():
    truth = example("gilbert-elliott", p_bad=0.45, good_to_bad=0.02)
    sent = simulate(truth, 20_000, seed=0)
    result = fit(Record(sent.x, np.roll(sent.y, 1234)))
    assert (result.model, result.size, result.delay) == ("classical", 2, -1234)
    assert {tried.model for tried in result.candidates} == {"classical", "quantum"}
    assert abs(result.lower_bound.value - qsclearn.rate(truth).rate.value) < 3 * result.lower_bound.stderr
    assert result.lower_bound.value > result.memoryless_bound.value + 0.03


@pytest.mark.parametrize(("levels", "note"), [(4, "quantised"), ("auto", "fitted as it is")])
def test_a_precursor_gets_a_positive_delay(levels, note, rng):
    x = rng.integers(2, size=10_000)
    y = x + 0.6 * np.roll(x, -1) + 0.1 * rng.normal(size=len(x))
    result = fit(Record(x, y), model="classical", size=2, levels=levels)
    assert result.delay == 1 and {0, 1} <= set(result.delays) and said(result.notes, note)


def test_a_memoryless_channel_gets_size_one():
    result = fit(simulate(example("binary-symmetric", p=0.1), 10_000, seed=0))
    assert result.size == 1 and not result.warnings
    assert abs(result.lower_bound.value - 1 + entropy(np.array([0.1, 0.9]))) < 3 * result.lower_bound.stderr


def test_independent_columns_give_no_significant_rate(rng):
    result = fit(Record(BITS, rng.integers(2, size=len(BITS))))
    assert (
        result.size == 1 and result.lower_bound.interval()[0] < 0 and said(result.warnings, "trivial bound")
    )


@pytest.mark.parametrize("model", ["classical", "quantum"])
class TestAwkwardRecords:
    def fit(self, model, x, y, **settings):
        return fit(Record(x, y), model=model, size=2, starts=3, **settings)

    def test_a_perfect_channel_nears_one_bit(self, model):
        bound = self.fit(model, BITS, BITS).lower_bound
        assert 0.99 < bound.value <= 1 and 0 < bound.stderr < 0.02

    def test_one_error_after_an_error_free_training_part(self, model):
        assert 0.96 < self.fit(model, BITS, BITS ^ (np.arange(4000) == 3900)).lower_bound.value < 0.995

    def test_a_symbol_that_first_appears_in_the_test_part(self, model):
        result = self.fit(model, BITS, np.where(np.arange(4000) == 3900, 7, BITS))
        assert 0.96 < result.lower_bound.value < 1 and result.channel.output_labels == (0, 1, 7)
        assert said(result.notes, "never has 7")

    def test_a_constant_output(self, model):
        result = self.fit(model, BITS, np.full(4000, "dark"))
        assert -0.01 < result.lower_bound.value < 1e-6 and abs(result.log_likelihood.value) < 1e-9

    def test_an_input_that_is_never_sent(self, model):
        result = self.fit(model, BITS, BITS, x_alphabet=[0, 1, 2])
        assert 0.99 < result.lower_bound.value <= 1 and said(result.notes, "never has 2")

    def test_a_thousand_zeros_with_three_bursts(self, model):
        y = np.zeros(1000, int)
        y[100:110] = y[500:512] = y[900:910] = 1
        result = self.fit(model, None, y)
        assert result.lower_bound is None and said(result.warnings, "no input")
        assert result.log_likelihood.value > result.memoryless_log_likelihood.value + 0.1

    def test_lengths_one_seven_and_a_thousand(self, model):
        shots = [BITS[:1], BITS[1:8], BITS[8:1008]]
        result = self.fit(model, shots, shots)
        assert (
            result.n_train + result.n_validation + result.n_test == 1008 and result.lower_bound.value > 0.95
        )

    def test_ten_rows(self, model):
        result = self.fit(model, BITS[:10], BITS[:10])
        assert result.lower_bound is None and np.isfinite(result.log_likelihood.value)
        assert said(result.warnings, "outnumber the data")

    def test_alternating_inputs(self, model):
        result = self.fit(model, np.arange(2000) % 2, np.arange(2000) % 2)
        assert (
            result.lower_bound is None
            and said(result.warnings, "periodic")
            and result.objective == "likelihood"
        )

    def test_missing_outputs_are_erasures(self, model, rng):
        lost = rng.random(4000) < 0.25
        result = self.fit(model, BITS, np.where(lost, np.nan, BITS))
        assert result.channel.output_labels == (0, 1, None) and result.n_test == 800
        # The chances of loss are learned too, from only 2,800 uses, which can only lower the bound.
        assert -0.005 < 1 - lost[3200:].mean() - result.lower_bound.value < 0.02

    def test_short_shots_learn_their_initial_state(self, model):
        y = np.tile([1, 0, 0], (400, 1))
        assert self.fit(model, None, y).log_likelihood.value > -0.01


def test_markov_inputs_are_bounded_with_a_fitted_source():
    truth, law = example("gilbert-elliott"), [[0.9, 0.1], [0.2, 0.8]]
    result = fit(simulate(truth, 40_000, input_law=law, seed=0), model="classical", size=2)
    assert said(result.notes, "Markov source of order 1") and result.delay == 0
    assert (
        abs(result.lower_bound.value - qsclearn.rate(truth, input_law=law).rate.value)
        < 3 * result.lower_bound.stderr
    )


def test_counts_stand_for_repeated_sequences():
    frame = pd.DataFrame({"x": [0, 0, 1, 1], "y": [0, 1, 0, 1], "count": np.array([9, 1, 1, 9]) * 10**8})
    result = fit(frame, size=1)
    assert result.lower_bound.value == pytest.approx(1 - entropy(np.array([0.1, 0.9])), abs=2e-4)
    assert result.lower_bound.stderr == pytest.approx(0.3 * np.log2(9) / np.sqrt(4e8), rel=0.02)


def test_drift_is_reported(rng):
    flips = rng.random(4000) < np.where(np.arange(4000) < 3200, 0.02, 0.2)
    assert said(fit(Record(BITS, BITS ^ flips), size=1).warnings, "drifts")


def test_the_test_outputs_choose_nothing_and_a_seed_repeats(rng):
    sent = simulate(example("intersymbol-interference"), 3000, seed=0)
    y = sent.y + 0.3 * rng.normal(size=3000)
    other = np.concatenate([y[:2400], rng.normal(size=600)])
    first, second, again = (
        fit(Record(sent.x, values), model="classical", starts=2, levels=4) for values in (y, other, y)
    )
    assert (
        torch.equal(first.channel.law(), second.channel.law())
        and first.channel.metadata.coding == second.channel.metadata.coding
    )
    assert first.lower_bound.value > 0.3 > second.lower_bound.value
    assert again.to_dict() == first.to_dict()


def test_running_out_of_steps_is_not_convergence():
    record = simulate(example("quantum-gilbert-elliott", qubits=2), 20_000, seed=0)
    result = fit(record, model="quantum", size=3, starts=1, max_steps=2)
    assert not result.converged and said(result.warnings, "ran out of steps")


def test_the_bound_stage_beats_the_likelihood_where_the_model_is_too_small(rng):
    x, noise = rng.integers(2, size=20_000), rng.normal(size=20_001)
    record = Record(x, x + 0.7 * np.roll(x, 1) + 0.5 * np.convolve(noise, [0.7, 0.7], "valid"))
    tuned, plain = (
        fit(record, model="classical", size=2, levels=8, objective=aim)
        for aim in ("lower-bound", "likelihood")
    )
    assert tuned.lower_bound.value > plain.lower_bound.value + 0.01
    assert tuned.log_likelihood == plain.log_likelihood


@pytest.mark.parametrize(
    "settings",
    [
        {"model": "classical", "optimizer": "em", "objective": "likelihood", "starts": 2},
        {"model": "quantum", "rank": 2},
        {"model": "quantum", "objective": "output"},
    ],
    ids=str,
)
def test_other_methods_fit_too(settings):
    truth = example("gilbert-elliott", p_bad=0.45, good_to_bad=0.03)
    assert gap(truth, fit(simulate(truth, 30_000, seed=0), size=2, **{"starts": 4, **settings})) < 0.005


@pytest.mark.parametrize(
    "settings", [{"model": "classical"}, {"model": "quantum", "batch_size": 4000, "burn_in": 100}], ids=str
)
def test_adam_finishes_what_the_search_left_undone(settings, monkeypatch):
    monkeypatch.setattr(halving, "INTERVALS", ((1, 1),))
    monkeypatch.setattr(search, "_FINAL_STEPS", (1, 1))
    truth = example("gilbert-elliott", p_bad=0.45, good_to_bad=0.03)
    record, settings = (
        simulate(truth, 30_000, seed=0),
        {"size": 2, "starts": 2, "optimizer": "adam", **settings},
    )
    assert gap(truth, fit(record, learning_rate=1e-12, **settings)) > 0.02
    assert gap(truth, fit(record, learning_rate=0.03, **settings)) < 0.005


def test_help_and_editors_show_every_setting_with_its_default():
    shown = inspect.signature(qsclearn.fit).parameters
    assert Settings.of({name: shown[name].default for name in Settings.names()}) == Settings()
    assert [name for name in shown if not re.search(rf"\b{name}\b(, \w+)?:", qsclearn.fit.__doc__)] == []


def test_scoring_the_training_record_uses_its_test_part_alone():
    record = simulate(example("gilbert-elliott"), 5000, seed=0)
    result = fit(record, model="classical", size=2, starts=2)
    again = qsclearn.score(result.channel, record)
    assert again.lower_bound.value == pytest.approx(result.lower_bound.value) and said(
        again.warnings, "was fitted to"
    )
    assert again.lower_bound.stderr == pytest.approx(result.lower_bound.stderr)
    assert qsclearn.score(result.channel, Record(record.x[:3000], record.y[:3000])).lower_bound is None
    shorter = qsclearn.score(result.channel, Record(record.x[:4900], record.y[:4900]))
    rest = qsclearn.score(result.channel, Record(record.x[4000:4900], record.y[4000:4900]))
    assert shorter.lower_bound.value == pytest.approx(rest.lower_bound.value, abs=0.005)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sise": 2}, "no setting 'sise'"),
        ({"size": 0}, "size must be a whole number of 1 or more, or auto"),
        ({"model": "hybrid"}, "one of auto, quantum, classical"),
        ({"model": "quantum", "size": 64}, "GiB of memory"),
        ({"model": "quantum", "optimizer": "em"}, "classical models only"),
        ({"test": 0.95}, "sum to less than 1"),
        ({"delay": 5000}, "nothing to pair"),
        ({"input_law": [0.2, 0.3, 0.5]}, "3 symbols"),
        ({"input_law": {0: 0.5, 1: 0.5}}, "list of probabilities"),
        ({"seed": 2**70}, "seed must be"),
        ({"subject_to": "ppt", "constraint": "normalize"}, "needs the layer"),
        ({"subject_to": lambda choi: []}, "give size"),
        ({"callbacks": [print]}, "callbacks must be a lightning.pytorch Callback"),
        ({"logger": "logs"}, "logger must be a lightning.pytorch Logger"),
        ({"resume": True}, "needs the run's folder"),
    ],
)
def test_bad_settings_name_their_cause(settings, message):
    with pytest.raises(InputError, match=message):
        fit(Record(BITS, BITS), **settings)


@pytest.mark.slow
def test_the_optical_capture_with_one_qubit(measured):
    path = measured / "optical-link" / "capture0.csv"
    result = fit(path, model="quantum", size=2, levels=8, delay=1, starts=6)
    assert result.lower_bound.value > 0.93 and result.memoryless_bound.value == pytest.approx(0.55, abs=0.01)


def test_bad_shots_that_only_the_training_part_holds_widen_the_error(rng):
    x = rng.integers(2, size=(50, 400))
    y = np.where(np.isin(np.arange(50), [3, 11, 12, 20, 31])[:, None], rng.integers(2, size=x.shape), x)
    bound = fit(Record(x, y), model="classical", size=2, starts=2).lower_bound
    assert bound.value > 0.98 and bound.interval()[0] < 0.9


@pytest.mark.parametrize("objective", ["lower-bound", "likelihood"])
@pytest.mark.parametrize(("sequences", "levels"), [(1, 8), (10, 8), (100, 8), (100, "auto")])
def test_the_delay_is_validated_for_any_number_of_sequences(sequences, levels, objective, rng):
    x = rng.integers(2, size=20_000)
    y = np.roll(x, 1) + 0.1 * x + 0.15 * rng.normal(size=len(x))
    result = fit(
        Record(x.reshape(sequences, -1), y.reshape(sequences, -1)), size=1, objective=objective, levels=levels
    )
    assert result.delay == -1 and 0 in result.delays


def test_the_memoryless_figure_is_fair_to_a_large_alphabet(rng):
    x = rng.integers(64, size=8000)
    result = fit(Record(x, np.where(rng.random(8000) < 0.02, (x + 1) % 64, x)), size=1)
    assert result.memoryless_bound.value == pytest.approx(result.lower_bound.value, abs=0.03)
    assert not result.warnings


def test_float32_labels_are_their_decimals():
    channel = fit(Record(np.float32([0.1, 0.3])[BITS], BITS), size=1).channel
    assert channel.input_labels == (0.1, 0.3)
    assert channel.log_likelihood(Record(np.array([0.1, 0.3])[BITS], BITS)) > -0.01
