from dataclasses import replace

import numpy as np
import oracles
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import assert_within_errors, entropy
from scipy import stats

from qsclearn import (
    FiniteStateChannel,
    InputError,
    QuantumStateChannel,
    Record,
    Source,
    example,
    rate,
    simulate,
)
from qsclearn.rates.estimates import Estimate, estimate
from qsclearn.rates.terms import terms, total
from qsclearn.records.symbols import Symbols

KINDS = ["quantum", "classical"]
from_law = FiniteStateChannel.from_law
SKEWED = np.array([[0.7, 0.2, 0.1], [0.05, 0.35, 0.6]])


def delayed(channel, delay):
    channel.metadata = replace(channel.metadata, coding=replace(channel.metadata.coding, delay=delay))
    return channel


def pieces(lengths, weights=None):
    zeros = np.zeros(sum(lengths), np.uint8)
    return Symbols(zeros, zeros, np.array(lengths), weights, 1, 1)


@given(st.sampled_from(KINDS), st.sampled_from(KINDS), st.integers(0, 10**6), st.integers(0, 2))
def test_bounds_enclose_the_rate_exactly_on_short_blocks(kind, other_kind, seed, order):
    true, source = oracles.random_model(kind, seed), oracles.random_source(seed, order)
    auxiliary = oracles.random_model(other_kind, seed + 1, size=3)
    blocks = np.array(oracles.words(2, 3), np.uint8)
    x, y = np.repeat(blocks, 8, 0).ravel(), np.tile(blocks, (8, 1)).ravel()
    q = np.array([source.probability(block) for block in blocks])
    law, its_law = (oracles.block_law(model, 2, 2, 3) for model in (true, auxiliary))
    joint = q[:, None] * law

    def mean(model, objective, x=x, y=y):
        symbols, transfer = Symbols(x, y, np.full(64, 3), joint.ravel(), 2, 2), model.channel().transfer()
        value = terms(transfer, symbols, objective, source.source()) @ symbols.use_weights()
        assert total(transfer, symbols, objective, source.source()).item() == pytest.approx(value)
        return value

    exact, lower = mean(true, "lower-bound"), mean(auxiliary, "lower-bound")
    upper = mean(true, "likelihood") - mean(auxiliary, "output")
    surprise = -source.source().log_terms(Symbols(x, y, np.full(64, 3), None, 2, 2))
    backward = mean(auxiliary, "likelihood", y, x) + surprise @ np.repeat(joint.ravel(), 3)
    assert exact == pytest.approx(oracles.memoryless_rate(q, law))
    assert lower == pytest.approx((joint * np.log2(its_law / (q @ its_law))).sum())
    assert upper == pytest.approx((joint * np.log2(law / (q @ its_law))).sum())
    assert backward == pytest.approx((joint * np.log2(its_law.T / q[:, None])).sum())
    assert max(lower, backward) <= exact <= upper


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("order", "delay"), [(0, 0), (2, 0), (1, -1), (1, 1)])
def test_simulated_blocks_have_their_exact_frequencies(kind, order, delay):
    model, source, shots = oracles.random_model(kind, 4), oracles.random_source(0, order), 40_000
    record = simulate(delayed(model.channel(), delay), 3, shots=shots, input_law=source.source(), seed=0)
    kept = 3 - abs(delay)
    y = record.y.reshape(shots, 3)[:, max(-delay, 0) :][:, :kept]
    counts = np.bincount(np.hstack([record.x.reshape(shots, 3), y]) @ 2 ** np.arange(3 + kept)[::-1])
    expected = [
        shots * source.probability(x) * model.probability(x, [None] * delay + list(y) + [None] * -delay)
        for x in oracles.words(2, 3)
        for y in oracles.words(2, kept)
    ]
    assert stats.chisquare(counts, expected).pvalue > 1e-3


