"""The closed form of the trace constraint, and channels behind the layer."""

import cvxpy as cp
import numpy as np
import oracles
import pytest
import torch

import qsclearn
from qsclearn import ChannelModule, InputError, QuantumStateChannel
from qsclearn.channels import constraints
from qsclearn.channels.families import CONSTRAINTS


@pytest.mark.parametrize("constraint", CONSTRAINTS)
def test_leading_dimensions_hold_separate_channels(constraint):
    channel = QuantumStateChannel(2, 2, 2, constraint=constraint, seed=0)
    points = channel.point() + 0.1 * torch.randn(3, 1, 136, generator=torch.Generator().manual_seed(0))
    points[2] = torch.nan
    together = channel.distribution(points)
    for k in range(2):
        alone = channel.distribution(points[k, 0])
        torch.testing.assert_close((together.tensor[k, 0], together.start[k, 0]), alone[:2])
    assert together.tensor[2].isnan().all()


def rarely_one(choi):
    return [cp.real(cp.trace(choi[0][1])) / 2 <= 0.05]


def blocks(channel):
    return channel.choi().detach().numpy().reshape(2, 2, 2, 2, 2, 2)


VIOLATIONS = {
    "unital": lambda j: np.abs(np.einsum("xyiaib->xab", j) - np.eye(2)).max(),
    "ppt": lambda j: -np.linalg.eigvalsh(j.transpose(0, 1, 4, 3, 2, 5).reshape(2, 2, 4, 4)).min(),
    rarely_one: lambda j: np.einsum("iaia->", j[0, 1]).real / 2 - 0.05,
}


@pytest.mark.parametrize("further", VIOLATIONS, ids=["unital", "ppt", "function"])
def test_further_constraints_hold_while_an_optimiser_pulls_against_them(further, tmp_path):
    stay, emit = np.diag([1, 0.6]), np.array([[0, 0.8], [0, 0]])
    pulse = np.array([[0.6, 0.8j], [0.8j, 0.6]])
    truth = QuantumStateChannel.from_kraus([[pulse @ stay, pulse @ emit], [stay, emit]])
    assert VIOLATIONS[further](blocks(truth)) > 0.1
    record, channel = (
        qsclearn.simulate(truth, 2000, seed=0),
        QuantumStateChannel(2, 2, 2, subject_to=further, seed=0),
    )
    optimizer, before = torch.optim.Adam(channel.parameters(), lr=0.05), channel.log_likelihood(record).item()
    for _ in range(12):
        optimizer.zero_grad()
        (-channel.log_likelihood(record)).backward()
        optimizer.step()
        assert VIOLATIONS[further](blocks(channel)) < 1e-7 and channel.constraint_residual() < 1e-7
    assert channel.log_likelihood(record).item() > before + 0.05
    channel.save(tmp_path / "model.npz")
    module = ChannelModule(channel)
    checkpoint = {"state_dict": module.state_dict()}
    module.on_save_checkpoint(checkpoint)
    torch.save(checkpoint | {"pytorch-lightning_version": "2.6.6"}, tmp_path / "model.ckpt")
    for again in (
        qsclearn.load(tmp_path / "model.npz"),
        ChannelModule.load_from_checkpoint(tmp_path / "model.ckpt").channel,
    ):
        np.testing.assert_allclose(blocks(again), blocks(channel), atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subject_to": "separable"}, "takes unital, ppt or"),
        ({"subject_to": "ppt", "constraint": "normalize"}, "needs the layer"),
        ({"subject_to": lambda choi: [cp.real(cp.trace(choi[0][0])) >= 3]}, "meet"),
    ],
)
def test_constraints_that_cannot_hold_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        QuantumStateChannel(2, 2, 2, **options)


def test_the_closed_form_never_stands_in_for_further_constraints():
    channel = QuantumStateChannel(2, 2, 2, subject_to="unital", seed=0)
    channel.constraint = "normalize"
    with pytest.raises(InputError, match="needs the layer"):
        channel.log_likelihood(qsclearn.Record([0, 1], [0, 1]))


@pytest.mark.parametrize("scale", [1e-4, 1, 1e4])
def test_normalize_is_exact_and_stays_triangular(scale):
    factor = torch.from_numpy(scale * oracles.gaussian(np.random.default_rng(0), 2, 3, 9, 4)).tril()
    found = constraints.normalize(factor)
    assert oracles.invalidity((found @ found.mH).numpy()) < 1e-13
    assert not found.triu(1).any()
    torch.testing.assert_close(constraints.normalize(found), found)


def test_normalize_gives_nan_where_no_channel_exists():
    assert constraints.normalize(torch.zeros(1, 2, 4, 4, dtype=torch.complex128)).isnan().all()
