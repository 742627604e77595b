"""What the plots set beside a record, against plain loops and closed forms."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from report_support import axis, bursty, points, result_of, simulated
from scipy import stats

import qsclearn
from qsclearn import FiniteStateChannel, QuantumStateChannel, example, plots
from qsclearn.records.coding import Alphabet, Coding
from qsclearn.records.symbols import Symbols
from qsclearn.report import statistics

CHECKS = plots.calibration, plots.autocorrelation, plots.burst_lengths


def observed(ax):
    return points(ax, "observed", "outside the range")


def split(symbols):
    return zip(*(np.split(column, symbols.offsets[1:-1]) for column in (symbols.x, symbols.y)), strict=True)


@given(st.integers(0, 1000), st.lists(st.integers(2, 300), min_size=1, max_size=4))
def test_observed_autocorrelation_and_bursts_equal_plain_loops(seed, lengths):
    channel = bursty(p_good=0.1, p_bad=0.5)
    test = simulated(channel, [*lengths, 400], seed)
    test.y[np.random.default_rng(seed).random(len(test)) < 0.1] = 2
    rows = [[None if b == 2 else int(a != b) for a, b in zip(x, y, strict=True)] for x, y in split(test)]
    mean = np.mean([error for row in rows for error in row if error is not None])
    found = statistics.events(channel, test)

    correlation = statistics.autocorrelation(found)
    for lag, value in zip(correlation.at, correlation.observed, strict=True):
        pairs = [pair for row in rows for pair in zip(row, row[lag:], strict=False) if None not in pair]
        assert value == pytest.approx(
            np.mean([(a - mean) * (b - mean) for a, b in pairs]) / mean / (1 - mean)
        )

    runs = [len(list(run)) for row in rows for error, run in itertools.groupby(row) if error]
    counted = statistics.bursts(found)
    assert counted.observed.tolist() == np.histogram(runs, [*counted.at, np.inf])[0].tolist()


def test_predicted_autocorrelation_is_the_gilbert_elliott_closed_form():
    channel = bursty(p_good=0.01, p_bad=0.4)
    found = statistics.autocorrelation(statistics.events(channel, simulated(channel, [40_000])))
    bad = 0.02 / 0.12
    mean = bad * 0.4 + (1 - bad) * 0.01
    exact = bad * (1 - bad) * 0.39**2 / (mean * (1 - mean)) * 0.88**found.at
    assert found.expected == pytest.approx(exact, abs=0.006)


def test_predicted_bursts_are_geometric_even_when_the_record_was_simulated_with_seed_0():
    channel = example("binary-symmetric", p=0.2)
    test = channel.metadata.coding.encode(qsclearn.simulate(channel, 20_000, seed=0))
    found = statistics.bursts(statistics.events(channel, test))
    exact = 20_000 * 0.8**2 * 0.2 ** found.at[:3]
    assert found.expected[:3] == pytest.approx(exact, rel=0.04)
    assert (found.high[:3] - found.low[:3] < 7 * np.sqrt(exact)).all()


def test_calibration_of_counted_sequences_equals_a_plain_filter():
    channel = FiniteStateChannel(3, 4, 2, seed=1)
    rng = np.random.default_rng(0)
    x, y = rng.integers(3, size=300), rng.integers(5, size=300)  # a 4 is a missing output
    test = Symbols(x, y, np.full(100, 3), rng.integers(1, 10**7, 100).astype(float), 3, 4)
    law, offers = channel.law().detach().numpy(), []
    for weight, (inputs, outputs) in zip(test.weights, split(test), strict=True):
        state = np.full(2, 0.5)
        for a, b in zip(inputs, outputs, strict=True):
            chances = (law[a] @ state).sum(1) / state.sum()
            offers += [(chances[c], weight, c == b) for c in np.argsort(chances)[:-1] if b < 4]
            state = (law[a, b] if b < 4 else law[a].sum(0)) @ state
    chance, weight, came = np.array(sorted(offers)).T

    found = statistics.calibration(channel, test)
    # Bins are intervals of probability, so running totals must meet those of the sorted offers.
    ends = np.abs(np.cumsum(weight * chance) - np.cumsum(found.expected)[:, None]).argmin(1)
    assert len(ends) > 5 and ends[-1] == len(chance) - 1
    assert np.cumsum(found.expected) == pytest.approx(np.cumsum(weight * chance)[ends])
    assert np.cumsum(found.observed) == pytest.approx(np.cumsum(weight * came)[ends])
    ax = plots.calibration(result_of(channel, test), axis())
    assert observed(ax)[:, 1] == pytest.approx(found.observed / found.expected)


def test_calibration_range_of_a_symmetric_channel_is_binomial():
    channel = FiniteStateChannel.from_law(0.6 * np.eye(4) + 0.1)
    test = simulated(channel, [1000])
    found = statistics.calibration(channel, test)
    assert found.at == pytest.approx([0.1]) and found.observed == [np.sum(test.x != test.y)]
    assert (*found.low, *found.high) == stats.binom.interval(0.95, 1000, 0.3)


def test_a_true_model_leaves_about_one_point_in_twenty_outside():
    channel, outside = QuantumStateChannel(2, 3, 2, rank=1, seed=0), []
    for seed in range(60):
        test = simulated(channel, [25] * 60, seed)
        events = statistics.events(channel, test)
        three = (
            statistics.calibration(channel, test),
            statistics.autocorrelation(events),
            statistics.bursts(events),
        )
        outside.append([np.mean((c.observed < c.low) | (c.observed > c.high)) for c in three])
    assert ((np.mean(outside, 0) > 0.005) & (np.mean(outside, 0) < 0.09)).all()


@pytest.mark.parametrize("plot", CHECKS)
def test_a_wrong_model_is_marked(plot):
    test = simulated(bursty(p_good=0.01, p_bad=0.4), [20_000])
    ax = plot(result_of(example("binary-symmetric", p=0.05), test), axis())
    assert len(points(ax, "outside the range")) >= len(observed(ax)) / 3 > 0


def test_events_suit_the_alphabet():
    law = np.array([[0.3, 0.3, 0.2, 0.2], [0.05, 0.05, 0.2, 0.7]])
    channel = FiniteStateChannel.from_law(law)
    test = simulated(channel, [2000])
    assert statistics.events(channel, test).table.tolist() == [[0, 0, 1, 1], [1, 1, 1, 0]]
    channel.metadata = replace(channel.metadata, coding=Coding(2, Alphabet((0, 1, 2, 3), (1.0, 2.0, 3.0))))
    assert statistics.events(channel, test).table.tolist() == [[0, 0, 1, 1], [0, 0, 0, 1]]


def test_counted_sequences_are_sampled_in_proportion_and_never_expanded():
    y = np.array([0, 0, 0, 1, 1, 1], np.uint8)
    test = Symbols(0 * y, y, np.array([2, 2, 2]), np.array([7e11, 2e11, 1e11]), 1, 2)
    sample = statistics.subsample(test, 20_000)
    assert sample.weights is None and sample.lengths.tolist() == [2] * 10_000
    assert np.bincount(sample.y.reshape(-1, 2).sum(1)) / 10_000 == pytest.approx([0.7, 0.2, 0.1], abs=0.015)


@pytest.mark.parametrize("lengths", [[3001], [7] * 500, [10_000_000], [13] * 100_000])
def test_stretches_of_a_symmetric_channel_follow_their_error_counts(lengths):
    channel = example("binary-symmetric", p=0.1)
    test = simulated(channel, lengths)
    starts, stops, means = statistics.stretches(channel, test, "lower-bound")
    errors = np.array([np.mean(test.x[a:b] != test.y[a:b]) for a, b in zip(starts, stops, strict=True)])
    assert means == pytest.approx(1 + errors * np.log2(0.1) + (1 - errors) * np.log2(0.9))
    assert (stops - starts).sum() <= 1_000_000 and stops[-1] > 0.96 * len(test)
    assert len(lengths) == 1 or not (np.append(starts, stops) % lengths[0]).any()


@pytest.mark.parametrize(
    ("kind", "sizes", "lengths"),
    [
        (FiniteStateChannel, (2, 256, 3), [3000]),
        (FiniteStateChannel, (256, 256, 1), [3000]),
        (FiniteStateChannel, (1, 2, 32), [20] * 100),
        (QuantumStateChannel, (18, 2, 2), [2] * 500),
    ],
)
def test_true_models_of_other_shapes_fit_their_own_records(kind, sizes, lengths):
    channel = kind(*sizes, seed=0)
    with torch.no_grad():
        channel.factor.pow_(3)  # so that the outputs are not all equally likely
    result = result_of(channel, simulated(channel, lengths))
    drawn = [plot(result, axis()) for plot in CHECKS]
    assert all(len(observed(ax)) for ax in drawn)
    assert sum(len(points(ax, "outside the range")) for ax in drawn) <= 5
