"""Continuous inputs, against closed forms and quadrature."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import qsclearn
from experiments.continuous import NAMED, Link, record_of
from qsclearn.channels.equaliser import means
from qsclearn.records.inputs.normality import passes_for_gaussian

QUIET = {"progress": False}
ALONE = {"model": "equaliser", **QUIET}
USES = 6000


def complex_noise(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j]


def said(result):
    return " ".join(result.notes)


@given(st.floats(0.3, 3), st.floats(0, 1), st.floats(0, 3), st.complex_numbers(max_magnitude=2))
def test_the_closed_form_is_the_integral(variance, narrow, angle, estimate):
    nodes, weights = special.roots_hermitenorm(120)
    turn, square = np.exp(1j * angle), np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j])
    sent, grid = (0.5 + turn * (z.real + 1j * narrow * z.imag) for z in (square, nodes[:, None] + 1j * nodes))
    integral = weights @ np.exp(-(np.abs(grid - estimate) ** 2) / variance) @ weights / weights.sum() ** 2
    found = means.closed_form(sent, np.array([estimate]), np.array([variance]))
    assert found[0] == pytest.approx(integral, rel=1e-4)


def test_each_input_is_among_its_own_rivals_so_no_term_passes_their_logarithm(rng):
    sent = rng.uniform(size=300) + 0j
    found = means.mean_metric(sent, sent, np.full(300, 1e-16), 0.0)
    np.testing.assert_allclose(found, 1 / 300)


@pytest.mark.parametrize(
    ("draw", "passes"),
    [
        (lambda rng: complex_noise(rng, 5000), True),
        (lambda rng: 3 + rng.normal(size=5000).astype(np.float32), True),
        (lambda rng: rng.normal(size=(5000, 2)) @ [1 + 1j, 0.3j], True),
        (lambda rng: complex_noise(rng, 500), False),
        (lambda rng: rng.laplace(size=5000), False),
        (lambda rng: np.exp(2j * np.pi * rng.random(5000)), False),
        (lambda rng: np.round(complex_noise(rng, 5000) * 32) + 1e-6 * complex_noise(rng, 5000), False),
        (lambda rng: np.ones(5000), False),
    ],
    ids=["round", "real", "oblique", "few", "heavy tails", "ring", "dithered lattice", "constant"],
)
def test_only_gaussian_inputs_pass(rng, draw, passes):
    assert passes_for_gaussian(draw(rng)) == passes


@pytest.mark.parametrize(
    ("link", "loses", "note"),
    [
        (NAMED["cv-qkd"], 0.02, "closed form"),
        (Link("gaussian", 1, 40), 0.02, "closed form"),
        (Link("uniform", 2, 12), 0.03, "other recorded"),
        (NAMED["saturated"], 0.06, "other recorded"),
    ],
)
def test_the_bound_meets_the_exact_rate(link, loses, note):
    x, y = link.draw(1, USES)
    result = qsclearn.fit(record_of(x, y), **ALONE)
    assert result.lower_bound.value == pytest.approx(link.exact(x[-USES // 5 :], y[-USES // 5 :]), abs=loses)
    assert note in said(result) and "quantised" not in said(result) and "uniform law" not in said(result)


def test_a_lattice_that_looks_gaussian_gets_no_more_than_its_entropy():
    link = Link("lattice", 2, 60)  # the closed form would give 20 bits
    x, y = link.draw(1, USES)
    assert 9 < qsclearn.fit(record_of(x, y), **ALONE).lower_bound.value < link.exact(x, y)


@pytest.mark.parametrize("law", ["gaussian", "uniform"])
def test_outputs_of_other_inputs_give_no_rate(law):
    link = Link(law, 2, 20)
    model = qsclearn.fit(record_of(*link.draw(0, USES)), **ALONE).channel
    unrelated = record_of(link.draw(1, USES)[0], link.draw(2, USES)[1])
    assert qsclearn.fit(unrelated, **ALONE).lower_bound.interval()[0] < 0
    assert qsclearn.score(model, unrelated).lower_bound.value < 0


def test_inputs_with_memory_are_never_read_as_independent(rng):
    model = qsclearn.fit(record_of(*Link("gaussian", 1, 10).draw(0, USES)), **ALONE).channel
    x = np.convolve(rng.normal(size=USES), [0.9, 0.4], "same")
    record = qsclearn.Record(x, x + 0.3 * rng.normal(size=USES))
    assert qsclearn.score(model, record).lower_bound is None
    assert not qsclearn.fit(record, **ALONE).channel.reads_values


def test_levels_that_were_asked_for_are_kept():
    result = qsclearn.fit(record_of(*Link("gaussian", 1, 30).draw(0, USES)), x_levels=4, **ALONE)
    assert result.lower_bound.value < 2.01 and "quantised to 4 levels" in said(result)


def test_pilots_carry_nothing():
    link = Link("gaussian", 2, 10)
    x, y = link.draw(0, 2 * USES)
    y[::4] += 2 - x[::4]
    x[::4] = 2
    assert qsclearn.fit(record_of(x, y), **ALONE).lower_bound.value == pytest.approx(
        0.75 * np.log2(11), abs=0.1
    )


def test_two_streams_behind_a_latency(rng):
    x = complex_noise(rng, USES, 2)
    y = np.roll(x @ [[0.6, 0.8], [-0.8, 0.6]], 7, 0) + complex_noise(rng, USES, 2) / 3
    result = qsclearn.fit(qsclearn.Record([x], [y]), **QUIET)
    assert [each.value for each in result.streams] == pytest.approx([np.log2(10)] * 2, abs=0.15)


def test_a_default_fit_saves_scores_resumes_starts_another_and_keeps_its_likelihood(tmp_path):
    link = Link("gaussian", 2, 3)
    record, later = (record_of(*link.draw(seed, 3000)) for seed in (0, 1))
    result = qsclearn.fit(record, out=tmp_path, **QUIET)
    model = qsclearn.load(tmp_path / "model.npz")
    assert model.reads_values and "Continuous inputs" in (tmp_path / "report.html").read_text()
    assert result.memoryless_bound.value == pytest.approx(result.lower_bound.value, abs=0.01)
    for again in qsclearn.load_run(tmp_path), qsclearn.fit(record, out=tmp_path, resume=True, **QUIET):
        assert again.lower_bound == result.lower_bound
    assert qsclearn.score(model, record).lower_bound.value == pytest.approx(result.lower_bound.value)
    assert qsclearn.score(model, later).lower_bound.value == pytest.approx(np.log2(3), abs=0.1)
    assert qsclearn.fit(later, start=model, **QUIET).channel.reads_values
    assert qsclearn.decode(model, later).error_rate < 0.75  # of 16 levels
    with pytest.warns(UserWarning, match="lacks what the equaliser reads"):
        assert len(qsclearn.simulate(qsclearn.load(tmp_path / "likelihood.npz"), 10, seed=0)) == 10


def test_rolling_scoring_and_tracking_read_the_values_too():
    record = record_of(*Link("gaussian", 1, 20).draw(0, USES))
    rolled, tracked = qsclearn.fit(record, scoring="rolling", **ALONE), qsclearn.track(record, 3, **ALONE)
    bounds = [rolled.lower_bound, *(block.lower_bound for block in tracked.blocks[1:])]
    assert [bound.value for bound in bounds] == pytest.approx([np.log2(101) / 2] * 3, abs=0.12)


def test_an_amplifiers_curve_is_learned_saved_and_kept_by_rolling_scoring(rng, tmp_path):
    def record():
        x = complex_noise(rng, USES) / 2**0.5
        y = x * np.exp(0.3j * np.abs(x) ** 2)  # it keeps the inputs' law, and so the rate of a linear link
        return qsclearn.Record(x, y + complex_noise(rng, USES) / 20**0.5)

    result = qsclearn.fit(record(), out=tmp_path, **ALONE)
    model = qsclearn.load(tmp_path / "model.npz")
    bounds = result, qsclearn.score(model, record()), qsclearn.fit(record(), scoring="rolling", **ALONE)
    assert [each.lower_bound.value for each in bounds] == pytest.approx([np.log2(11)] * 3, abs=0.15)
    assert "the model follows" in (tmp_path / "report.html").read_text()


def test_a_linear_link_gets_no_nonlinearity_and_no_hidden_states():
    result = qsclearn.fit(record_of(*NAMED["cv-qkd"].draw(2, USES)), **ALONE)
    assert not len(result.channel.stages.warp) and result.hidden_states is None


def test_a_nonlinearity_is_not_put_down_to_memory():
    result = qsclearn.fit(record_of(*NAMED["saturated"].draw(1, USES)), **QUIET)
    assert result.memoryless_bound.value == pytest.approx(result.lower_bound.value, abs=0.01)


def test_random_phases_are_not_taken_for_shaped_inputs(rng):
    x = np.exp(2j * np.pi * rng.random(USES))
    y = x + 0.1 * complex_noise(rng, USES)
    # The mean of the density over the ring is a Bessel function.
    exact = -(np.abs(y - x) ** 2 - (np.abs(y) - 1) ** 2) / 0.02 - np.log(special.i0e(np.abs(y) / 0.01))
    found = qsclearn.fit(qsclearn.Record(x, y), **ALONE).lower_bound
    assert found.value == pytest.approx(exact[-USES // 5 :].mean() / np.log(2), abs=0.03)
