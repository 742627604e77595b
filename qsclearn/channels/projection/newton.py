"""Newton's method with a backtracking line search, for a batch of independent problems."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

# The error at which a problem is solved: a few digits above the round-off of `eigh`.
TOLERANCE = 1e-12
# Round-off grows with the target's entries, and is about this fraction of the largest.
ROUND_OFF = 1e-14
# A problem whose error is acceptable stops once it has not halved in this many steps. Degenerate ones, whose
# multipliers are not unique, would creep on and hold up the batch.
PATIENCE = 15
# Near a valid channel 3 to 20 steps are enough; a distant target can take several dozen.
MAX_STEPS = 200
# Armijo's rule: a step must gain this fraction of what the merit's derivative predicts.
SUFFICIENT_DECREASE = 1e-4
# A refused step shrinks by this factor, up to this many times: to about 1e-9 of its length.
SHRINK, MAX_TRIALS = 0.4, 24
# Problems are solved in groups whose largest temporary array has about this many numbers (32 MiB).
GROUP_ENTRIES = 1 << 22


class Point(NamedTuple):
    """An iterate of each problem. Every field has the batch first.

    Attributes:
        target: Re J + Im J, [batch, y, d*d, d*d].
        unknowns, residual: the argument and the value of the equations, [batch, k].
        merit: what the line search lowers, [batch].
        error: the size of the residual, [batch].
        values, vectors: the eigendecompositions that the equations took, which also give their Jacobian.
    """

    target: Tensor
    unknowns: Tensor
    residual: Tensor
    merit: Tensor
    error: Tensor
    values: Tensor
    vectors: Tensor

    def select(self, index: Tensor | slice) -> "Point":
        """The problems at `index`."""
        return Point(*(field[index] for field in self))

    def assign(self, index: Tensor, other: "Point") -> None:
        """Overwrite the problems at `index`."""
        for field, new in zip(self, other, strict=True):
            field[index] = new


class Equations(Protocol):
    """The optimality conditions of a projection.

    Attributes:
        entries: the numbers in the largest array that a step needs for one problem.
        acceptable: the error below which a problem that stops short of the tolerance still counts as solved.
    """

    entries: int
    acceptable: float

    def start(self, target: Tensor) -> Tensor:
        """The first unknowns."""

    def evaluate(self, target: Tensor, unknowns: Tensor) -> Point:
        """The equations at `unknowns`."""

    def step(self, point: Point) -> tuple[Tensor, Tensor]:
        """Newton's step [batch, k], and the merit's derivative along it [batch]."""

    def nearest(self, point: Point) -> Tensor:
        """The projection, shaped like the target."""

    def derivative(self, point: Point, change: Tensor) -> Tensor:
        """The projection's Jacobian times `change`. It is symmetric, so this is also the backward pass."""


def solve(equations: Equations, target: Tensor) -> Point:
    """The last iterate for each target [batch, y, d*d, d*d]. Its `error` says whether it is a solution."""
    points = [_iterate(equations, target[group]) for group in _groups(equations, len(target))]
    return points[0] if len(points) == 1 else Point(*map(torch.cat, zip(*points, strict=True)))


def solution(equations: Equations, point: Point) -> Tensor:
    """The projections [batch, y, d*d, d*d], with NaN where the iteration did not converge."""
    return equations.nearest(point).where(_solved(equations, point), torch.nan)


def backward(equations: Equations, point: Point, gradient: Tensor) -> Tensor:
    """The targets' gradient from the projections', both [batch, y, d*d, d*d]. Zero for a failed problem."""
    groups = _groups(equations, len(gradient))
    found = torch.cat([equations.derivative(point.select(group), gradient[group]) for group in groups])
    return found.where(_solved(equations, point), 0)


def _solved(equations: Equations, point: Point) -> Tensor:
    return (point.error <= equations.acceptable)[:, None, None, None]


def _groups(equations: Equations, batch: int) -> list[slice]:
    length = max(1, GROUP_ENTRIES // equations.entries)
    return [slice(start, start + length) for start in range(0, batch, length)]


def _iterate(equations: Equations, target: Tensor) -> Point:
    tolerance = (ROUND_OFF * target.abs().amax((1, 2, 3))).clamp(TOLERANCE, equations.acceptable)
    point = equations.evaluate(target.clone(), equations.start(target))
    least = [point.error.clone()]  # the smallest error so far, after each step
    moving = torch.ones_like(tolerance, dtype=torch.bool)
    for _ in range(MAX_STEPS):
        if len(least) > PATIENCE:
            moving &= (point.error > equations.acceptable) | (least[-1] < least[-1 - PATIENCE] / 2)
        active = (moving & (point.error > tolerance)).nonzero()[:, 0]
        if not len(active):
            break
        if len(active) == len(target):
            point, moving = _line_search(equations, point, least[-1])
        else:
            found, moving[active] = _line_search(equations, point.select(active), least[-1][active])
            point.assign(active, found)
        least.append(least[-1].minimum(point.error))
    return point


def _line_search(equations: Equations, point: Point, least: Tensor) -> tuple[Point, Tensor]:
    """The next iterates, and which problems have moved. `least` is the smallest error that each has had."""
    step, derivative = equations.step(point)
    step = step.nan_to_num(0, 0, 0)  # `eigh` would raise for the whole batch
    moved = torch.zeros_like(least, dtype=torch.bool)
    waiting, old = torch.arange(len(step), device=step.device), point
    for trial in range(MAX_TRIALS):
        length = SHRINK**trial
        new = equations.evaluate(old.target, old.unknowns + length * step[waiting])
        accepted = new.merit < old.merit + SUFFICIENT_DECREASE * length * derivative[waiting]
        # Near the solution the merit's decrease is below its round-off, but the error's is not.
        accepted |= new.error < least[waiting] / 2
        if trial == 0 and accepted.all():
            return new, accepted
        point.assign(waiting[accepted], new.select(accepted))
        moved[waiting[accepted]] = True
        waiting = waiting[~accepted]
        if not len(waiting):
            break
        old = point.select(waiting)
    return point, moved