def test_simulation_is_seeded_and_uses_the_labels():
    channel = from_law([[0, 1], [1, 0]], inputs=[-1, 1], outputs=["high", "low"])
    first, again, other = (simulate(channel, 100, seed=seed) for seed in (1, 1, 2))
    assert first.x.tolist() == again.x.tolist() != other.x.tolist()
    assert first.y.tolist() == np.where(first.x == 1, "high", "low").tolist()
    assert simulate(from_law([[0.5, 0.5]]), 10, seed=0).x is None


@pytest.mark.parametrize("quantum", [False, True])
@pytest.mark.parametrize(
    ("law", "inputs", "expected"),
    [
        ([[0.89, 0.11], [0.11, 0.89]], [0.5, 0.5], 1 - entropy([0.11, 0.89])),
        ([[0.7, 0.3, 0], [0, 0.3, 0.7]], [0.5, 0.5], 0.7),
        ([[1, 0], [0.5, 0.5]], [0.6, 0.4], np.log2(5 / 4)),
        (np.eye(3), [0.5, 0, 0.5], 1),
        ([[0.3, 0.7], [0.3, 0.7]], [0.2, 0.8], 0),
    ],
    ids=["symmetric", "erasure", "Z at capacity", "noiseless", "useless"],
)
def test_closed_forms_of_memoryless_channels(law, inputs, expected, quantum):
    found = rate(from_law(law).to_quantum() if quantum else from_law(law), input_law=inputs, length=100_000)
    joint = np.array(inputs)[:, None] * law
    assert_within_errors(found.rate, expected)
    assert_within_errors(found.input_entropy, entropy(inputs))
    assert_within_errors(found.output_entropy, entropy(joint.sum(0)))
    assert_within_errors(found.joint_entropy, entropy(joint))
    assert found.warnings == () and found.lower_bound is None


def test_a_noiseless_channel_carries_the_entropy_rate_of_a_constrained_source():
    golden = (1 + 5**0.5) / 2
    found = rate(from_law(np.eye(2)), input_law=[[1 / golden, 1 / golden**2], [1, 0]], length=100_000)
    assert_within_errors(found.rate, np.log2(golden))


def test_bounds_of_a_mismatched_memoryless_channel():
    q, guess = np.array([0.3, 0.7]), np.array([[0.5, 0.3, 0.2], [0.2, 0.2, 0.6]])
    reverse, joint = np.array([[0.8, 0.2], [0.4, 0.6], [0.1, 0.9]]), q[:, None] * SKEWED
    found = rate(from_law(SKEWED), auxiliary=from_law(guess), backward=from_law(reverse), input_law=q)
    assert_within_errors(found.lower_bound, (joint * np.log2(guess / (q @ guess))).sum())
    assert_within_errors(found.upper_bound, (joint * np.log2(SKEWED / (q @ guess))).sum())
    assert_within_errors(found.difference, (joint * np.log2(SKEWED / guess)).sum())
    assert_within_errors(found.backward_bound, (joint * np.log2(reverse.T / q[:, None])).sum())


@pytest.mark.parametrize(
    "auxiliary",
    [
        from_law(SKEWED, inputs=[1, -1], outputs=[5, 3, 4]),
        from_law(SKEWED[::-1, [1, 2, 0]], inputs=[-1, 1], outputs=[3, 4, 5]),
        from_law(SKEWED[::-1, [1, 2, 0]]),
        from_law([SKEWED[0], [1, 0, 0], SKEWED[1]], inputs=[1, 0, -1], outputs=[5, 3, 4]),
    ],
    ids=["same", "reordered", "no labels", "one more input"],
)
def test_an_auxiliary_channel_is_matched_by_its_labels(auxiliary):
    true = from_law(SKEWED, inputs=[1, -1], outputs=[5, 3, 4])
    found = rate(true, auxiliary=auxiliary, input_law=[[0.9, 0.1], [0.4, 0.6]], length=2000)
    assert (found.lower_bound.value, found.upper_bound.value) == pytest.approx((found.rate.value,) * 2)
    assert found.difference.value == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("own_delay", [0, 2])
