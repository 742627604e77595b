"""Users' own constraints, which go through diffcp."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import oracles
import pytest
import scs
import torch

from qsclearn.channels import projection
from qsclearn.channels.projection import general
from qsclearn.errors import InputError

TARGET = oracles.choi_matrices(oracles.random_model("quantum", 0, rank=1).kraus * 1.2)


def project(target, *subject_to):
    return projection.project(torch.as_tensor(target), subject_to)


def weight(matrix):
    return cp.real(cp.trace(matrix))


def shared(choi):
    return [choi[0][y] == choi[1][y] for y in range(2)]


def natural(choi):
    transposed = cp.partial_transpose(choi[0][0], (2, 2), 0)
    return [weight(choi[0][1]) <= 0.2, choi[0][0] == choi[1][1], transposed >> 0]


@dataclass
class Bound:
    """A callable that cannot be hashed."""

    most: float

    def __call__(self, choi):
        return weight(choi[0][1]) <= self.most


def test_inputs_forced_to_agree_get_the_projection_of_their_mean(capfd, recwarn):
    projection.check((shared,), 2, 2, 2)
    expected = oracles.nearest_channel(TARGET.mean(0, keepdims=True)).repeat(2, 0)
    np.testing.assert_allclose(project(TARGET, shared), expected, atol=1e-8)
    assert capfd.readouterr() == ("", "")
    assert not recwarn.list


def test_the_named_constraints_written_out_give_the_same_channel():
    def written(choi):
        unital = [cp.partial_trace(sum(row), (2, 2), 0) == np.eye(2) for row in choi]
        return unital + [cp.partial_transpose(matrix, (2, 2), 0) >> 0 for row in choi for matrix in row]

    np.testing.assert_allclose(project(TARGET, written), project(TARGET, "unital", "ppt"), atol=1e-7)


def test_a_function_sees_the_matrices_and_not_their_conjugates():
    found = project(TARGET, lambda choi: choi[1][0][0, 1] == 0.1 + 0.2j)
    assert found[1, 0, 0, 1].item() == pytest.approx(0.1 + 0.2j, abs=1e-8)


def test_mixed_constraints_hold_and_their_gradient_matches_differences():
    weights, step = torch.from_numpy(oracles.gaussian(np.random.default_rng(2), 2, *TARGET.shape))
    step = 1e-4 * (step + step.mH)
    leaf = torch.tensor(TARGET, requires_grad=True)
    with torch.inference_mode():  # the layer built here must train below
        found = project(TARGET, natural).numpy()
    assert oracles.invalidity(found) < 1e-8
    assert found[0, 1].trace().real == pytest.approx(0.2, abs=1e-8)
    np.testing.assert_allclose(found[0, 0], found[1, 1], atol=1e-8)
    (project(leaf, natural) * weights).real.sum().backward()
    with torch.no_grad():
        change = project(leaf + step, natural) - project(leaf - step, natural)
    expected = (change * weights).real.sum().item() / 2
    assert (leaf.grad.conj() * step).real.sum().item() == pytest.approx(expected, rel=1e-3)


def test_real_auxiliary_variables_and_norms_are_allowed():
    def near_depolarising(choi):
        margin, bound = cp.Variable(nonneg=True), cp.Variable((4, 4), PSD=True)
        return [cp.norm(choi[0][0] - np.eye(4) / 4, "fro") + margin <= 0.1, bound == cp.real(choi[1][1])]

    projection.check((near_depolarising,), 2, 2, 2)
    found = project(TARGET, near_depolarising).numpy()
    assert np.linalg.norm(found[0, 0] - np.eye(4) / 4) == pytest.approx(0.1, abs=1e-8)


@pytest.mark.parametrize("size", [1, 2])
def test_check_reads_a_function_afresh(size):
    bound = Bound(0.2)
    for bound.most in (0.2, 0.1):
        projection.check((bound,), 2, 2, size)
        found = project(np.zeros((2, 2, size**2, size**2), complex), bound)
        assert found[0, 1].trace().real.item() == pytest.approx(bound.most, abs=1e-8)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda choi: choi[2][0] >> 0, "raised IndexError.*x below 2"),
        (lambda: [], "raised TypeError"),
        (lambda choi: None, "must return a cvxpy constraint.*got NoneType"),
        (lambda choi: [True], "must return a cvxpy constraint.*got bool"),
        (lambda choi: cp.norm(choi[0][0], "fro") >= 1, "not convex"),
        (lambda choi: weight(choi[0][0]) == cp.Variable(integer=True), "integer or boolean"),
        (lambda choi: weight(choi[0][0]) == cp.Variable(boolean=True), "integer or boolean"),
        (lambda choi: choi[0][0] == cp.Variable((4, 4), hermitian=True), "'hermitian'.*real variables"),
        (lambda choi: choi[0][0][0, 1] == cp.Variable(complex=True), "'complex'.*real variables"),
        (lambda choi: weight(choi[0][0]) <= cp.Parameter(value=1), "Parameter"),
        (lambda choi: weight(choi[0][0]) >= 3, "No channel of size 2 .* meets subject_to"),
        (lambda choi: weight(choi[0][0]) <= np.nan, "NaN or an infinite"),
    ],
)
def test_check_names_the_cause_in_silence(function, message, capfd, recwarn):
    with pytest.raises(InputError, match=message):
        projection.check((function,), 2, 2, 2)
    assert capfd.readouterr() == ("", "")
    assert not recwarn.list


def test_constraints_that_no_channel_meets_give_nan():
    assert project(TARGET, Bound(-1)).isnan().all()


def test_an_unfinished_solve_never_passes_for_a_channel(monkeypatch):
    monkeypatch.setitem(general.OPTIONS, "max_iters", 5)
    assert project(TARGET, natural).isnan().all()


def test_a_valid_channel_that_misses_a_users_constraint_is_refused(monkeypatch):
    """The solver is made to return a channel whose partial transpose is negative only through Im J."""
    vector = np.array([1, 0, 0, 1j])
    wrong = np.tile(0.4 * np.outer(vector, vector.conj()) + 0.05 * np.eye(4), (2, 2, 1, 1))
    assert oracles.invalidity(wrong) < 1e-15
    solution = torch.from_numpy(wrong.real + wrong.imag).reshape(-1, 4)
    monkeypatch.setattr(general.CvxpyLayer, "forward", lambda *_, **__: (solution,))
    assert project(TARGET, shared).isfinite().all()
    assert project(TARGET, lambda choi: cp.partial_transpose(choi[0][0], (2, 2), 0) >> 0).isnan().all()


def test_an_interrupted_solve_is_a_keyboard_interrupt(monkeypatch):
    monkeypatch.setattr(scs, "solve", lambda *_, **__: {"info": {"status": "interrupted"}})
    with pytest.raises(KeyboardInterrupt):
        project(TARGET, shared)
