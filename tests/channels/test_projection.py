"""The layer with its Newton solvers, against Dykstra's method, diffcp, differences and closed forms."""

import subprocess
import sys

import numpy as np
import oracles
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from qsclearn.channels import constraints, projection
from qsclearn.channels.projection import dual, interface, newton, programs
from qsclearn.channels.projection.request import Request
from qsclearn.errors import InputError

NAMED = [(), ("unital",), ("ppt",), ("ppt", "unital")]


def no_constraint(choi):
    """Sends the program to diffcp."""
    return []


def perturbed(size, noise, outputs=2, rank=None, inputs=2, seed=0):
    """Complex positive matrices at about `noise` from a valid channel."""
    kraus = oracles.random_model("quantum", seed, inputs, outputs, size, rank or size * size).kraus
    noise = noise * oracles.gaussian(np.random.default_rng(seed + 1), *kraus.shape)
    return oracles.choi_matrices(kraus + noise)


def hermitian(seed, shape):
    drawn = oracles.gaussian(np.random.default_rng(seed), *shape)
    return (drawn + drawn.conj().swapaxes(-1, -2)) / 2


def project(target, subject_to=()):
    return projection.project(torch.from_numpy(target), subject_to).numpy()


def value_and_gradient(target, subject_to=()):
    """P, and the gradient of <W, P> for a fixed W."""
    leaf = torch.tensor(target, requires_grad=True)
    found = projection.project(leaf, subject_to)
    (found * torch.from_numpy(hermitian(2, target.shape)).conj()).real.sum().backward()
    return found.detach().numpy(), leaf.grad.numpy()


def difference(function, target, direction, step):
    """The central difference of <W, function> along `direction`."""
    change = function(target + step * direction) - function(target - step * direction)
    return np.vdot(hermitian(2, target.shape), change).real / (2 * step)


def violation(choi, subject_to):
    size = round(choi.shape[-1] ** 0.5)
    blocks = choi.reshape(*choi.shape[:2], *[size] * 4)
    found = [oracles.invalidity(choi)]
    if "unital" in subject_to:
        found.append(np.abs(np.einsum("xyiaib->xab", blocks) - np.eye(size)).max())
    if "ppt" in subject_to:
        found.append(-np.linalg.eigvalsh(blocks.swapaxes(3, 5).reshape(choi.shape)).min())
    return max(found)


@pytest.mark.parametrize(
    ("size", "noise", "outputs"),
    [
        (1, 0.2, 2),
        (1, 0.2, 1),
        (2, 0.02, 2),
        (2, 0.5, 2),
        (2, 0.2, 1),
        (2, 0.05, 70),
        (3, 0.1, 3),
        (4, 0.02, 8),
    ],
)
def test_the_layer_finds_dykstras_projection_in_silence(size, noise, outputs, capfd, recwarn):
    target = perturbed(size, noise, outputs)
    found = project(target)
    np.testing.assert_allclose(found, oracles.nearest_channel(target), atol=1e-10, rtol=0)
    assert oracles.invalidity(found) < 2e-12
    assert oracles.invalidity(constraints.repair(torch.from_numpy(found)).numpy()) < 1e-12
    assert capfd.readouterr() == ("", "")
    assert not recwarn.list


@pytest.mark.parametrize("subject_to", NAMED)
@pytest.mark.parametrize(("size", "noise", "rank"), [(2, 0.02, 4), (2, 1, 4), (2, 0.1, 1), (3, 0.1, 9)])
def test_value_and_gradient_match_diffcp(size, noise, rank, subject_to):
    target = perturbed(size, noise, rank=rank, inputs=1)
    value, gradient = value_and_gradient(target, subject_to)
    expected = value_and_gradient(target, (*subject_to, no_constraint))
    np.testing.assert_allclose(value, expected[0], atol=1e-7, rtol=0)
    np.testing.assert_allclose(gradient, expected[1], atol=1e-4, rtol=0)
    assert violation(value, subject_to) < 1e-11


def test_two_qubits_with_eight_outputs_match_diffcp():
    target = perturbed(4, 0.05, outputs=8, rank=4, inputs=1)
    found, expected = value_and_gradient(target), value_and_gradient(target, (no_constraint,))
    np.testing.assert_allclose(found[0], expected[0], atol=1e-8, rtol=0)
    np.testing.assert_allclose(found[1], expected[1], atol=1e-4, rtol=0)


@pytest.mark.parametrize(("noise", "rank"), [(0, 4), (0.02, 4), (0.3, 4), (0.3, 1)])
def test_the_gradient_matches_differences_of_dykstras_projection(noise, rank):
    target = perturbed(2, noise, rank=rank)
    direction = hermitian(3, target.shape)
    expected = difference(oracles.nearest_channel, target, direction, 1e-6)
    assert np.vdot(value_and_gradient(target)[1], direction).real == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("subject_to", NAMED)
