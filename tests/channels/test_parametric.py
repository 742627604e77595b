"""A user's function gives the channel's law, and is refused with the condition that it breaks."""

import numpy as np
import oracles
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import qsclearn
from experiments.own_models import Bursts, DrivenQubit, PreparedQubit
from qsclearn import InputError, ParametricChannel


def written(size=2, **methods):
    """A channel whose methods give these values."""
    members = {name: lambda self, value=value: value for name, value in methods.items()}
    return type("Mine", (ParametricChannel,), members)(inputs=2, outputs=2, size=size)


@given(st.integers(0, 1000), st.sampled_from(["kraus", "choi", "law"]))
def test_each_method_gives_the_enumerated_law(seed, method):
    truth = oracles.random_model("classical" if method == "law" else "quantum", seed)
    values = truth.law if method == "law" else truth.kraus
    values = oracles.choi_matrices(values) if method == "choi" else values
    channel = written(**{method: torch.tensor(values), "initial_state": torch.tensor(truth.state)})
    oracles.assert_same_law(channel, truth.probability, length=2)


def test_lists_of_kraus_operators_may_differ_in_length():
    root, zero = np.sqrt(0.25) * np.eye(2), []
    channel = written(kraus=[[[root, root, root], root], [zero, np.eye(2)]])
    assert oracles.probability(channel, [0, 1], [0, 1]) == pytest.approx(0.75)


def test_the_gradient_is_that_of_finite_differences():
    record, step = qsclearn.simulate(PreparedQubit(), 5, shots=50, seed=0), 1e-3
    channel = PreparedQubit().double()
    channel.log_likelihood(record).backward()
    for parameter in channel.parameters():
        ends = []
        for change in step, -2 * step:
            parameter.data += change
            ends.append(channel.log_likelihood(record).item())
        parameter.data += step
        assert parameter.grad.item() == pytest.approx((ends[0] - ends[1]) / (2 * step), rel=2e-3, abs=1e-4)


@pytest.mark.parametrize("kind", [DrivenQubit, Bursts])
def test_a_saved_model_is_an_ordinary_one_with_the_same_law(kind, tmp_path):
    kind().save(tmp_path / "model.npz")
    loaded, record = qsclearn.load(tmp_path / "model.npz"), qsclearn.simulate(kind(), 200, seed=0)
    assert type(loaded) in (qsclearn.QuantumStateChannel, qsclearn.FiniteStateChannel)
    assert loaded.log_likelihood(record).item() == pytest.approx(
        kind().log_likelihood(record).item(), abs=1e-7
    )
    assert qsclearn.compare(kind(), loaded).distances.max() < 1e-3


HALVES = torch.eye(2).expand(2, 2, 1, 2, 2) / np.sqrt(2)
TRANSPOSE = torch.eye(4)[[0, 2, 1, 3]].expand(2, 2, 4, 4) / 2  # positive, but not completely
EVEN = torch.full((2, 2, 2, 2), 0.25)
FAULTS = {
    r"kraus\(\)\[0\] is not trace-preserving.* 0.21": {"kraus": 1.1 * HALVES},
    r"choi\(\)\[0, 0\] is not positive semidefinite.* 0.5": {"choi": TRANSPOSE},
    r"must have shape \[x, y, k, d, d\]": {"kraus": HALVES[:1]},
    "NaN": {"kraus": HALVES * torch.nan},
    r"sum of Mine.law\(\).* off by 1": {"law": 2 * EVEN},
    "below zero by 0.25": {"law": EVEN + torch.tensor([0.5, -0.5])[:, None]},
    "must be real": {"law": EVEN + 0j},
    r"initial_state\(\) is not of trace 1": {"kraus": HALVES, "initial_state": torch.eye(2)},
    "must give a tensor": {"law": None},
    "it has kraus and law": {"kraus": HALVES, "law": EVEN},
    "it has none": {},
}


@pytest.mark.parametrize("message", FAULTS)
def test_an_invalid_function_is_refused_with_its_condition(message):
    with pytest.raises(InputError, match=message):
        qsclearn.simulate(written(**FAULTS[message]), 10)


def test_a_parameter_that_leaves_its_range_is_refused_in_a_loop_of_ones_own():
    channel = Bursts()
    channel.enter = nn.Parameter(torch.tensor(1.2))
    with pytest.raises(InputError, match="below zero"):
        channel.log_prob(torch.zeros(1, 3, dtype=int), torch.zeros(1, 3, dtype=int))
