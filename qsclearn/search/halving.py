"""Successive halving: one round of starts, of which only the best go on after each interval."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from qsclearn.training import lbfgs

# (One start in so many goes on, for so many more evaluations.) After 30, starts that are bound for different
# optima have parted; the later intervals are long enough to tell neighbouring optima apart.
INTERVALS = ((1, 30), (2, 20), (4, 40), (12, 80))
EVALUATIONS_PER_START = 70  # what those come to, with the best start's final convergence
_SNAPSHOT_EVERY = 50  # evaluations: the points on a start's path among which validation chooses

Curve = list[list[float]]  # rows of (evaluations, training figure)
# An optimum has its "loss", whether it "converged", and its "path" [snapshot, parameter], which ends at it.
Optimum = dict[str, Any]
Round = dict[str, Any]  # plain values and tensors, as a checkpoint needs them


def intervals_for(starts: int, max_steps: int) -> list[list[int]]:
    """Rows of (starts, evaluations)."""
    return [[math.ceil(starts / one_in), min(steps, max_steps)] for one_in, steps in INTERVALS]


def begin(optimizer: Any, points: Tensor, intervals: list[list[int]]) -> Round:
    """Set the optimiser to these starts [start, parameter]."""
    optimizer.restart(points)
    current = {
        "intervals": intervals,
        "interval": 0,
        "spent": 0,
        "alive": list(range(len(points))),
        "paths": points.new_zeros(len(points), 0, points.shape[1]),
        "curves": [[] for _ in points],
    }
    _size_next_step(current, optimizer)
    return current


def _size_next_step(current: Round, optimizer: Any) -> None:
    left = current["intervals"][current["interval"]][1] - current["spent"]
    optimizer.param_groups[0]["evaluations"] = min(lbfgs.STEP, left)


def fraction_done(current: Round | None) -> float:
    if current is None:
        return 0.0
    work = [starts * steps for starts, steps in current["intervals"]]
    return (sum(work[: current["interval"]]) + len(current["alive"]) * current["spent"]) / sum(work)


class Standing(NamedTuple):
    """For each start that remains: its loss, and how far that fell in the last `lbfgs.WINDOW` evaluations."""

    losses: list[float]
    gains: list[float]


def after_step(current: Round, optimizer: Any, standing: Standing, tolerance: float, goal: float) -> bool:
    """Record a step, and drop the worse starts if an interval has ended. Says if the round is over.

    It ends early if all starts gain less than `tolerance`, or if, in the last interval, none would get its
    loss below `goal` even by keeping its present pace.
    """
    memory, intervals, (losses, gains) = optimizer.memory, current["intervals"], standing
    current["spent"] += optimizer.param_groups[0]["evaluations"]
    for start, loss in zip(current["alive"], losses, strict=True):
        current["curves"][start].append([int(memory["count"]), -loss])
    left = intervals[current["interval"]][1] - current["spent"]
    ended, is_last = left <= 0, current["interval"] + 1 == len(intervals)
    hopeless = all(loss - gain * left / lbfgs.WINDOW > goal for loss, gain in zip(losses, gains, strict=True))
    if max(gains) < tolerance or (is_last and (ended or hopeless)):
        return True
    if ended or current["spent"] % _SNAPSHOT_EVERY == 0:
        current["paths"] = _with_present_points(current, optimizer)
    if ended:
        current.update(interval=current["interval"] + 1, spent=0)
        best = sorted(range(len(losses)), key=losses.__getitem__)[: intervals[current["interval"]][0]]
        optimizer.keep(torch.tensor(best))
        current.update(alive=[current["alive"][row] for row in best], paths=current["paths"][best])
    _size_next_step(current, optimizer)
    return False


def _with_present_points(current: Round, optimizer: Any) -> Tensor:
    return torch.cat([current["paths"], optimizer.memory["point"][:, None].cpu()], 1)


def optima(current: Round, optimizer: Any, standing: Standing, tolerance: float) -> list[Optimum]:
    """The starts that remain."""
    rows = zip(*standing, _with_present_points(current, optimizer), strict=True)
    return [{"loss": loss, "converged": gain < tolerance, "path": path.clone()} for loss, gain, path in rows]
