"""Newton's method in a trust region, for a user's model of a few parameters.

Their errors need the exact maximum, their units may differ by many powers of ten, and the maximum may lie
on the edge of their range. L-BFGS is slow at the second, and sticks at the third.
"""

import math
from typing import Any

import lightning.pytorch as pl
import numpy as np
import torch
from torch import Tensor

from qsclearn.channels.base import Channel
from qsclearn.rates.surface import Surface
from qsclearn.training.data import Batch
from qsclearn.training.module import ChannelModule
from qsclearn.training.schedule import Schedule, weights_of

# Lengths are in units of each parameter's scale, as `rates.scales` finds it.
_FIRST_RADIUS, _FIRST_ERROR = 3.0, 0.02
_LEAST_CURVATURE = 0.05  # nats: it keeps a step from wandering along a direction that the record can't fix
_LONGEST_DIFFERENCE = 2e-3
_DIFFERENCE = 0.01  # of a parameter's standard error, for the finite differences of the gradient
_TRIALS = 10  # each with a quarter of the last radius


def _information(
    surface: Surface, point: np.ndarray, gradient: np.ndarray, steps: np.ndarray
) -> tuple[Any, Any]:
    """Minus the Hessian, and whether each parameter is free to move uphill."""
    rows, is_free = np.zeros((len(point), len(point))), np.zeros(len(point), bool)
    for index, uphill in enumerate(np.copysign(steps, gradient)):
        for step in uphill, -uphill:
            trial = surface.moved(point, index, step)
            there = surface.gradient(trial)
            if there is not None:
                rows[index], is_free[index] = (gradient - there) / (trial - point)[index], step == uphill
                break
    return (rows + rows.T) / 2, is_free


def _move(information: np.ndarray, gradient: np.ndarray, radius: float) -> np.ndarray:
    """Newton's step, damped until it is no longer than the radius. It leaves a saddle by one error."""
    values, vectors = np.linalg.eigh(information)
    slopes = vectors.T @ gradient
    slopes += np.copysign(np.sqrt(np.where(values < -1, -values, 0)), slopes)
    damping = _LEAST_CURVATURE
    while np.linalg.norm(slopes / (np.abs(values) + damping)) > radius:
        damping *= 1.5
    return vectors @ (slopes / (np.abs(values) + damping))


class Newton(Schedule):
    """Climbs to the nearest maximum of the likelihood, by one step an epoch.

    Args:
        scales: one for each parameter that is trained; a readout's are held if it has none.
        tolerance: the gain, in nats, of a step after which it stops.
        steps: the most steps.
    """

    def __init__(self, scales: np.ndarray, tolerance: float, steps: int, *, hold_readout: bool) -> None:
        errors = [_FIRST_ERROR] * len(scales)  # of each parameter, with the others held
        super().__init__(curve=[], radius=_FIRST_RADIUS, errors=errors, value=-math.inf, steps=0)
        self.scales, self.tolerance, self.steps, self.hold_readout = scales, tolerance, steps, hold_readout

    @property
    def progress(self) -> tuple[str, float]:
        return "your parameters", 1 - 0.8 ** len(self.state["curve"])

    def best(self, module: Any) -> Channel | None:
        if "weights" not in self.state:
            return None
        channel = module.channel.copy()
        channel.load_state_dict(self.state["weights"])
        return channel

    def advance(self, surface: Surface) -> float:
        """One step. Gives the log-likelihood after it."""
        state, scales, point = self.state, self.scales, surface.point()
        value = state["value"] if state["steps"] else surface.value(point)
        state.update(value=value, converged=True, steps=state["steps"] + len(point) + 1)
        gradient = surface.gradient(point)
        if gradient is None:
            state["converged"] = False
            return value
        differences = np.minimum(_DIFFERENCE * np.array(state["errors"]), _LONGEST_DIFFERENCE)
        information, is_free = _information(surface, point, gradient, scales * differences)
        information, gradient = information * np.outer(scales, scales), gradient * scales
        state["errors"] = (1 / np.sqrt(np.abs(information.diagonal()) + _LEAST_CURVATURE)).tolist()
        move = np.zeros(len(point))
        for _ in range(_TRIALS if is_free.any() else 0):
            move[is_free] = _move(information[is_free][:, is_free], gradient[is_free], state["radius"])
            trial, length = surface.within(point, move * scales), float(np.linalg.norm(move))
            gain = surface.value(trial) - value
            if gain > 0:
                state.update(value=value + gain, converged=gain < self.tolerance)
                state["radius"] = max(state["radius"], 2 * length)
                return value + gain
            if np.abs(move * gradient).sum() < self.tolerance:
                break
            state["radius"] = length / 4
        surface.place(point)
        return value

    def on_train_epoch_end(self, trainer: pl.Trainer, module: Any) -> None:
        state, validated = self.state, module.validation_figures["likelihood"]
        has_stuck = bool(state["curve"]) and state["curve"][-1][1] == -float(module.loss)
        state["curve"].append([float(state["steps"]), -float(module.loss), validated])
        state["weights"] = weights_of(module.channel)
        trainer.should_stop |= state["converged"] or has_stuck or state["steps"] >= self.steps

    def on_train_end(self, trainer: pl.Trainer, module: Any) -> None:
        self._finish(module, module.validation_figures.get("likelihood", -math.inf))


class NewtonModule(ChannelModule):
    """Trains for the likelihood, by the steps of `schedule`."""

    def __init__(self, channel: Channel, schedule: Newton) -> None:
        super().__init__(channel, objective="likelihood")
        self.schedule, self.method, self.automatic_optimization = schedule, "newton", False

    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        surface = Surface(self.channel, batch.symbols, hold_readout=self.schedule.hold_readout)
        nats = self.schedule.advance(surface)
        self.optimizers().step()  # type: ignore[union-attr]  # it has no gradients, but Lightning counts steps by it
        self.loss = torch.tensor(-nats / (batch.uses * math.log(2)), dtype=torch.float64)
        return self.loss