@pytest.mark.parametrize("scale", [0.1, 100])
def test_the_gradient_matches_differences_far_from_a_channel(scale, subject_to):
    target, direction = scale * hermitian(4, (2, 2, 3, 4, 4))
    expected = difference(lambda choi: project(choi, subject_to), target, direction, 1e-6)
    found = np.vdot(value_and_gradient(target, subject_to)[1], direction).real
    assert found == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(("size", "rank"), [(2, 1), (2, 2), (4, 3)])
def test_at_a_valid_channel_of_low_rank_the_gradient_is_exact_along_valid_channels(size, rank):
    """The projection has a kink there, so other directions have only one-sided derivatives."""
    factor = torch.from_numpy(oracles.gaussian(np.random.default_rng(0), 2, 2, size * size, rank))
    weights = torch.from_numpy(hermitian(2, (2, 2, size * size, size * size)))
    gradients = []
    for apply in (projection.project, lambda choi: choi):
        leaf = factor.clone().requires_grad_()
        valid = constraints.normalize(leaf)
        found = apply(valid @ valid.mH)
        torch.testing.assert_close(found, valid @ valid.mH, atol=1e-12, rtol=0)
        gradients += torch.autograd.grad((found * weights).real.sum(), leaf)
    torch.testing.assert_close(*gradients, atol=1e-9, rtol=0)


@pytest.mark.parametrize("subject_to", NAMED)
@pytest.mark.parametrize("level", [0, -3, 50])
def test_a_multiple_of_the_identity_goes_to_the_depolarising_channel(level, subject_to):
    identity = np.tile(np.eye(4, dtype=complex), (2, 3, 1, 1))
    value, gradient = value_and_gradient(level * identity, subject_to)
    np.testing.assert_allclose(value, identity / 6, atol=1e-11, rtol=0)
    assert np.isfinite(gradient).all()


@pytest.mark.parametrize("size", [2, 3])
def test_the_nearest_ppt_channel_to_the_identity_is_the_isotropic_one_of_fidelity_one_over_d(size):
    vector = np.eye(size, dtype=complex).ravel()
    perfect = np.outer(vector, vector)[None, None]
    expected = (perfect + np.eye(size * size)) / (size + 1)
    np.testing.assert_allclose(project(perfect, ("ppt",)), expected, atol=1e-10, rtol=0)


@pytest.mark.parametrize("subject_to", NAMED)
def test_a_memory_of_size_one_is_projected_on_the_simplex(subject_to):
    target = np.array([0.9, 0.5, -0.1], complex).reshape(1, 3, 1, 1)
    np.testing.assert_allclose(project(target, subject_to).ravel(), [0.7, 0.3, 0], atol=1e-12)


@pytest.mark.parametrize("subject_to", NAMED[2:])
def test_a_degenerate_target_still_gives_a_feasible_channel(subject_to):
    value, gradient = value_and_gradient(perturbed(3, 0.01, rank=1, inputs=1), subject_to)
    assert violation(value, subject_to) < 1e-12
    assert np.isfinite(gradient).all()


@given(
    seed=st.integers(0, 1000),
    size=st.integers(1, 2),
    outputs=st.integers(1, 3),
    scale=st.sampled_from([0.01, 1, 100]),
    subject_to=st.sampled_from(NAMED),
)
def test_idempotence_and_the_variational_inequality(seed, size, outputs, scale, subject_to):
    targets = scale * hermitian(seed, (3, outputs, size * size, size * size))
    found = project(targets, subject_to)
    assert violation(found, subject_to) < 1e-9
    np.testing.assert_allclose(project(found, subject_to), found, atol=1e-8, rtol=0)
    for other in found[1:]:
        assert np.vdot(targets[0] - found[0], other - found[0]).real < 1e-8 * scale


@pytest.mark.parametrize("subject_to", [*NAMED, (no_constraint,)])
@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e200])
def test_a_bad_member_is_nan_and_leaves_the_others_alone(bad, subject_to):
    targets = np.array([[perturbed(2, noise)] for noise in (0.02, 0.1, 0.5)])
    targets[1, 0, 0, 0, 0, 0] = bad
    leaf = torch.tensor(targets, requires_grad=True)
    found = projection.project(leaf, subject_to)
    found.abs().square().sum().backward()
    assert found[1].isnan().all()
    assert not leaf.grad[1].any()
    alone = torch.tensor(targets[2, 0], requires_grad=True)
    expected = projection.project(alone, subject_to)
    expected.abs().square().sum().backward()
    torch.testing.assert_close((found[2, 0], leaf.grad[2, 0]), (expected, alone.grad), atol=1e-6, rtol=0)


