"""The search for the best optimum, apart from the stages that follow it."""

from functools import partial

import numpy as np
import pytest
import torch
from fit_support import Steps, fitter_for

import qsclearn
from qsclearn import Record, engine, example, simulate
from qsclearn.channels.families import CLASSICAL, QUANTUM
from qsclearn.search import search

pytestmark = pytest.mark.filterwarnings("ignore")
ASYMMETRIC = simulate(qsclearn.QuantumStateChannel(2, 3, 2, rank=1, seed=1), 10_000, seed=0)


def searched(record, family, size, *callbacks, budget=5, **settings):
    fitter = fitter_for(record, *callbacks, **settings)
    return fitter.search.likelihood(fitter.channel(family, size), "model", [], search.Effort(budget))


@pytest.mark.parametrize("starts", [1, 5, 13])
def test_it_tries_exactly_the_starts_asked_for(starts):
    _, found = searched(ASYMMETRIC, CLASSICAL, 2, starts=starts)
    assert found.state["drawn"] == starts == sum(curve[0][0] == 10 for curve in found.curves)


def test_it_stops_when_rounds_find_nothing_new_or_the_budget_is_spent():
    record = simulate(example("intersymbol-interference"), 45_000, seed=0)
    assert searched(record, CLASSICAL, 1)[1].state["rounds"] == 1
    assert searched(record, CLASSICAL, 2)[1].state["rounds"] == 2
    assert searched(record, CLASSICAL, 2, budget=1e-9)[1].state["rounds"] == 1


def test_it_explains_the_training_part_as_well_as_the_truth_and_ranks_its_optima():
    truth = qsclearn.QuantumStateChannel(2, 3, 2, rank=1, seed=1)
    channel, found = searched(ASYMMETRIC, QUANTUM, 2)
    train = Record(ASYMMETRIC.x[:7000], ASYMMETRIC.y[:7000])
    assert channel.log_likelihood(train) > truth.log_likelihood(train) and found.converged
    losses = [optimum["loss"] for optimum in found.state["optima"]]
    assert losses[0] == -max(curve[-1][1] for curve in found.curves) and (np.diff(losses) > 0.5 / 7000).all()


def test_an_overfitting_model_is_taken_from_early_on_its_path():
    record = simulate(example("intersymbol-interference"), 1500, seed=0)
    channel, found = searched(record, CLASSICAL, 8, starts=2)
    last, held_out = channel.copy(), Record(record.x[1050:1200], record.y[1050:1200])
    last.assign(found.state["optima"][0]["path"][-1])
    assert channel.log_likelihood(held_out) > last.log_likelihood(held_out) + 0.02


def test_additive_noise_ties_the_inputs_only_where_the_data_agree(rng):
    bursts = simulate(example("gilbert-elliott", p_bad=0.45), 20_000, seed=0)
    channel, _ = searched(bursts, CLASSICAL, 2, steps := Steps(), starts=3)
    assert channel.additive and torch.equal(channel.law()[0], channel.law()[1].flip(0))
    assert steps.stages == ["model/additive-search", "model/search"]
    x = rng.integers(2, size=20_000)
    channel, _ = searched(Record(x, x & (rng.random(20_000) < 0.7)), CLASSICAL, 2, steps := Steps(), starts=3)
    assert not channel.additive and steps.stages == ["model/search"]


def test_the_general_model_replaces_a_tie_that_validates_worse(rng, monkeypatch):
    monkeypatch.setattr("qsclearn.channels.discrete.looks_additive", lambda symbols: True)
    x = rng.integers(2, size=20_000)
    channel, _ = searched(Record(x, x & (rng.random(20_000) < 0.7)), CLASSICAL, 2, steps := Steps())
    assert not channel.additive and steps.stages[-1] == "model/search-2"


def test_the_seed_alone_decides_the_result():
    first, again, other = (searched(ASYMMETRIC, QUANTUM, 2, starts=2, seed=seed)[0] for seed in (0, 0, 1))
    assert torch.equal(first.factor, again.factor) and not torch.equal(first.factor, other.factor)


def test_a_long_record_is_searched_on_a_sample_and_then_trained_whole(monkeypatch):
    monkeypatch.setattr(search, "SAMPLE", 300)
    truth = example("intersymbol-interference")
    fitter = fitter_for(simulate(truth, 40_000, seed=0), starts=4, objective="likelihood")
    fitted = fitter.fit(CLASSICAL, 2, None, 5)
    assert len(fitter.search.data.parts.train) == 300 and fitted.curves.stages[0][0] == "likelihood"
    assert qsclearn.rate(truth, auxiliary=fitted.tuned, length=200_000).difference.value < 0.002


def test_a_search_that_goes_on_after_one_round_draws_what_it_would_have_drawn():
    fitter, steps = fitter_for(ASYMMETRIC, whole := Steps()), Steps()
    at_once = fitter.search.likelihood(fitter.channel(QUANTUM, 2), "model", [], search.Effort(5))[1]
    fitter = fitter_for(ASYMMETRIC, steps)
    for effort in search.ONE_ROUND, search.Effort(5):
        later = fitter.search.likelihood(fitter.channel(QUANTUM, 2), "model", [], effort)[1]
    assert steps.stages == ["model/search", "model/search-2"] and whole.stages == ["model/search"]
    assert later.state["drawn"] == at_once.state["drawn"] == 24
    first_steps = [[curve[0] for curve in found.curves if curve[0][0] == 10] for found in (later, at_once)]
    np.testing.assert_allclose(*first_steps, atol=1e-5)


@pytest.mark.parametrize("kind", [qsclearn.FiniteStateChannel, qsclearn.QuantumStateChannel])
@pytest.mark.parametrize(("additive", "learn_start"), [(False, True), (True, False)])
def test_the_gradient_without_autograd_is_that_of_the_plain_recursion(
    kind, additive, learn_start, monkeypatch
):
    fitter = fitter_for(simulate(example("gilbert-elliott"), 20, shots=40, seed=0))
    fitter.data.attach(channel := kind(2, 2, 3, seed=0))
    channel, symbols = channel.with_additive_noise() if additive else channel, fitter.data.parts.train
    points = torch.randn(9, len(channel.point()), dtype=torch.float64, generator=torch.manual_seed(0))
    values, gradient = channel.likelihoods(points, symbols, learn_start)
    monkeypatch.setattr(engine, "log_likelihood", partial(engine.log_likelihood, backend="reference"))
    expected = channel.distribution(points.requires_grad_(), learn_start=learn_start).log_probability(symbols)
    torch.testing.assert_close(values, expected.detach())
    torch.testing.assert_close(gradient, torch.autograd.grad(expected.sum(), points)[0])


def test_a_constrained_search_starts_afresh_if_its_further_rounds_untie_the_inputs(rng, monkeypatch):
    monkeypatch.setattr("qsclearn.channels.discrete.looks_additive", lambda symbols: True)
    x = rng.integers(2, size=3000)
    fitter = fitter_for(Record(x, x & (rng.random(3000) < 0.7)), subject_to="unital", starts=1, max_steps=10)
    found = [
        fitter.search.likelihood(fitter.channel(QUANTUM, 3), "model", [], effort)[0]
        for effort in (search.ONE_ROUND, search.Effort(1e-9))
    ]
    assert [channel.additive for channel in found] == [True, False]
