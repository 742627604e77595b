"""The tests of a discrete model's residuals."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qsclearn import FiniteStateChannel, QuantumStateChannel, Record, example, simulate
from qsclearn.fitting.proposers.structure import significance

FLIPS = example("binary-symmetric", p=0.1)


def structure(channel, record):
    return significance(channel, channel.metadata.coding.encode(record))


def test_the_true_channel_seldom_shows_structure_and_hardly_ever_clearly():
    channels = (
        example("binary-symmetric", p=0.003),
        example("gilbert-elliott"),
        example("intersymbol-interference"),
        example("quantum-gilbert-elliott", qubits=2),
        QuantumStateChannel(3, 12, 2, rank=1, seed=0),
    )
    found = np.array(
        [structure(each, simulate(each, 8000, seed=seed)) for each in channels for seed in range(8)]
    )
    assert (found > 0).mean() <= 0.25 and (found > 1.2).sum() <= 1


@pytest.mark.parametrize(
    "added",
    [
        lambda x, t: 0.04 * np.cos(0.7 * t + np.random.default_rng(1).normal(0, 0.1, len(t)).cumsum()),
        lambda x, t: 0.06 * (np.roll(x, 1) ^ np.roll(x, 3)) - 0.03,
        lambda x, t: 0.08 * (t // 200 % 2) - 0.04,
    ],
    ids=["a drifting oscillation", "the parity of two inputs", "slow changes"],
)
def test_a_weak_change_of_the_error_rate_shows_clearly(added, rng):
    x = rng.integers(2, size=30_000)
    assert structure(FLIPS, Record(x, x ^ (rng.random(len(x)) < 0.1 + added(x, np.arange(len(x)))))) > 1.2


def test_shots_show_an_error_rate_that_depends_on_the_place(rng):
    x = rng.integers(2, size=(3000, 5))
    assert structure(FLIPS, Record(x, x ^ (rng.random(x.shape) < [0.14, 0.09, 0.09, 0.09, 0.09]))) > 1.2


@settings(max_examples=15)
@given(st.integers(1, 3), st.integers(1, 10), st.integers(2, 300), st.integers(0, 99))
def test_any_alphabet_and_length_gives_a_number(inputs, outputs, length, seed):
    channel = FiniteStateChannel(inputs, outputs, 2, seed=seed)
    assert structure(channel, simulate(channel, length, seed=seed)) < 6


def test_hidden_change_is_the_chance_of_a_move_that_the_record_does_not_show():
    bursts = example("gilbert-elliott", good_to_bad=0.02, bad_to_good=0.1)
    assert bursts.hidden_change() == pytest.approx(0.06)
    assert example("intersymbol-interference").hidden_change() == pytest.approx(0, abs=1e-12)
    dephasing = [[[np.sqrt(0.9) * np.eye(2), np.sqrt(0.1) * np.diag([1, -1])]]]
    assert QuantumStateChannel.from_kraus(dephasing).hidden_change() == pytest.approx(0.1)
    assert example("quantum-gilbert-elliott").hidden_change() == pytest.approx(0, abs=1e-12)