@pytest.mark.parametrize("subject_to", NAMED)
def test_an_unfinished_solve_never_passes_for_a_channel(subject_to, monkeypatch):
    monkeypatch.setattr(newton, "MAX_STEPS", 1)
    value, gradient = value_and_gradient(perturbed(2, 0.5), subject_to)
    assert np.isnan(value).all()
    assert not gradient.any()


def test_a_failed_input_fails_its_whole_member_and_no_other(monkeypatch):
    monkeypatch.setattr(newton, "MAX_STEPS", 0)
    targets = np.array([perturbed(2, 0), perturbed(2, 0)])
    targets[1, 1] = perturbed(2, 0.5)[1]
    value, gradient = value_and_gradient(targets)
    np.testing.assert_allclose(value[0], targets[0], atol=1e-12)
    assert np.isnan(value[1]).all()
    assert np.linalg.norm(gradient[0]) > 1
    assert not gradient[1].any()


@pytest.mark.parametrize("subject_to", NAMED)
def test_solving_in_groups_changes_nothing(subject_to, monkeypatch):
    target = perturbed(2, 0.2, outputs=3)
    expected = value_and_gradient(target, subject_to)
    for module in (newton, dual):
        monkeypatch.setattr(module, "GROUP_ENTRIES", 1)
    np.testing.assert_allclose(value_and_gradient(target, subject_to), expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize("subject_to", [(), ("ppt",)])
def test_a_layer_first_used_for_inference_can_still_train(subject_to):
    interface.layer.cache_clear()
    target = perturbed(2, 0.1)
    with torch.inference_mode():
        inferred = project(target, subject_to)
    with torch.no_grad():
        projection.project(torch.tensor(target, requires_grad=True), subject_to)
    value, gradient = value_and_gradient(target, subject_to)
    np.testing.assert_array_equal(value, inferred)
    assert np.linalg.norm(gradient) > 1


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("subject_to", NAMED)
def test_the_newton_solvers_solve_the_program_that_their_layer_states(subject_to):
    choi = perturbed(2, 0.3, inputs=1)
    stated = programs.quadratic(Request("unital" in subject_to, "ppt" in subject_to), 2, 2)
    for problem, target, nearest in [stated] if subject_to else [stated, projection.program(2, 2)]:
        target.value = (choi.real + choi.imag).reshape(target.shape)
        problem.solve(solver="SCS", eps=1e-10)
        found = project(choi, subject_to)
        np.testing.assert_allclose(nearest.value, (found.real + found.imag).reshape(target.shape), atol=1e-7)


@pytest.mark.parametrize(
    ("subject_to", "shape", "message"),
    [
        (("unitary",), (2, 2, 2), "'unital', 'ppt' or a function.*got 'unitary'"),
        ((3,), (2, 2, 2), "or a function.*got 3"),
        ("ppt", (2, 2, 2), "tuple or list"),
        ((), (2, 2, 16), "too large for the cvxpylayers layer"),
        ((), (2, 512, 8), "too large for the cvxpylayers layer"),
        (("ppt",), (2, 2, 8), "too large for 'ppt'"),
        ((no_constraint,), (8, 8, 4), "too large for a function"),
    ],
)
def test_check_names_the_cause(subject_to, shape, message):
    with pytest.raises(InputError, match=message):
        projection.check(subject_to, *shape)


def test_importing_and_checking_names_do_not_import_cvxpy():
    code = "import sys, qsclearn.channels.projection as p; p.check(('unital', 'ppt'), 2, 2, 2)"
    code += "; print('cvxpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


@pytest.mark.parametrize("subject_to", [(), (no_constraint,)], ids=["newton", "diffcp"])
def test_a_second_derivative_is_refused_and_never_taken_for_zero(subject_to):
    choi, scale = (
        torch.as_tensor(perturbed(2, 0.3)),
        torch.tensor(1.0, dtype=torch.float64, requires_grad=True),
    )

    def entry(scale):
        return projection.project(choi * scale**2, subject_to)[0, 0, 0, 0].real

    (slope,) = torch.autograd.grad(entry(scale), scale, create_graph=True)
    assert slope.item() == pytest.approx((entry(1 + 1e-3) - entry(1 - 1e-3)).item() / 2e-3, abs=1e-3)
    with pytest.raises(InputError, match="no second derivatives"):
        torch.autograd.grad(slope, scale)
    with pytest.raises(InputError, match=r"under torch\.func"):
        torch.func.grad(entry)(scale.detach())
