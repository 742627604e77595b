import numpy as np
import oracles
import pytest
import torch

from qsclearn import QuantumStateChannel
from qsclearn.channels import constraints


def perturbed(size, noise, outputs=2, rank=None):
    """Complex positive matrices at about `noise` from a valid channel."""
    kraus = oracles.random_model("quantum", 0, 2, outputs, size, rank or size * size).kraus
    return oracles.choi_matrices(kraus + noise * oracles.gaussian(np.random.default_rng(1), *kraus.shape))


@pytest.mark.parametrize(
    ("size", "noise", "outputs"),
    [(1, 0.2, 2), (2, 0.02, 2), (2, 0.5, 2), (2, 0.2, 1), (3, 0.1, 3), (4, 0.02, 2)],
)
def test_the_layer_finds_the_nearest_channel_in_silence(size, noise, outputs, capfd, recwarn):
    target = perturbed(size, noise, outputs)
    found = constraints.project(torch.from_numpy(target))
    np.testing.assert_allclose(found, oracles.nearest_channel(target), atol=1e-8)
    assert oracles.invalidity(constraints.repair(found).numpy()) < 1e-12
    assert capfd.readouterr() == ("", "")
    assert not recwarn.list


@pytest.mark.parametrize("rank", [1, 4])
def test_a_valid_channel_stays_where_it_is(rank):
    target = torch.tensor(perturbed(2, 0, rank=rank), requires_grad=True)
    found = constraints.project(target)
    found.abs().square().sum().backward()
    np.testing.assert_allclose(found.detach(), target.detach(), atol=1e-8)
    assert target.grad.isfinite().all()


@pytest.mark.parametrize("noise", [0, 0.02, 0.3])
def test_the_layers_gradient_matches_differences_of_dykstras_projection(noise):
    target = perturbed(2, noise)
    weights, step = oracles.gaussian(np.random.default_rng(2), 2, *target.shape)
    step = 1e-7 * (step + step.conj().swapaxes(-1, -2))
    change = oracles.nearest_channel(target + step) - oracles.nearest_channel(target - step)
    leaf = torch.tensor(target, requires_grad=True)
    (constraints.project(leaf) * torch.from_numpy(weights)).real.sum().backward()
    assert np.vdot(leaf.grad.numpy(), step).real == pytest.approx((change * weights).real.sum() / 2, rel=1e-4)


def test_a_layer_first_used_for_inference_can_still_train():
    constraints._layer.cache_clear()
    channel = QuantumStateChannel(2, 2, 2, constraint="cvxpylayers", seed=0)
    with torch.inference_mode():
        inferred = channel.choi()
    with torch.no_grad():
        torch.testing.assert_close(channel.choi(), inferred)
    channel.choi().abs().sum().backward()
    assert channel.factor.grad.norm() > 0


@pytest.mark.parametrize("constraint", constraints.CONSTRAINTS)
def test_leading_dimensions_hold_separate_channels(constraint):
    channel = QuantumStateChannel(2, 2, 2, constraint=constraint, seed=0)
    generator = torch.Generator().manual_seed(0)
    factors, starts = (p + 0.1 * torch.randn(3, 1, *p.shape, generator=generator) for p in channel._factors())
    factors = factors.detach().index_fill(0, torch.tensor(2), torch.nan)
    together = channel._assemble(factors, starts)
    for k in range(2):
        alone = channel._assemble(factors[k, 0], starts[k, 0])
        torch.testing.assert_close((together.tensor[k, 0], together.start[k, 0]), alone[:2])
    assert together.tensor[2].isnan().all()


def test_an_unfinished_solve_never_passes_for_a_channel(monkeypatch):
    monkeypatch.setitem(constraints._SOLVER, "max_iters", 5)
    assert constraints.project(torch.from_numpy(perturbed(2, 0.5))).isnan().all()


@pytest.mark.parametrize("scale", [1e-4, 1, 1e4])
def test_normalize_is_exact_and_stays_triangular(scale):
    factor = torch.from_numpy(scale * oracles.gaussian(np.random.default_rng(0), 2, 3, 9, 4)).tril()
    found = constraints.normalize(factor)
    assert oracles.invalidity((found @ found.mH).numpy()) < 1e-13
    assert not found.triu(1).any()
    torch.testing.assert_close(constraints.normalize(found), found)


def test_normalize_gives_nan_where_no_channel_exists():
    assert constraints.normalize(torch.zeros(1, 2, 4, 4, dtype=torch.complex128)).isnan().all()
