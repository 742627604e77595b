"""The natural size of each of a user's parameters, whether it is in seconds, in hertz or a probability.

A parameter's *scale* is the step that changes an entry of the channel's matrices by about 0.1.
"""

import math
from typing import NamedTuple

import numpy as np
import torch

from qsclearn.errors import InputError, InvalidChannel
from qsclearn.rates.surface import Surface

_CHANGE = 0.1
_OF_THE_MOST = 0.3  # where a parameter can't change the matrices that much: of the most that it can
_NOISE = 1e-6  # a change that single precision may make by itself
_RUNGS = 45  # of the ladder of steps: enough to go from a picosecond to a terahertz
_READOUT = 0.3  # its parameters are in units of each Gaussian's width
_STUCK = 0.01  # a parameter that breaks a sum within this change, both ways, shows a fault in the function


class _Side(NamedTuple):
    """Ever longer steps one way, how much each changes the matrices, and the condition that ended them."""

    steps: list[float]
    changes: list[float]
    fault: InvalidChannel | None


@torch.no_grad()
def _side(surface: Surface, point: np.ndarray, index: int, sign: float) -> _Side:
    law, steps, changes = surface.law(point), [0.0], [0.0]
    step, factor = sign * (1e-9 * abs(point[index]) or 1e-15), 3.0
    for _ in range(_RUNGS):
        trial = surface.moved(point, index, step)
        try:
            change = float((surface.law(trial) - law).abs().max())
        except InvalidChannel as fault:
            if factor <= 3 or len(steps) == 1:
                return _Side(steps, changes, fault)
            step, factor = 2 * steps[-1], 2.0  # that was a long stride
            continue
        steps.append(trial[index] - point[index])
        changes.append(change)
        if change >= _CHANGE:
            break
        if factor != 2:
            factor = 20.0 if change < _CHANGE / 400 else 3.0
        step = steps[-1] * factor
    return _Side(steps, changes, None)


def _step(surface: Surface, point: np.ndarray, index: int) -> float:
    """The scale, with the sign of a direction in which it is allowed."""
    sides = [_side(surface, point, index, sign) for sign in (1.0, -1.0)]
    most = max(max(side.changes) for side in sides)
    faults = [str(side.fault) for side in sides if side.fault is not None]
    if len(faults) == 2 and most < (_STUCK if all("sum" in fault for fault in faults) else _NOISE):
        raise InputError(
            f"The model is a valid channel at {surface.names[index]} = {point[index]:.6g}, but not on either "
            f"side of it. {faults[0]}"
        )
    if most < _NOISE:
        return abs(point[index]) or 1.0
    wanted = _CHANGE if most >= _CHANGE else _OF_THE_MOST * most
    reaching = [
        float(np.interp(wanted, np.maximum.accumulate(side.changes), side.steps))
        for side in sides
        if max(side.changes) >= wanted
    ]
    return min(reaching, key=abs)


def steps_of(surface: Surface, point: np.ndarray) -> np.ndarray:
    """The signed scale of each entry of the point."""
    steps = np.array([_step(surface, point, index) for index in range(len(surface.names))])
    surface.place(point)
    return with_readout(surface, steps)


def with_readout(surface: Surface, steps: np.ndarray) -> np.ndarray:
    """The scales of a whole point, from those of the user's parameters."""
    return np.pad(steps, (0, len(surface.precision) - len(steps)), constant_values=_READOUT)


@torch.enable_grad()
def check_gradients(surface: Surface, point: np.ndarray, steps: np.ndarray) -> None:
    """Refuse a function that autograd can't follow. Finite differences tell, a little way from the point."""
    for index, name in enumerate(surface.names):
        near, middle, far = (surface.moved(point, index, share * steps[index]) for share in (0.45, 0.5, 0.55))
        try:
            difference = (surface.law(far) - surface.law(near)).detach()
            derivative = surface.gradient_of(surface.law(middle) @ difference)[index]
        except InvalidChannel:
            continue
        ratio = derivative * (far[index] - near[index]) / float(difference @ difference or math.nan)
        if difference.abs().max() > 100 * _NOISE and abs(ratio - 1) > 0.2:
            raise InputError(
                f"The gradient of {type(surface.model).__name__} by {name} is wrong or missing. "
                "torch.tensor([...]), float(), .item(), math and NumPy all drop it: use torch's functions, "
                "and build a matrix with torch.stack, as nested lists, or as a sum of constant matrices."
            )
    surface.place(point)
