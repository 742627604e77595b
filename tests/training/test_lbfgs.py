import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LbfgsInvHessProduct

from qsclearn.training import lbfgs


def with_gradient(function):
    def evaluate(points):
        with torch.enable_grad():
            points = points.detach().requires_grad_()
            loss = function(points)
            return loss.detach(), torch.autograd.grad(loss.sum(), points)[0]

    return evaluate


def descend(function, points, steps):
    evaluate = with_gradient(function)
    state = lbfgs.begin(points, evaluate)
    for _ in range(steps):
        lbfgs.advance(state, evaluate)
    return state


def rosenbrock(p):
    return (100 * (p[:, 1:] - p[:, :-1] ** 2) ** 2 + (1 - p[:, :-1]) ** 2).sum(1)


def test_each_problem_reaches_rosenbrocks_minimum_as_it_would_alone():
    points = torch.tensor([[-1.2, 1.0], [2.0, 2.0], [0.3, -1.0]], dtype=torch.float64)
    state = descend(rosenbrock, points, 150)
    assert torch.allclose(state["point"], torch.ones_like(points), atol=1e-6)
    assert (lbfgs.progress(state) < 1e-10).all()
    together, alone = descend(rosenbrock, points, 12), descend(rosenbrock, points[1:2], 12)
    assert torch.allclose(together["point"][1], alone["point"][0], atol=1e-9)
    assert lbfgs.progress(together).isinf().all()


@given(st.integers(0, 1000), st.integers(3, 40))
def test_the_direction_is_scipys_two_loop_recursion(seed, steps):
    rng = np.random.default_rng(seed)
    scales = torch.from_numpy(10 ** rng.uniform(0, 3, 60))
    state = descend(
        lambda p: (scales * (p - 1) ** 2).sum(1), torch.from_numpy(rng.normal(size=(1, 60))), steps
    )
    oldest = steps % state["moves"].shape[1]
    moves, changes = (state[key][0].roll(-oldest, 0).numpy() for key in ("moves", "changes"))
    used, scale = moves.any(1), float(state["scale"])
    expected = -scale * LbfgsInvHessProduct(moves[used], scale * changes[used]).matvec(
        state["gradient"][0].numpy()
    )
    np.testing.assert_allclose(lbfgs._direction(state, oldest)[0], expected, rtol=1e-7, atol=1e-11)


def test_a_step_onto_nan_is_rejected_and_spares_the_other_problems():
    points = torch.tensor([[5.0], [-1.0]], dtype=torch.float64)
    state = descend(lambda p: (100 * (p - 4) - (p - 4).log()).sum(1), points, 80)
    assert abs(state["point"][0, 0] - 4.01) < 1e-6
    assert state["loss"][1] == torch.inf and state["point"].isfinite().all()


def test_a_step_reads_nothing_back_from_the_device():
    evaluate = with_gradient(rosenbrock)
    state = lbfgs.begin(torch.ones(3, 5, dtype=torch.float64, device="meta"), evaluate)
    lbfgs.advance(state, evaluate)
    assert {value.device.type for key, value in state.items() if key != "count"} == {"meta"}


@given(st.integers(0, 1000), st.integers(1, 60))
def test_the_compiled_step_is_the_one_in_torch(seed, steps):
    def walled(p):  # so that some steps are rejected, some are not finite, and one problem never is
        return rosenbrock(p) - (p[:, 0] + 1.3).log()

    points = torch.from_numpy(np.random.default_rng(seed).normal(size=(6, 5))).clamp(min=-1.29)
    points[0, 0] = -2
    compiled = descend(walled, points, steps)
    plain, slot = {key: value.clone() for key, value in compiled.items()}, steps % lbfgs._HISTORY
    lbfgs._advance_compiled(compiled, with_gradient(walled), slot)
    lbfgs._advance_in_torch(plain, with_gradient(walled), slot)
    for key in lbfgs._KERNEL_STATE:
        torch.testing.assert_close(compiled[key][1:], plain[key][1:], rtol=1e-5, atol=1e-9, msg=key)
    assert torch.equal(compiled["point"][0], points[0]) and compiled["loss"][0] == torch.inf
