"""Successive halving, on problems whose optima are known."""

import math
from types import SimpleNamespace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from qsclearn.search import halving
from qsclearn.training import lbfgs
from qsclearn.training.multistart import _StartsLBFGS


class Wells(nn.Module):
    """Narrow valleys of Rosenbrock's shape. A start's last coordinate is its depth, which can't change."""

    def __init__(self, width):
        super().__init__()
        self.points = nn.Parameter(torch.zeros(width, 7, dtype=torch.float64))
        self.optimizer, self.evaluated = _StartsLBFGS(self), []

    def closure(self):
        self.optimizer.zero_grad()
        points = self.points[: self.optimizer.count]
        p, depth = points[:, :-1], points[:, -1].detach()
        loss = 1e-6 * (100 * (p[:, 1:] - p[:, :-1] ** 2) ** 2 + (1 - p[:, :-1]) ** 2).sum(1) + depth
        self.loss = loss.detach()
        self.evaluated.append(len(loss))
        loss.sum().backward()


def run(depths, max_steps=1000, tolerance=-1, goal=math.inf):
    wells = Wells(len(depths))
    points = torch.cat([torch.full((len(depths), 6), -1.0), torch.tensor(depths)[:, None]], 1).double()
    current = halving.begin(wells.optimizer, points, halving.intervals_for(len(depths), max_steps))
    while True:
        wells.optimizer.step(wells.closure)
        memory = wells.optimizer.memory
        standing = halving.Standing(memory["loss"].tolist(), lbfgs.progress(memory).tolist())
        assert 0 <= halving.fraction_done(current) < 1
        if halving.after_step(current, wells.optimizer, standing, tolerance, goal):
            optima = halving.optima(current, wells.optimizer, standing, tolerance)
            return SimpleNamespace(evaluated=wells.evaluated, optima=optima, curves=current["curves"])


@given(st.permutations(range(24)))
def test_the_deepest_starts_remain_with_their_own_paths_and_curves(order):
    found = run([float(depth) for depth in order], max_steps=3)
    assert [optimum["path"][:, -1].unique().tolist() for optimum in found.optima] == [[0], [1]]
    assert [round(-curve[-1][1]) for curve in found.curves] == order
    assert [len(curve) for curve in found.curves] == [1 + (d < 12) + (d < 6) + (d < 2) for d in order]


def test_dropped_starts_cost_nothing_more():
    assert run(list(map(float, range(24)))).evaluated == [24] * 31 + [12] * 20 + [6] * 40 + [2] * 80


def test_a_round_ends_as_soon_as_all_its_starts_converge():
    found = run([0.0, 1.0, 2.0], tolerance=1)
    assert len(found.evaluated) == 21 and [len(optimum["path"]) for optimum in found.optima] == [1, 1, 1]


def test_the_last_interval_is_cut_short_only_if_the_goal_is_out_of_reach():
    assert len(run([1.0, 2.0], goal=0.5).evaluated) == 101 and len(run([1.0, 2.0], goal=1.5).evaluated) == 171


def test_a_start_without_a_finite_loss_goes_first():
    (best,) = run([float("nan"), 5.0]).optima
    assert best["loss"] == pytest.approx(5, abs=1e-4)
