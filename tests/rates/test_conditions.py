"""When a figure may be called a bound."""

import re

import numpy as np
import pytest
from oracles import entropy
from scipy.signal import max_len_seq

import qsclearn
from qsclearn import FiniteStateChannel, Record
from qsclearn.records.markov import cautious_entropy
from qsclearn.records.symbols import Symbols

WIRE = FiniteStateChannel.from_law([[1 - 1e-9, 1e-9], [1e-9, 1 - 1e-9]])
RNG = np.random.default_rng(0)
BITS = RNG.integers(2, size=40_000)


@pytest.fixture(autouse=True)
def reseeded(rng):
    """The helpers below draw from RNG, whose numbers must not depend on which tests ran before."""
    RNG.bit_generator.state = rng.bit_generator.state


def over_a_wire(x, **options):
    return qsclearn.score(WIRE, Record(x, x), **options)


def noisy(x, share):
    return x ^ (RNG.random(len(x)) < share)


def shuffled(block, times):
    return RNG.permuted(np.tile(block, (times, 1)), axis=1).ravel()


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
        (np.resize(max_len_seq(13)[0], 5000), "PRBS13"),
        (np.resize(max_len_seq(23, length=9000)[0][2000:], 40_000), "period 7,000"),
        (np.resize(BITS[:3000], 5000), "earlier ones come again in the last 2,000 rows"),
        (np.repeat(BITS[:63], 8)[:500], "only every 8 rows"),
        (BITS[(np.arange(2000) / 7.3).astype(int)], "only every 7.3"),
        (np.arange(40_000) // 1000 % 2, "period 2,000"),
        (np.arange(5000) // 2000 > 0, "schedule"),
        (np.zeros(500, int), "never changes"),
        (noisy(np.resize(BITS[:300], 40_000), 0.2), "No Markov source"),
        (echoing(7), "the one 7 uses before it"),
        (echoing(700), "repeat themselves after 700"),
        (RNG.random(40_000) < np.repeat([0.45, 0.55], 20_000), "frequencies change along the record"),
        (RNG.random((2000, 10)) < np.where(np.arange(10) == 7, 0.9, 0.5), "position in the sequence"),
        (np.tile(BITS[:20], (500, 1)), "periodic"),
        (RNG.random(40_000) < np.where(np.arange(40_000) % 40 < 8, 0.85, 0.5), "frame that recurs every 40"),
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
    sharp.metadata = result.channel.metadata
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


def over_a_wide_wire(x, size, **options):
    return qsclearn.score(FiniteStateChannel.from_law(np.eye(size)), Record(x, x), **options)


def test_patterns_in_large_alphabets_are_found():
    successors, walk = np.stack([RNG.permutation(64) for _ in range(4)], 1), [0]
    for choice in RNG.integers(4, size=3000):
        walk.append(successors[walk[-1], choice])
    assert "depends on the one before it" in over_a_wide_wire(walk, 64).warnings[0]
    for size, blocks, start in (16, 125, 0), (64, 400, 5):
        found = over_a_wide_wire(shuffled(range(size), blocks)[start:], size).lower_bound
        assert found.value == pytest.approx(np.log2(np.arange(1, size + 1)).mean(), abs=0.003)
    shaped = np.clip(RNG.normal(32, 9, 600), 0, 63).astype(int)
    assert over_a_wide_wire(shaped, 64, input_law="uniform").lower_bound is None


@pytest.mark.parametrize(("size", "length", "test"), [(256, 12_000, 0.2), (64, 3000, 0.2), (2, 20_000, 0.85)])
def test_the_error_of_an_estimated_law_is_no_fault_of_the_inputs(size, length, test):
    for x in np.random.default_rng(1).integers(size, size=(5, length)):
        channel = FiniteStateChannel(size, size, 1)
        assert qsclearn.RecordDataModule(Record(x, x), channel, test=test).law.refusal is None


def test_markov_shots_may_start_from_a_fixed_input():
    x = np.cumsum((RNG.random((3000, 10)) < 0.1) & (np.arange(10) > 0), 1) % 2
    found = over_a_wire(x).lower_bound
    assert abs(found.value - 0.9 * entropy(np.array([0.1, 0.9]))) < 3 * found.stderr < 0.03


def test_a_few_long_shots_are_not_taken_for_many_batches():
    x = RNG.integers(2, size=(4, 5000))
    y = x ^ (RNG.random(x.shape) < np.array([[0.02], [0.04], [0.06], [0.1]]))
    each = 1 + np.log2(np.where(x == y, 0.95, 0.05)).mean(1)
    found = qsclearn.score(qsclearn.example("binary-symmetric", p=0.05), Record(x, y)).lower_bound
    assert found.stderr == pytest.approx(each.std(ddof=1) / 2, rel=0.01)


def test_a_long_pattern_that_loops_counts_once():
    x = np.tile(RNG.integers(256, size=65_536), 4)
    data = qsclearn.RecordDataModule(Record(x, x), qsclearn.FiniteStateChannel(256, 256, 1))
    assert data.law.refusal is None and sum(map(len, data.parts)) == 65_536


def lagged(lag, flips, length=200_000):
    """x[t] is x[t - lag] but for flips, so its entropy rate is that of the flips."""
    return (RNG.random((length // lag, lag)) < flips).cumsum(0).ravel() % 2


@pytest.mark.parametrize(
    ("make", "law", "chance"),
    [
        (lambda: lagged(7, 0.45), None, 0.45),
        (lambda: lagged(300, 0.45), None, 0.45),
        (lambda: lagged(1, 0.46), "uniform", 0.46),
        (lambda: (RNG.random(200_000) < 0.46).astype(int), "uniform", 0.46),
    ],
    ids=["near", "far", "declared", "biased"],
)
def test_a_small_departure_costs_what_it_could_add(make, law, chance):
    found = over_a_wire(make(), input_law=law)
    assert found.lower_bound.value == pytest.approx(entropy(np.array([chance, 1 - chance])), abs=0.0015)
    assert "was therefore subtracted" in found.notes[-1] and not found.warnings


@pytest.mark.parametrize(("length", "stay"), [(20_000, 0.52), (1500, 0.58)])
def test_weak_markov_inputs_are_never_refused(length, stay):
    channel = FiniteStateChannel(2, 2, 1)
    for seed in range(25):
        x = np.cumsum(np.random.default_rng(seed).random(length) < 1 - stay) % 2
        assert qsclearn.RecordDataModule(Record(x, x), channel).law.refusal is None


def test_short_oversampled_records_give_no_bound():
    for seed in range(15):
        x = np.repeat(np.random.default_rng(seed).integers(0, 2, 500), 8)[:500]
        assert "oversampled" in over_a_wire(x).warnings[0]


def test_a_large_departure_is_located():
    x = RNG.random(40_000) < np.repeat([0.5, 0.9, 0.5], [10_000, 10_000, 20_000])
    rows = re.search(r"most of all in rows ([\d,]+) to ([\d,]+)\.", over_a_wire(x).warnings[0]).groups()
    assert [int(row.replace(",", "")) for row in rows] == pytest.approx([10_001, 20_000], abs=200)
    assert over_a_wire(x, skip="10001-20000").lower_bound.value == pytest.approx(1, abs=0.001)


def test_a_forbidden_input_is_located():
    x = np.where(np.arange(3000) == 1234, 2, BITS[:3000])
    assert "the first in row 1,235" in over_a_wide_wire(x, 3, input_law=[0.5, 0.5, 0]).warnings[0]


def test_inputs_beyond_the_first_sample_are_tested():
    """With 256 symbols, a sample has 62,500 uses."""
    x = np.r_[RNG.integers(256, size=70_000), RNG.integers(128, size=70_000)]
    assert over_a_wide_wire(x, 256, input_law="uniform").lower_bound is None


def test_score_tells_the_rows_that_the_fit_left_out_from_those_that_were_asked():
    x = np.r_[np.zeros(300, int), 1, 1, BITS[:4000]]
    record = Record(x, noisy(x, 0.05))
    model = qsclearn.fit(record, model="classical", size=1, delay=0, starts=1, progress=False).channel

    def left_out(**options):
        return [note for note in qsclearn.score(model, record, **options).notes if "Left out" in note]

    assert left_out() == ["Left out, as in the model's fit: the first 300 rows."]
    assert left_out(skip="100,-50") == [
        "Left out, as in the model's fit: rows 101 to 300.",
        "Left out, as asked: the first 100 rows and the last 50 rows.",
    ]


@pytest.mark.parametrize("law", [None, "uniform"])
@pytest.mark.parametrize("departs", [False, True])
def test_only_inputs_with_no_departure_are_said_to_pass(law, departs):
    notes = " ".join(over_a_wire(lagged(7, 0.45, 42_000) if departs else BITS, input_law=law).notes)
    assert ("depart a little" in notes, "pass for" in notes) == (departs, not departs)


def test_a_model_that_follows_a_closing_gate_is_found_out():
    """The inputs 0 to 2 turn a wheel by thirds. The input 3 asks whether it is back at its start."""
    law = np.zeros((4, 2, 3, 3))
    for x, state in np.ndindex(4, 3):
        law[x, int(x == 3 and state == 0), (state + x) % 3, state] = 1
    wheel = FiniteStateChannel.from_law(law, initial_state=[1, 0, 0])

    def scored(turns):
        x = np.column_stack([turns, np.full(len(turns), 3)])
        y = (x == 3) & (turns.sum(1, keepdims=True) % 3 == 0)
        return qsclearn.score(wheel, Record(x, y.astype(int)))

    turns = RNG.integers(3, size=(1000, 11))
    assert scored(turns).lower_bound.value == pytest.approx(entropy(np.array([1, 2]) / 3) / 12, abs=0.005)
    turns[:, -1] = -turns[:, :-1].sum(1) % 3
    assert f"{np.log2(3) / 12:.3f} bit even when" in scored(turns).warnings[0]


@pytest.mark.parametrize("decay", [0, 3, 12])
def test_the_entropy_of_many_inputs_errs_low_and_by_little(decay):
    law = np.exp(-decay * np.linspace(0, 1, 1024))
    law /= law.sum()
    drawn = (RNG.choice(1024, 12_000, p=law) for _ in range(300))
    found = [cautious_entropy(Symbols(x, 0 * x, np.array([len(x)]), None, 1024, 1)) for x in drawn]
    assert 0 < -law @ np.log2(law) - np.mean(found) < 0.01


def test_1024_shaped_inputs_over_a_wire_give_their_entropy():
    law = np.exp(-(np.linspace(-1.5, 1.5, 1024) ** 2))
    x = RNG.choice(1024, 60_000, p=law / law.sum())
    found = qsclearn.fit(Record(x, x + 0.01 * RNG.normal(size=len(x))), model="equaliser", progress=False)
    assert found.lower_bound.value == pytest.approx(-np.log2(law / law.sum())[x[-12_000:]].mean(), abs=0.015)
