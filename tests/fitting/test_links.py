"""Fitting trellis models, against the true channel on the same test part."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from fit_support import link_fitters as fitters
from hypothesis import given
from hypothesis import strategies as st

import qsclearn
from qsclearn import InputError, Record, example
from qsclearn.fitting import links
from qsclearn.fitting.links.regression import Lagged
from qsclearn.records.symbols import Symbols
from qsclearn.training.module import ChannelModule
from qsclearn.training.validation import Validation

USES = 10_000
PAM4 = example("gaussian-interference", taps=[0.4, 0.9, 0.3], constellation="pam4", snr_db=14)


def bound(fitter, channel):
    test = Validation(fitter.data.parts.test, "lower-bound", fitter.data.law.source)
    return test.mean(test.score(channel.as_saved())).value


def best(fitter, size=None):
    found = links.fit_links(fitter, size)
    return found[fitter.validation.first_within_noise([fitted.score for fitted in found])]


def fitted_bound(x, y, size=None, **settings):
    fitter = fitters(Record(x, y), **settings)(0)
    return bound(fitter, best(fitter, size).tuned)


def drawn(channel, uses=USES, **options):
    record = qsclearn.simulate(channel, uses, seed=0, **options)
    return record.x, record.y


@pytest.fixture(scope="module")
def pam4():
    x, y = drawn(PAM4)
    return x, y, bound(fitters(Record(x, y))(0), PAM4)


@given(st.lists(st.integers(1, 6), min_size=1, max_size=4), st.integers(-4, 3), st.integers(1, 5))
def test_a_lagged_matrix_stays_within_each_sequence(lengths, first, count):
    values, lags = np.arange(1.0, 2 * sum(lengths) + 1).reshape(-1, 2), range(first, first + count)
    symbols = Symbols(values[:, 0], values[:, 0], np.array(lengths), None, 1, 1)
    expected = [
        np.concatenate([piece[t - lag] if 0 <= t - lag < len(piece) else [0, 0] for lag in lags])
        for piece in np.split(values, symbols.offsets[1:-1])
        for t in range(len(piece))
    ]
    assert np.array_equal(Lagged(values, symbols, lags)[:], expected)


def test_a_linear_link_is_recovered(pam4):
    x, y, exact = pam4
    fitter_at = fitters(Record(x, y))
    assert links.choose_delay(fitter_at, -1) == 0
    fitted = best(fitter := fitter_at(0))
    assert bound(fitter, fitted.tuned) == pytest.approx(exact, abs=0.005)
    assert fitted.likelihood.impulse_response()[:3] == pytest.approx(PAM4.impulse_response(), abs=0.01)
    assert fitted.tuned.size == 16 and fitted.converged and links.unexplained(fitter, fitted) < 0.005


def test_the_delay_covers_the_first_tap(pam4):
    x, y, _ = pam4
    assert links.choose_delay(fitters(Record(x[:-30], y[30:])), 29) == 30
    assert links.choose_delay(fitters(Record(x.reshape(-1, 5), y.reshape(-1, 5))), -1) == 0


def test_the_equaliser_has_the_mean_square_error_of_wieners_filter(pam4):
    x, y, exact = pam4
    fitter = fitters(Record(x, y))(0)
    z, means = (equaliser := links.linear_equaliser(fitter)).filtered(fitter.data.parts.train)
    error = np.mean(1 / (1 + np.abs(np.fft.fft(PAM4.impulse_response()[:, 0], 256)) ** 2 * 10**1.4))
    assert means.var() / (z - means).var() == pytest.approx(1 / error - 1, rel=0.05)
    assert equaliser.size == 1 and bound(fitter, equaliser) < exact - 0.2


@pytest.mark.parametrize("labels", [[0, 1, 3, 2], list("dabc")], ids=["gray", "text"])
def test_labels_need_not_be_the_levels(labels, pam4):
    x, y, exact = pam4
    assert fitted_bound(np.array(labels)[np.unique(x, return_inverse=True)[1]], y) > exact - 0.01


def test_constant_and_collinear_columns_do_no_harm(pam4):
    x, y, exact = pam4
    assert fitted_bound(x, np.c_[y, np.ones(USES), 2 * y + 1]) == pytest.approx(exact, abs=0.005)


@pytest.mark.parametrize("size", [None, 4], ids=["causal", "metric"])
@pytest.mark.parametrize("fault", [1e6, 5, np.nan], ids=["far", "near", "missing"])
def test_a_few_bad_samples_cost_little(fault, size, pam4):
    x, y, exact = pam4
    spoilt = y.copy()
    spoilt[500::1000] += fault
    fitted = best(fitter := fitters(Record(x, spoilt))(0), size)
    assert bound(fitter, fitted.tuned) > exact - (0.015 if size is None else 0.06)
    assert size or links.unexplained(fitter, fitted) < 0.005


def test_clipping_leaves_most_of_the_rate(pam4):
    x, y, exact = pam4
    assert exact - 0.08 < fitted_bound(x, y.clip(-1.8, 1.8)) < exact + 0.005


def test_a_bend_is_learned(rng):
    x = rng.choice([-3, -1, 1, 3], USES) / np.sqrt(5)
    v = np.convolve(x, [0.35, 0.85, 0.4])[:USES]
    fitted = best(fitter := fitters(Record(x, v - 0.06 * v**3 + 0.1 * rng.normal(size=USES)))(0))
    test = fitter.data.validation_of("likelihood")
    entropy = np.log2(2 * np.pi * np.e * 0.01) / 2
    assert test.mean(test.score(fitted.likelihood)).value == pytest.approx(-entropy, abs=0.1)


@pytest.mark.parametrize("name", ["gaussian-interference", "phase-noise"])
def test_scale_offset_and_rotation_change_nothing(name):
    x, y = drawn(example(name, constellation="qam4", taps=[1, 0.5j, 0.2]), 4000)
    assert fitted_bound(x, 1e-7 * np.exp(1j) * (y + 30 - 9j), 4) == pytest.approx(
        fitted_bound(x, y, 4), abs=5e-4
    )


@pytest.mark.parametrize("relabel", [False, True], ids=["points", "indices"])
def test_a_wandering_carrier_is_found(relabel, rng):
    truth = example("phase-noise", constellation="qam16", snr_db=13, step=0.05, frequency=-0.4)
    x, y = drawn(truth)
    exact = bound(fitters(Record(x, y))(0), truth)
    x = rng.permutation(16)[np.unique(x, return_inverse=True)[1]] if relabel else x
    fitted = best(fitter := fitters(Record(x, y))(0))
    arrays = fitted.likelihood.arrays()
    assert bound(fitter, fitted.tuned) == pytest.approx(exact, abs=0.015)
    assert arrays["frequency"] == pytest.approx(-0.4, abs=0.003)
    assert arrays["phase_step"] == pytest.approx(0.05, rel=0.2)


def test_a_steady_carrier_gets_no_phase():
    x, y = drawn(example("gaussian-interference", constellation="qam4", taps=[1j, 0.4]))
    assert all(fitted.tuned.shape.phases == 1 for fitted in links.fit_links(fitters(Record(x, y))(0), None))


def test_the_equaliser_does_not_follow_a_hidden_state():
    """The hidden qubit swaps the two blobs half of the time, so no filter can tell the inputs apart."""
    fitter = fitters(qsclearn.simulate(example("qubit-iq-readout", alpha=0.3), USES, seed=0))(0)
    assert bound(fitter, links.linear_equaliser(fitter)) == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("constellation", ["pam2", "qam4", "qam16"])
def test_the_equaliser_follows_a_carrier_in_two_real_columns(constellation):
    truth = example("phase-noise", constellation=constellation, snr_db=10, step=0.03)
    x, y = drawn(truth, 4000)
    fitter = fitters(Record(x, np.c_[y.real, y.imag]))(0)
    exact = bound(fitters(Record(x, y))(0), truth)
    assert bound(fitter, links.linear_equaliser(fitter)) == pytest.approx(exact, abs=0.05)


def test_a_drifting_clock_is_no_carrier(rng):
    x = rng.choice([-3, -1, 1, 3], USES)
    times = (np.arange(USES)[:, None] + [-0.25, 0.25]) * (1 + 2e-5)
    near = times.round().astype(int)[..., None] + np.arange(-4, 5)
    offsets = times[..., None] - near
    y = (x[near % USES] * np.sinc(offsets) * np.exp(-(offsets**2) / 4)).sum(2)
    result = qsclearn.fit(
        Record(x, y + 0.1 * rng.normal(size=y.shape)), model="trellis", size=1, progress=False
    )
    assert result.channel.shape.phases == 1 and not any("carrier" in note for note in result.notes)
    assert result.symbol_error_rate < 0.05 and result.gmi.value > 1.7


def test_shots_and_markov_inputs_reach_the_true_rate():
    truth = example("dicode")
    x, y = drawn(truth, 4, shots=2500, input_law=(law := [[0.8, 0.2], [0.2, 0.8]]))
    fitter = fitters(Record(x.reshape(-1, 4), y.reshape(-1, 4)), input_law=law)(0)
    assert bound(fitter, best(fitter).tuned) == pytest.approx(bound(fitter, truth), abs=0.01)


def test_counts_weigh_the_shots(pam4):
    x, y, _ = pam4
    fitter = fitters(Record(x.reshape(-1, 10), y.reshape(-1, 10)))(0)
    parts = fitter.data.parts
    fitter.data.parts = parts._replace(train=parts.train.reweighted(np.resize([1, 3], 700)))
    assert bound(fitter, best(fitter).tuned) == pytest.approx(bound(fitter, PAM4), abs=0.015)


@pytest.mark.parametrize("uses", [300, USES])
def test_independent_outputs_give_nothing_and_clean_ones_everything(uses, rng):
    x, uniform = rng.integers(2, size=uses), {"input_law": [0.5, 0.5]}
    noise = rng.normal(size=(uses, 2)) @ [1, 1j]
    assert abs(fitted_bound(x, noise, **uniform)) < 40 / uses
    assert (
        fitted_bound(x, np.convolve(x, [1, 0.37, 0.11, 0.052, 0.023, 0.01])[:uses], **uniform) > 1 - 20 / uses
    )


def test_the_test_part_chooses_nothing(pam4, rng):
    x, y, _ = pam4
    other = np.concatenate([y[:8000], 5 * rng.normal(size=2000)])
    first, second = (best(fitters(Record(x, each))(0), 4).tuned.arrays() for each in (y, other))
    assert all(np.array_equal(first[name], second[name]) for name in first)


def test_a_shape_that_no_states_give_is_unexplained(pam4, rng):
    x, y, _ = pam4
    fitter = fitters(Record(x, y + rng.choice([-0.4, 0.4], USES)), objective="likelihood")(0)
    (fitted,) = links.fit_links(fitter, 16)
    assert fitted.tuned is fitted.likelihood and links.unexplained(fitter, fitted) > 0.02


def test_a_size_must_be_a_power_of_the_inputs(pam4):
    with pytest.raises(InputError, match="1, 4, 16"):
        links.fit_links(fitters(Record(*pam4[:2]))(0), 8)


def test_adam_on_windows_improves_a_spoilt_metric(pam4):
    x, y, _ = pam4
    fitter = fitters(Record(x, y), optimizer="adam", batch_size=3000, burn_in=50, max_steps=45)(0)
    channel = links.linear_equaliser(fitter)
    good = bound(fitter, channel)
    with torch.no_grad():
        channel.weights *= 1.2
    spoilt, (fitted,) = bound(fitter, channel), links.fit_links(fitter, 16)
    fitter.train(replace(fitted, name="spoilt"), channel, "lower-bound", "again")
    assert bound(fitter, channel) > (good + spoilt) / 2


def test_stages_are_resumed_and_their_checkpoints_load(pam4, tmp_path):
    record = Record(*pam4[:2])
    first = best(fitters(record, tmp_path)(0), 4)
    paths = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.ckpt")}
    again = best(fitters(record, tmp_path)(0), 4)
    assert np.array_equal(first.score, again.score)
    assert paths == {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.ckpt")}
    loaded = ChannelModule.load_from_checkpoint(tmp_path / f"checkpoints/steps/{first.name}/lower-bound.ckpt")
    assert np.array_equal(fitters(record)(0).validation.score(loaded.channel), first.score)


def test_the_radio_link_needs_i_and_q_filtered_apart(measured):
    record = np.load(measured / "radio-16qam" / "record.npz")
    fitter = fitters(Record(record["x"][100:20_100], record["y"][100:20_100]))(0)
    assert bound(fitter, links.linear_equaliser(fitter)) > 3.98
