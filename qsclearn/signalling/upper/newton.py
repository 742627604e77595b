"""Lowering the largest reward, which is convex in the test law's logits, the potentials and the price.

In its place stands the barrier

    min over t of  t - weight * (sum over all heights r of log(t - r)  +  log price)

The *heights* are the rewards' eigenvalues, or their values at a polytope's corners. The barrier's minimum is
within `gap` = weight * (the number of heights) of the best bound. Newton's method follows it as the gap
shrinks. That takes tens of steps, where a method without second derivatives takes thousands.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.linalg import cho_factor, cho_solve
from scipy.special import log_softmax
from torch import nn

from qsclearn.signalling.stages import Stage
from qsclearn.signalling.upper.window import Dual, Window

_FIRST_GAP = 0.01  # nats
_SHRINK = 0.15  # of the gap, once the barrier is near its minimum
_CENTRED = 0.05  # of the gap: the decrease that Newton's method still expects, when it is that near
_MOST_STEPS = 60
_STEPS_IN_EPOCH = 4
_DAMPING = 0.1  # times the weight: the curvature of directions that change no reward, or only ones far below
_HALVINGS = 20


def _level(rewards: np.ndarray, weight: float) -> float:
    """The barrier's t, at which weight * sum 1 / (t - r) is 1. The steps approach it from below."""
    level = rewards.max() + weight
    for _ in range(50):
        shares = weight / (level - rewards)
        total = shares.sum()
        if total < 1 + 1e-6:
            break
        level += weight * total * (total - 1) / np.square(shares).sum()
    return float(level)


def _solved(rows: np.ndarray, diagonal: np.ndarray, target: np.ndarray) -> np.ndarray:
    """(rows' rows + diag(diagonal))**-1 target, by the smaller system: of the rows, or of the columns."""
    if diagonal.min() <= 0:  # by rounding, very near the barrier
        raise np.linalg.LinAlgError("The curvature is not positive.")
    scale = diagonal**-0.5
    rows, target = rows * scale, target * scale
    is_tall = len(rows) >= len(target)
    gram = rows.T @ rows if is_tall else rows @ rows.T
    gram[np.diag_indices_from(gram)] += 1 + 1e-14 * gram.diagonal().max()
    factor = cho_factor(gram.T, overwrite_a=True, check_finite=False)
    if is_tall:
        return scale * cho_solve(factor, target, check_finite=False)
    return scale * (target - rows.T @ cho_solve(factor, rows @ target, check_finite=False))