def test_a_delay_undoes_latency(own_delay):
    late = delayed(example("intersymbol-interference", taps=[0, 1], noise=1, cuts=[0]), own_delay)
    p = stats.norm.sf(1)
    forward, backward = (delayed(example("binary-symmetric", p=p), d) for d in (own_delay - 1, 1 - own_delay))
    found = rate(late, auxiliary=forward, backward=backward, length=50_000)
    for figure in found.rate, found.lower_bound, found.upper_bound, found.backward_bound:
        assert_within_errors(figure, 1 - entropy([p, 1 - p]))
    assert rate(late, auxiliary=delayed(forward, own_delay), length=50_000).lower_bound.value < 0


def test_a_delayed_auxiliary_channel_meets_the_source_in_its_later_state():
    alternating = Source([[0, 1], [1, 0]], [1, 0])
    auxiliary = delayed(example("binary-symmetric", p=0.1), 1)
    found = rate(from_law(np.eye(2)), auxiliary=auxiliary, input_law=alternating, length=1000)
    assert found.lower_bound.value == pytest.approx(0, abs=1e-9)


def test_an_impossible_event_gives_infinite_bounds_and_a_warning():
    found = rate(example("binary-symmetric"), auxiliary=from_law(np.eye(2)), length=1000)
    assert (found.lower_bound.value, found.difference.value) == (-np.inf, np.inf)
    assert "probability 0" in found.warnings[0]


def test_the_95_percent_interval_covers_the_rate_of_a_bursty_channel():
    channel = example("gilbert-elliott")
    truth = rate(channel, length=4_000_000, seed=1000).rate.value
    intervals = np.array([rate(channel, length=20_000, seed=seed).rate.interval() for seed in range(200)])
    assert 0.90 <= np.mean((intervals[:, 0] < truth) & (truth < intervals[:, 1])) <= 0.99


@pytest.mark.parametrize("shots", [10, 20, 32])
def test_the_error_of_a_few_shots_is_their_spread(shots):
    levels = np.resize([1.0, -1.0], shots) * np.random.default_rng(0).uniform(1, 2, shots)
    found = estimate(np.repeat(levels, 1000), pieces([1000] * shots))
    if shots == 32:
        assert found.interval() == pytest.approx(stats.ttest_1samp(levels, 0).confidence_interval())
    assert found.stderr == pytest.approx(stats.sem(levels))


def test_one_long_sequence_among_short_ones_is_still_cut_into_batches():
    values = np.random.default_rng(0).normal(size=40_000)
    assert estimate(values, pieces([39_800] + [1] * 200)).stderr == pytest.approx(0.005, rel=0.3)


def test_counts_give_the_error_of_the_expanded_record():
    values, counts = np.array([0.0, 1, 3, 1, 2, 0.5]), np.array([5, 2, 9])
    found, expanded = estimate(values, pieces([2] * 3, counts * 1.0)), np.repeat([0.5, 2, 1.25], counts)
    assert (found.value, found.stderr) == pytest.approx((expanded.mean(), stats.sem(expanded)))


def test_a_small_error_is_not_printed_as_zero():
    assert [str(Estimate(0.5, e)) for e in (0.002, 2e-5)] == ["0.5000 +/- 0.0020", "0.500000 +/- 0.000020"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: rate(c, length=1), "length must be"),
        (lambda c: rate(c, length=10**12), "GiB"),
        (lambda c: rate(c, input_law=[1, 0, 0]), "3 symbols"),
        (lambda c: rate("model.npz"), "qsclearn.load"),
        (lambda c: rate(c, auxiliary=Record([0], [0])), "auxiliary must be a channel"),
        (lambda c: rate(c, auxiliary=from_law(np.eye(2), inputs=["a", "b"]), length=9), "same labels"),
        (lambda c: rate(QuantumStateChannel(2, 2, 8), input_law=np.full((256, 2), 0.5), length=9), "GiB"),
        (lambda c: simulate(c, 1.5), "length must be"),
        (lambda c: simulate(c, 10**6, shots=10**6), "GiB"),
        (lambda c: simulate(c, 10, seed=-1), "seed must be"),
        (lambda c: Estimate(0, 1).interval(95), "between 0 and 1"),
    ],
)
def test_bad_settings_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call(example("binary-symmetric"))
