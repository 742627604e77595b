"""Fisher scoring with Levenberg's damping, on the Cholesky factors of a gate set."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, cho_factor, cho_solve, helmert

from qsclearn.gates.circuits import Circuits
from qsclearn.gates.gateset import GateSet
from qsclearn.gates.likelihood import Prediction

_UNSEEN = 0.5  # an outcome that never came is weighted as if at least so many were expected
_TRIES = 12  # of a step, with more and more damping
_CORRECTIONS = 3  # of a step, for the curve of its path
_GOOD, _POOR = 0.5, 0.1  # shares of the promised gain
_ROUNDING = 1e-13  # the least damping, relative to the largest curvature
_TINY = 1e-30


class Quadratic:
    """Half the deviance, to second order in a step of the factors.

    Attributes:
        fisher: the Fisher information [direction, direction].
        curvature: what the Hessian has beside it, from `Maps.curvature`.
        gradient: [direction].
    """

    def __init__(self, gateset: GateSet, prediction: Prediction) -> None:
        circuits, chances = prediction.circuits, prediction.probabilities
        expected = np.maximum(circuits.shots * chances, _UNSEEN * (circuits.counts == 0))
        # The chances sum to 1, so one combination fewer than there are outcomes is enough.
        contrasts = helmert(chances.shape[1])
        lower = np.linalg.cholesky(contrasts * (circuits.shots**2 / expected)[:, None] @ contrasts.T)
        self.whitening = lower.swapaxes(1, 2) @ contrasts
        residuals = np.linalg.solve(lower, (-circuits.counts / chances @ contrasts.T)[..., None]).ravel()
        by_entry = prediction.slopes(self.whitening).reshape(len(residuals), -1)
        gradient, self.jacobian = residuals @ by_entry, np.empty_like(by_entry)
        curvatures, begin = [], 0
        for part in gateset.parts:
            slopes = part.slopes()
            curvatures += list(part.curvature(gradient[begin : begin + slopes[..., 0].size]))
            for slope in slopes:
                own = slice(begin, begin + len(slope))
                self.jacobian[:, own] = by_entry[:, own] @ slope
                begin = own.stop
        self.fisher, self.curvature = self.jacobian.T @ self.jacobian, block_diag(*curvatures)
        self.gradient = residuals @ self.jacobian


class Scored(NamedTuple):
    """A gate set, its deviance, and whether its last steps had stopped gaining."""

    gateset: GateSet
    deviance: float
    converged: bool = False


def _damped_step(
    gateset: GateSet, prediction: Prediction, model: Quadratic, damping: float
) -> tuple[GateSet, Prediction, float]:
    """The next gate set, its prediction, and its gain as a share of what `model` promised."""
    hessian = model.fisher + model.curvature + damping * np.eye(len(model.fisher))
    solve = partial(cho_solve, cho_factor(hessian, check_finite=False), check_finite=False)
    step = -solve(model.gradient)
    promised, linear = step @ (damping * step - model.gradient), model.jacobian @ step
    deviance, best = prediction.deviances().sum(), (gateset, prediction, -np.inf)
    for _ in range(1 + _CORRECTIONS):
        trial = gateset.moved(step)
        tried = Prediction(trial.matrices(), prediction.circuits)
        share = (deviance - tried.deviances().sum()) / max(promised, _TINY)
        if not share > best[2]:
            break
        best = trial, tried, share
        if share > _GOOD:
            break
        # Long strings make narrow, curved valleys: undo what the chances moved beyond their linear part.
        change = model.whitening @ (tried.probabilities - prediction.probabilities)[..., None]
        step = step - solve((change.ravel() - linear) @ model.jacobian)
    return best


def improve(gateset: GateSet, circuits: Circuits, steps: int, tolerance: float) -> Scored:
    """Take at most so many steps, until two together gain less than `tolerance` in deviance."""
    prediction = Prediction(gateset.matrices(), circuits)
    history, damping = [prediction.deviances().sum()], 0.01 * circuits.shots.mean()
    for _ in range(steps):
        model = Quadratic(gateset, prediction)
        damping = max(damping, _ROUNDING * (model.fisher + model.curvature).diagonal().max())
        for _ in range(_TRIES):
            trial, tried, share = _damped_step(gateset, prediction, model, damping)
            if share > 0:
                break
            damping *= 5
        else:
            return Scored(gateset, history[-1], converged=True)
        damping *= 0.25 if share > _GOOD else 1 if share > _POOR else 2
        gateset, prediction = trial, tried
        history.append(prediction.deviances().sum())
        if len(history) > 2 and history[-3] - history[-1] < tolerance:
            return Scored(gateset, history[-1], converged=True)
    return Scored(gateset, history[-1])
