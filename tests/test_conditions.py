"""When a figure may be called a bound."""

import numpy as np
import pytest
from oracles import entropy
from scipy.signal import max_len_seq

import qsclearn
from qsclearn import FiniteStateChannel, Record

WIRE = FiniteStateChannel.from_law([[1 - 1e-9, 1e-9], [1e-9, 1 - 1e-9]])
RNG = np.random.default_rng(0)
BITS = RNG.integers(2, size=40_000)


def over_a_wire(x, **options):
    return qsclearn.score(WIRE, Record(x, x), **options)


def noisy(x, share):
    return x ^ (RNG.random(len(x)) < share)


def echoing(lag):
    x = BITS.copy()
    for t in np.flatnonzero(RNG.random(len(x)) < 0.2):
        x[t] = x[t - lag]
    return x


@pytest.mark.parametrize(
    ("x", "reason"),
    [
        (np.arange(1000) % 2, "periodic, with period 2"),
        (np.resize(max_len_seq(7)[0], 5000), "period 127"),
        (np.resize(max_len_seq(15)[0], 40_000), "No Markov source"),
        (np.arange(40_000) // 1000 % 2, "period 2,000"),
        (np.arange(5000) // 2000 > 0, "schedule"),
        (np.zeros(500, int), "never changes"),
        (noisy(np.resize(BITS[:300], 40_000), 0.2), "No Markov source"),
        (echoing(7), "No Markov source"),
        (echoing(700), "repeat themselves after 700"),
        (RNG.random(40_000) < np.repeat([0.45, 0.55], 20_000), "frequencies change along the record"),
        (RNG.random((2000, 10)) < np.where(np.arange(10) == 0, 0.9, 0.5), "position in the sequence"),
        (np.tile(BITS[:20], (500, 1)), "periodic"),
        (BITS[:30], "at least 50"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_patterned_inputs_give_no_bound_and_a_reason(x, reason):
    found = over_a_wire(x)
    assert found.lower_bound is None
    assert reason in found.warnings[0]


@pytest.mark.parametrize(
    "law", [[0.5, 0.5], [0.98, 0.02], [[0.99, 0.01], [0.01, 0.99]], [0.1] * 10, [[0.2, 0.8], [1, 0]]]
)
@pytest.mark.parametrize(("length", "shots"), [(2000, 1), (20_000, 1), (8, 1000)])
def test_random_inputs_are_not_refused(law, length, shots):
    wire = FiniteStateChannel.from_law(np.eye(np.shape(law)[-1]))
    for seed in range(5):
        record = qsclearn.simulate(wire, length, shots=shots, input_law=law, seed=seed)
        assert qsclearn.score(wire, record).lower_bound is not None


@pytest.mark.parametrize("order", [1, 2, 3])
def test_markov_inputs_over_a_wire_carry_their_entropy_rate(order):
    x = (RNG.random(60_000) < 0.1).astype(int).reshape(-1, order).cumsum(0).ravel() % 2
    found = over_a_wire(x).lower_bound
    assert abs(found.value - entropy(np.array([0.1, 0.9]))) < 3 * found.stderr < 0.02


def test_a_declared_law_is_tested():
    assert over_a_wire(BITS, input_law="uniform").lower_bound.value == pytest.approx(1)
    assert "declared input law does not fit" in over_a_wire(BITS, input_law=[0.4, 0.6]).warnings[0]
    assert "forbids" in over_a_wire(BITS, input_law=[1, 0]).warnings[0]


def test_an_estimated_law_never_lifts_the_bound_over_the_inputs_entropy():
    """Uncorrected, the formula gives the cross-entropy, which is above log2(40) here."""
    x = RNG.integers(40, size=1500)
    result = qsclearn.fit(Record(x, x), model="classical", size=1, levels=40, x_levels=40, progress=False)
    assert result.lower_bound.value < np.log2(40)
    sharp = FiniteStateChannel.from_law(np.eye(40))
    sharp._inherit(result.channel)
    assert 5.1 < qsclearn.score(sharp, Record(x, x)).lower_bound.value < np.log2(40)


def test_score_gives_the_textbook_formula():
    record = qsclearn.simulate(qsclearn.example("binary-symmetric", p=0.2), 5000, seed=0)
    terms = np.log2(np.where(record.x == record.y, 0.9, 0.1))
    found = qsclearn.score(qsclearn.example("binary-symmetric", p=0.1), record, input_law="uniform")
    assert (found.lower_bound.value, found.log_likelihood.value) == pytest.approx(
        (1 + terms.mean(), terms.mean())
    )
    assert found.lower_bound.stderr == pytest.approx(terms.std() / np.sqrt(5000), rel=0.35)


def test_a_negative_estimate_is_reported_as_it_is():
    found = qsclearn.score(qsclearn.example("binary-symmetric", p=0.1), Record(BITS, 1 - BITS))
    assert found.lower_bound.value == pytest.approx(np.log2(0.2), abs=0.01)
    assert "trivial bound is 0" in found.warnings[0]


def test_an_impossible_record_gives_no_bound():
    found = qsclearn.score(FiniteStateChannel.from_law(np.eye(2)), Record(BITS, noisy(BITS, 0.01)))
    assert found.lower_bound is None and found.log_likelihood.value == -np.inf
    assert "probability 0" in found.warnings[0]