class Barrier:
    """A function of one vector: the logits, the potentials, and the price of the widest excess."""

    def __init__(self, window: Window, start: Dual) -> None:
        self.window, self.gap = window, _FIRST_GAP
        self._shapes = start.log_law.shape, start.potentials.shape
        self._unit = np.abs(window.excess).max() or 1.0
        self.start = np.concatenate(
            [start.log_law.ravel(), start.potentials.ravel(), [max(start.price * self._unit, _FIRST_GAP)]]
        )
        self._count = window.entropies.heights(window.linear(start)).size

    @property
    def weight(self) -> float:
        return self.gap / self._count

    @property
    def _price_weight(self) -> float:
        return 0.0 if self.window.budget is None else self.weight

    def dual(self, point: np.ndarray) -> Dual:
        logits, potentials = np.split(point[:-1], [math.prod(self._shapes[0])])
        log_law = log_softmax(logits.reshape(self._shapes[0]), 1)
        return Dual(log_law, potentials.reshape(self._shapes[1]).copy(), float(point[-1] / self._unit))

    def value(self, point: np.ndarray) -> float:
        if point[-1] <= 0 or not np.isfinite(point).all():
            return math.inf
        rewards = self.window.entropies.heights(self.window.linear(self.dual(point)))
        level = _level(rewards, self.weight)
        logarithms = self.weight * np.log(level - rewards).sum() + self._price_weight * math.log(point[-1])
        return float(level - logarithms)

    def _jacobian(self, law: np.ndarray) -> np.ndarray:
        """The derivatives of reward - t, as [word, D, column]. The columns are the point's, and then t."""
        window, memory = self.window, self.window.memory
        effects, words, size = window.effects, window.allowed, memory.dimension
        by_logits = law[..., None] * effects.sum(2, keepdims=True) - effects
        pasts, each = self._shapes[1][0], np.arange(len(words))
        by_potentials = np.zeros((len(words), size, pasts, size))
        by_potentials[each, :, words % pasts] = memory.tensor.sum(1).swapaxes(1, 2)[words // pasts]
        by_potentials[each, :, words // memory.inputs] -= np.eye(size)
        by_price_and_level = -np.column_stack([window.excess / self._unit, np.ones(len(words))])
        parts = [
            by_logits.reshape(len(words), -1, size).swapaxes(1, 2),
            by_potentials.reshape(len(words), size, -1),
            memory.identity[:, None] * by_price_and_level[:, None],
        ]
        return np.concatenate(parts, 2)

    def direction(self, point: np.ndarray) -> tuple[np.ndarray, float]:
        """Newton's step, and the barrier's slope along it."""
        window, dual = self.window, self.dual(point)
        linear, law = window.linear(dual), np.exp(dual.log_law)
        level = _level(window.entropies.heights(linear), self.weight)
        states, roots = window.entropies.derivatives(linear, level)
        jacobian = self._jacobian(law)
        rows = roots @ jacobian
        # The gradient and the curvature are both in units of the weight.
        gradient = np.tensordot(states, jacobian, 2)
        gradient[-1] = 0  # t is at its best
        curvature = np.full(len(gradient), _DAMPING)
        if window.budget is not None:
            gradient[-2] -= 1 / point[-1]
            curvature[-2] += 1 / point[-1] ** 2
        # The larger of each word's expected and actual frequency, so that a rare one's logit does not leap.
        actual = (window.effects @ states[:, None, :, None]).sum(0)[..., 0]
        curvature[: law.size] += np.maximum(actual, law * actual.sum(1, keepdims=True)).ravel()
        step = -_solved(rows.reshape(-1, len(gradient)), curvature, gradient)
        return step[:-1], float(self.weight * gradient @ step)

    def improved(self, point: np.ndarray) -> tuple[np.ndarray, bool]:
        """The point after one step, and whether the barrier is then near its minimum, or can't be lowered."""
        try:
            step, slope = self.direction(point)
        except np.linalg.LinAlgError:
            return point, True
        before = self.value(point)
        for length in 0.5 ** np.arange(_HALVINGS):
            if self.value(point + length * step) < before + 0.1 * length * min(slope, 0):
                return point + length * step, -slope < _CENTRED * self.gap
        return point, True


class _Newton(torch.optim.Optimizer):
    def __init__(self, point: nn.Parameter, barrier: Barrier, last_gap: float) -> None:
        super().__init__([point], {"lr": 1.0})  # callbacks expect an "lr"
        self.barrier, self.last_gap, self.steps, self.is_finished = barrier, last_gap, 0, False

    def step(self, closure: Callable[[], Any]) -> None:  # type: ignore[override]
        closure()
        point = self.param_groups[0]["params"][0].detach().numpy()
        for _ in range(_STEPS_IN_EPOCH):
            point[:], is_centred = self.barrier.improved(point)
            self.steps += 1
            self.is_finished = self.steps >= _MOST_STEPS or (is_centred and self.barrier.gap <= self.last_gap)
            if self.is_finished:
                return
            if is_centred:
                self.barrier.gap = max(_SHRINK * self.barrier.gap, self.last_gap)


class WindowModule(Stage):
    """Optimises a `Dual` until the gap is `last_gap` nats. Meanwhile `rate` stays the bracket's lower end.

    Attributes:
        best, upper_bound, certificate: the best `Dual` so far, and what `Window.certified` makes of it.
    """

    upper_bound: float

    def __init__(self, window: Window, start: Dual, last_gap: float, rate: float) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.barrier, self.last_gap, self.rate = Barrier(window, start), last_gap, rate
        self.point = nn.Parameter(torch.from_numpy(self.barrier.start))
        self.best = start
        self.upper_bound, self.certificate = window.certified(start)

    def configure_optimizers(self) -> Any:
        return _Newton(self.point, self.barrier, self.last_gap)

    def training_step(self, batch: Any, batch_index: int) -> None:
        optimizer: Any = self.optimizers()
        optimizer.step()
        dual = self.barrier.dual(self.point.detach().numpy())
        bound, certificate = self.barrier.window.certified(dual)
        if bound < self.upper_bound:
            self.best, self.upper_bound, self.certificate = dual, bound, certificate
        newton = optimizer.optimizer
        self.done = 1 if newton.is_finished else newton.steps / _MOST_STEPS
