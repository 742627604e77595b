"""The rank test, on channels whose rank is known."""

import json
from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from experiments.memory import classical, counts, fed_back, quantum
from qsclearn import Record, example, simulate
from qsclearn.channels.messages import Messages
from qsclearn.rates.memory_size import MemorySize
from qsclearn.rates.rank.correlations import Correlation, Sides, held_out_correlations
from qsclearn.rates.rank.cuts import Cuts
from qsclearn.rates.rank.search import evidence_of
from qsclearn.records.splitting import Split
from qsclearn.records.symbols import Symbols

rng_of = np.random.default_rng
QUBIT = quantum(rng_of(0), 2)
PLAIN = example("binary-symmetric")


def evidence(model, record):
    return evidence_of(model, Split(record, (0.1, 0.2), 0).parts(model.metadata.coding.encode(record)))


def rank(model, record):
    found = evidence(model, record)
    assert not found.predicts_inputs
    return MemorySize(tuple(found.correlations)).least_states


@settings(max_examples=15, deadline=None)
@given(st.integers(0, 1000), st.lists(st.integers(1, 8), min_size=1, max_size=3))
def test_messages_are_products_over_their_own_side_of_the_cut(seed, lengths):
    rng, uses = rng_of(seed), sum(lengths)
    x, y = rng.integers(2, size=uses), rng.integers(3, size=uses)  # 2 is a missing output
    symbols, channel = Symbols(x, y, np.array(lengths), None, 2, 2), quantum(rng, 2, operators=2)
    messages = replace(Messages.of(channel), window=3)
    forward, backward = messages.around(symbols, 2)

    tensor, start, readout = (part.detach().numpy() for part in channel.transfer())
    steps = [tensor[a].sum(0) if b == 2 else tensor[a, b] for a, b in zip(x, y, strict=True)]
    for use, position in enumerate(symbols.positions()):
        state = start if position <= 3 else messages.settled
        state = reduce(lambda state, step: step @ state, steps[use - min(position, 3) : use], state)
        np.testing.assert_allclose(forward[:, use], state / (readout @ state), atol=1e-4)
        if use + 1 < uses:
            effect = readout @ steps[use + 1] @ steps[use]
            np.testing.assert_allclose(backward[:, use], effect / (effect @ messages.settled), atol=1e-4)


@pytest.mark.parametrize(
    ("channel", "uses", "expected"),
    [
        (PLAIN, 5000, 1),
        (example("trapdoor"), 5000, 2),
        (QUBIT, 30_000, 4),
        (quantum(rng_of(0), 3), 30_000, 9),
        (example("dicode"), 5000, 2),
        (example("epr4"), 10_000, 8),
    ],
)
def test_it_finds_the_rank(channel, uses, expected):
    assert rank(channel, simulate(channel, uses, seed=0)) == expected


@pytest.mark.parametrize("model", [PLAIN, classical(rng_of(1), 2), quantum(rng_of(1), 3)])
def test_a_wrong_model_neither_caps_nor_raises_the_rank(model):
    assert rank(model, simulate(QUBIT, 50_000, seed=0)) == 4


def test_a_register_that_holds_only_noise_does_not_end_the_test():
    rng = rng_of(0)
    x, noise = rng.choice([-1.0, 1.0], 10_000), np.convolve(rng.normal(size=10_000), [0.5, 0.4], "same")
    assert rank(example("gaussian-interference", taps=[1, 0.1, 0.1, 0.1, 0.1]), Record(x, x + noise)) > 1


@pytest.mark.slow
def test_the_statistic_of_a_rank_that_is_not_there_is_standard_normal():
    channel = example("trapdoor")
    beyond = [evidence(channel, simulate(channel, 4000, seed=seed)).correlations[1] for seed in range(100)]
    scores = np.array([each.value / each.stderr for each in beyond])
    assert abs(scores.mean()) < 0.35 and 0.7 < scores.std() < 1.2


def test_counts_give_the_correlations_of_the_shots_that_they_stand_for():
    counted = QUBIT.metadata.coding.encode(counts(QUBIT, rng_of(0)))
    rows = np.repeat(np.arange(len(counted.lengths)), counted.weights.astype(int))
    listed = counted.gather(counted.offsets[rows], counted.lengths[rows], None)

    def values(symbols):
        cuts = Cuts(symbols, 4)
        sides = Messages.of(QUBIT).around(symbols, 4)
        pairs = Sides(*(cuts.centred(side[:1, cuts.places]) for side in sides))
        return held_out_correlations(pairs, cuts, 0.001)[0]

    assert values(counted).value == pytest.approx(values(listed).value, abs=1e-6)
    assert values(counted).stderr == pytest.approx(values(listed).stderr, rel=0.2)


def test_an_error_rate_that_rises_along_the_shot_is_no_memory():
    rng = rng_of(0)
    x = rng.integers(2, size=(10_000, 6))
    assert rank(PLAIN, Record(x, x ^ (rng.random(x.shape) < np.linspace(0, 0.9, 6)))) == 1


def test_feedback_voids_the_test_before_it_passes_for_memory():
    channel = example("trapdoor")
    found = [evidence(channel, fed_back(channel, rng_of(seed))) for seed in range(6)]
    assert any(each.predicts_inputs for each in found)
    assert all(each.predicts_inputs or not each.correlations[1].is_proved for each in found)


def test_a_precursor_voids_the_test_and_a_slow_memory_does_not():
    record = simulate(QUBIT, 20_000, seed=0)
    assert evidence(QUBIT, Record(record.x[:-1], record.y[1:])).predicts_inputs
    channel = example("phase-noise")
    assert all(rank(channel, simulate(channel, 20_000, seed=seed)) > 2 for seed in range(5))


@pytest.mark.parametrize(
    ("states", "dimension", "words"),
    [
        (1, 1, "proves no memory"),
        (2, 2, "no quantum one"),
        (4, 2, "only if the device's dimension is known to be 2"),
        (5, 3, "up to 4 states"),
        (9, 3, "known to be below 9"),
    ],
)
def test_what_follows_from_a_rank(states, dimension, words):
    size = MemorySize((Correlation(0.3, 0.01, 0.03),) * (states - 1) + (Correlation(0.02, 0.01, 0.03),), 100)
    assert (size.least_states, size.least_dimension) == (states, dimension) and words in size.conclusion()
    assert MemorySize.from_dict(json.loads(json.dumps(size.to_dict()))) == size
